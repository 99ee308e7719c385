"""A map fitted to scans or to a run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..agents import SearchSpace, SliceSpace
from ..checks import Array
from ..inference.rate_map import Predictor, RateMap
from ..inference.structure import stored_structure
from ..runs import layout
from ..runs.earlier import Tolerance, on_slice, tolerances
from ..runs.points import Record
from ..runs.sources import as_list, as_record, gather, is_file
from ..scans import Header
from ..tas import Lattice, Slice
from . import dispersion
from ._map_agent import AgentOnDemand
from .slicing import find_slice

if TYPE_CHECKING:
    import xarray

MAX_NODES = 2_000_000  # of a dataset
_SIDES = {1: 401, 2: 121, 3: 31}
_RATE = "counts / s"


@dataclass(frozen=True, repr=False)
class FittedMap:
    """`agent` holds the points and predicts; `slice` is None for a run on other axes than Q and E."""

    agent: AgentOnDemand = AgentOnDemand()  # noqa: RUF009 (a descriptor, not a default)
    rate_map: Predictor = field(init=False, compare=False)  # holds the points, and predicts
    slice: Slice | None  # type: ignore[misc]  # mypy takes the descriptor for a default
    title: str  # type: ignore[misc]
    summary: str  # type: ignore[misc]
    headers: Sequence[Header] = field(default_factory=list)  # of the sources

    def __repr__(self) -> str:
        return f"{self.title}\n{self.summary}"

    @property
    def space(self) -> SearchSpace:
        return self.rate_map.space

    def dataset(self, shape: int | Sequence[int] | None = None) -> "xarray.Dataset":
        """The map on a grid with `shape` nodes on each axis, in each channel, and the points that it was fitted to."""
        space = self.space
        shape = _SIDES.get(space.ranges, 7) if shape is None else shape
        sides = [shape] * space.ranges if checks.is_number(shape) else checks.vector("shape", shape, space.ranges)
        data = self._grid(dict(zip(space.names, [*sides, len(space.channels)], strict=False)), {})
        seen = self.rate_map.observations
        return data.assign(self._points(np.ones(len(seen), dtype=bool)))

    def cut(self, *, n: int = 201, **fixed: float) -> "xarray.Dataset":
        """The map along the one axis that is not fixed: `cut(q=0.5)` is at constant Q, `cut(en=4)` at constant E.

        The points within 1% of each fixed axis's range come with it.
        """
        space = self.space
        for name, value in fixed.items():
            low, high = space.bounds[checks.one_of("an axis", name, space.names)]
            if not low <= checks.finite(name, value) <= high:
                raise ValueError(f"{name} = {value:g} is outside the map, which runs from {low:g} to {high:g}")
        free = [name for name in space.names if name not in fixed]
        if len(free) != 1:
            raise ValueError(f"a cut fixes all but one of the axes {space.names}, as in cut(q=0.5); this fixes {fixed}")
        held = [space.names.index(name) for name in fixed]
        gaps = np.abs(self.rate_map.observations.x[:, held] - list(fixed.values())) / space.span[held]
        return self._grid({free[0]: n}, fixed).assign(self._points((gaps <= 0.01).all(axis=1)))

    def dispersion(
        self, q: ArrayLike | None = None, *, en: Sequence[float] | None = None, significance: float = 4.0
    ) -> "xarray.Dataset":
        """The peaks in energy at each `q`: their `energy`, its standard `error`, their `width` and `height`.

        By default `q` is where scans were made, or else 21 even steps. `en` limits the search to a range. A peak is
        kept if it stands `significance` standard deviations above what is beside it.
        """
        import xarray

        if self.space.names[1:] != ("en",):
            raise ValueError(f"a dispersion needs a map of one axis against en, and this has {self.space.names}")
        span = self.space.bounds["en"] if en is None else checks.interval("en", en)
        places, peaks = dispersion.find(self.rate_map, q, span, checks.positive("significance", significance))
        units = {"energy": "meV", "error": "meV", "width": "meV", "height": _RATE}
        across = self.space.names[0]
        return xarray.Dataset(
            {name: ((across, "peak"), peaks[..., i], {"units": unit}) for i, (name, unit) in enumerate(units.items())},
            {across: (across, places, {"long_name": self.space.labels[across]}), "peak": range(peaks.shape[1])},
            {"title": self.title},
        )

    def _grid(self, sides: Mapping[str, Any], fixed: Mapping[str, float]) -> "xarray.Dataset":
        import xarray  # slow to import, and a figure needs none of it

        space = self.space
        channels = {space.names[-1]: np.array(space.channels)} if space.channels and space.names[-1] in sides else {}
        sides = {**sides, **{name: len(values) for name, values in channels.items()}}
        shape = [checks.whole(f"the number of nodes along {name}", side, low=2) for name, side in sides.items()]
        if np.prod(shape, dtype=float) > MAX_NODES:
            raise ValueError(f"a dataset has at most {MAX_NODES} nodes, and {tuple(shape)} has more")
        axes = {name: np.linspace(*space.bounds[name], side) for name, side in zip(sides, shape, strict=True)}
        axes |= channels
        ticks = [axes[name] if name in axes else np.array([fixed[name]]) for name in space.names]
        x = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1).reshape(-1, space.dimension)
        rate, std = np.where(space.reachable(x), self.rate_map.predict(x), np.nan)
        # Even in the logarithm, as the fit is, so that the band never reaches below zero.
        factor = np.exp(np.arcsinh(std / rate))
        maps = {"rate": rate, "std": std, "lower": rate / factor, "upper": rate * factor}
        coordinates: dict[str, Any] = {
            name: ((name,) if name in axes else (), values, {"long_name": space.labels[name]})
            for name, values in {**fixed, **axes}.items()
        }
        if self.slice is not None:
            hkl = self.slice.points(x[:, : len(self.slice.bounds)])[:, :3].T
            for name, values in zip("hkl", hkl, strict=True):
                coordinates.setdefault(name, (tuple(axes), values.reshape(shape), {"units": "r.l.u."}))
        variables = {name: (tuple(axes), values.reshape(shape), {"units": _RATE}) for name, values in maps.items()}
        return xarray.Dataset(variables, coordinates, {"title": self.title, "summary": self.summary})

    def _points(self, chosen: Any) -> dict[str, Any]:
        seen = self.rate_map.observations
        counts, seconds = seen.counts[chosen], seen.exposures()[chosen]
        columns: dict[str, Array] = dict(zip(self.space.names, seen.x[chosen].T, strict=True))
        columns.update(counts=counts, rate=counts / seconds, error=np.sqrt(np.maximum(counts, 1)) / seconds)
        return {f"point_{name}": ("point", values) for name, values in columns.items()}


def fit_map(sources: Any, *, catalog: Any = None, tolerance: Tolerance = None, **stated: Any) -> FittedMap:
    """Fit a map to scan files, runs or tables: whatever `earlier_points` takes.

    One run of ours keeps its own axes. Otherwise the slice that holds the most points is found. `origin`,
    `direction`, `direction2`, `q`, `q2` and `en` state it, or a part of it, as they do for `qe_map`.
    """
    for name in stated:
        checks.one_of("a keyword of the slice", name, ("origin", "direction", "direction2", "q", "q2", "en"))
    stated = {name: value for name, value in stated.items() if value is not None}
    reach, sources = tolerances(tolerance), as_list(sources)
    if len(sources) == 1 and not is_file(sources[0]) and not hasattr(sources[0], "columns"):
        sources = [record := as_record(sources[0], catalog)]
        if record.description and record.description["space"] and not stated:
            return _of_run(record, layout.read_space(record.description["space"]), record.description["axes"])

    gathered = gather(sources, catalog)
    if not len(gathered.table):
        raise ValueError("there are no points to fit. " + " ".join(gathered.notes))
    headers = list(gathered.headers.values())
    to_q = _metric(headers)
    if to_q is None:
        gathered.notes.insert(0, "No source gives a lattice, so 1 r.l.u. is taken as 1/Angstrom")
    to_q = np.eye(3) if to_q is None else to_q
    cut = find_slice(gathered.table[["h", "k", "l", "en"]].to_numpy(float), to_q, reach, stated)
    found = on_slice(gathered, cut, to_q, reach)
    if not found.points:
        raise ValueError(f"no point lies on the slice {cut}. {found.summary}")
    rate_map = RateMap.fit(SearchSpace(cut.bounds, labels={name: cut.label(name) for name in cut.bounds}), found.points)
    sample = next((f"{header.sample}: " for header in headers if header.sample), "")
    return FittedMap(rate_map, cut, f"{sample}{len(found.points)} points on {cut}", found.summary, headers)


def _of_run(record: Record, space: SearchSpace, names: Sequence[str]) -> FittedMap:
    points = [point for batch in record.batches(names) for point in batch]
    if not points:
        raise ValueError(f"{record.name} has no points")
    # A run that knew of a mirror may have measured only one side of it.
    known = stored_structure((record.description or {})["agent"]["settings"] or {})
    rate_map = RateMap.fit(space, points, **known)
    earlier, own = record.count(layout.EARLIER), record.count(layout.PRIMARY)
    summary = f"Using {len(points)} points: the run measured {own}, and started from {earlier}"
    summary += f". The map has the run's {' and '.join(known)}" if known else ""
    title = f"Scan {record.start.get('scan_id')} ({record.start['uid'][:8]}): {len(points)} points"
    if isinstance(space, SliceSpace):
        return FittedMap(
            rate_map, space.slice, title, summary, [Header.of(space.spectrometer, file=record.name, format="run")]
        )
    return FittedMap(rate_map, None, title, summary)


def _metric(headers: Sequence[Header]) -> Array | None:
    for header in headers:
        try:
            return Lattice(*header.lattice).b_matrix if header.lattice else header.orientation().matrix
        except ValueError:
            continue
    return None
