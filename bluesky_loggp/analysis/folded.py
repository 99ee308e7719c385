"""A costly S(Q, E; parameters) as a model of measured counts, for the inverse agents."""

import heapq
import logging
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy.stats import qmc

from .. import checks
from ..agents.inverse import Counts
from ..checks import Array
from ..inference.surrogate.counts import MAX_COUNTS
from ..runs.points import Record
from ..runs.sources import Gathered, as_list, as_record, gather, is_file
from ..tas import Spectrometer

logger = logging.getLogger(__name__)

MAX_RAYS = 10_000_000  # of all points together, at 32 bytes each


class FoldedModel:
    """Call it with parameters for the rate in each cell of neighbouring points, folded with their resolution.

    `scattering(h, k, l, en, **parameters)` gives S on arrays, up to a scale and a flat background. It is asked once a
    call, at `rays` places for each point. `sources` are runs, scan files or tables, as for `fit_map`, whose points are
    pooled into at most `cells`. Give `spectrometer` if they do not describe one.
    `outputs` and `counts` are for an agent.
    """

    def __init__(
        self,
        sources: Any,
        scattering: Callable[..., ArrayLike],
        *,
        catalog: Any = None,
        spectrometer: Spectrometer | None = None,
        cells: int = 250,
        rays: int = 1024,
    ) -> None:
        if not callable(scattering):
            raise ValueError(f"scattering must be a function (h, k, l, en, **parameters), not {scattering!r:.80}")
        cells, rays = checks.whole("cells", cells, 1, MAX_COUNTS), checks.whole("rays", rays, 16, MAX_RAYS)
        sources = [s if is_file(s) or isinstance(s, pd.DataFrame) else as_record(s, catalog) for s in as_list(sources)]
        gathered = gather(sources)
        for note in gathered.notes:
            logger.warning("%s", note)
        table = _checked_table(gathered, sources)
        if len(table) * rays > MAX_RAYS:
            raise ValueError(f"{len(table)} points may have {MAX_RAYS} rays in all, not {rays} each")
        spectrometer = spectrometer or _spectrometer_of(gathered, sources)
        points, counts = table[["h", "k", "l", "en"]].to_numpy(float), table["counts"].to_numpy(float)
        self._scattering, self._rays, self._exposures = scattering, _rays(spectrometer, points, rays), _exposures(table)
        self.cell = _pool(
            spectrometer.orientation.to_q(points[:, :3]), points[:, 3], counts + 1, cells
        )  # of each point
        self.counts = Counts(np.bincount(self.cell, counts), np.bincount(self.cell, self._exposures))
        self.outputs = [f"rate_{number}" for number in range(self.cell.max() + 1)]

    def __repr__(self) -> str:
        return f"<FoldedModel of {len(self.cell)} points in {len(self.outputs)} cells>"

    def __call__(self, **parameters: float) -> Array:
        values = np.asarray(self._scattering(*self._rays, **parameters), dtype=float)
        if values.shape != self._rays.shape[1:]:
            raise ValueError(f"S must have a value for each of {self._rays.shape[1]} places, not shape {values.shape}")
        if not (sound := (values >= 0) & (values < np.inf)).all():
            place = self._rays[:, np.argmin(sound)].round(4).tolist()
            raise ValueError(f"S is {values[np.argmin(sound)]} at (h, k, l, en) = {place}, with {parameters}")
        rates = values.reshape(len(self.cell), -1).mean(axis=1)
        return np.asarray(np.bincount(self.cell, rates * self._exposures) / self.counts.exposures)


def _checked_table(gathered: Gathered, sources: list[Any]) -> pd.DataFrame:
    table = gathered.table
    if not len(table):
        raise ValueError("there are no points to fit. " + " ".join(gathered.notes))
    spaces = [space for source in sources if isinstance(source, Record) and (space := source.slice_space)]
    varied = [axis.name for space in spaces for axis in space.extra_axes]
    varied += [name for name in ("instrument", "channel") if name in table and table[name].nunique() > 1]
    if varied:
        raise ValueError(
            f"the points differ in their {varied[0]}, of which S(h, k, l, en) knows nothing. Give a table of some"
        )
    return table


def _spectrometer_of(gathered: Gathered, sources: list[Any]) -> Spectrometer:
    for source in sources:
        if isinstance(source, Record) and (space := source.slice_space) is not None:
            return space.spectrometer
    for header in gathered.headers.values():
        if header.lattice or header.ub:
            return header.spectrometer()
    raise ValueError("no source describes the spectrometer, whose resolution is needed. Give spectrometer=...")


def _exposures(table: pd.DataFrame) -> Array:
    """In seconds: by the monitor, if every point has one."""
    monitor, seconds = (table[name].to_numpy(float) for name in ("monitor", "count_time"))
    if (monitor > 0).all():
        return np.asarray(monitor / (np.median(monitor / seconds) if (seconds > 0).all() else 1.0))
    if not (seconds > 0).all():
        raise ValueError("the points cannot be compared: neither a monitor nor a count_time is known for all")
    return np.asarray(seconds)


def _rays(spectrometer: Spectrometer, points: Array, count: int) -> Array:
    """(4, points times `count`). They are the same in every call, so that the outputs are smooth in the parameters."""
    angles = spectrometer.angles(points)
    if (impossible := np.isnan(angles).any(axis=1)).any():
        raise ValueError(f"this spectrometer has no angles for the point {points[impossible][0].round(4).tolist()}")
    variances, axes = np.linalg.eigh(spectrometer.hkle_covariance(angles))
    normal = qmc.MultivariateNormalQMC(np.zeros(4), rng=0).random(1 << (count - 1).bit_length())[:count]
    normal -= normal.mean(axis=0)
    # With exact second moments: a cloud that is too wide would pass for damping.
    normal = np.linalg.solve(np.linalg.cholesky(normal.T @ normal / count), normal.T)
    offsets = (axes * np.sqrt(np.maximum(variances, 0))[:, None, :])[:, :, ::-1] @ normal
    rays = np.ascontiguousarray((points[:, :, None] + offsets).transpose(1, 0, 2)).reshape(4, -1)
    rays.flags.writeable = False
    return rays


def _pool(q: Array, en: Array, weights: Array, cells: int) -> NDArray[np.intp]:
    """The cell of each point. The cell whose counts lie furthest apart is halved, until there are enough."""
    places = np.column_stack([q / max(np.ptp(q, axis=0).max(), 0.1), en / max(np.ptp(en), 1.0)])

    def entry(members: NDArray[np.intp]) -> tuple[float, int, NDArray[np.intp], Array]:
        offsets = places[members] - np.average(places[members], axis=0, weights=weights[members])
        scatter = weights[members] @ offsets**2
        return -scatter.sum(), int(members[0]), members, offsets[:, np.argmax(scatter)]

    heap = [entry(np.arange(len(places)))]
    while len(heap) < cells and heap[0][0] < -1e-12:
        _, _, members, offsets = heapq.heappop(heap)
        for half in (offsets < 0, offsets >= 0):
            heapq.heappush(heap, entry(members[half]))
    cell = np.empty(len(places), dtype=np.intp)
    for number, (_, _, members, _) in enumerate(sorted(heap, key=lambda item: item[1])):
        cell[members] = number
    return cell
