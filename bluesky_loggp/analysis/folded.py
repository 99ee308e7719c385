"""A costly S(Q, E; parameters) as a model of measured counts, for the inverse agents."""

import logging
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .. import checks
from ..checks import Array
from ..inference.observations import Observation, Observations
from ..inference.spurion_review import BRIGHT, SpurionReview
from ..inference.surrogate.counts import MAX_COUNTS, Counts
from ..runs.points import Record
from ..runs.sources import Gathered, as_list, as_record, gather, is_file
from ..scattering.at_points import ModelAtPoints
from ..scattering.models import GivenModel
from ..space.measured_space import MeasuredSpace
from ..space.pooling import pool
from ..space.regions import MaskLike, Regions
from ..space.search_space import HKLE, SearchSpace
from ..space.slice_space import SliceSpace
from ..tas import Spectrometer

logger = logging.getLogger(__name__)

MIN_RAYS = 16
MAX_RAYS = 10_000_000  # of all points together, at 32 bytes each


class FoldedModel:
    """Call it with parameters for the rate in each cell of neighbouring points, convolved with their resolution.

    Parameters
    ----------
    sources : run, scan file, table, or a list of those
        The measured points, as for `fit_map`.
    scattering : function, SpinWaves, Dispersion, AsMeasured or str
        One model of those that `ModelAgent` takes, such as `S(h, k, l, en, **parameters)` on arrays, up to a scale and
        a flat background. It is asked once a call. An `AsMeasured` takes the slice's own axes if the sources are runs
        on one slice, and otherwise (h, k, l, en).
    catalog : optional
        In which to find runs that are given by their number or uid.
    spectrometer : Spectrometer, optional
        Needed if the sources do not describe one.
    cells : int
        The most into which the points are pooled.
    rays : int
        The places at which the model is asked, for each point. Give more for a steep branch of narrow lines.
    fixed : dict, optional
        Values for parameters that a call leaves out, such as the `temperature` of a `Dispersion`.
    mask : list of shapes, optional
        Where to use no counts, as for `LogGPAgent`. Its axes are h, k, l, en and the angles, and those of a slice that
        all the sources share.

    Attributes
    ----------
    outputs : list of str
        A name for each cell, for an agent.
    counts : Counts
        The counts of the cells, for the same agent.
    cell : array of int
        The cell of each point that is not masked.
    spurions : dict
        For each spurion that seems to show, how many of those points lie on it. A warning is logged of them.
    spectrometer : Spectrometer
        The one whose resolution is used.
    """

    def __init__(
        self,
        sources: object,
        scattering: GivenModel,
        *,
        catalog: Any = None,
        spectrometer: Spectrometer | None = None,
        cells: int = 250,
        rays: int = 1024,
        fixed: Mapping[str, float] | None = None,
        mask: MaskLike = None,
    ) -> None:
        if not callable(scattering) and not isinstance(scattering, str) and not _is_stored(scattering):
            raise ValueError(
                "scattering must be a function (h, k, l, en, **parameters), a Dispersion, an AsMeasured or the name of "
                f"one built-in model, not {scattering!r:.80}"
            )
        if not isinstance(fixed, Mapping | None):
            raise ValueError(f"fixed must map parameters to numbers, as {{'temperature': 10}}, not {fixed!r:.80}")
        self._fixed = {name: checks.finite(f"the fixed {name}", value) for name, value in (fixed or {}).items()}
        cells = checks.whole("cells", cells, 1, MAX_COUNTS)
        rays = checks.whole("rays", rays, MIN_RAYS, MAX_RAYS)
        opened = [s if is_file(s) or isinstance(s, pd.DataFrame) else as_record(s, catalog) for s in as_list(sources)]
        gathered = gather(opened)
        for note in gathered.notes:
            logger.warning("%s", note)
        spaces = [source.slice_space if isinstance(source, Record) else None for source in opened]
        table = _checked_table(gathered, spaces)
        if len(table) * rays > MAX_RAYS:
            raise ValueError(f"{len(table)} points may have {MAX_RAYS} rays in all, not {rays} each")
        spectrometer = spectrometer or _spectrometer_of(gathered, spaces)
        self.spectrometer = spectrometer
        hkle = table[list(HKLE)].to_numpy(float)
        shared = _shared_slice(spaces)
        space = MeasuredSpace.around(hkle, spectrometer) if shared is None else shared
        x = hkle if shared is None else shared.slice.coordinates(hkle, spectrometer)
        kept = ~Regions(space, mask).masked(x)
        if not kept.any():
            raise ValueError(f"the mask covers all of the {len(table)} points")
        hkle = hkle[kept]
        counts = table["counts"].to_numpy(float)[kept]
        self._model = ModelAtPoints(scattering, spectrometer, hkle, rays, shared)
        self._exposures = _exposures(table)[kept]
        self.spurions = _spurions(space, x[kept], counts, self._exposures)
        self.cell = pool(spectrometer.orientation.to_q(hkle[:, :3]), hkle[:, 3], counts + 1, cells)
        self.counts = Counts(np.bincount(self.cell, counts), np.bincount(self.cell, self._exposures))
        self.outputs = [f"rate_{number}" for number in range(self.cell.max() + 1)]

    def __repr__(self) -> str:
        return f"<FoldedModel of {len(self.cell)} points in {len(self.outputs)} cells>"

    def __call__(self, **parameters: float) -> Array:
        """The model's rate in each cell.

        Parameters
        ----------
        **parameters : float
            The model's.

        Returns
        -------
        array (cells,)
            In the order of `outputs`.
        """
        rates = self._model(self._fixed | parameters)
        return np.asarray(np.bincount(self.cell, rates * self._exposures) / self.counts.exposures)


def _is_stored(scattering: object) -> bool:
    return isinstance(scattering, Mapping) and scattering.get("kind") == "SpinWaves"


def _spurions(space: SearchSpace, x: Array, counts: Array, exposures: Array) -> dict[str, int]:
    seen = Observations(space.names)
    columns = zip(map(tuple, x.tolist()), counts.tolist(), exposures.tolist(), strict=True)
    seen.extend([Observation(place, place, count, seconds, math.nan) for place, count, seconds in columns])
    touched = {name: int(rows.sum()) for name, rows in SpurionReview(space, seen).zones(x, BRIGHT).items()}
    for name, number in touched.items():
        logger.warning("%d of the points to be fitted lie on %s. If that is a spurion, give a mask", number, name)
    return touched


def _checked_table(gathered: Gathered, spaces: Sequence[SliceSpace | None]) -> pd.DataFrame:
    table = gathered.table
    if not len(table):
        raise ValueError("there are no points to fit. " + " ".join(gathered.notes))
    varied = [axis.name for space in spaces if space is not None for axis in space.extra_axes]
    varied += [name for name in ("instrument", "channel") if name in table and table[name].nunique() > 1]
    if varied:
        raise ValueError(
            f"the points differ in their {varied[0]}, of which S(h, k, l, en) knows nothing. Give a table of some"
        )
    return table


def _spectrometer_of(gathered: Gathered, spaces: Sequence[SliceSpace | None]) -> Spectrometer:
    for space in spaces:
        if space is not None:
            return space.spectrometer
    for header in gathered.headers.values():
        if header.lattice or header.ub:
            return header.spectrometer()
    raise ValueError("no source describes the spectrometer, whose resolution is needed. Give spectrometer=...")


def _exposures(table: pd.DataFrame) -> Array:
    """In seconds: by the monitor, if every point has one."""
    monitor = table["monitor"].to_numpy(float)
    seconds = table["count_time"].to_numpy(float)
    if (monitor > 0).all():
        return np.asarray(monitor / (np.median(monitor / seconds) if (seconds > 0).all() else 1.0))
    if not (seconds > 0).all():
        raise ValueError("the points cannot be compared: neither a monitor nor a count_time is known for all")
    return np.asarray(seconds)


def _shared_slice(spaces: Sequence[SliceSpace | None]) -> SliceSpace | None:
    """The space of the sources, if all are runs on one slice."""
    slices = [None if space is None else space.slice.to_dict() for space in spaces]
    return spaces[0] if all(one == slices[0] for one in slices) else None
