"""When the model of the rate is fitted again, and how it keeps up with the counts in between."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import Generic, Protocol, TypeVar

import numpy as np

from ..checks import Array
from ..gp.counts import CountData
from ..gp.steps import Steps, finish, one_step
from ..space.regions import IGNORE, Regions
from .observations import Observations
from .rate_fit import RateFit, fit_rate
from .spikes import CountReview, has_repeat
from .spurion_review import SpurionReview, Verdict
from .structure import Structure

_GROWTH = 1.15  # of the data between fits, so that all the fits together cost a few times the last
_LONGEST_STRETCH = 250  # measurements between fits, lest the kernel of a long run go stale
_LONG_FIT = 400  # measurements: a fit to so many may take a second, and so is spread over several decisions
_DELAY = 16  # decisions for each rival kernel
_STEPS_A_DECISION = 2  # so that the longest fits end in that time


class Updatable(Protocol):
    """What is built from a fit, and then told of each later measurement. Places are rows of the unit cube."""

    def observe(self, place: Array, counts: float | None, seconds: float) -> bool:
        """Take a count that the model should use, and say whether it lies surprisingly high."""

    def surveyed(self, place: Array, seconds: float) -> None:
        """Note a count on a spurion, which the model should not use."""

    def occupy(self, targets: Array) -> None:
        """Where measurements were aimed, masked or not."""


Built = TypeVar("Built", bound=Updatable)


class Refits(Generic[Built]):
    """Follows the observations with fits, and with whatever `build` makes of the last one.

    `note` only notes that a fit is due. The work is done when `current` is called, so replay is quick. The result
    depends on the batches of observations alone, and not on when or how often it was asked for.

    Parameters
    ----------
    structure : Structure
    observations : Observations
        The agent's own, which grow.
    regions : Regions
        Counts in the mask are left out.
    first_fit : int
        The number of observations at which the first fit is due.
    build : callable
        Takes a `RateFit`, and works in steps.
    whole_map : bool
        Whether the fit serves all of the map, and not one quantity. Counts on the spurions that show are then left
        out too, unless `regions` say to ignore those.
    """

    def __init__(
        self,
        structure: Structure,
        observations: Observations,
        regions: Regions,
        first_fit: int,
        build: Callable[[RateFit], Steps[Built]],
        whole_map: bool = True,
    ) -> None:
        self._whole_map = whole_map
        self._reviews_spurions = whole_map and regions.spurions != IGNORE
        self._structure = structure
        self._observations = observations
        self._regions = regions
        self._build = build
        self.fit: RateFit | None = None
        self.fits = 0  # how many there have been
        self._next_fit = first_fit
        self._due: deque[int] = deque()  # the numbers of observations to which fits are still to be made
        self._begun: Steps[tuple[RateFit | None, Built | None]] | None = None  # the first of those
        self._built: Built | None = None
        self._taken = 0  # the observations that `_built` has
        self._noted = 0
        self.spikes: tuple[int, ...] = ()  # rows of the observations
        self._spikes_changed: list[int] = []  # the numbers of observations at which those changed
        self.disputed: Array = np.empty((0, structure.space.dimension))  # coordinates with two counts that disagree
        self.doubted: Array = np.empty((0, structure.space.dimension))  # places of the model, as of `current`

    def __getstate__(self) -> dict[str, object]:
        """A generator cannot be copied. A copy makes the begun fit again, with the same result."""
        return self.__dict__ | {"_begun": None}

    def note(self) -> None:
        """Call it after each batch of observations."""
        count = len(self._observations)
        if self._spikes_change() and (self._due or self.fit):
            self._spikes_changed.append(count)
            self._next_fit = count
        if count >= self._next_fit:
            self._due.append(count)
            self._next_fit = min(int(_GROWTH * count) + 1, count + _LONGEST_STRETCH)

    def _spikes_change(self) -> bool:
        space = self._structure.space
        targets = self._observations.targets
        repeated = has_repeat(space, targets, self._noted)
        self._noted = len(targets)
        if not repeated:
            return False
        before = self.spikes
        review = CountReview(space, self._observations)
        self.spikes = tuple(np.flatnonzero(review.spikes).tolist())
        self.disputed = targets[review.disputed]
        return self.spikes != before

    def current(self) -> Built | None:
        """What was built from the last fit, with every later count; None until the first fit.

        Here and below, what changes is put aside meanwhile, so that an interruption leaves nothing half done.
        """
        self._make_due_fits()
        if self.fit is None:
            return None
        count = len(self._observations)
        if self._due and self._taken < count:
            begun = self._begun or self._fitting_and_building(self._due[0])
            self._begun = None
            for _ in range(_STEPS_A_DECISION):
                begun = one_step(begun)
            self._begun = begun
        built = self._built
        self._built = None
        if built is None:
            built = finish(self._building(self.fit))
            self._taken = self.fit.measurements
        doubted = self.doubted
        if self._taken == self.fit.measurements:
            doubted = self._doubted_at(self.fit)
        if self._taken < count:
            rows = slice(self._taken, None)
            x = self._observations.x[rows]
            kept = ~self._regions.masked(x)
            new = self._counts(rows, self.fit.measurements).take(kept)
            spurious = self.fit.on_spurions(x[kept])
            for place, counts, seconds, on_spurion in zip(new.x, new.counts, new.exposures, spurious, strict=True):
                if on_spurion:
                    built.surveyed(place, seconds)
                elif built.observe(place, counts, seconds):
                    doubted = np.vstack([doubted, place])
            built.occupy(self._structure.model_unit(self._observations.targets[self._taken :]))
        self.doubted = doubted
        self._taken = count
        self._built = built
        return built

    def _doubted_at(self, fit: RateFit) -> Array:
        """The model cannot tell a spike from a peak once it has made room for it, so lone counts are doubted too."""
        review = CountReview(self._structure.space, self._observations, fit.measurements)
        lone = self._observations.x[: fit.measurements][review.lone | review.disputed]
        if fit.spurions is not None:
            lone = lone[~fit.spurions.explained(lone)]
        return np.vstack([fit.surprising, self._structure.model_unit(lone)])

    def provisional(self) -> Built | None:
        """From a fit to all observations, before any is due. It is not kept; None if all of them are masked."""
        return finish(self._fitting_and_building(len(self._observations)))[1]

    def _make_due_fits(self) -> None:
        while self._due and len(self._observations) >= self._due[0] + self._delay(self._due[0]):
            begun = self._begun
            self._begun = None
            # In a replay only the last of many fits is built on, so that waits for `current`.
            fit, built = finish(begun) if begun else (finish(self._fitting(self._due[0])), None)
            if fit is not None:
                self.fit = fit
                self.fits += 1
                self._built = built
                self._taken = fit.measurements
            self._due.popleft()

    def _delay(self, count: int) -> int:
        """The measurements after which a fit takes over. A long one is made in steps at each decision until then."""
        if self.fit is None or (self._spikes_changed and count <= self._spikes_changed[-1]):
            return 0
        # After a large batch the last fit is too stale to go on with.
        if not _LONG_FIT <= count <= _GROWTH**2 * self.fit.measurements:
            return 0
        return _DELAY * len(self._structure.family.starts)

    def _counts(self, rows: slice, fitted_to: int) -> CountData:
        """Exposures are in the beam that was typical of the first `fitted_to` observations, as the fit's rates are."""
        seen = self._observations
        exposures = seen.exposures(seen.monitor_rate(fitted_to))
        return CountData(self._structure.model_unit(seen.x[rows]), seen.counts[rows], exposures[rows])

    def _fitting(self, count: int) -> Steps[RateFit | None]:
        space = self._structure.space
        x = self._observations.x[:count]
        left_out = self._regions.masked(x) | CountReview(space, self._observations, count).spikes
        if left_out.all():
            return None
        counted = self._counts(slice(count), count).take(~left_out)
        review = SpurionReview(space, self._observations, count, left_out) if self._reviews_spurions else None
        used = counted if review is None else counted.take(~review.covered(x[~left_out]))
        if not len(used):
            used = counted
            review = None
        # A spike, or a spurion that was not yet known, has led the last fit astray.
        astray = count in self._spikes_changed or _has_new_spurion(review, self.fit)
        fit = yield from fit_rate(self._structure, used, count, None if astray else self.fit, self._whole_map)
        return replace(fit, counted=counted, spurions=review)

    def _fitting_and_building(self, count: int) -> Steps[tuple[RateFit | None, Built | None]]:
        fit = yield from self._fitting(count)
        yield
        if fit is None:
            return None, None
        return fit, (yield from self._building(fit))

    def _building(self, fit: RateFit) -> Steps[Built]:
        built = yield from self._build(fit)
        built.occupy(self._structure.model_unit(self._observations.targets[: fit.measurements]))
        return built


def _has_new_spurion(review: SpurionReview | None, last: RateFit | None) -> bool:
    if review is None or last is None or last.spurions is None:
        return False
    return not set(review.names(Verdict.SEEN)) <= set(last.spurions.names(Verdict.SEEN))
