"""A model as the instrument sees it: averaged over the resolution at each place, for many parameters at once."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import qmc

from ...checks import Array, Mask
from ...space.search_space import SearchSpace
from ...space.slice_space import SliceSpace
from ...tas.lines import occupation, voigt
from .models import Model
from .rules import STENCIL, VARIANTS, Cells, Rule, Scattered

_BLOCK = 1 << 16  # numbers that are worked on at once, so that they stay in the cache
_USUAL_NEED = 0.005**2  # squared relative error
_TRIAL_PLACES, _TRIAL_ROWS = 48, 8


class Places(NamedTuple):
    """Points of a space with their resolution: `factors` take standard normal numbers to offsets from `centres`.

    On a slice the first three move Q, the third vertically, and the last moves the energy alone.
    """

    x: Array
    centres: Array  # (h, k, l, en) on a slice, or else `x`
    factors: Array  # zero without a resolution, and NaN where the instrument has no angles
    variants: np.ndarray

    @classmethod
    def of(cls, space: SearchSpace, x: Array, first: int = 0) -> "Places":
        """`first` is the number of the first of them in a longer list."""
        centres = space.hkle(x) if isinstance(space, SliceSpace) else x
        factors = np.zeros((len(x), centres.shape[1], centres.shape[1]))
        if isinstance(space, SliceSpace):
            angles, to_table = space.spectrometer.angles(centres), np.eye(4)
            to_table[:3, :3] = space.spectrometer.orientation.matrix
            closed = np.isfinite(angles).all(axis=1)
            factors[~closed] = np.nan
            if closed.any():
                covariance = to_table @ space.spectrometer.hkle_covariance(angles[closed]) @ to_table.T
                factors[closed] = np.linalg.inv(to_table) @ np.linalg.cholesky(covariance)
        elif "resolution" in space.functions:
            factors = np.linalg.cholesky(np.linalg.inv(space.resolution(x)))
        return cls(x, centres, factors, (first + np.arange(len(x))) % VARIANTS)

    @property
    def possible(self) -> Mask:
        return np.asarray(np.isfinite(self.factors).all(axis=(1, 2)))

    def take(self, rows: np.ndarray | slice) -> "Places":
        return Places(*(column[rows] for column in self))


class Ladder:
    """Ever finer rules, so that each point is folded only as well as its counts can tell.

    Models of one kind share it. Where they agree, so do their errors, which then favour none of them.
    """

    def __init__(self, first: Rule) -> None:
        self.rules, self._errors = [first], list[float]()
        self.models: list[Folded] = []

    def rungs_for(self, counts: Array) -> np.ndarray:
        """The lowest at which the integral's error is under the noise of so many `counts` of signal."""
        rungs, rung = np.zeros(len(counts), dtype=int), 0
        while (short := (rungs == rung) & (self._error(rung) * counts > 1)).any() and rung + 1 < len(self.rules):
            rung += 1
            rungs[short] = rung
        return rungs

    def prepare(self) -> None:
        """Try one more rule ahead of need. All at once, they would hold up the decision after the first long count."""
        if not self._errors or (self._errors[-1] > _USUAL_NEED and len(self._errors) < len(self.rules)):
            self._error(len(self._errors))

    def is_too_short(self, counts: Array) -> bool:
        """Whether the finest rule leaves an error as large as the noise, on average over these counts of signal."""
        errors = np.array([self._error(rung) for rung in self.rungs_for(counts)])
        return bool(errors @ counts**2 > counts.sum())

    def _error(self, rung: int) -> float:
        """The squared relative error where there is intensity. Finding it adds the next rung, if there is one."""
        while len(self._errors) <= rung:
            rule = self.rules[-1]
            finer = rule.finer()
            others = [rule] if isinstance(rule, Scattered) else finer
            changes = np.max([model.changes(rule, others) for model in self.models], axis=0)
            if isinstance(rule, Scattered):
                error = changes[0] / 2
            else:  # a step takes about half of the error
                error = 4 * changes.sum() if finer else self._errors[-1] / 2
            self.rules += [finer[changes.argmax()]] if finer else []
            self._errors.append(float(error))
        return self._errors[rung]


class Folded:
    """Making one tries the model on `sample`, evenly spread points, with parameters from all over its priors."""

    def __init__(self, model: Model, space: SearchSpace, sample: Array, others: Sequence["Folded"] = ()) -> None:
        self.model, self._names = model, space.names
        places, rows = Places.of(space, sample), model.priors.quantile(qmc.Sobol(len(model.priors), rng=0).random(64))
        self.smeared = model.folds and bool(places.factors.any())
        self._kind: tuple[bool, bool] = self.smeared, model.has_modes
        own = Ladder(Cells() if model.has_modes else Scattered(len(model.coordinates)))
        self.ladder: Ladder = next((other.ladder for other in others if other._kind == self._kind), own)
        self.ladder.models.append(self)

        model.takes_arrays = False
        singly = self(places, rows, 0)
        model.takes_arrays = True
        # Code that sums over a parameter, say, takes an array of them without complaint and is wrong.
        if not np.allclose(self(places, rows, 0), singly, 1e-3, 1e-4 * singly.max()):
            model.takes_arrays = False
        self.peak = float(singly.max(axis=0).mean())
        if not self.peak > 0:
            raise ValueError(f"the model {model.name!r} gives no intensity in {space.bounds}, whatever its parameters")
        self._rows = rows[:_TRIAL_ROWS]
        self._trial = places.take(np.argsort(-singly[:, :_TRIAL_ROWS].max(axis=1))[:_TRIAL_PLACES])

    def __call__(self, places: Places, rows: Array, rungs: int | np.ndarray) -> Array:
        """The intensity (places, rows), by the rule on each place's rung of the ladder."""
        rungs = np.broadcast_to(rungs, len(places.x))
        result = np.empty((len(rungs), len(rows)))
        for rung in np.unique(rungs).tolist():
            result[rungs == rung] = self._by_rule(places.take(rungs == rung), rows, self.ladder.rules[rung])
        return result

    def changes(self, rule: Rule, others: Sequence[Rule]) -> list[float]:
        """The squared relative change at bright places, from `rule` to each of `others` in other variants."""
        before, changes = self._by_rule(self._trial, self._rows, rule), []
        for other in others:
            after = self._by_rule(
                self._trial._replace(variants=(self._trial.variants + 1) % VARIANTS), self._rows, other
            )
            mean = (before + after) / 2 + 1e-3 * self.peak
            changes.append(float(((after - before) ** 2 / mean).sum() / mean.sum()))
        return changes

    def _by_rule(self, places: Places, rows: Array, rule: Rule) -> Array:
        size, result = rule.size if self.smeared else 1, np.empty((len(places.x), len(rows)))
        # A function that is called row by row needs many places in each call.
        most = min(max(_BLOCK // size, 256), len(rows)) if self.model.takes_arrays else 16
        step = max((_BLOCK // most if self.model.takes_arrays else _BLOCK // 4) // size, 1)
        for start in range(0, len(rows), most):
            for first in range(0, len(places.x), step):
                some, block = slice(start, start + most), slice(first, first + step)
                result[block, some] = self._block(places.take(block), rows[some], rule)
        return result

    def _block(self, places: Places, rows: Array, rule: Rule) -> Array:
        model = self.model
        cloud = (places.centres if model.folds else places.x)[:, None, :]
        if self.smeared:
            cloud = cloud + rule.nodes(places.variants) @ places.factors[:, :, : len(model.coordinates)].mT
        columns = list(np.ascontiguousarray(cloud.reshape(-1, cloud.shape[2]).T))
        extras = {name: np.repeat(places.x[:, self._names.index(name)], cloud.shape[1]) for name in model.extra_axes}
        outputs = model(columns[: len(model.coordinates)], extras, rows)
        if isinstance(rule, Scattered):
            intensity = np.broadcast_to(outputs[0], (len(columns[0]), len(rows)))
            return np.asarray(intensity.reshape(*cloud.shape[:2], -1).mean(axis=1))

        def by_cell(values: Array) -> Any:
            """(places, cells, nodes, rows), or what broadcasts to that, in single precision."""
            shape = (len(cloud), -1, STENCIL) if len(values) > 1 else (1, 1, 1)
            return values.astype(np.float32).reshape(*shape, values.shape[1])

        values = model.values(rows) | {name: by_cell(column[:, None])[:, :, :1] for name, column in extras.items()}
        en, sigma = by_cell(columns[3][:, None]), places.factors[:, 3, 3, None, None, None].astype(np.float32)
        half_width, temperature = np.asarray(values["width"] / 2, dtype=np.float32), values["temperature"]
        total = np.zeros((len(cloud), len(rows)))
        for energy, weight in zip(map(by_cell, outputs[::2]), map(by_cell, outputs[1::2]), strict=True):
            sides = [(en - energy, weight)]
            if np.any(temperature):
                gained = weight * occupation(energy, temperature)
                sides = [(sides[0][0], weight + gained), *([(en + energy, gained)] if (en < 5 * sigma).any() else [])]
            for offset, strength in sides:
                total += rule.weights @ _line(offset, strength, sigma, half_width)[:, :, 0]
        return total


def _line(offset: Any, weight: Any, sigma: Any, half_width: Any) -> Any:
    """A mode in each cell, from its `offset` in energy and its `weight` at the nodes.

    `sigma` is the resolution in energy at a fixed Q. The spread of the offsets adds to it.
    """
    weighted = weight * offset
    strength = np.broadcast_to(weight, weighted.shape).sum(axis=2, keepdims=True)
    inverse = 1 / (strength + np.float32(1e-30))
    mean = weighted.sum(axis=2, keepdims=True) * inverse
    weighted *= offset
    variance = np.abs(weighted.sum(axis=2, keepdims=True) * inverse - mean * mean) + sigma * sigma
    return strength / STENCIL * voigt(mean, np.sqrt(variance), half_width)
