"""The quantity that the user is after, and what a decision stores of the progress towards it."""

from dataclasses import dataclass
from typing import Any

from ..inference.quantities import Estimate, Function, NodePosterior, Quantity, Target
from ..storage import to_json
from .bayes_risk import SAMPLES, Sampling

_MOST_STORED = 9  # outputs of a quantity: each is two columns of every decision


@dataclass(frozen=True)
class Goal:
    """A quantity, how well it is to be known, and how its risk is worked out."""

    quantity: Quantity
    wanted_error: float | None  # the root of the risk at which to stop
    sampling: Sampling | None  # where given, closed forms are not used

    @property
    def is_whole_map(self) -> bool:
        """Whether it is the function everywhere, in closed form."""
        return type(self.quantity) is Function and not self.quantity.region and self.sampling is None

    def to_dict(self) -> dict[str, Any]:
        """The agent's keywords, as plain JSON."""
        sizes = self.sampling and {"outer": self.sampling.outer, "inner": self.sampling.inner}
        return {"quantity": to_json(self.quantity), "precision": self.wanted_error, "monte_carlo": sizes}

    def reached(self, error: float) -> str | None:
        """Why to stop, if so."""
        if self.wanted_error is None or not error <= self.wanted_error:
            return None
        return f"the quantity is known to {error:.3g}, and {self.wanted_error:g} was asked"


def progress_names(target: Target | None) -> list[str]:
    """The figures that decisions store: the expected gain, and those of `progress`."""
    names = target.names if target is not None and len(target.names) <= _MOST_STORED else ()
    return ["expected_gain", *(f"{figure}_{name}" for name in names for figure in ("estimate", "std"))]


def progress(target: Target, at_nodes: NodePosterior) -> dict[str, float]:
    """The estimate so far, if it is only a few numbers."""
    if not 0 < len(target.names) <= _MOST_STORED:
        return {}
    estimate = Estimate.of(target, at_nodes, SAMPLES)
    figures = {}
    for name, value, std in zip(target.names, estimate.value.tolist(), estimate.std.tolist(), strict=True):
        figures[f"estimate_{name}"] = value
        figures[f"std_{name}"] = std
    return figures
