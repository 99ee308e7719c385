"""A map fitted to scans or to a run."""

import itertools
import logging
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..agents import SearchSpace, SliceSpace
from ..checks import Array, Mask
from ..inference import GoodnessOfFit
from ..inference.observations import Observations
from ..inference.rate_map import Predictor, RateMap
from ..inference.structure import stored_structure
from ..runs import layout
from ..runs.earlier import Tolerance, channels_for, one_temperature, tolerances
from ..runs.points import Record, run_table
from ..runs.selection import PointSelection
from ..runs.sources import as_list, as_record, gather, is_file
from ..scans import Header
from ..space.measured_space import MeasuredSpace
from ..space.regions import MaskLike, Regions
from ..tas import Corrections, QPath, Spectrometer, cuts
from . import dispersion
from ._map_agent import AgentOnDemand
from .choosing import choose_points
from .corrected import CorrectedMap, Recorded, temperature_axis, unit_of
from .instrument import checked_spectrometer
from .masks import stored_mask
from .nodes import Nodes, with_corner_placed
from .peak_flags import flag_peaks
from .quality import MapQuality, on_spurions, rate_map_of, spikes, supported

if TYPE_CHECKING:
    import xarray

logger = logging.getLogger(__name__)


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
    slice : Slice, QPath or None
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
    corrections : Corrections or None
        What is applied to `dataset`, `cut`, `dispersion` and figures. `rate_map` stays raw.
    recorded : Recorded
        The points' monitor rate and temperature.
    masked : callable or None
        It says which rows of coordinates lie in the mask of `fit_map`, or in that of the run. Figures draw it.
    """

    agent: AgentOnDemand = AgentOnDemand()  # noqa: RUF009 (a descriptor, not a default)
    rate_map: Predictor = field(init=False, compare=False)
    slice: cuts.Cut | None  # type: ignore[misc]  # mypy takes the descriptor for a default
    title: str  # type: ignore[misc]
    summary: str  # type: ignore[misc]
    headers: Sequence[Header] = field(default_factory=list)
    notes: tuple[str, ...] = ()
    mixed: tuple[str, ...] = ()
    corrections: Corrections | None = None
    recorded: Recorded = field(default_factory=Recorded)
    masked: Callable[[Array], Mask] | None = field(default=None, compare=False)

    def __repr__(self) -> str:
        corrected = "" if self.corrections is None else f"\nIntensities are {self.intensity}"
        return f"{self.title}\n{self.summary}{corrected}"

    @property
    def intensity(self) -> Predictor:
        """The map with its corrections."""
        if self.corrections is None:
            return self.rate_map
        return CorrectedMap(self.rate_map, self.corrections, self.recorded)

    def corrected(self, corrections: Corrections | None) -> "FittedMap":
        """Give the same map as another quantity. Nothing is fitted again.

        Parameters
        ----------
        corrections : Corrections or None
            In the place of any that it has.

        Returns
        -------
        FittedMap
        """
        if corrections is not None:
            CorrectedMap(self.rate_map, corrections, self.recorded)  # which says if they cannot be applied
        return replace(self, agent=self.rate_map, corrections=corrections)  # type: ignore[arg-type]

    def channel(self, value: float) -> "FittedMap":
        """Fit one channel to its own counts, so that its errors are independent of the others'.

        Parameters
        ----------
        value : float
            That of the channel, such as a flipper's state or a temperature.

        Returns
        -------
        FittedMap
        """
        space = self.space
        if not space.channels:
            raise ValueError("this map has no channels. To take some of a file's, give fit_map where='channel == 1'")
        *names, name = space.names
        number = space.channels.index(checks.one_of(f"the channel of {name}", value, space.channels))
        seen = self.rate_map.observations
        rows = space.channel_numbers(seen.x) == number
        if not rows.any():
            raise ValueError(f"nothing was counted at {name} = {value:g}")
        # In the typical beam of all channels, so that the monitor rate stays the same.
        points = itertools.compress(seen.with_exposures(seen.exposures()), rows)
        own = MeasuredSpace({axis: space.bounds[axis] for axis in names}, space.labels, self.slice, space.spectrometer)

        def in_channel(test: Callable[[Array], Mask]) -> Callable[[Array], Mask]:
            return lambda x: test(np.column_stack([x, np.full(len(x), value)]))

        own = own.restricted(in_channel(space.reachable))
        is_temperature = temperature_axis(space) == len(names)
        return replace(
            self,
            agent=RateMap.fit(own, points),
            title=f"{self.title}, of which {rows.sum()} at {name} = {value:g}",
            recorded=self.recorded._replace(temperature=value) if is_temperature else self.recorded,
            masked=self.masked and in_channel(self.masked),
        )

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
            `rate`, its `std`, the band from `lower` to `upper`, where it is `supported` by counts, where it may be a
            `spurion`, and the points as `point_counts`, `point_spike` and the like. The attributes hold the goodness,
            the scatter and the detection limit of the whole map, and any corrections.
        """
        data = self._at(Nodes.of_map(self.space, shape))
        if rate_map := self._at_first_use():
            rate_map.warn_if_poor()
        seen = self.rate_map.observations
        return data.assign(self._points(np.ones(len(seen), dtype=bool)))

    def cut(self, *, n: int = 201, **fixed: float | str) -> "xarray.Dataset":
        """Give the map along the one axis that is not fixed.

        Parameters
        ----------
        n : int
            The number of nodes.
        **fixed : float or str
            A value for each other axis: `cut(q=0.5)` is at constant Q, and `cut(en=4)` at constant E. On a path, `q`
            may be the label of a corner.

        Returns
        -------
        xarray.Dataset
            As from `dataset`, with the points within 1% of each fixed axis's range.
        """
        space = self.space
        values = with_corner_placed(space, fixed)
        data = self._at(Nodes.of_cut(space, n, values))
        held = [space.names.index(name) for name in values]
        gaps = np.abs(self.rate_map.observations.x[:, held] - list(values.values())) / space.span[held]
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
            Values of the map's first axis. By default, where scans were made, or else 21 even steps. On a path, labels
            of corners will do too, and the even steps are ten a leg, with the corners among them.
        en : (float, float), optional
            The range of energy to search.
        significance : float
            A peak is kept if it stands this many standard deviations above what is beside it.

        Returns
        -------
        xarray.Dataset
            Each peak's `energy`, its standard `error`, its `width` and its `height`, and any `spurion` that it
            touches, by name. No peak is given where the map is unsupported or masked, and spikes are left out. On a
            path, each place also has its `h`, `k` and `l`.
        """
        import xarray

        if self.space.names[1:] != ("en",):
            raise ValueError(f"a dispersion needs a map of one axis against en, and this has {self.space.names}")
        span = self.space.bounds["en"] if en is None else checks.interval("en", en)
        places, peaks = dispersion.find(self.intensity, q, span, checks.positive("significance", significance))
        if rate_map := self._at_first_use():
            rate_map.warn_if_poor()
        units = {"energy": "meV", "error": "meV", "width": "meV", "height": unit_of(self.intensity)}
        across = self.space.names[0]
        found = np.isfinite(peaks[..., 0])
        flags = np.full(found.shape, "", dtype=object)
        centres = np.column_stack([places[np.nonzero(found)[0]], peaks[found, 0]])
        flags[found] = flag_peaks(self.rate_map, centres, peaks[found, 2])
        columns = {
            name: ((across, "peak"), peaks[..., i], {"units": unit}) for i, (name, unit) in enumerate(units.items())
        }
        coordinates = {across: (across, places, {"long_name": self.space.labels[across]})}
        if isinstance(self.slice, QPath):
            hkl = self.slice.points(np.column_stack([places, 0 * places])).T.round(6)
            coordinates |= {name: (across, index, {"units": "r.l.u."}) for name, index in zip("hkl", hkl, strict=False)}
        return xarray.Dataset(
            {**columns, "spurion": ((across, "peak"), flags.astype(str))},
            {**coordinates, "peak": range(peaks.shape[1])},
            {"title": self.title, **self._on_corrections()},
        )

    def _on_corrections(self) -> dict[str, str]:
        return {} if self.corrections is None else {"corrections": str(self.intensity)}

    def _at_first_use(self) -> RateMap | None:
        """The map, the first time only. The caller warns, so that the warning names the user's line."""
        used = vars(self).get("_used", False)
        vars(self)["_used"] = True
        return None if used else rate_map_of(self.rate_map)

    def _attributes(self) -> dict[str, float | str]:
        described: dict[str, float | str] = {"title": self.title, "summary": self.summary, **self._on_corrections()}
        rate_map = rate_map_of(self.rate_map)
        if rate_map is None:
            return described
        stored = vars(self)
        if stored.get("_assessed") is not rate_map:  # an agent has a new map after each ingest
            stored.update(_assessed=rate_map, _quality=MapQuality.of(rate_map))
        quality: MapQuality = stored["_quality"]
        return described | quality.attributes()

    def _at(self, nodes: Nodes) -> "xarray.Dataset":
        import xarray  # slow to import, and a figure needs none of it

        intensity = self.intensity
        reachable = self.space.reachable(nodes.x)
        rate, std = np.where(reachable, intensity.predict(nodes.x), np.nan)
        # Even in the logarithm, as the fit is, so that the band never reaches below zero.
        factor = np.exp(np.arcsinh(std / rate))
        maps = {"rate": rate, "std": std, "lower": rate / factor, "upper": rate * factor}
        variables = {name: nodes.variable(values, unit_of(intensity)) for name, values in maps.items()}
        variables["supported"] = nodes.variable(reachable & supported(intensity, nodes.x))
        variables["spurion"] = nodes.variable(on_spurions(intensity, nodes.x))
        return xarray.Dataset(variables, nodes.coordinates(self.slice), self._attributes())

    def _points(self, chosen: Mask) -> dict[str, Any]:
        seen = self.intensity.observations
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
    spectrometer: Spectrometer | None = None,
    mask: MaskLike = None,
    corrections: Corrections | None = None,
    **stated: Any,
) -> FittedMap:
    """Fit a map to scan files, runs or tables.

    One run of ours keeps its own axes, and a run along a path gives that path to the other sources. Otherwise the slice
    that holds the most points is found. If the points were counted under different conditions, the map's summary and
    title say so, and a warning is logged.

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
    spectrometer : Spectrometer, optional
        For the resolution, spurions and corrections. By default it is that of the run, or of the files' headers.
    mask : list of shapes, optional
        Where to use no counts and to give no map, as for `LogGPAgent`.
    corrections : Corrections, optional
        Such as `Corrections("chi")`, for the results in another quantity than counts a second.
    **stated
        `origin`, `direction`, `direction2`, `q`, `q2` and `en` state the slice, or a part of it, as for `qe_map`.
        `path` and `path_labels` state a path, for which `en` is by default the range of the points on it.

    Returns
    -------
    FittedMap
    """
    for name in stated:
        checks.one_of("a keyword of the slice", name, cuts.KEYWORDS)
    stated = {name: value for name, value in stated.items() if value is not None}
    cuts.check_one_geometry(stated)
    reach = tolerances(tolerance)
    selection = PointSelection.parse(where)
    sources = as_list(sources)
    if len(sources) == 1 and not is_file(sources[0]) and not hasattr(sources[0], "columns"):
        sources = [record := as_record(sources[0], catalog)]
        if record.description and record.description["space"] and not (stated or where or axis):
            return _of_run(record, spectrometer, mask).corrected(corrections)

    spectrometer = spectrometer or spectrometer_of_runs(sources)
    sources = [one if is_file(one) or hasattr(one, "columns") else as_record(one, catalog) for one in sources]
    gathered = gather(sources, catalog, channel=channels_for(selection))
    if set(stated) <= {"en"}:
        stated = _path_of_runs(sources) | stated
    chosen = choose_points(gathered, reach, stated, selection, axis, spectrometer)
    found = chosen.found
    if found.mixed:
        logger.warning("the map mixes points that differ in %s. Its summary says how", " and ".join(found.mixed))
    rate_map, masked = _outside_mask(chosen.space, found.points, mask, {})
    recorded = Recorded(found.monitor_rate, found.temperature)
    summary = found.summary + masked
    described = (chosen.title, summary, chosen.headers, found.notes, found.mixed)
    drawn_mask = Regions(chosen.space, mask).masked if mask else None
    return FittedMap(rate_map, chosen.slice, *described, recorded=recorded, masked=drawn_mask).corrected(corrections)


def spectrometer_of_runs(sources: Sequence[Any]) -> Spectrometer | None:
    """A header would lose what no file format has room for, such as the filters."""
    stated = [source.spectrometer if isinstance(source, Record) else None for source in sources]
    return stated[0] if stated and all(one == stated[0] for one in stated) else None


def _path_of_runs(sources: Sequence[Any]) -> dict[str, Any]:
    """The keywords of the first path along which a run went, less its energies. Its points lie on no one slice."""
    for source in sources:
        if isinstance(source, Record) and (space := source.slice_space) and isinstance(space.slice, QPath):
            return {name: value for name, value in space.slice.stored().items() if name != "en"}
    return {}


def _outside_mask(
    space: SearchSpace, points: Sequence[Mapping[str, Any]], mask: MaskLike, known: Mapping[str, Any]
) -> tuple[RateMap, str]:
    """The map, and a line for the summary. Its counts are in the typical beam of all the points."""
    if mask is None:
        return RateMap.fit(space, points, **known), ""
    regions = Regions(space, mask)
    seen = Observations.of(space, points)
    masked = regions.masked(seen.x)
    if masked.all():
        raise ValueError(f"the mask covers all of the {len(points)} points")
    kept = itertools.compress(seen.with_exposures(seen.exposures()), ~masked)
    return RateMap.fit(regions.unmasked(space), kept, **known), f"\n  Left out: {masked.sum()} that lie in the mask"


def _of_run(record: Record, spectrometer: Spectrometer | None, mask: MaskLike) -> FittedMap:
    assert record.description is not None
    space = own_space = layout.read_space(record.description["space"])
    points = [point for batch in record.batches(record.description["axes"]) for point in batch]
    if not points:
        raise ValueError(f"{record.name} has no points")
    if spectrometer is not None:
        if space.slice is None:
            raise ValueError(f"{record.name} does not say where its axes lie in (Q, E), so it takes no spectrometer")
        measured = space.hkle(Observations.of(space, points).x)
        extra_axes = space.extra_axes if isinstance(space, SliceSpace) else ()
        space = SliceSpace(checked_spectrometer(spectrometer, measured), space.slice, extra_axes)
    # A run that knew of a mirror may have measured only one side of it.
    settings = layout.known_settings(record.description)
    known = stored_structure(settings)
    rate_map, masked = _outside_mask(space, points, mask, known)
    earlier = record.count(layout.EARLIER)
    own = record.count(layout.PRIMARY)
    summary = f"Using {len(points)} points: the run measured {own}, and started from {earlier}"
    summary += (f". The map has the run's {' and '.join(known)}" if known else "") + masked
    title = f"Scan {record.start.get('scan_id')} ({record.start['uid'][:8]}): {len(points)} points"
    recorded = Recorded(Observations.of(space, points).monitor_rate(), _temperature_of(record))
    headers = [] if space.spectrometer is None else [Header.of(space.spectrometer, file=record.name, format="run")]
    drawn_mask = stored_mask(own_space, record.steered().added_to(settings), Regions(space, mask) if mask else None)
    return FittedMap(rate_map, space.slice, title, summary, headers, recorded=recorded, masked=drawn_mask)


def _temperature_of(record: Record) -> float:
    try:
        return one_temperature(run_table(record))
    except ValueError:  # it has no counts of its own, or no h, k and l
        return math.nan
