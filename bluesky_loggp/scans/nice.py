"""NICE, at NIST's BT-4: "#node value" lines, then the names with their units, as in "et(meV)", then the rows."""

import re

from . import header as headers
from . import units
from .environment import split_label
from .header import Header, Numbers
from .numbers import numbers_in
from .scan import Scan
from .sheet import Sheet
from .text import Text

_NAMES = r"#*\s*+pt\s++(?=.*\btime\(s\))"
_ENTRY = re.compile(r"#\s*+([\w.]++)\s*+[=:]?(.*)")
_THERMOMETERS = ("temp", "temp_primarynode", "temperature", "sampletemp", "temp_sensor_1")
_CELL = ("a", "b", "c", "alpha", "beta", "gamma")


def recognises(text: Text) -> bool:
    index = text.find(_NAMES, end=2000)
    return index is not None and (index > 0 or "et(meV)" in text.lines[index])


def read(text: Text) -> list[Scan]:
    index = text.require(_NAMES, "the column names")
    entries = {match[1].lower(): match[2].strip() for match in filter(None, map(_ENTRY.match, text.lines[:index]))}
    labels = [split_label(label) for label in text.lines[index].strip().lstrip("#").split()]
    # `sample` is here the number of the sample, and no thermometer.
    names = [{"sample": "sampleindex"}.get(name, name) for name, _ in labels]
    sheet = Sheet.of_block(text, names, index, range(index + 1, len(text.lines)))
    sheet.units = [unit for _, unit in labels]
    columns = {
        "h": sheet.find("h"),
        "k": sheet.find("k"),
        "l": sheet.find("l"),
        "en": sheet.find("et", "e"),
        "counts": sheet.find("counts", "roi"),
        "monitor": sheet.find("monitor"),
        "count_time": sheet.find("time"),
        "temperature": sheet.first_alive(*_THERMOMETERS),
    }
    factors = {
        quantity: units.factor(sheet.at_names, quantity, sheet.units[column])
        for quantity in ("en", "count_time", "temperature")
        if (column := columns[quantity]) is not None
    }
    # The scanned node stands right after the point's number.
    return [Scan(sheet, _describe(entries, sheet), columns, factors, stepped=1)]


def _describe(entries: dict[str, str], sheet: Sheet) -> Header:
    def of_first_sample(name: str) -> str:
        """A map such as {1:5.43} gives a value for each sample."""
        return entries.get(f"sampleindextolattice{name}.map", "").partition(":")[2].partition(",")[0]

    def vector(number: int) -> Numbers | None:
        return numbers_in(entries.get(f"scatteringplane.hkl{number}"), 3)

    ei, ef, a2, a3, a4, a6 = map(sheet.readings, ("ei", "ef", "a2", "a3", "a4", "a6"))
    return Header(
        sheet.name,
        "nice",
        instrument=entries.get("instrument", "BT4" if sheet.name.lower().endswith(".bt4") else ""),
        title=entries.get("experiment.title", ""),
        lattice=numbers_in(" ".join(map(of_first_sample, _CELL)), 6),
        u=vector(1),
        v=vector(2),
        dm=headers.d_spacing("", ei, a2),
        da=headers.d_spacing("", ef, a6),
        senses=headers.recorded_senses(a2, a4, a6),
        a3_readings=headers.a3_readings(*map(sheet.readings, ("h", "k", "l", "et")), a3),
        **headers.fixed_arm(ei, ef),
    )
