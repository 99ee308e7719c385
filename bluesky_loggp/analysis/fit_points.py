"""The points that a model is fitted to: all that are usable, slice by slice, less masks, spikes and spurions."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..checks import Array, Indices, Mask
from ..inference.model.sequential import on_seen_spurions, on_touched_spurions
from ..inference.observations import Observations
from ..inference.spikes import CountReview
from ..inference.spurion_review import SpurionReview
from ..runs import conditions
from ..runs.earlier import EarlierPoints, Reach, Usable, channels_for, lie_on, on_slice
from ..runs.points import Record
from ..runs.selection import PointSelection
from ..runs.sources import gather
from ..scans import Header
from ..scans.reading import shortened
from ..space.measured_space import MeasuredSpace
from ..space.regions import MaskLike, Regions
from ..space.search_space import HKLE, SearchSpace
from ..space.slice_space import ExtraAxis, SliceSpace
from ..tas import Corrections, Spectrometer
from ..tas.cuts import Cut
from ..tas.volume import Volume
from .choosing import condition_axis, measured_space, why_none
from .corrected import temperature_axis
from .fitted import spectrometer_of_runs
from .instrument import checked_spectrometer, header_spectrometer
from .slicing import find_slices

MASKED, SPIKE, SPURION, NO_ANGLES = "mask", "spike", "spurion", "no angles"
_MOST_SLICES = 24  # the points of any others are judged together
_FEWEST_ON_A_SLICE = 5
_MOST_LEVELS = 6  # of a condition, each of which is then a part by itself


class Part(NamedTuple):
    """Points that are reviewed and drawn together: those of one slice, or those that lie on none."""

    title: str
    space: SearchSpace  # with the slice's own axes
    rows: Indices
    x: Array  # in those axes


class FitPoints(NamedTuple):
    space: SliceSpace  # of h, k, l, en and any condition that is an axis
    seen: Observations
    found: EarlierPoints
    headers: list[Header]  # of the sources that were used
    parts: list[Part]
    left_out: np.ndarray  # why each point is, or ""
    remarks: list[str]  # sentences on those, and on spurions that the others touch

    def factors(self, corrections: Corrections | None, x: Array) -> Array:
        """By which the corrections multiply the rates at rows of the space's coordinates."""
        if corrections is None:
            return np.ones(len(x))
        if not isinstance(corrections, Corrections):
            raise ValueError(f"corrections must be such as Corrections('S', monitor=1e5), not {corrections!r:.80}")
        axis = temperature_axis(self.space)
        temperatures = self.found.temperature if axis is None else x[:, axis]
        return corrections.factors(self.space.spectrometer, x[:, 3], self.found.monitor_rate, temperatures)


def fit_points(
    sources: Sequence[Any],
    catalog: Any,
    reach: Reach,
    selection: PointSelection | None,
    axis: str | None,
    spectrometer: Spectrometer | None,
    mask: MaskLike,
) -> FitPoints:
    """The arguments are those of `fit_model`. Runs among the `sources` have been read."""
    gathered = gather(sources, catalog, channel=channels_for(selection))
    if not len(gathered.table):
        raise ValueError("there are no points to fit. " + shortened(gathered.notes))
    usable = Usable.of(gathered, selection)
    table = gathered.table[usable.kept]
    if not len(table):
        raise ValueError(why_none(usable))
    hkle = table[list(HKLE)].to_numpy(float)
    headers = [gathered.headers[file] for file in table["file"].value_counts().index if file in gathered.headers]
    spectrometer = _spectrometer(spectrometer or spectrometer_of_runs(sources), headers, hkle)
    runs = [space for one in sources if isinstance(one, Record) and (space := one.slice_space) is not None]
    extra = [condition_axis(table, axis)] if axis is not None else _axes_of_runs(runs, len(sources))
    volume = Volume(MeasuredSpace.around(hkle, spectrometer).bounds)
    found = on_slice(usable, volume, spectrometer.orientation.matrix, reach, extra)
    if not found.points:
        raise ValueError(f"there are no points to fit. {found.summary}")
    _check_one_resolution(found, extra, table)
    space = SliceSpace(spectrometer, volume, extra)
    seen = Observations.of(space, found.points)
    seen = seen.with_exposures(seen.exposures())
    scans = dict(zip(map(tuple, hkle.tolist()), table["scan"], strict=True))
    numbers = np.array([scans[tuple(row)] for row in seen.x[:, :4].tolist()])
    parts = list(_parts(space, seen.x, numbers, [run.slice for run in runs], reach))
    left_out = np.where(_masked(space, seen.x, parts, mask), MASKED, "").astype(object)
    left_out[(left_out == "") & ~np.isfinite(spectrometer.angles(seen.x[:, :4])).all(axis=1)] = NO_ANGLES
    remarks = [sentence for part in parts for sentence in _review(part, seen, left_out, named=len(parts) > 1)]
    reasons = {
        MASKED: "lie in the mask",
        NO_ANGLES: "this spectrometer has no angles for",
        SPIKE: "did not repeat, and are spikes",
    }
    counted = [f"Left out: {n} that {text}" for reason, text in reasons.items() if (n := (left_out == reason).sum())]
    return FitPoints(space, seen, found, headers, parts, left_out, [*counted, *remarks])


def _spectrometer(given: Spectrometer | None, headers: Sequence[Header], hkle: Array) -> Spectrometer:
    found = header_spectrometer(headers, hkle) if given is None else checked_spectrometer(given, hkle)
    if found is None:
        raise ValueError(
            "the model is convolved with the resolution, and no source describes one instrument that reaches all the "
            "points. Give a spectrometer, or select the points of one set-up"
        )
    return found


def _axes_of_runs(runs: Sequence[SliceSpace], sources: int) -> list[ExtraAxis]:
    shared = len(runs) == sources and all(run.extra_axes == runs[0].extra_axes for run in runs)
    return list(runs[0].extra_axes) if shared else []


def _check_one_resolution(found: EarlierPoints, extra: Sequence[ExtraAxis], table: pd.DataFrame) -> None:
    for arm in {"ki", "kf"} & {*found.mixed, *(axis.name for axis in extra)}:
        usual = table[arm].round(3).mode()[0]
        raise ValueError(
            f"the points differ in {arm}, so they have neither one resolution nor one scale. A selection keeps them "
            f'apart, such as "{arm} == {usual:g}"'
        )


def _slices(
    hkle: Array, scans: Indices, known: Sequence[Cut], to_q: Array, reach: Reach
) -> Iterator[tuple[Cut, Indices]]:
    """Those of the runs first, and then the fullest among the other points."""
    left = np.arange(len(hkle))
    for cut in known:
        on = lie_on(hkle[left], cut, to_q, reach)
        if on.any():
            yield cut, left[on]
            left = left[~on]
    for cut, taken in itertools.islice(find_slices(hkle[left], to_q, reach, scans[left]), _MOST_SLICES):
        if taken.sum() >= _FEWEST_ON_A_SLICE:
            yield cut, left[taken]


def _parts(space: SliceSpace, x: Array, scans: Indices, known: Sequence[Cut], reach: Reach) -> Iterator[Part]:
    spectrometer = space.spectrometer
    to_q = spectrometer.orientation.matrix
    extra = list(space.extra_axes)
    loose = np.ones(len(x), dtype=bool)
    for cut, rows in _slices(x[:, :4], scans, known, to_q, reach):
        own = cut.project(x[rows, :4], to_q)
        levels = _levels(extra, x[rows, 4:]) if len(cut.bounds) > 1 else {}
        for label, held in levels.items():
            yield Part(f"{cut}, at {label}", measured_space(cut, [], spectrometer), rows[held], own[held])
        if not levels and (cut.bounds or extra):
            its_space, its_x = _on_own_axes(space, cut, x[rows])
            yield Part(str(cut), its_space, rows, its_x)
        loose[rows] = not (cut.bounds or extra)
    if loose.any():
        rows = np.flatnonzero(loose)
        yield Part(
            "Points on no slice", MeasuredSpace(space.bounds, space.labels, space.slice, spectrometer), rows, x[rows]
        )


def _on_own_axes(space: SliceSpace, cut: Cut, x: Array) -> tuple[SearchSpace, Array]:
    """The space of a slice and of any conditions, and rows of the whole `space` in its coordinates."""
    own = measured_space(cut, list(space.extra_axes), space.spectrometer)
    columns = [*cut.project(x[:, :4], space.spectrometer.orientation.matrix).T, *x[:, 4:].T]
    by_name = dict(zip([*cut.bounds, *space.names[4:]], columns, strict=True))
    return own, np.column_stack([by_name[name] for name in own.names])


def _levels(extra: Sequence[ExtraAxis], values: Array) -> dict[str, Mask]:
    """The points at each value of a condition, by its label; none unless there is one, and it was held at a few."""
    condition = conditions.describe(extra[0].name, values[:, 0]) if len(extra) == 1 else None
    if condition is None or len(condition.levels) > _MOST_LEVELS or not all(one.steady for one in condition.levels):
        return {}
    return {conditions.label(condition.name, level): level.holds(values[:, 0]) for level in condition.levels}


def _masked(space: SliceSpace, x: Array, parts: Sequence[Part], mask: MaskLike) -> Mask:
    """A mask may name a slice's own axes if there is no other slice."""
    cut = parts[0].space.slice
    where: SearchSpace = space
    if cut is not None and all(part.space.slice is cut for part in parts):
        where, x = _on_own_axes(space, cut, x)
    masked = Regions(where, mask).masked(x)
    if masked.all():
        raise ValueError(f"the mask covers all of the {len(x)} points")
    return masked


def _review(part: Part, seen: Observations, left_out: np.ndarray, named: bool) -> list[str]:
    """Enter its spikes and the counts on its spurions in `left_out`, as a map of its slice would find them."""
    usable = left_out[part.rows] == ""
    rows = part.rows[usable]
    x = part.x[usable]
    if len(rows) < _FEWEST_ON_A_SLICE:
        return []
    table = np.column_stack([x, seen.counts[rows], seen.count_times[rows]]).tolist()
    names = [*part.space.names, "counts", "count_time"]
    own = Observations.of(part.space, [dict(zip(names, row, strict=True)) for row in table])
    spikes = CountReview(part.space, own).spikes
    review = SpurionReview(part.space, own, left_out=spikes)
    covered = review.covered(x) & ~spikes
    left_out[rows[spikes]] = SPIKE
    left_out[rows[covered]] = SPURION
    sentences = [on_seen_spurions(review, x[covered])] if covered.any() else []
    sentences += on_touched_spurions(review, x[~covered & ~spikes])
    return [f"{sentence} (on {part.title})" if named else sentence for sentence in sentences]
