"""A run's points as a file that other programs read."""

import io
import os
import warnings
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import pandas as pd

from .. import checks
from ..scans import Header, ScanWarning
from ..scans.ill_writer import as_ill
from ..scans.reading import shortened
from ..scans.scan import POSITION, QUANTITIES
from ..scans.spreadsheet import write_csv
from ..tas import AXES
from .earlier import is_temperature
from .points import Record, run_table
from .sources import as_record

FORMATS = {
    "csv": (".csv",),
    "nxtas": (".nxs", ".h5", ".hdf5", ".hdf", ".nx"),
    "ill": (".ill", ".scn", ".dat"),
}


def export_run(run: Any, path: str | os.PathLike[str], format: str | None = None, *, overwrite: bool = False) -> Path:
    """Write the points that `run` measured as "csv", "nxtas" or "ill": by default, as the name of `path` ends.

    `run` is whatever `replay` takes, or an ordinary scan. `read_scans` gives the same points back.
    """
    path = Path(path).expanduser()
    format = check_target(path, format, overwrite)
    record = as_record(run)
    table = _table(record)
    if table.attrs["notes"]:
        warnings.warn(shortened(table.attrs["notes"]), ScanWarning, stacklevel=2)
    if not len(table):
        raise ValueError(f"{record.name} has no usable points")
    if format != "csv" and "channel" in table and table["channel"].nunique() > 1:
        raise ValueError(f"{record.name} has several polarisation channels, which only CSV keeps apart. Export to that")
    header = _header(record)
    start = datetime.fromtimestamp(record.start["time"], UTC)

    # In memory first, so that a failure leaves an older file as it was.
    content = io.BytesIO()
    if format == "csv":
        write_csv(table.assign(run=record.start["uid"], sample=header.sample, title=header.title), content)
    elif format == "ill":
        number = record.start.get("scan_id")
        content.write(as_ill(table, header, start, number if isinstance(number, int) else 0).encode())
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


def _table(record: Record) -> pd.DataFrame:
    """The quantities of a scan file, then the angles, then the run's own axes."""
    points = run_table(record)
    table = points[list(QUANTITIES)]
    if points["channel"].ne("").any():
        table = table.assign(channel=points["channel"])
    space = record.slice_space
    for axis in AXES:
        if fields := [field for field in points if field.rpartition("_")[2] == axis]:
            table = table.assign(**{axis: points[fields[0]]})
    if space is not None:
        if not set(AXES) <= set(table):
            table = table.assign(**dict(zip(AXES, space.spectrometer.angles(table[list(POSITION)]).T, strict=True)))
        for extra in space.extra_axes:
            if is_temperature(extra):
                table = table.assign(temperature=points[extra.name])
    axes = record.description["axes"] if record.description else []
    table = table.assign(**{name: points[name] for name in axes if name not in table and name in points})
    table = table.dropna(axis="columns", how="all")
    table.attrs["notes"] = points.attrs["notes"]
    return table


def _header(record: Record) -> Header:
    start, space = record.start, record.slice_space
    header = (
        Header(record.name, "run") if space is None else Header.of(space.spectrometer, file=record.name, format="run")
    )
    sample = start.get("sample_name") or start.get("sample") or ""
    return replace(
        header,
        instrument=str(start.get("instrument") or start.get("beamline_id") or ""),
        title=str(start.get("title") or f"{start.get('plan_name', 'run')} {start['uid']}"),
        sample=str(sample.get("name", "") if isinstance(sample, dict) else sample),
    )
