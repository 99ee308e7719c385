"""How far a map can be trusted: its goodness, its spikes, its support, and what it could have missed."""

from dataclasses import dataclass

import numpy as np

from ..agents import Agent, BayesRiskAgent
from ..checks import Array, Mask
from ..inference import DetectionLimit, GoodnessOfFit
from ..inference.rate_map import Predictor, RateMap
from ..inference.spurion_review import NARROW, Verdict
from ..space.candidates import reachable_candidates
from ..space.search_space import SearchSpace
from .corrected import CorrectedMap

_PLACES = 4096  # at which the support is sampled
_SPIKES_LISTED = 5


def rate_map_of(predictor: Predictor) -> RateMap | None:
    """The map behind its predictions. There is none before any count, or if an agent predicts in a way of its own."""
    if isinstance(predictor, CorrectedMap):
        return rate_map_of(predictor.raw)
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


def on_spurions(predictor: Predictor, x: Array) -> Mask:
    """Which rows of `x` lie on a spurion that the counts have not ruled out."""
    rate_map = rate_map_of(predictor)
    return np.zeros(len(x), dtype=bool) if rate_map is None else rate_map.spurions.touching(x)


def of_the_sample(predictor: Predictor, x: Array, values: np.ndarray) -> np.ndarray:
    """Those of the `values` at rows `x` that lie on no spurion which was seen; or all, if that leaves none."""
    rate_map = rate_map_of(predictor)
    clean = np.ones(len(x), dtype=bool) if rate_map is None else ~rate_map.spurions.covered(x)
    return values[clean] if clean.any() else values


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
    spurions: str = ""  # sentences on those that show
    optics: str = ""

    @classmethod
    def of(cls, rate_map: RateMap) -> "MapQuality":
        space = rate_map.space
        spike_places = tuple(_place(space, place) for place in rate_map.observations.x[rate_map.spikes])
        unsupported = ~rate_map.supported(reachable_candidates(space, _PLACES, 0))
        limit = rate_map.detection_limit()
        optics = "" if space.spectrometer is None else space.spectrometer.describe()
        share = float(unsupported.mean())
        return cls(rate_map.goodness, rate_map.scatter, spike_places, share, limit, _on_spurions(rate_map), optics)

    def attributes(self) -> dict[str, float | str]:
        """Flat, and without booleans, as netCDF needs."""
        limit = self.limit
        return {
            "goodness": "poor" if self.goodness.poor else "good",
            "reduced_deviance": self.goodness.reduced_deviance,
            "p_value": self.goodness.p_value,
            "scatter": self.scatter,
            "spurions": self.spurions,
            "optics": self.optics,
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
        return "\n".join(filter(None, [*lines, str(self.limit), self.spurions, self.optics]))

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


def _place(space: SearchSpace, x: Array) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in zip(space.names, x, strict=True))


def _on_spurions(rate_map: RateMap) -> str:
    space = rate_map.space
    review = rate_map.spurions
    lines = []
    if seen := review.names(Verdict.SEEN):
        lines.append(f"SPURIONS show in the counts, and are hatched in figures: {'; '.join(seen)}.")
    if suspected := review.names(Verdict.SUSPECTED):
        lines.append(f"These places are bright, and may be spurions: {'; '.join(suspected)}.")
    if len(review.narrow):
        places = "; ".join(_place(space, x) for x in review.narrow[:_SPIKES_LISTED])
        more = f"; and {len(review.narrow) - _SPIKES_LISTED} more" * (len(review.narrow) > _SPIKES_LISTED)
        lines.append(f"There is {NARROW}, so it is a spurion unless the optics are wrong: at {places}{more}.")
    if space.spectrometer is None and space.slice is not None:
        lines.append("No source describes the instrument, so spurions were not looked for.")
    elif space.spectrometer is not None and not space.has_reliable_resolution:
        lines.append("The resolution is not known well enough to look for features that are narrower than it.")
    return "\n".join(lines)
