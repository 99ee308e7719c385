"""The points of any run as a table like that of a scan file: a run of ours, or an ordinary scan."""

import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from .. import checks
from ..agents import SliceSpace
from ..scans import read_frame
from ..scans.errors import NotAScanError
from . import layout
from .record import RunRecord

_POSITION = ("h", "k", "l", "en")


class Record(RunRecord):
    """Keeps the devices' configuration too, where a scan of one axis may say where the others stood."""

    def __init__(self) -> None:
        super().__init__()
        self.configuration: dict[str, Any] = {}

    def __call__(self, name: str, document: Any) -> None:
        super().__call__(name, document)
        if name == "descriptor" and document.get("name", layout.PRIMARY) == layout.PRIMARY:
            for device in (document.get("configuration") or {}).values():
                self.configuration.update(device.get("data") or {})

    @property
    def name(self) -> str:
        return f"run {self.start['uid'][:8]}"

    @property
    def slice_space(self) -> SliceSpace | None:
        stored = self.description["space"] if self.description else None
        space = layout.read_space(stored) if stored else None
        return space if isinstance(space, SliceSpace) else None


def run_table(record: Record) -> pd.DataFrame:
    """What the run measured itself, with the columns of `read_scans` and then the run's own fields.

    `line` is the point's number in the run. Unusable readings are left out, with a note in `attrs["notes"]`.
    """
    if record.outputs:
        raise ValueError(f"{record.name} holds calls to a model, and no counts. Its table() has their outputs")
    rows = record.rows(layout.PRIMARY)
    if not rows:
        raise ValueError(f"{record.name} has no points")
    frame = pd.DataFrame([{key: value for key, value in row.items() if _is_scalar(value)} for row in rows])
    frame = frame.apply(pd.to_numeric, errors="coerce").assign(line=range(1, len(rows) + 1))
    columns = _own_columns(record, frame) if record.description else {}
    if "h" not in columns:
        columns.update(_position_columns(record, frame))
    detectors = [name for name in record.start.get("detectors") or () if name in frame]
    if len(detectors) == 1 and not any("counts" in field for field in frame):
        columns["counts"] = detectors[0]
    notes = []
    if record.description:
        faults = [layout.fault(row, record.description["axes"]) for row in rows]
        notes = [f"{record.name}, point {i + 1}: left out, for {fault}" for i, fault in enumerate(faults) if fault]
        frame = frame[[fault is None for fault in faults]]
    if inherited := record.count(layout.EARLIER):
        notes.append(f"{record.name}: the {inherited} points that it started from are not included")
    frame.attrs["notes"] = notes
    try:
        return read_frame(frame, record.name, columns)
    except ValueError as error:
        remedy = "To choose a run's fields, give run.table() with them renamed counts, monitor and count_time"
        raise ValueError(f"{str(error).partition('. ')[0]}. {remedy}") from None


def _is_scalar(value: Any) -> bool:
    return value is None or checks.is_number(value)


def _own_columns(record: Record, frame: pd.DataFrame) -> dict[str, str]:
    columns = {name: name for name in ("counts", "monitor", "count_time")}
    if (space := record.slice_space) is not None:
        tas = record.start.get("plan_args", {}).get("tas")
        fields = [f"{tas}_{axis}" for axis in _POSITION]
        if not set(fields) <= set(frame):
            frame[fields] = space.hkle(frame[list(space.names)].to_numpy(float))
        columns.update(zip(_POSITION, fields, strict=True))
    return columns


def _position_columns(record: Record, frame: pd.DataFrame) -> dict[str, str]:
    """Bluesky reads only the axis that a scan moves. The others are looked for in what else the run holds."""
    baseline = record.rows("baseline")[:1]
    standing: dict[str, Any] = {**record.configuration, **(baseline[0] if baseline else {})}
    if any(re.search(r"(^|_)a[1-6]$", field) for field in frame):
        standing = {}  # an angle was moved, so h, k, l and E did not stand still
    else:
        standing.update(_stated_position(record.start))
    known = {*frame, *standing}
    prefixes = [field[:-1] for field in sorted(known) if re.fullmatch(r"(.*_)?h", field)]
    for prefix in sorted(prefixes, key=lambda prefix: (f"{prefix}h" not in frame, not prefix)):
        endings = [f"{prefix}{axis}" for axis in ("h", "k", "l")]
        endings += [field for field in (f"{prefix}en", f"{prefix}e", f"{prefix}E") if field in known][:1]
        fields = [_scanned(record, frame, axis) or field for axis, field in zip(_POSITION, endings, strict=False)]
        if len(fields) == 3 and (energy := _scanned(record, frame, "en")):
            fields.append(energy)
        if len(fields) == 4 and set(fields) <= known:
            for field in fields:
                if field not in frame:
                    frame[field] = checks.finite(f"{field} in {record.name}", standing[field])
            return dict(zip(_POSITION, fields, strict=True))
    raise NotAScanError(
        record.name,
        f"it does not record h, k, l and E; its fields are {', '.join(frame.columns[:-1]):.200}. For a scan of one "
        "axis, give md={'hkl': (h, k, l), 'en': E} or have the spectrometer in the baseline. For a run that is made, "
        "give run.table().assign(h=..., k=..., l=...)",
    )


def _scanned(record: Record, frame: pd.DataFrame, axis: str) -> str | None:
    return next((m for m in record.start.get("motors") or () if m in frame and re.fullmatch(f"(.*_)?{axis}", m)), None)


def _stated_position(start: Mapping[str, Any]) -> dict[str, Any]:
    stated = {axis: start[axis] for axis in _POSITION if axis in start}
    if "hkl" in start:
        stated.update(zip("hkl", checks.vector("hkl in the run's metadata", start["hkl"], 3), strict=True))
    return stated
