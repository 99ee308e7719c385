"""The ILL's own NeXus. Its points are the rows of data_scan/scanned_variables; the sample group has only the last."""

import math
from collections import defaultdict

import numpy as np

from . import ill
from .errors import MAX_ROWS, MultiAnalyserError, NotAScanError, ScanError
from .hdf import HDFGroup, numbers_of
from .header import wave_number
from .scan import Scan
from .sheet import Sheet

_MOST_VALUES = 20 * MAX_ROWS  # of all variables together


def recognises(entry: HDFGroup) -> bool:
    return "scanned_variables" in entry.child("", "data_scan").names


def read(entry: HDFGroup) -> Scan:
    steps = entry.child("", "data_scan")
    sample = entry.child("NXsample", "sample")
    image = steps.child("", "detector_data").shape("data")
    if ill.names_multi_analyser(entry.text("instrument_mode")) or (math.prod(image[1:]) > 1 and "qh" in sample.names):
        raise MultiAnalyserError(entry.file)
    if math.prod(image[1:]) > 1:
        raise NotAScanError(entry.file, "it has an image for each point, and is from no triple-axis spectrometer")
    sheet, scanned = _sheet(steps)
    instrument = entry.child("NXinstrument", entry.text("instrument_name").lower(), "instrument")
    scan = ill.of_sheet(sheet, _tags(entry, instrument, sample, scanned), "ill-nexus")
    # Without a column PAL, the channels take turns.
    channels = int(min(steps.positive("pal_steps") or 1, MAX_ROWS))
    if channels > 1 and sheet.find("PAL") is None:
        scan.channels = [str(1 + row % channels) for row in range(len(sheet))]
    return scan


def _sheet(steps: HDFGroup) -> tuple[Sheet, list[str]]:
    """The variables, and the names of those that were scanned."""
    variables = steps.child("", "scanned_variables")
    described = variables.child("", "variables_names")
    names = _names(described)
    shape = variables.shape("data")
    where = variables.at(variables.id)
    if len(shape) != 2 or len(names) != shape[0]:
        raise ScanError(where, f"it names {len(names)} variables, and its data are of shape {shape}")
    if shape[1] > MAX_ROWS:
        raise ScanError(where, f"it has {shape[1]} points, and the limit is {MAX_ROWS}")
    data = numbers_of(variables.dataset("data", most=_MOST_VALUES)).reshape(len(names), -1)
    # A scan that was stopped may have room for the points that it did not come to.
    written = np.flatnonzero(np.nan_to_num(data).any(axis=0))
    size = written[-1] + 1 if len(written) else 0
    sheet = Sheet(steps.file, names, list(data[:, :size]), range(1, size + 1), row_word="point")
    return sheet, [name for name, flag in zip(names, described.values("scanned"), strict=False) if flag]


def _names(described: HDFGroup) -> list[str]:
    """Older files have no labels. There an axis goes by its name, and any other variable by its property."""
    if labels := described.texts("label"):
        return labels
    columns = zip(described.texts("name"), described.texts("property"), described.values("axis"), strict=False)
    return [name if is_axis else quantity for name, quantity, is_axis in columns]


def _tags(entry: HDFGroup, instrument: HDFGroup, sample: HDFGroup, scanned: list[str]) -> ill.Tags:
    """The header, as the text format would have it."""
    mono = instrument.child("", "monochromator")
    analyser = instrument.child("", "analyser")
    distances = instrument.child("", "distance")
    magnet = sample.child("", "additional_environment").child("", "magneticfield")
    arm = sample.number("fx")
    if arm == 1:
        k_fixed = mono.positive("ki") or wave_number(mono.positive("ei"))
    else:
        k_fixed = analyser.positive("kf") or wave_number(analyser.positive("ef"))
    cell = {"AS": "a", "BS": "b", "CS": "c", "AA": "alpha", "BB": "beta", "CC": "gamma"}
    settings = {
        "DM": mono.number("d_spacing"),
        "DA": analyser.number("d_spacing"),
        "FX": arm or (2 if k_fixed else None),
        "KFIX": k_fixed,
        "SM": mono.number("sense", "sens"),
        "SS": sample.number("sense", "sens"),
        "SA": analyser.number("sense", "sens"),
        "ETAM": mono.number("mosaic"),
        "ETAS": sample.number("mosaic"),
        "ETAA": analyser.number("mosaic"),
        "TT": sample.number("temperature"),
        "RT": sample.number("regulation_temperature"),
        "MAG": magnet.number("field"),
        "A3": instrument.child("", "a3").number("value"),
        **{key: sample.number(f"unit_cell_{name}") for key, name in cell.items()},
        **{key: sample.number(key.lower()) for key in ("AX", "AY", "AZ", "BX", "BY", "BZ")},
        **{f"{key}{n}": distances.number(f"{key.lower()}{n}") for key in ("ALF", "BET") for n in range(1, 5)},
    }
    position = {key: sample.number(key.lower()) for key in ("QH", "QK", "QL", "EN")}
    tags: dict[str, list[str]] = defaultdict(list)
    tags["INSTR"] = [entry.text("instrument_name") or instrument.text("name")]
    tags["TITLE"] = [entry.text("title")]
    tags["SAMPL"] = [sample.text("name")]
    tags["PARAM"] = [f"{key}={value!r}" for key, value in settings.items() if value is not None]
    tags["POSQE"] = [f"{key}={value!r}" for key, value in position.items() if value is not None]
    tags["STEPS"] = [f"{name}=1" for name in scanned]
    tags["POLAN"] = [line for line in instrument.child("", "pal").text("pal_contents").split("|") if line.strip()]
    return tags
