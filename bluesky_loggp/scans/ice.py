"""ICE, at NIST's BT-7: "#Key value" lines, the last of which is "#Columns", then the rows."""

import re

import numpy as np

from ..checks import Array
from . import header as headers
from . import units
from .header import Header
from .numbers import numbers_in, positive_in
from .scan import Scan
from .sheet import Sheet
from .text import Text

_ENTRY = re.compile(r"\s*+#(\w++):?\s*+(.*)")
_COLLIMATORS = ("PreMonoColl", "PostMonoColl", "PreAnaColl", "PostAnaColl")


def recognises(text: Text) -> bool:
    return any(re.match(r"#ICE(\s|$)", line, re.IGNORECASE) for line in text.opening())


def read(text: Text) -> list[Scan]:
    index = text.require(r"#Columns\s", "'#Columns'")
    entries = {match[1].lower(): match[2].strip() for match in filter(None, map(_ENTRY.match, text.lines[:index]))}
    sheet = Sheet.of_block(text, text.lines[index].split()[1:], index, range(index + 1, len(text.lines)))
    # QX, QY and QZ are in r.l.u. "#Signal 9 Detector" names the column that was counted.
    columns = {
        "h": _first_filled(sheet, "QX", "H"),
        "k": _first_filled(sheet, "QY", "K"),
        "l": _first_filled(sheet, "QZ", "L"),
        "en": _first_filled(sheet, "E"),
        "counts": sheet.find(*entries.get("signal", "").split()[1:], "Detector"),
        "monitor": sheet.find("Monitor"),
        "count_time": sheet.find("Time"),
    }
    if units.is_unit_of("temperature", entries.get("temperatureunits") or "K"):
        columns["temperature"] = sheet.first_alive("Temp", "TemperatureControlReading")
    # FLIP is written with no flipper in the beam too; their currents are not.
    flip = sheet.find("FLIP")
    states = [] if flip is None else sheet.labels(flip)
    polarised = len(set(states)) > 1 or sheet.find("EIflip", "EFflip") is not None
    scan = Scan(sheet, _describe(entries, sheet), columns, channels=states if polarised and states else "")
    if np.isnan(sheet.readings("E")).all() and None not in (sheet.find("Ei"), sheet.find("Ef")):
        scan.columns["en"] = None
        scan.constants["en"] = _transfers(sheet)
    # "#Scan 1 A3" names what was scanned. Without it, that stands first after Q and E.
    others = [name for name in sheet.names if name.upper() not in ("QX", "QY", "QZ", "E")]
    stated = entries.get("scan", "").split()[1:2]
    scan.stepped = sheet.find(*stated) if stated or np.isfinite(sheet.readings("QX")).any() else sheet.find(*others)
    return [scan]


def _first_filled(sheet: Sheet, *names: str) -> int | None:
    """In a scan of an angle, QX, QY, QZ and E are N/A, and H, K, L, Ei and Ef hold the position."""
    return sheet.find(*(name for name in names if np.isfinite(sheet.readings(name)).any()), *names)


def _transfers(sheet: Sheet) -> Array:
    with np.errstate(invalid="ignore", over="ignore"):
        return sheet.readings("Ei") - sheet.readings("Ef")


def _describe(entries: dict[str, str], sheet: Sheet) -> Header:
    orient = numbers_in(entries.get("orient"), 6)
    fixed = entries.get("fixede", "").lower()
    collimators = [sheet.find(name) for name in _COLLIMATORS] if len(sheet) else []
    widths = [positive_in(sheet.cells[column][0]) for column in collimators if column is not None]
    return Header(
        sheet.name,
        "ice",
        instrument=entries.get("instrname", ""),
        title=title[1] if (title := re.search(r"Title=([^:]*)", entries.get("scandescr", ""))) else "",
        lattice=numbers_in(entries.get("lattice"), 6),
        u=orient and orient[:3],
        v=orient and orient[3:],
        fixed={"ei": "ki", "ef": "kf"}.get(fixed[:2]),
        k_fixed=headers.wave_number(positive_in(fixed)),
        dm=positive_in(entries.get("monospacing")),
        da=positive_in(entries.get("anaspacing")),
        senses=headers.recorded_senses(*map(sheet.readings, ("A2", "A4", "A6"))),
        collimation=tuple(width or headers.OPEN for width in widths) if len(widths) == 4 and any(widths) else None,
        a3_readings=headers.a3_readings(*map(sheet.readings, ("QX", "QY", "QZ", "E", "A3"))),
    )
