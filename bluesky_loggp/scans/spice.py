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

_ENTRY = re.compile(r"\s*+#\s*+(\w[\w ]*+)\s*+=(.*)")
# `temp` is often the controller's setpoint, so it comes last. Sika has tc2a on the sample and tc1a on the cryostat.
THERMOMETERS = ("tsample", "sample", "t_sample", "sample_a", "dr_tsample", "tc2a", "coldtip", "vti", "tc1a", "temp")
_NUMBERED = re.compile(r"detector_(\d+)", re.IGNORECASE)
_COUNTERS = {"counts": ("detector", "count"), "monitor": ("monitor", "beamMon"), "count_time": ("time",)}
_Q_AND_E = ("qh", "qk", "ql", "en")  # as ANSTO's instruments name them
_FIXED_KI = ("HB1A",)


def recognises(text: Text) -> bool:
    keys = {match[1].strip().lower() for line in text.lines[:80] if (match := _ENTRY.match(line))}
    return "col_headers" in keys or {"scan", "proposal"} <= keys


def read(text: Text) -> list[Scan]:
    entries, sheet = parse(text)
    # The header does not name the instrument, but SPICE's file names do.
    named = re.match(r"(\w+?)_exp\d+_scan\d+", PurePath(text.name).name)
    instrument = named[1] if named else "SIKA" if sheet.find("beamMon") is not None else ""
    return scans(sheet, describe(entries, sheet, "spice", instrument), THERMOMETERS, entries)


def parse(text: Text) -> tuple[dict[str, str], Sheet]:
    marker = text.require(r"#\s*col_headers\s*=", "'# col_headers ='")
    entries: dict[str, str] = {}
    for match in filter(None, map(_ENTRY.match, text.lines[: marker + 1])):
        key = match[1].strip().lower()
        value = match[2].strip()
        entries[key] = f"{entries[key]}\n{value}" if key == "countfile" and key in entries else value
    index = marker if entries["col_headers"] else text.require(r"#\s*\S", "the column names", marker + 1)
    names = (entries["col_headers"] or text.lines[index].strip().lstrip("#")).split()
    # SPICE writes only the counters of the channels that it came to, when a polarised point is stopped.
    polarised = any(map(_NUMBERED.fullmatch, names))
    return entries, Sheet.of_block(text, names, index, range(index + 1, len(text.lines)), may_stop_short=polarised)


def scans(sheet: Sheet, header: Header, thermometers: Sequence[str], entries: Mapping[str, str]) -> list[Scan]:
    """One for each channel. A polarised scan has detector_1, monitor_1 and time_1, then detector_2 and so on."""
    shared = {axis: sheet.find(axis, f"q{axis}") for axis in "hkl"}
    shared["en"] = sheet.find("e", "en")
    shared["temperature"] = sheet.first_alive(*thermometers)
    numbered = [match[1] for match in map(_NUMBERED.fullmatch, sheet.names) if match]
    found = []
    for channel in numbered if numbered and sheet.find("detector") is None else [""]:
        counters = {quantity: sheet.find(f"{names[0]}_{channel}", *names) for quantity, names in _COUNTERS.items()}
        found.append(Scan(sheet, header, {**shared, **counters}, channels=channel, stepped=_stepped(sheet, entries)))
    return found


def _stepped(sheet: Sheet, entries: Mapping[str, str]) -> int | None:
    """`def_x` is the axis to plot against. Without it, what was scanned stands right after the point's number."""
    if re.match(r"scan\s++[hkle]\s", entries.get("command", "")) or entries.get("def_x") in _Q_AND_E:
        return None
    stated = sheet.find(entries.get("def_x", ""))
    return 1 if stated is None and len(sheet.names) > 1 else stated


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
