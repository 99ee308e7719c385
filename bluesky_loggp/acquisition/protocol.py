"""What the policy of a counting agent asks of its acquisition. Mapping and Bayes risk differ only in these."""

import copy
from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from ..checks import Array, Mask
from ..gp.steps import Steps
from ..inference.rate_fit import RateFit
from ..inference.rate_posterior import RatePosterior
from ..space.gaps import untaken
from .survey import Survey


class Selection(NamedTuple):
    """The best candidate, with any figures that the decision should store."""

    row: int
    figures: dict[str, float]


class Gains(Protocol):
    """What counts at the candidates would gain, under one posterior."""

    @property
    def error(self) -> float:
        """The error that is left, in the terms in which the user states a precision."""

    def best(self, seconds: Array, costs: Array, allowed: Mask) -> Selection | None:
        """The allowed candidate whose count of `seconds` gains most for its cost; None if none gains anything."""

    def at(self, rows: np.ndarray, seconds: float) -> Array:
        """What a count of `seconds` at each of these candidates is worth, for the user to look at."""

    def figures(self) -> dict[str, float]:
        """What each decision should store of the progress, beside the error."""


G = TypeVar("G", bound=Gains)


class Candidates(Generic[G]):
    """The places among which to choose until the next fit, and what is known of each.

    Parameters
    ----------
    points, unit : arrays of shape (n, d)
        The places, as coordinates and as the model sees them.
    posterior : RatePosterior
        At those places.
    survey : Survey
        Of those places.
    assess : callable
        Gives the `Gains` under a posterior.
    rest : int, optional
        The counts after which a place may be used again. By default it may not.
    on_spurions : bool array, optional
        The places that only the survey may choose.
    """

    def __init__(
        self,
        points: Array,
        unit: Array,
        posterior: RatePosterior,
        survey: Survey,
        assess: Callable[[RatePosterior], G],
        rest: int | None = None,
        on_spurions: Mask | None = None,
    ) -> None:
        self.on_spurions: Mask = np.zeros(len(points), dtype=bool) if on_spurions is None else on_spurions
        self.points = points
        self.posterior = posterior
        self.survey = survey
        self.free: Mask = np.ones(len(points), dtype=bool)
        self._unit = unit
        self._assess = assess
        self._rest = rest
        self._recent = unit[:0]
        self._gains: G | None = None

    @property
    def gains(self) -> G:
        """Under the posterior as it is now."""
        if self._gains is None:
            self._gains = self._assess(self.posterior)
        return self._gains

    def observe(self, place: Array, counts: float | None, seconds: float) -> bool:
        """Take one more count, and say whether it lies surprisingly high. Without `counts`, it is as expected."""
        self._gains = None
        self.survey.add(place, seconds)
        return self.posterior.observe(place, counts, seconds)

    def surveyed(self, place: Array, seconds: float) -> None:
        """Note a count that says nothing of the sample."""
        self.survey.add(place, seconds)

    def occupy(self, targets: Array) -> None:
        """Note where measurements were aimed, so that those places are no longer `free`."""
        if self._rest is None:
            self.free = self.free & untaken(self._unit, targets)
        else:
            self._recent = np.vstack([self._recent, targets])[-self._rest :]
            self.free = untaken(self._unit, self._recent)

    def fork(self) -> Self:
        """A copy for counts that are only expected. It holds until this one observes another."""
        fork = copy.copy(self)
        fork.posterior = self.posterior.fork()
        fork.survey = copy.copy(self.survey)
        fork._gains = None
        return fork


class Acquisition(Protocol[G]):
    """What is to be learnt from the counts, and so what each is worth."""

    phase: str  # what decisions call its choices
    is_whole_map: bool  # only then do the counts spread widely enough to tell a spurion from the signal
    figure_names: list[str]  # all that its `Gains` and `Selection` may give
    places: Array  # coordinates of reachable points all over what it is concerned with

    def first_points(self) -> Array:
        """Rows of the unit cube at which to count before there is a fit."""

    def candidates(self, fit: RateFit) -> Steps[Candidates[G]]:
        """Choose the candidates that serve until the next fit."""

    def reached(self, error: float) -> str | None:
        """Why to stop at this `Gains.error`, if so."""
