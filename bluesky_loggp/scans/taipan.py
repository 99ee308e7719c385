"""Taipan, at ANSTO: SPICE's layout, written from the instrument's own HDF files."""

from dataclasses import replace

from . import spice
from .scan import Scan
from .text import Text

_THERMOMETERS = ("temp", "t1_sensor1", "tc1_sensor1")
_MOSAIC_IN_DEGREES = 5.0  # below this; SPICE has minutes of arc


def recognises(text: Text) -> bool:
    return spice.recognises(text) and any("raw_file" in line.lower() for line in text.opening())


def read(text: Text) -> list[Scan]:
    entries, sheet = spice.parse(text)
    header = spice.describe(entries, sheet, "taipan", "TAIPAN")
    if header.sample_mosaic and header.sample_mosaic < _MOSAIC_IN_DEGREES:
        header = replace(header, sample_mosaic=60 * header.sample_mosaic)
    return spice.scans(sheet, header, _THERMOMETERS, entries)
