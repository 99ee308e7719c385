"""A map fitted to scans or to a run."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..agents import SearchSpace, SliceSpace
from ..checks import Array, Mask
from ..inference import GoodnessOfFit
from ..inference.rate_map import Predictor, RateMap
from ..inference.structure import stored_structure
from ..runs import layout
from ..runs.earlier import Tolerance, channels_for, tolerances
from ..runs.points import Record
from ..runs.selection import PointSelection
from ..runs.sources import as_list, as_record, gather, is_file
from ..scans import Header
from ..tas import Slice
from . import dispersion
from ._map_agent import AgentOnDemand
from .choosing import choose_points
from .quality import MapQuality, rate_map_of, spikes, supported

if TYPE_CHECKING:
    import xarray

logger = logging.getLogger(__name__)

MAX_NODES = 2_000_000  # of a dataset
_SIDES = {1: 401, 2: 121, 3: 31}
_RATE = "counts / s"


@dataclass(frozen=True, repr=False)
class FittedMap:
    """A map of the count rate, fitted to measured points.

    If it fits them poorly, the first `dataset`, `cut`, `dispersion` or `plot_map` gives a `PoorFitWarning`.

    Attributes
    ----------
    rate_map : RateMap
        Holds the points, and predicts.
    agent : Agent
        An agent that holds the same points. It is made when it is first asked for.
    slice : Slice or None
        Where the map lies in (Q, E). It is None for a run on other axes.
    title : str
        One line on the map.
    summary : str
        What was used and what was left out, which conditions are mixed, and which slices are not in the map.
    headers : sequence of Header
        Those of the sources.
    notes : tuple of str
        Each row and file that was left out in reading, and each assumption.
    mixed : tuple of str
        The conditions that differ among the points, such as "temperature".
    """

    agent: AgentOnDemand = AgentOnDemand()  # noqa: RUF009 (a descriptor, not a default)
    rate_map: Predictor = field(init=False, compare=False)
    slice: Slice | None  # type: ignore[misc]  # mypy takes the descriptor for a default
    title: str  # type: ignore[misc]
    summary: str  # type: ignore[misc]
    headers: Sequence[Header] = field(default_factory=list)
    notes: tuple[str, ...] = ()
    mixed: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"{self.title}\n{self.summary}"

    @property
    def space(self) -> SearchSpace:
        """The map's axes and their ranges."""
        return self.rate_map.space

    @property
    def goodness(self) -> GoodnessOfFit | None:
        """How well the map explains the counts. It is None for an agent that predicts in a way of its own."""
        rate_map = rate_map_of(self.rate_map)
        return None if rate_map is None else rate_map.goodness

    def dataset(self, shape: int | Sequence[int] | None = None) -> "xarray.Dataset":
        """Give the map on a grid, in each channel, with the points that it was fitted to.

        Parameters
        ----------
        shape : int or sequence of int, optional
            The number of nodes along each axis.

        Returns
        -------
        xarray.Dataset
            `rate`, its `std`, the band from `lower` to `upper`, where it is `supported` by counts, and the points as
            `point_counts`, `point_spike` and the like. The attributes hold the goodness, the scatter and the detection
            limit of the whole map.
        """
        space = self.space
        shape = _SIDES.get(space.ranges, 7) if shape is None else shape
        sides = [shape] * space.ranges if checks.is_number(shape) else checks.vector("shape", shape, space.ranges)
        data = self._grid(dict(zip(space.names, [*sides, len(space.channels)], strict=False)), {})
        if rate_map := self._at_first_use():
            rate_map.warn_if_poor()
        seen = self.rate_map.observations
        return data.assign(self._points(np.ones(len(seen), dtype=bool)))

    def cut(self, *, n: int = 201, **fixed: float) -> "xarray.Dataset":
        """Give the map along the one axis that is not fixed.

        Parameters
        ----------
        n : int
            The number of nodes.
        **fixed : float
            A value for each other axis: `cut(q=0.5)` is at constant Q, and `cut(en=4)` at constant E.

        Returns
        -------
        xarray.Dataset
            As from `dataset`, with the points within 1% of each fixed axis's range.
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
        data = self._grid({free[0]: n}, fixed)
        if rate_map := self._at_first_use():
            rate_map.warn_if_poor()
        return data.assign(self._points(np.asarray((gaps <= 0.01).all(axis=1))))

    def dispersion(
        self, q: ArrayLike | None = None, *, en: Sequence[float] | None = None, significance: float = 4.0
    ) -> "xarray.Dataset":
        """Fit the peaks in energy at each `q`.

        Parameters
        ----------
        q : array_like, optional
            Values of the map's first axis. By default, where scans were made, or else 21 even steps.
        en : (float, float), optional
            The range of energy to search.
        significance : float
            A peak is kept if it stands this many standard deviations above what is beside it.

        Returns
        -------
        xarray.Dataset
            Each peak's `energy`, its standard `error`, its `width` and its `height`. No peak is given where the map
            is unsupported, and spikes are left out of the fits.
        """
        import xarray

        if self.space.names[1:] != ("en",):
            raise ValueError(f"a dispersion needs a map of one axis against en, and this has {self.space.names}")
        span = self.space.bounds["en"] if en is None else checks.interval("en", en)
        places, peaks = dispersion.find(self.rate_map, q, span, checks.positive("significance", significance))
        if rate_map := self._at_first_use():
            rate_map.warn_if_poor()
        units = {"energy": "meV", "error": "meV", "width": "meV", "height": _RATE}
        across = self.space.names[0]
        return xarray.Dataset(
            {name: ((across, "peak"), peaks[..., i], {"units": unit}) for i, (name, unit) in enumerate(units.items())},
            {across: (across, places, {"long_name": self.space.labels[across]}), "peak": range(peaks.shape[1])},
            {"title": self.title},
        )

    def _at_first_use(self) -> RateMap | None:
        """The map, the first time only. The caller warns, so that the warning names the user's line."""
        used = vars(self).get("_used", False)
        vars(self)["_used"] = True
        return None if used else rate_map_of(self.rate_map)

    def _attributes(self) -> dict[str, float | str]:
        described: dict[str, float | str] = {"title": self.title, "summary": self.summary}
        rate_map = rate_map_of(self.rate_map)
        if rate_map is None:
            return described
        stored = vars(self)
        if stored.get("_assessed") is not rate_map:  # an agent has a new map after each ingest
            stored.update(_assessed=rate_map, _quality=MapQuality.of(rate_map))
        quality: MapQuality = stored["_quality"]
        return described | quality.attributes()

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
        reachable = space.reachable(x)
        rate, std = np.where(reachable, self.rate_map.predict(x), np.nan)
        # Even in the logarithm, as the fit is, so that the band never reaches below zero.
        factor = np.exp(np.arcsinh(std / rate))
        maps = {"rate": rate, "std": std, "lower": rate / factor, "upper": rate * factor}
        coordinates: dict[str, Any] = {
            name: ((name,) if name in axes else (), values, {"long_name": space.labels[name]})
            for name, values in {**fixed, **axes}.items()
        }
        if self.slice is not None:
            hkl = self.slice.points(x[:, [space.names.index(name) for name in self.slice.bounds]])[:, :3].T
            for name, values in zip("hkl", hkl, strict=True):
                coordinates.setdefault(name, (tuple(axes), values.reshape(shape), {"units": "r.l.u."}))
        variables: dict[str, Any] = {
            name: (tuple(axes), values.reshape(shape), {"units": _RATE}) for name, values in maps.items()
        }
        variables["supported"] = (tuple(axes), (reachable & supported(self.rate_map, x)).reshape(shape))
        return xarray.Dataset(variables, coordinates, self._attributes())

    def _points(self, chosen: Mask) -> dict[str, Any]:
        seen = self.rate_map.observations
        counts = seen.counts[chosen]
        seconds = seen.exposures()[chosen]
        columns: dict[str, Array | Mask] = dict(zip(self.space.names, seen.x[chosen].T, strict=True))
        columns.update(counts=counts, rate=counts / seconds, error=np.sqrt(np.maximum(counts, 1)) / seconds)
        columns.update(spike=spikes(self.rate_map)[chosen])
        return {f"point_{name}": ("point", values) for name, values in columns.items()}


def fit_map(
    sources: Any,
    *,
    catalog: Any = None,
    tolerance: Tolerance = None,
    where: str | None = None,
    axis: str | None = None,
    **stated: Any,
) -> FittedMap:
    """Fit a map to scan files, runs or tables.

    One run of ours keeps its own axes. Otherwise the slice that holds the most points is found. If the points were
    counted under different conditions, the map's summary and title say so, and a warning is logged.

    Parameters
    ----------
    sources : list
        Whatever `earlier_points` takes.
    catalog : optional
        Where uids are looked up.
    tolerance : float or (float, float), optional
        How far a point may lie from the slice: in 1/Angstrom (0.02), or in that and in meV (0.1).
    where : str, optional
        A selection among the points, such as "temperature < 2".
    axis : str, optional
        A condition, such as "temperature", that is to be an axis of the map.
    **stated
        `origin`, `direction`, `direction2`, `q`, `q2` and `en` state the slice, or a part of it, as for `qe_map`.

    Returns
    -------
    FittedMap
    """
    for name in stated:
        checks.one_of("a keyword of the slice", name, ("origin", "direction", "direction2", "q", "q2", "en"))
    stated = {name: value for name, value in stated.items() if value is not None}
    reach = tolerances(tolerance)
    selection = PointSelection.parse(where)
    sources = as_list(sources)
    if len(sources) == 1 and not is_file(sources[0]) and not hasattr(sources[0], "columns"):
        sources = [record := as_record(sources[0], catalog)]
        if record.description and record.description["space"] and not (stated or where or axis):
            return _of_run(record, layout.read_space(record.description["space"]), record.description["axes"])

    gathered = gather(sources, catalog, channel=channels_for(selection))
    chosen = choose_points(gathered, reach, stated, selection, axis)
    found = chosen.found
    if found.mixed:
        logger.warning("the map mixes points that differ in %s. Its summary says how", " and ".join(found.mixed))
    rate_map = RateMap.fit(chosen.space, found.points)
    return FittedMap(rate_map, chosen.slice, chosen.title, found.summary, chosen.headers, found.notes, found.mixed)


def _of_run(record: Record, space: SearchSpace, names: Sequence[str]) -> FittedMap:
    points = [point for batch in record.batches(names) for point in batch]
    if not points:
        raise ValueError(f"{record.name} has no points")
    # A run that knew of a mirror may have measured only one side of it.
    known = stored_structure(layout.known_settings(record.description))
    rate_map = RateMap.fit(space, points, **known)
    earlier = record.count(layout.EARLIER)
    own = record.count(layout.PRIMARY)
    summary = f"Using {len(points)} points: the run measured {own}, and started from {earlier}"
    summary += f". The map has the run's {' and '.join(known)}" if known else ""
    title = f"Scan {record.start.get('scan_id')} ({record.start['uid'][:8]}): {len(points)} points"
    if isinstance(space, SliceSpace):
        return FittedMap(
            rate_map, space.slice, title, summary, [Header.of(space.spectrometer, file=record.name, format="run")]
        )
    return FittedMap(rate_map, None, title, summary)
