"""What is known of a quantity."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtri

from ...checks import Array
from .quantities import Target
from .risk import Belief

_SAMPLES = 1024
_MOST_LINES = 50


@dataclass(frozen=True, repr=False)
class Estimate:
    """Each array has an entry for each output of the quantity. Few outputs have `names`; many have coordinates, `at`.

    `value` is the posterior mean, and `low` and `high` bound the central 95 %. `of_mean` is the quantity of the
    estimated function, such as the place of its top. `doubts` are reasons not to trust the figures.
    """

    value: Array
    std: Array
    low: Array
    high: Array
    of_mean: Array
    names: tuple[str, ...] = ()
    at: dict[str, Array] = field(default_factory=dict)
    doubts: tuple[str, ...] = ()

    @classmethod
    def of(cls, target: Target, belief: Belief, samples: int = _SAMPLES) -> "Estimate":
        outputs = target.evaluate(belief.function(belief.mean + belief.deviations(samples)))
        low, high = np.quantile(outputs, [0.025, 0.975], axis=0)
        typical = belief.function(belief.mean)
        figures = outputs.mean(axis=0), outputs.std(axis=0), low, high, target.evaluate(typical[None])[0]
        return cls(*figures, target.names, target.at, tuple(target.doubts(typical)))

    @classmethod
    def of_rates(cls, median: Array, std: Array, at: dict[str, Array]) -> "Estimate":
        """Of log-normal rates, whose central 68 % interval is twice `std` wide."""
        factor = np.exp(ndtri(0.975) * np.arcsinh(std / median))
        return cls(median, std, median / factor, median * factor, median, at=at)

    def doubting(self, doubt: str) -> "Estimate":
        return replace(self, doubts=(doubt, *self.doubts))

    def __repr__(self) -> str:
        count = len(self.value)
        if count > _MOST_LINES:
            deviation = np.sqrt(np.mean(self.std**2))
            lines = [f"{count} values from {self.value.min():.4g} to {self.value.max():.4g}, +- {deviation:.2g} (rms)"]
        else:
            labels = [f"{name} =" for name in self.names] or [
                "at " + ", ".join(f"{name} = {along[i]:.4g}" for name, along in self.at.items()) + ":"
                for i in range(count)
            ]
            rows = zip(labels, self.value, self.std, self.low, self.high, strict=True)
            lines = [_line(*row) for row in rows]
        return "\n".join([*lines, *(f"Doubt: {doubt}" for doubt in self.doubts)])


def _line(label: str, value: float, std: float, low: float, high: float) -> str:
    """With as many digits as give the deviation two."""
    digits = int(np.clip(1 - np.floor(np.log10(max(std, 1e-12 * abs(value), 1e-300))), 0, None))
    form = f".{digits}f" if digits <= 10 and std < 1e9 else ".10g"
    return f"{label} {value:{form}} +- {std:{form}} (95%: {low:{form}} to {high:{form}})"
