"""The points of any run as a table like that of a scan file: a run of ours, or an ordinary scan."""

import contextlib
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from .. import checks
from ..agents import SliceSpace
from ..scans import Header, read_frame
from ..scans.environment import kind_of
from ..scans.errors import NotAScanError
from ..scans.joining import attach
from ..space.slice_space import ExtraAxis
from ..tas import Spectrometer
from . import layout
from .record import Row, RunRecord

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

    @property
    def spectrometer(self) -> Spectrometer | None:
        """That of the run's space, or of the positioner that an ordinary scan moved."""
        if (space := self.slice_space) is not None:
            return space.spectrometer
        for key, value in self.configuration.items():
            if key.endswith("_spectrometer"):
                with contextlib.suppress(ValueError, TypeError, KeyError):  # another device's field of that name
                    return Spectrometer.from_dict(json.loads(value))
        with contextlib.suppress(ValueError, TypeError, KeyError, AttributeError):  # another plan's key of that name
            return Spectrometer.from_dict(self.start["spectrometer"])
        return None

    def header(self, spectrometer: Spectrometer | None = None) -> Header:
        """What a scan file's header would say of the run, with its own spectrometer or with this one."""
        start = self.start
        spectrometer = spectrometer or self.spectrometer
        named = {"file": self.name, "format": "run"}
        sample = start.get("sample_name") or start.get("sample") or ""
        return replace(
            Header(self.name, "run") if spectrometer is None else Header.of(spectrometer, **named),
            instrument=str(start.get("instrument") or start.get("beamline_id") or ""),
            title=str(start.get("title") or f"{start.get('plan_name', 'run')} {start['uid']}"),
            sample=str(sample.get("name", "") if isinstance(sample, dict) else sample),
        )


def run_table(record: Record, *, motors: bool = False) -> pd.DataFrame:
    """What the run measured itself, with the columns of `read_scans` and then the run's own fields.

    `line` is the point's number in the run. Unusable readings are left out, with a note in `attrs["notes"]`. With
    `motors`, a scan of a motor that does not record h, k, l and E has NaN for them, and is no error.
    """
    if record.outputs:
        raise ValueError(f"{record.name} holds calls to a model, and no counts. Its table() has their outputs")
    rows = record.rows(layout.PRIMARY)
    if not rows:
        raise ValueError(f"{record.name} has no points")
    return table_of_rows(record, rows, record.name, motors=motors)


def table_of_rows(record: Record, rows: Sequence[Row], name: str, *, motors: bool = False) -> pd.DataFrame:
    """As `run_table`, for any rows of the run, whose `file` is then `name`."""
    frame = pd.DataFrame([{key: value for key, value in row.items() if _is_scalar(value)} for row in rows])
    frame = frame.apply(pd.to_numeric, errors="coerce").assign(line=range(1, len(rows) + 1))
    columns = _own_columns(record, frame) if record.description else {}
    moved = [motor for motor in record.start.get("motors") or () if motor in frame]
    placed = True
    try:
        columns = columns if "h" in columns else {**columns, **_position_columns(record, frame)}
    except NotAScanError:
        if not (motors and moved):
            raise
        placed = False
        frame[list(_POSITION)] = 0.0
        columns.update(zip(_POSITION, _POSITION, strict=True))
    detectors = [name for name in record.start.get("detectors") or () if name in frame]
    if len(detectors) == 1 and not any("counts" in field for field in frame):
        columns["counts"] = detectors[0]
    notes = []
    if record.description or {"fault", "counts"} <= set(rows[0]):  # our plain scans mark spoilt counts as maps do
        axes = record.description["axes"] if record.description else ()
        faults = [layout.fault(row, axes) for row in rows]
        notes = [f"{name}, point {i + 1}: left out, for {fault}" for i, fault in enumerate(faults) if fault]
        frame = frame[[fault is None for fault in faults]]
    frame = _with_surroundings(record, frame)
    frame.attrs["notes"] = notes
    try:
        table = read_frame(frame, name, columns)
    except ValueError as error:
        remedy = "To choose a run's fields, give run.table() with them renamed counts, monitor and count_time"
        raise ValueError(f"{str(error).partition('. ')[0]}. {remedy}") from None
    if not placed:
        table[list(_POSITION)] = float("nan")
    scanned = next((axis for axis, field in columns.items() if field in moved), moved[0] if moved else "")
    header = replace(record.header(), file=name, scanned=scanned)
    # A run has many fields of its own, so only those count as conditions whose names say so.
    known = [field for field in table.attrs["surroundings"] if field == "kf" or kind_of(field) != "unknown"]
    attach(table, {name: vars(header)}, table.attrs["notes"], known)
    if (space := record.slice_space) is not None:
        others = [axis.name for axis in space.extra_axes if condition_of(axis) == axis.name and not axis.channels]
        table.attrs["surroundings"] = list(dict.fromkeys([*table.attrs["surroundings"], *others]))
    return table


def condition_of(axis: ExtraAxis) -> str:
    """The column of a table of points that an extra axis stands for."""
    if axis.unit == "K" or (not axis.unit and "temp" in axis.name.lower()):
        return "temperature"
    return "field" if axis.unit == "T" else axis.name


def _with_surroundings(record: Record, frame: pd.DataFrame) -> pd.DataFrame:
    """With `temperature`, `field` and `kf`, wherever the run has them: as axes, fields, baseline or metadata."""
    space = record.slice_space
    found = {condition_of(axis): frame[axis.name] for axis in space.extra_axes if axis.name in frame} if space else {}
    baseline = record.rows("baseline")[:1]
    for standing in (frame, *baseline, record.start):
        for field in standing:
            value = standing[field]
            if standing is frame or checks.is_number(value):
                if re.fullmatch(r"(\w+_)?temp(erature)?(_readback)?", field) and "target" not in field:
                    found.setdefault("temperature", value)
                elif kind_of(field) in ("field", "condition"):
                    found.setdefault(field, value)
    if (spectrometer := record.spectrometer) is not None:
        found[spectrometer.fixed] = spectrometer.k_fixed
    return frame.assign(**{name: value for name, value in found.items() if name not in frame})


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
