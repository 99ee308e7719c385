"""NICOS, at MLZ: "# device_parameter : value" lines, "### Scan data", names, units, then rows split by tabs."""

import re
from collections import defaultdict

import numpy as np

from . import units
from .environment import kind_of
from .errors import MultiAnalyserError, ScanError
from .header import OPEN, Header, Numbers, a3_readings, wave_number
from .numbers import numbers_in, positive_in
from .scan import POSITION, Scan
from .sheet import Sheet, wrong_width
from .text import Text

_ENTRY = re.compile(r"\s*+#\s*+(\S++)\s++:(.*)")
_THERMOMETERS = ("Ts", "sT", "T_sample", "T")
_FLIPPER = re.compile(r".*flip.*|sf\d?|pol(ari[sz]ation)?", re.IGNORECASE)
_MULTI_ANALYSER = 8  # counters that counted, or more
_COUNTER = re.compile(r"(.*?)(?:[_.](up|down|dn|on|off|sf|nsf))?$", re.IGNORECASE)


def recognises(text: Text) -> bool:
    return any(line.lower().startswith("### nicos data file") for line in text.opening())


def read(text: Text) -> list[Scan]:
    marker = text.require("### Scan data", "'### Scan data'")
    entries = {match[1].lower(): match[2].strip() for match in filter(None, map(_ENTRY.match, text.lines[:marker]))}
    index = text.require("#", "the column names", marker + 1)
    units_index = text.require("#", "the units", index + 1)
    text.refuse_another("### Scan data", units_index)
    separator = "\t" if "\t" in text.lines[index].strip() else None  # a value may hold a space
    names, stated = ([c.strip() for c in text.lines[i].strip("# \t").split(separator)] for i in (index, units_index))
    if not names:
        raise ScanError(text.at(index), "the columns have no names")
    if len(stated) != len(names):
        raise ScanError(text.at(units_index), wrong_width(len(stated), len(names), index + 1))
    sheet = Sheet.of_block(text, names, index, range(units_index + 1, len(text.lines)), separator)
    if not text.ends_line and len(sheet) and sheet.lines[-1] == len(text.lines):
        cause = "the file is cut off: this row has no line end, and no '### End' follows"
        sheet.damage = [*(entry for entry in sheet.damage if entry[0] != len(text.lines)), (len(text.lines), cause)]
    sheet.units = stated

    shared = {"h": sheet.find("h"), "k": sheet.find("k"), "l": sheet.find("l"), "en": sheet.find("E")}
    shared["temperature"] = sheet.first_alive(*_THERMOMETERS)
    # The devices stand before the semicolon, and the detectors' channels after it.
    split = names.index(";") if ";" in names else 0
    flippers = [
        [f"{name}={state}" for state in sheet.labels(i)]
        for i, name in enumerate(names[:split])
        if _FLIPPER.fullmatch(name)
    ]
    states = [" ".join(row) for row in zip(*flippers, strict=True)]
    kelvin = next(filter(None, (positive_in(entries.get(f"{name.lower()}_value")) for name in _THERMOMETERS)), None)
    constants = {**_standing_position(entries, sheet), **_surroundings(entries)}
    if kelvin:
        constants["temperature"] = kelvin
    scans = []
    for channel, counters in _counters(sheet, stated, split).items():
        columns = {**shared, **counters}
        factors = {
            quantity: units.factor(text.at(units_index), quantity, stated[column])
            for quantity in ("en", "count_time", "temperature")
            if (column := columns.get(quantity)) is not None
        }
        header = _describe(entries, sheet, factors.get("en", 1.0))
        channels = [f"{state} {channel}".strip() for state in states] or channel
        scans.append(Scan(sheet, header, columns, factors, dict(constants), channels, stepped=0))
    return scans


def _standing_position(entries: dict[str, str], sheet: Sheet) -> dict[str, float]:
    """A scan of one axis, or of the surroundings, has no column for the rest. The instrument's value has them."""
    first = sheet.labels_with_units()[0]
    if sheet.names[0].lower() not in ("h", "k", "l", "e") and kind_of(first) in ("instrument", "unknown"):
        return {}  # a motor was moved, and Q or E with it
    for key, value in entries.items():
        _, lattice_units, unit = value.rpartition("rlu rlu rlu")
        if key.endswith("_value") and lattice_units and (place := numbers_in(value, 4)):
            position = dict(zip(POSITION, place, strict=True))
            position["en"] *= units.factor(sheet.name, "en", unit)
            return position
    return {}


def _surroundings(entries: dict[str, str]) -> dict[str, float]:
    """The magnetic field, and devices such as `pressure`, as the header has them."""
    found = {}
    for key, value in entries.items():
        name = key.removesuffix("_value")
        if name != key and "_" not in name and (number := numbers_in(value, 1)):
            unit = value.partition(" ")[2].strip()[:20]
            kind = kind_of(f"{name} ({unit})")
            if kind == "field":
                found["field"] = number[0] * units.factor(key, "field", unit)
            elif kind == "condition" and name != "field":
                found[name] = number[0]
    return found


def _counters(sheet: Sheet, stated: list[str], split: int) -> dict[str, dict[str, int | None]]:
    """For each channel, its columns. Setups name their counters freely, so the unit tells what each is."""
    found: dict[str, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    for column in range(split, len(stated)):
        name, channel = _COUNTER.findall(sheet.names[column].lower())[0]
        if units.is_unit_of("count_time", stated[column]):
            found[channel]["count_time"].append(column)
        elif units.is_unit_of("counts", stated[column]) or re.fullmatch(r"(det|ctr|mon)\d*", name):
            found[channel]["monitor" if "mon" in name else "counts"].append(column)
    channels: dict[str, dict[str, int | None]] = {}
    for channel in [channel for channel in found if found[channel]["counts"]] or [""]:
        own = {**found[""], **{quantity: columns for quantity, columns in found[channel].items() if columns}}
        channels[channel] = {
            quantity: _in_use(sheet, quantity, columns) for quantity, columns in own.items() if columns
        }
    return channels


def _in_use(sheet: Sheet, quantity: str, columns: list[int]) -> int:
    totals = {column: np.nansum(sheet.values(column, strict=False)) for column in columns}
    alive = [column for column in columns if totals[column] > 0] or columns[:1]
    if quantity != "counts" or len(alive) == 1:
        return alive[0]
    if len(alive) >= _MULTI_ANALYSER:
        raise MultiAnalyserError(sheet.name)
    best = max(alive, key=totals.__getitem__)
    others = ", ".join(sheet.names[column] for column in alive if column != best)
    sheet.notes.append(
        f"{sheet.at_names}: counts are from {sheet.names[best]}, which counted more than {others}. "
        "columns={'counts': NAME} takes another"
    )
    return best


def _describe(entries: dict[str, str], sheet: Sheet, to_mev: float) -> Header:
    # The instrument's parameters begin with its name. Monochromator and analyser have some of the same names.
    owners = [key.removesuffix(own) for own in ("_scanmode", "_instrument") for key in entries if key.endswith(own)]

    def ending(suffix: str) -> str:
        keys = [f"{owner}{suffix}" for owner in owners] + [key for key in entries if key.endswith(suffix)]
        return next((entries[key] for key in keys if key in entries), "")

    def minutes(key: str) -> float | None:
        return 60 * degrees if (degrees := positive_in(entries.get(key))) else None

    cell = [f"sample_{name}" for name in ("a", "b", "c", "alpha", "beta", "gamma")]
    cell = ["sample_lattice", "sample_angles"] if "sample_lattice" in entries else cell
    fixed = {"CKI": "ki", "CKF": "kf"}.get(ending("_scanmode").upper())
    arm_energy = positive_in(entries.get({"ki": "ei_value", "kf": "ef_value"}.get(fixed or "", "")))
    stated_senses = [ending("_scatteringsense"), *(v for key, v in entries.items() if key.endswith("_scatteringsense"))]
    senses = next(filter(None, (numbers_in(value, 3) for value in stated_senses)), None)
    horizontal, vertical = _collimations(ending("_collimation"))
    h, k, l, en = map(sheet.readings, "hklE")
    return Header(
        sheet.name,
        "nicos",
        instrument=ending("_instrument"),
        title=entries.get("info", ""),
        sample=entries.get("sample_samplename", ""),
        lattice=numbers_in(" ".join(entries.get(key, "") for key in cell), 6),
        u=numbers_in(entries.get("sample_orient1"), 3),
        v=numbers_in(entries.get("sample_orient2"), 3),
        ub=numbers_in(entries.get("sample_ubmatrix"), 9),
        fixed=fixed,
        k_fixed=(positive_in(ending("_scanconstant")) if fixed else None)
        or positive_in(entries.get(f"{fixed}_value"))
        or wave_number(arm_energy and arm_energy * to_mev),
        dm=positive_in(entries.get("mono_dvalue")),
        da=positive_in(entries.get("ana_dvalue")),
        senses=tuple(int(sense) for sense in np.sign(senses)) if senses and all(senses) else None,
        collimation=horizontal,
        vertical_collimation=vertical,
        monochromator_mosaic=minutes("mono_mosaic"),
        analyser_mosaic=minutes("ana_mosaic"),
        sample_mosaic=minutes("sample_mosaic"),
        a3_readings=a3_readings(h, k, l, en * to_mev, sheet.readings("sth", "psi")),
    )


def _collimations(stated: str) -> tuple[Numbers | None, Numbers | None]:
    """Four horizontal widths, then perhaps four vertical ones. No collimator is "open", or 6000 minutes."""
    words = re.findall(r"open|[\d.]+", stated[:200].lower())
    widths = [min(positive_in(word) or OPEN, OPEN) for word in words]
    horizontal = tuple(widths[:4]) if len(widths) in (4, 8) else None
    vertical = tuple(widths[4:]) if len(widths) == 8 else None
    return horizontal, vertical
