"""What is known of a quantity."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtri

from ...checks import Array
from .base import Target
from .nodes import NodePosterior

_SAMPLES = 1024  # about 25 lie beyond each end of the 95 % interval
_MOST_LINES = 50  # that are printed; more outputs are summed up in one


@dataclass(frozen=True, repr=False)
class Estimate:
    """What is known of a quantity. Each array has an entry for each of its outputs.

    Parameters
    ----------
    value, std : array
        The posterior mean and standard deviation.
    low, high : array
        The ends of the central 95 % interval.
    of_mean : array
        The quantity of the estimated function, such as the place of its top.
    names : tuple of str
        Of the outputs, if they are few.
    at : dict
        Or else their coordinates.
    doubts : tuple of str
        Reasons not to trust the figures.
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
    def of(cls, target: Target, belief: NodePosterior, samples: int = _SAMPLES) -> "Estimate":
        """From `samples` of the posterior at the nodes of `target`."""
        outputs = target.evaluate(belief.function(belief.mean + belief.deviations(samples)))
        low, high = np.quantile(outputs, [0.025, 0.975], axis=0)
        typical = belief.function(belief.mean)
        return cls(
            value=outputs.mean(axis=0),
            std=outputs.std(axis=0),
            low=low,
            high=high,
            of_mean=target.evaluate(typical[None])[0],
            names=target.names,
            at=target.at,
            doubts=tuple(target.doubts(typical)),
        )

    @classmethod
    def of_rates(cls, median: Array, std: Array, at: dict[str, Array]) -> "Estimate":
        """Of log-normal rates, whose central 68 % interval is twice `std` wide."""
        factor = np.exp(ndtri(0.975) * np.arcsinh(std / median))
        return cls(median, std, median / factor, median * factor, median, at=at)

    def doubting(self, doubt: str) -> "Estimate":
        """The same, with one more doubt before the others."""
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
