"""A run's points as a file that other programs read."""

import io
import math
import os
import warnings
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .. import checks
from ..scans import ScanWarning
from ..scans.ill_writer import as_ill
from ..scans.reading import shortened
from ..scans.scan import POSITION, QUANTITIES
from ..scans.spreadsheet import write_csv
from ..tas import AXES, Corrections, QPath, Spectrometer
from . import exposure, lineage
from .earlier import one_temperature
from .points import Record
from .sources import as_record

FORMATS = {
    "csv": (".csv",),
    "nxtas": (".nxs", ".h5", ".hdf5", ".hdf", ".nx"),
    "ill": (".ill", ".scn", ".dat"),
}


def export_run(
    run: Any,
    path: str | os.PathLike[str],
    format: str | None = None,
    *,
    overwrite: bool = False,
    catalog: Any = None,
    spectrometer: Spectrometer | None = None,
    corrections: Corrections | None = None,
) -> Path:
    """Write the points of a run, and of the runs that it resumed, as a file that other programs read.

    `read_scans` gives the same points back. For a run along a path, a CSV file also names each point's `leg`.

    Parameters
    ----------
    run : run, documents or uid
        Whatever `replay` takes, or an ordinary scan.
    path : path
        The file to write.
    format : {"csv", "nxtas", "ill"}, optional
        By default, as the name of `path` ends.
    overwrite : bool
        Whether an existing file may be replaced.
    catalog : optional
        Where a uid and a resumed run's parents are looked up. Without it, the parents' counts come from the copy that
        the run holds, which lacks their other readings.
    spectrometer : Spectrometer, optional
        For an ordinary scan that does not record its own: the lattice, the fixed wave number and the angles.
    corrections : Corrections, optional
        A CSV file then also has each point's `corrected` intensity and its error, beside the raw counts.

    Returns
    -------
    pathlib.Path
        The file that was written.
    """
    path = Path(path).expanduser()
    format = check_target(path, format, overwrite)
    if spectrometer is not None and not isinstance(spectrometer, Spectrometer):
        raise ValueError(f"spectrometer must be a Spectrometer, such as tas.spectrometer, not {spectrometer!r:.80}")
    if corrections is not None and not isinstance(corrections, Corrections):
        raise ValueError(f"corrections must be such as Corrections('S', monitor=1e5), not {corrections!r:.80}")
    if corrections is not None and format != "csv":
        raise ValueError(f"the format {format} holds raw counts alone. Export corrected intensities to CSV")
    record = as_record(run, catalog)
    spectrometer = spectrometer or record.spectrometer
    table = _table(record, catalog, spectrometer)
    if table.attrs["notes"]:
        warnings.warn(shortened(table.attrs["notes"]), ScanWarning, stacklevel=2)
    if not len(table):
        raise ValueError(f"{record.name} has no usable points")
    if format != "csv" and "channel" in table and table["channel"].nunique() > 1:
        raise ValueError(f"{record.name} has several polarisation channels, which only CSV keeps apart. Export to that")
    header = record.header(spectrometer)
    start = datetime.fromtimestamp(record.start["time"], UTC)
    end = datetime.fromtimestamp(record.stop.get("time", record.start["time"]), UTC)

    # In memory first, so that a failure leaves an older file as it was.
    content = io.BytesIO()
    if format == "csv":
        if corrections is not None:
            table = table.assign(**_corrected(table, corrections, spectrometer))
        if (space := record.slice_space) and isinstance(space.slice, QPath) and "q" in table:
            legs = [space.slice.leg_name(leg) for leg in space.slice.legs(table["q"])]
            table = table.assign(leg=np.where(table["q"].isna(), "", legs))
        write_csv(table.assign(run=record.start["uid"], sample=header.sample, title=header.title), content)
    elif format == "ill":
        number = record.start.get("scan_id")
        content.write(as_ill(table, header, start, end, number if isinstance(number, int) else 0).encode())
    else:
        from ..scans.nxtas_writer import write_nxtas  # h5py is slow to import

        write_nxtas(content, table, header, start, record.start["uid"])
    with open(path, "wb" if overwrite else "xb") as file:
        file.write(content.getvalue())
    return path


def check_target(path: Path, format: str | None, overwrite: bool) -> str:
    """The format in which `path` is to be written."""
    format = format or next((name for name, endings in FORMATS.items() if path.suffix.lower() in endings), None)
    if format is None:
        endings = ", ".join(endings[0] for endings in FORMATS.values())
        raise ValueError(f"the name {path.name!r} does not tell the format: end it in {endings}, or give the format")
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(f"{path} cannot be written: it must name a file in a folder that exists")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Give another name, or ask to overwrite it")
    return checks.one_of("format", format, FORMATS)


def _corrected(table: pd.DataFrame, corrections: Corrections, spectrometer: Spectrometer | None) -> dict[str, Any]:
    """The further columns. The exposures and the temperature are those that a map of the points has."""
    monitor_rate = exposure.typical_monitor_rate(table.reindex(columns=["monitor", "count_time"]))
    seconds = table["count_time"] if math.isnan(monitor_rate) else table["monitor"] / monitor_rate
    temperature = one_temperature(table)
    each = table["temperature"].to_numpy(float) if math.isnan(temperature) and "temperature" in table else temperature
    per_count = corrections.factors(spectrometer, table["en"].to_numpy(float), monitor_rate, each) / seconds
    return {
        "corrected": table["counts"] * per_count,
        "corrected_error": np.sqrt(np.maximum(table["counts"], 1)) * per_count.abs(),
        "corrections": corrections.describe(spectrometer, temperature),
    }


def _table(record: Record, catalog: Any, spectrometer: Spectrometer | None) -> pd.DataFrame:
    """The quantities of a scan file, then the angles, the conditions and the run's own axes."""
    notes: list[str] = []
    parts = lineage.tables_of([record], catalog, notes)
    if not parts:
        raise ValueError(f"{record.name} has no points")
    notes = [*(note for part in parts for note in part.attrs["notes"]), *notes]
    surroundings = [name for part in parts for name in part.attrs["surroundings"]]
    points = pd.concat(parts, ignore_index=True)
    table = points[list(QUANTITIES)]
    if points["channel"].ne("").any():
        table = table.assign(channel=points["channel"])
    names = list(AXES if spectrometer is None else spectrometer.axes)
    angles = pd.DataFrame(index=points.index, columns=names, dtype=float)
    for axis in names:
        if fields := [field for field in points if field.rpartition("_")[2] == axis]:
            angles[axis] = points[fields[0]]
    if spectrometer is not None and len(points):
        angles = angles.fillna(pd.DataFrame(spectrometer.angles(points[list(POSITION)]), columns=names))
    axes = record.description["axes"] if record.description else []
    further = {name: points[name] for name in (*axes, *surroundings) if name not in table and name in points}
    table = table.assign(**{**angles, **further}).dropna(axis="columns", how="all")
    table.attrs = {"notes": notes}
    return table
