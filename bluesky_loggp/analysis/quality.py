"""How far a map can be trusted: its goodness, its spikes, its support, and what it could have missed."""

from dataclasses import dataclass

import numpy as np

from ..agents import Agent, BayesRiskAgent
from ..checks import Array, Mask
from ..inference import DetectionLimit, GoodnessOfFit
from ..inference.rate_map import Predictor, RateMap
from ..space.candidates import reachable_candidates

_PLACES = 4096  # at which the support is sampled
_SPIKES_LISTED = 5


def rate_map_of(predictor: Predictor) -> RateMap | None:
    """The map behind its predictions. There is none before any count, or if an agent predicts in a way of its own."""
    if not len(predictor.observations):
        return None
    if isinstance(predictor, RateMap):
        return predictor
    if isinstance(predictor, BayesRiskAgent):
        return predictor.rate_map if predictor.settings().get("observe") is None else None
    return predictor.rate_map if isinstance(predictor, Agent) and type(predictor).predict is Agent.predict else None


def supported(predictor: Predictor, x: Array) -> Mask:
    """Which rows of `x` have a count near enough. A predictor that is no rate map is taken at its word."""
    rate_map = rate_map_of(predictor)
    return np.ones(len(x), dtype=bool) if rate_map is None else rate_map.supported(x)


def spikes(predictor: Predictor) -> Mask:
    """Which of its observations the predictor leaves out as spikes."""
    rate_map = rate_map_of(predictor)
    return np.zeros(len(predictor.observations), dtype=bool) if rate_map is None else rate_map.spikes


@dataclass(frozen=True)
class MapQuality:
    """What a reader of a map should know. Print it for that in sentences."""

    goodness: GoodnessOfFit
    scatter: float
    spike_places: tuple[str, ...]
    unsupported_share: float  # of what is reachable
    limit: DetectionLimit

    @classmethod
    def of(cls, rate_map: RateMap) -> "MapQuality":
        space = rate_map.space
        spike_places = tuple(
            ", ".join(f"{name} = {value:.4g}" for name, value in zip(space.names, place, strict=True))
            for place in rate_map.observations.x[rate_map.spikes]
        )
        unsupported = ~rate_map.supported(reachable_candidates(space, _PLACES, 0))
        limit = rate_map.detection_limit()
        return cls(rate_map.goodness, rate_map.scatter, spike_places, float(unsupported.mean()), limit)

    def attributes(self) -> dict[str, float | str]:
        """Flat, and without booleans, as netCDF needs."""
        limit = self.limit
        return {
            "goodness": "poor" if self.goodness.poor else "good",
            "reduced_deviance": self.goodness.reduced_deviance,
            "p_value": self.goodness.p_value,
            "scatter": self.scatter,
            "detection_limit": str(limit),
            "detection_usual_height": limit.usual_height,
            "detection_worst_height": limit.worst_height,
            **{f"detection_width_{name}": width for name, width in limit.widths.items()},
            **{f"detection_gap_{name}": width for name, width in limit.gap_widths.items()},
        }

    def __str__(self) -> str:
        lines = [self._on_goodness()]
        if self.spike_places:
            lines.append(self._on_spikes())
        if self.unsupported_share:
            share = f"{self.unsupported_share:.0%}" if self.unsupported_share >= 0.01 else "Under 1%"
            lines.append(f"{share} of the map is too far from any count to be trusted, and is grey in figures.")
        return "\n".join([*lines, str(self.limit)])

    def _on_goodness(self) -> str:
        scatter = f"The counts scatter by {self.scatter:.0%} beyond Poisson's law."
        if not self.goodness.poor:
            return f"The map fits the counts: {self.goodness}. {scatter}"
        return (
            f"POOR FIT: {self.goodness}. The map's values and error bars do not hold. {scatter} "
            "Check that they were all made on one sample in one state, with one set-up."
        )

    def _on_spikes(self) -> str:
        count = len(self.spike_places)
        places = "; ".join(self.spike_places[:_SPIKES_LISTED])
        if count == 1:
            return f"One count did not repeat, and is left out as a spike. It is at {places}."
        which = "They are" if count <= _SPIKES_LISTED else f"The first {_SPIKES_LISTED} are"
        return f"{count} counts did not repeat, and are left out as spikes. {which} at {places}."
