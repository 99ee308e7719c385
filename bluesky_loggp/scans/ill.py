"""The ILL's ASCII format for triple axes, also written at PSI and HZB: "TAG__: ..." lines, then "DATA_:"."""

import re
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from ..checks import Array
from . import units
from .environment import kind_of
from .errors import MultiAnalyserError
from .header import Header, Numbers, a3_readings
from .numbers import numbers_in, positive_in
from .scan import POSITION, Scan
from .sheet import Sheet, check_same_columns
from .text import Text

Tags = Mapping[str, list[str]]  # the lines of the header, under the tag that begins them

_TAG = re.compile(r"\s*+([A-Za-z_]{5}):(.*)")
_PAIR = re.compile(r"(?<!\w)(\w++)\s*+=\s*+([^,\s]*+)")
_POSITION = dict(zip(POSITION, ("QH", "QK", "QL", "EN"), strict=True))
# Those on the sample come before those that regulate.
_THERMOMETERS = ("TT", "TEM", "TEMP", "TS", "TT1", "TT2", "TT3", "TRT", "RT", "TRT1", "TRT2", "RT2")
_MAGNETS = ("MAG", "MF")
_SAMPLE_TABLES = ("A3", "A3P")  # in a magnet A3 stands still, and the sample's stick turns
_MULTI_ANALYSER = re.compile(r"flat_?cone|multi_?flexx|marmot|imps|camea", re.IGNORECASE)


def recognises(text: Text) -> bool:
    tags = {match[1].upper() for line in text.lines[:200] if (match := _TAG.match(line))}
    return "".join(text.opening(1)).upper().startswith("R" * 20) or {"DATA_", "PARAM"} <= tags


def read(text: Text) -> list[Scan]:
    marker = text.require("DATA_:", "'DATA_:'")
    tags: dict[str, list[str]] = defaultdict(list)
    for match in filter(None, map(_TAG.match, text.lines[:marker])):
        tags[match[1].upper()].append(match[2].strip())
    # MultiFLEXX writes its channels under each row, and FlatCone in a block below the rows.
    if names_multi_analyser(" ".join(tags["TYPE_"])) or text.find("flat:|endflat", marker) is not None:
        raise MultiAnalyserError(text.name)
    return [of_sheet(_sheet(text, marker), tags, "ill")]


def names_multi_analyser(mode: str) -> bool:
    return _MULTI_ANALYSER.search(mode) is not None


def of_sheet(sheet: Sheet, tags: Tags, form: str) -> Scan:
    """From the columns and the header of a text file, or of the ILL's NeXus, which has the same names."""
    settings = _pairs(tags["VARIA"] + tags["PARAM"])
    position = _pairs(tags["POSQE"])
    to_mev = units.MEV_PER_THZ if position.get("UN", "").lower() == "thz" else 1.0
    columns = {quantity: sheet.find(name) for quantity, name in _POSITION.items()}
    start = {q: found[0] for q, name in _POSITION.items() if (found := numbers_in(position.get(name), 1))}
    start = {quantity: value * (to_mev if quantity == "en" else 1) for quantity, value in start.items()}
    stepped = _stepped(sheet, tags)
    constants = {q: value for q, value in start.items() if columns[q] is None} if _stays(sheet, stepped) else {}
    if constants:
        sheet.notes.append(f"{sheet.at_names}: there is no column for {', '.join(constants)}, so POSQE is used")
    columns.update(
        counts=sheet.find("CNTS", "Detector", "SingleDetector"),
        monitor=sheet.find("M1", "Monitor1"),
        count_time=sheet.find("TIME", "TI"),
        temperature=sheet.first_alive(*_THERMOMETERS),
    )
    if kelvin := next(filter(None, (positive_in(settings.get(name)) for name in _THERMOMETERS)), None):
        constants["temperature"] = kelvin
    if tesla := next(filter(None, (numbers_in(settings.get(name), 1) for name in _MAGNETS)), None):
        constants["field"] = tesla[0]

    h, k, l, en = map(sheet.readings, _POSITION.values())
    with np.errstate(over="ignore"):
        readings = a3_readings(h, k, l, en * to_mev, _sample_angles(sheet))
    if not readings and len(start) == 4 and (a3 := numbers_in(settings.get("A3"), 1)):
        readings = ((*start.values(), *a3),)
    header = _describe(sheet.name, form, tags, settings, readings)
    # What was scanned also stands first, after the point's number.
    first = [name for name in sheet.names if name.upper() not in ("PNT", "PAL", "F1", "F2")][:1]
    return Scan(sheet, header, columns, {"en": to_mev}, constants, _channels(sheet), sheet.find(*stepped, *first))


def _sample_angles(sheet: Sheet) -> Array:
    """Of the table that turned most."""
    angles = [sheet.readings(name) for name in _SAMPLE_TABLES]
    turned = [np.ptp(known) if len(known := a[np.abs(a) < 1e4]) else -1.0 for a in angles]
    return angles[1] if turned[1] > max(turned[0], 0) + 0.05 else angles[0]


def _pairs(lines: list[str]) -> dict[str, str]:
    return {name.upper(): value for line in lines for name, value in _PAIR.findall(line)}


def _sheet(text: Text, marker: int) -> Sheet:
    index = text.require(r"\S", "the column names", marker + 1)
    names = text.lines[index].split()
    multi = text.find("MULTI:", index)
    if multi is not None and "QH" not in map(str.upper, names):
        raise MultiAnalyserError(text.name)
    # HZB adds "Finished at ..." below the rows.
    end = len(text.lines) if multi is None else multi
    words = [i for i in range(index + 1, end) if re.match(r"\s*[A-Za-z]{2}", text.lines[i])]
    text.refuse_another("R{20}|DATA_:", index)
    sheet = Sheet.of_block(text, names, index, sorted(set(range(index + 1, end)) - set(words)))
    for i in words:
        check_same_columns(text.at(i), text.lines[i].split(), names, index + 1)
        if not text.lines[i].strip().lower().startswith("finished") and text.lines[i].split() != names:
            sheet.notes.append(f"{text.at(i)}: left out, for it is text: {text.lines[i].strip()!r:.60}")
    if multi is not None:
        sheet.notes.append(f"{text.at(multi)}: the counts of the multi-detector are left out")
    return sheet


def _stepped(sheet: Sheet, tags: Tags) -> list[str]:
    """The variables that have a step. Some instruments write DA3 for the step of A3, and others have a motor D1T."""
    steps = [name for name, step in _pairs(tags["STEPS"]).items() if numbers_in(step, 1) != (0.0,)]
    return [name if sheet.find(name) is not None else name.removeprefix("D") for name in steps]


def _stays(sheet: Sheet, stepped: list[str]) -> bool:
    """Whether those of QH, QK, QL and EN that have no column stood still."""
    recorded = {name for name in _POSITION.values() if sheet.find(name) is not None}
    moved = {name for name in stepped if kind_of(name) in ("instrument", "unknown")}
    return bool(stepped or recorded) and moved <= recorded


def _channels(sheet: Sheet) -> list[str] | str:
    if (column := sheet.find("PAL")) is not None:
        return sheet.labels(column)
    flippers = {name: sheet.labels(column) for name in ("F1", "F2") if (column := sheet.find(name)) is not None}
    states = zip(*flippers.values(), strict=True)
    return [" ".join(f"{name}={state}" for name, state in zip(flippers, row, strict=True)) for row in states] or ""


def _describe(file: str, form: str, tags: Tags, settings: Mapping[str, str], readings: tuple[Numbers, ...]) -> Header:
    def several(names: str) -> Numbers | None:
        return numbers_in(" ".join(settings.get(name, "") for name in names.split()), len(names.split()))

    senses = several("SM SS SA")
    commands = [" ".join(line.lower().split()) for line in tags["POLAN"]]
    return Header(
        file,
        form,
        instrument=" ".join(tags["INSTR"]),
        title=" ".join(tags["TITLE"]),
        sample=" ".join(tags["SAMPL"]),
        lattice=several("AS BS CS AA BB CC"),
        u=several("AX AY AZ"),
        v=several("BX BY BZ"),
        fixed={1.0: "ki", 2.0: "kf"}.get(positive_in(settings.get("FX")) or 0.0),
        k_fixed=positive_in(settings.get("KFIX")),
        dm=positive_in(settings.get("DM")),
        da=positive_in(settings.get("DA")),
        senses=tuple(int(sense) for sense in np.sign(senses)) if senses and all(senses) else None,
        collimation=several("ALF1 ALF2 ALF3 ALF4"),
        vertical_collimation=several("BET1 BET2 BET3 BET4"),
        monochromator_mosaic=positive_in(settings.get("ETAM")),
        analyser_mosaic=positive_in(settings.get("ETAA")),
        sample_mosaic=positive_in(settings.get("ETAS")),
        a3_readings=readings,
        polarisation="; ".join("count" if re.match(r"co(unt)?\b", command) else command for command in commands),
    )
