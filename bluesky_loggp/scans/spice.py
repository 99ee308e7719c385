"""SPICE, at ORNL's HFIR: "# key = value" lines, the column names after "# col_headers =", then the rows."""

import re
from collections.abc import Mapping, Sequence
from pathlib import PurePath

from . import header as headers
from .header import Header
from .numbers import numbers_in, positive_in
from .scan import Scan
from .sheet import Sheet
from .text import Text

_ENTRY = re.compile(r"\s*#\s*([\w ]+?)\s*=(.*)")
# `temp` is often the controller's setpoint, so it comes last.
THERMOMETERS = ("tsample", "sample", "t_sample", "sample_a", "dr_tsample", "coldtip", "vti", "temp")
_FIXED_KI = ("HB1A",)


def recognises(text: Text) -> bool:
    keys = {match[1].lower() for line in text.lines[:80] if (match := _ENTRY.match(line))}
    return "col_headers" in keys or {"scan", "proposal"} <= keys


def read(text: Text) -> list[Scan]:
    entries, sheet = parse(text)
    # The header does not name the instrument, but SPICE's file names do.
    named = re.match(r"(\w+?)_exp\d+_scan\d+", PurePath(text.name).name)
    return scans(sheet, describe(entries, sheet, "spice", named[1] if named else ""), THERMOMETERS)


def parse(text: Text) -> tuple[dict[str, str], Sheet]:
    marker = text.require(r"#\s*col_headers\s*=", "'# col_headers ='")
    entries: dict[str, str] = {}
    for match in filter(None, map(_ENTRY.match, text.lines[: marker + 1])):
        key, value = match[1].lower(), match[2].strip()
        entries[key] = f"{entries[key]}\n{value}" if key == "countfile" and key in entries else value
    index = marker if entries["col_headers"] else text.require(r"#\s*\S", "the column names", marker + 1)
    names = (entries["col_headers"] or text.lines[index].strip().lstrip("#")).split()
    return entries, Sheet.of_block(text, names, index, range(index + 1, len(text.lines)))


def scans(sheet: Sheet, header: Header, thermometers: Sequence[str]) -> list[Scan]:
    """One for each channel. A polarised scan has detector_1, monitor_1 and time_1, then detector_2 and so on."""
    shared = {"h": sheet.find("h"), "k": sheet.find("k"), "l": sheet.find("l"), "en": sheet.find("e", "en")}
    shared["temperature"] = sheet.first_alive(*thermometers)
    numbered = [match[1] for name in sheet.names if (match := re.fullmatch(r"detector_(\d+)", name, re.IGNORECASE))]
    counters = {"counts": "detector", "monitor": "monitor", "count_time": "time"}
    return [
        Scan(
            sheet,
            header,
            {**shared, **{quantity: sheet.find(f"{name}_{channel}", name) for quantity, name in counters.items()}},
            channels=channel,
        )
        for channel in (numbered if numbered and sheet.find("detector") is None else [""])
    ]


def describe(entries: Mapping[str, str], sheet: Sheet, form: str, instrument: str) -> Header:
    # m2, s1, s2 and a2 are A2, A3, A4 and A6.
    ei, ef, a2, a3, a4, a6 = map(sheet.readings, ("ei", "ef", "m2", "s1", "s2", "a2"))
    signs = re.findall(r"[+-]", entries.get("sense", ""))
    widths = entries.get("collimation", "").split("-")
    commands = entries.get("countfile", "").lower().splitlines()
    return Header(
        sheet.name,
        form,
        instrument=instrument,
        title=entries.get("scan_title", ""),
        sample=entries.get("samplename", ""),
        lattice=numbers_in(entries.get("latticeconstants"), 6),
        ub=numbers_in(entries.get("ubmatrix"), 9),
        plane_normal=numbers_in(entries.get("plane_normal"), 3),
        dm=headers.d_spacing(entries.get("monochromator", ""), ei, a2),
        da=headers.d_spacing(entries.get("analyzer", ""), ef, a6),
        senses=headers.recorded_senses(a2, a4, a6) or (tuple(int(f"{s}1") for s in signs) if len(signs) == 3 else None),
        collimation=tuple(positive_in(width) or headers.OPEN for width in widths) if len(widths) == 4 else None,
        sample_mosaic=positive_in(entries.get("samplemosaic")),
        a3_readings=headers.a3_readings(*map(sheet.readings, "hkle"), a3),
        polarisation="; ".join("count" if c.startswith("count") else " ".join(c.split()) for c in commands),
        **headers.fixed_arm(ei, ef, "ki" if instrument.upper() in _FIXED_KI else "kf"),
    )
