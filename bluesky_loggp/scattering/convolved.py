"""A model as the instrument sees it: convolved with the resolution at each place, for many parameters at once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from ..checks import Array, Indices, Mask, Rows
from ..space.candidates import places_near
from ..space.search_space import SearchSpace
from ..space.slice_space import SliceSpace
from ..tas.convolution import Convolution, Ellipsoids
from ..tas.quadrature import CellRule, SobolRule
from .calling import branches
from .models import ScatteringModel

_BLOCK = 1 << 16  # numbers that are worked on at once, so that they stay in the cache
_USUAL_ERROR = 0.005**2  # squared and relative: few counts need a finer rule, so it is not prepared ahead
_PRIOR_ROWS = 64  # sets of parameters with which a new model is tried
_TRIED_ROWS = 1024  # from which those are taken, if some may be unstable
_TRIAL_PLACES = 48  # the brightest, at which a rule's error is measured
_TRIAL_ROWS = 8  # and the sets of parameters with which it is
_MOST_OVER_MEDIAN = 3.0  # of the rows' peaks, for their mean
_CLIMB_REACHES = (0.04, 0.02, 0.02, 0.01, 0.01, 0.005, 0.005, 0.003)  # in the unit cube
_CLIMB_NEIGHBOURS = 16

RefinableRule = CellRule | SobolRule


class Places(NamedTuple):
    """Rows `x` of a space's coordinates, with their resolution: in (h, k, l, en) on a slice, and else in `x`."""

    x: Array
    ellipsoids: Ellipsoids

    @classmethod
    def of(cls, space: SearchSpace, x: Array, first: int = 0) -> "Places":
        """`first` is the number of the first of them in a longer list."""
        if isinstance(space, SliceSpace):
            return cls(x, Ellipsoids.at(space.spectrometer, space.hkle(x), first))
        factors = np.zeros((len(x), space.dimension, space.dimension))
        if "resolution" in space.functions:
            factors[:] = np.linalg.cholesky(np.linalg.inv(space.resolution(x)))
        return cls(x, Ellipsoids.of(x, factors, first))

    @property
    def possible(self) -> Mask:
        """Which of them the instrument has angles for."""
        return self.ellipsoids.possible

    def take(self, rows: Rows) -> "Places":
        return Places(self.x[rows], self.ellipsoids.take(rows))

    def joined(self, other: "Places") -> "Places":
        return Places(np.concatenate([self.x, other.x]), self.ellipsoids.joined(other.ellipsoids))


def modes_in(space: SearchSpace, model: ScatteringModel, x: Array, row: Array) -> tuple[Array, Array]:
    """The energies and the weights (places, modes) of a dispersion for one set of parameters, unconvolved."""
    extras = {name: x[:, space.names.index(name)] for name in model.extra_axes}
    outputs = model(list(space.hkle(x)[:, :3].T), extras, row[None])
    energies, weights = zip(*branches([np.broadcast_to(output, (len(x), 1)) for output in outputs]), strict=True)
    return np.hstack(energies), np.hstack(weights)


def at_energies(space: SearchSpace, x: Array, energies: Array) -> Array:
    """Rows of coordinates, each moved to its energy if the space has that place."""
    if "en" not in space.names:
        return x
    moved = x.copy()
    moved[:, space.names.index("en")] = energies
    allowed = ((moved >= space.low) & (moved <= space.high)).all(axis=1) & space.reachable(moved)
    return np.where(allowed[:, None], moved, x)


class Refinement:
    """Ever finer rules, numbered by their level, so that each point is convolved only as well as its counts can tell.

    Models of one kind share it. Where they agree, so do their errors, which then favour none of them.
    """

    def __init__(self, coarsest: RefinableRule) -> None:
        self.rules = [coarsest]
        self.models: list[ConvolvedModel] = []
        self._errors: list[float] = []

    def levels_for(self, counts: Array) -> Indices:
        """The lowest at which the integral's error is under the noise of so many `counts` of signal."""
        levels = np.zeros(len(counts), dtype=np.intp)
        level = 0
        while True:
            too_coarse = (levels == level) & (self._error(level) * counts > 1)
            level += 1
            if not too_coarse.any() or level == len(self.rules):
                return levels
            levels[too_coarse] = level

    def finest_within(self, nodes: int) -> int:
        """The level of the last rule so far that has at most so many nodes."""
        return sum(rule.size <= nodes for rule in self.rules[1:])

    def prepare(self) -> None:
        """Try one more rule ahead of need. All at once, they would hold up the decision after the first long count."""
        if not self._errors or (self._errors[-1] > _USUAL_ERROR and len(self._errors) < len(self.rules)):
            self._error(len(self._errors))

    def is_too_coarse(self, counts: Array) -> bool:
        """Whether the finest rule leaves an error as large as the noise, on average over these counts of signal."""
        errors = np.array([self._error(level) for level in self.levels_for(counts)])
        return bool(errors @ counts**2 > counts.sum())

    def _error(self, level: int) -> float:
        """The squared relative error where there is intensity."""
        while len(self._errors) <= level:
            self._measure_finest()
        return self._errors[level]

    def _measure_finest(self) -> None:
        """Find the error of the last rule, and add the next one if there is any."""
        rule = self.rules[-1]
        finer = rule.finer()
        if isinstance(rule, SobolRule):
            changes = self._changes(rule, [rule])
            error = changes[0] / 2  # two variants err independently
        elif finer:
            changes = self._changes(rule, finer)
            error = 4 * changes.sum()  # a step takes about half of the error
        else:
            error = self._errors[-1] / 2
        if finer:
            self.rules.append(finer[changes.argmax()])
        self._errors.append(float(error))

    def _changes(self, rule: RefinableRule, others: Sequence[RefinableRule]) -> Array:
        return np.asarray(np.max([model.changes(rule, others) for model in self.models], axis=0))


class ConvolvedModel:
    """Making one tries the model on `sample`, evenly spread points, with parameters from all over its priors.

    Attributes
    ----------
    convolves : bool
        False if the space has no resolution, or the model has it already.
    peak : float
        The highest intensity on `sample`, as is usual over the priors.
    stable_share : float
        Of the priors, in which the model's structure is stable. The rest has no probability.
    """

    def __init__(
        self, model: ScatteringModel, space: SearchSpace, sample: Array, rivals: Sequence["ConvolvedModel"] = ()
    ) -> None:
        self.model = model
        self._axes = space.names
        self._spectrometer = space.spectrometer if isinstance(space, SliceSpace) else None
        places = Places.of(space, sample)
        self.convolves: bool = model.needs_resolution and bool(places.ellipsoids.factors.any())
        self.refinement: Refinement = self._refinement_among(rivals)
        self.refinement.models.append(self)

        priors = model.priors
        rows = priors.quantile(
            qmc.Sobol(len(priors), rng=0).random(_PRIOR_ROWS if priors.joint is None else _TRIED_ROWS)
        )
        stable = np.isfinite(priors.log_joint(rows))
        self.stable_share = float(stable.mean())
        rows = rows[stable][:_PRIOR_ROWS]
        model.takes_arrays = False
        row_by_row = self(places, rows, 0)
        model.takes_arrays = True
        # Code that sums over a parameter, say, takes an array of them without complaint and is wrong.
        if not np.allclose(self(places, rows, 0), row_by_row, rtol=1e-3, atol=1e-4 * row_by_row.max()):
            model.takes_arrays = False
        peaks = row_by_row.max(axis=0)
        # A few rows that are far brighter would give the scale a prior that rules out all the others.
        self.peak = float(min(peaks.mean(), _MOST_OVER_MEDIAN * np.median(peaks) or np.inf))
        if not self.peak > 0:
            raise ValueError(f"the model {model.name!r} gives no intensity in {space.bounds}, whatever its parameters")
        self._trial_rows = rows[:_TRIAL_ROWS]
        brightest_first = np.argsort(-row_by_row[:, :_TRIAL_ROWS].max(axis=1))
        self._trial_places = places.take(brightest_first[:_TRIAL_PLACES])

    def seek_brightest(self, space: SearchSpace) -> None:
        """Move half of the trial places to where a mode's weight is highest, before any rule is tried.

        An even sample of a volume misses the zone centres, where a dispersion is brightest and hardest to convolve.
        """
        rng = np.random.default_rng(0)
        climbing, staying = np.array_split(self._trial_places.x, 2)
        for reach in _CLIMB_REACHES:
            near = places_near(space, np.repeat(climbing, _CLIMB_NEIGHBOURS, axis=0), reach, rng)
            tried = np.vstack([climbing, near])
            energies, weights = modes_in(space, self.model, tried, self._trial_rows[0])
            # Each keeps to its own hill, so that they do not all gather on one.
            owners = cdist(space.to_unit(tried), space.to_unit(climbing)).argmin(axis=1)
            tops = [np.where(owners == owner, weights.max(axis=1), -1).argmax() for owner in np.unique(owners)]
            climbing = at_energies(space, tried[tops], energies[tops, weights[tops].argmax(axis=1)])
        self._trial_places = Places.of(space, np.vstack([climbing, staying]))

    def _refinement_among(self, rivals: Sequence["ConvolvedModel"]) -> Refinement:
        for rival in rivals:
            if rival.convolves == self.convolves and rival.model.has_modes == self.model.has_modes:
                return rival.refinement
        return Refinement(CellRule() if self.model.has_modes else SobolRule(len(self.model.coordinates)))

    def __call__(self, places: Places, rows: Array, levels: int | Indices) -> Array:
        """The intensity (places, rows), by the rule of each place's level."""
        levels = np.broadcast_to(levels, len(places.x))
        intensity = np.empty((len(levels), len(rows)))
        for level in np.unique(levels).tolist():
            chosen = levels == level
            intensity[chosen] = self.by_rule(places.take(chosen), rows, self.refinement.rules[level])
        return intensity

    def changes(self, rule: RefinableRule, others: Sequence[RefinableRule]) -> list[float]:
        """The squared relative change at bright places, from `rule` to each of `others` in other variants."""
        places = self._trial_places
        before = self.by_rule(places, self._trial_rows, rule)
        changes = []
        for other in others:
            after = self.by_rule(Places(places.x, places.ellipsoids.in_next_variants()), self._trial_rows, other)
            mean = (before + after) / 2 + 1e-3 * self.peak
            changes.append(float(((after - before) ** 2 / mean).sum() / mean.sum()))
        return changes

    def by_rule(self, places: Places, rows: Array, rule: RefinableRule) -> Array:
        """The intensity (places, rows), by one rule at all places."""
        nodes = rule.size if self.convolves else 1
        if self.model.takes_arrays:
            row_step = min(max(_BLOCK // nodes, 256), len(rows))
            place_step = max(_BLOCK // row_step // nodes, 1)
        else:  # a function that is called row by row needs many places in each call
            row_step = 16
            place_step = max(_BLOCK // 4 // nodes, 1)
        intensity = np.empty((len(places.x), len(rows)))
        for first_row in range(0, len(rows), row_step):
            some_rows = slice(first_row, first_row + row_step)
            for first_place in range(0, len(places.x), place_step):
                some_places = slice(first_place, first_place + place_step)
                intensity[some_places, some_rows] = self._block(places.take(some_places), rows[some_rows], rule)
        if self.convolves and self._spectrometer is not None:
            intensity *= self._spectrometer.efficiency(places.ellipsoids.centres[:, 3])[:, None]
        return intensity

    def _block(self, places: Places, rows: Array, rule: RefinableRule) -> Array:
        model = self.model
        if not self.convolves:
            [intensity] = model(list(np.ascontiguousarray(places.x.T)), {}, rows)
            return intensity
        convolution = Convolution(places.ellipsoids, rule)
        extras = {name: places.x[:, self._axes.index(name)] for name in model.extra_axes}
        extras_at_nodes = {name: np.repeat(column, rule.size) for name, column in extras.items()}
        outputs = model(list(convolution.nodes[: len(model.coordinates)]), extras_at_nodes, rows)
        if not model.has_modes:
            return convolution.of_intensity(outputs[0], len(rows))
        values = model.values(rows) | {name: column[:, None] for name, column in extras.items()}
        return convolution.of_modes(branches(outputs), values["width"], values["temperature"], len(rows), np.float32)
