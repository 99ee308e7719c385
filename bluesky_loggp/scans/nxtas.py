"""NeXus files that follow the application definition NXtas. Groups are found by their class, whatever their names."""

import re
from typing import Any

import numpy as np

from ..checks import Array
from ..tas import Lattice
from . import header as headers
from . import units
from .environment import kind_of
from .errors import MultiAnalyserError, ScanError
from .hdf import HDFGroup, numbers_of, size_of, unit_of
from .header import Header, Numbers
from .scan import Scan
from .sheet import Sheet

_WITH_UNITS = ("en", "count_time", "temperature")
_THERMOMETERS = ("temperature", "tsample", "sample", "temp")
_DESCRIPTION = re.compile(r"name|type|shape|depth|height|width|mosaic.*|unit_cell.*|.*_(matrix|normal|ref|angle)")


def recognises(entry: HDFGroup) -> bool:
    return "qh" in entry.child("NXsample", "sample").names


def read(entry: HDFGroup) -> list[Scan]:
    sample = entry.child("NXsample", "sample")
    instrument = entry.child("NXinstrument", "instrument")
    detector = instrument.child("NXdetector", "detector")
    monitor = entry.child("NXmonitor", "monitor", "control")
    # RITA-II has a Q for each blade, and it and CAMEA have an image for each point.
    if any(np.prod(shape[1:]) > 1 for shape in (sample.shape("qh"), detector.shape("data", "counts"))):
        raise MultiAnalyserError(entry.file)
    shared = {"h": "qh", "k": "qk", "l": "ql", "en": "en"}
    datasets = {quantity: sample.dataset(name) for quantity, name in shared.items()}
    datasets["temperature"] = next((sample.dataset(n) for n in _THERMOMETERS if (sample.values(n) > 0).any()), None)
    plotted = entry.child("", "data")
    axis = plotted.attribute("axes").lower()
    others = {name: sample.dataset(name) for name in sample.names if _may_be_condition(name)}
    others["ef"] = instrument.child("", "analyser", "analyzer").dataset("ef")
    if axis not in (*shared.values(), *shared, "e", "ef"):
        others[axis] = plotted.dataset(axis)
    # Files converted from a polarised SPICE scan number their counters.
    numbered = sorted(match[1] for name in detector.names if (match := re.fullmatch(r"(?:data|detector)(_\d+)", name)))
    scans = []
    for suffix in numbered if numbered and "data" not in detector.names else [""]:
        times = (f"count_time{suffix}", f"time{suffix}", "count_time", "time")
        datasets["counts"] = detector.dataset(f"data{suffix}", f"detector{suffix}", "counts")
        datasets["monitor"] = monitor.dataset(f"data{suffix}", f"monitor{suffix}")
        datasets["count_time"] = next((d for g in (monitor, detector) if (d := g.dataset(*times)) is not None), None)
        scan = _scan(entry, {quantity: found for quantity, found in datasets.items() if found is not None}, others)
        scan.stepped = scan.sheet.find(axis)
        preset = {"timer": "count_time", "time": "count_time", "monitor": "monitor"}.get(monitor.text("mode").lower())
        if preset and (value := monitor.positive("preset")):
            scan.constants[preset] = value
        scan.channels = suffix[1:]
        scan.header = _describe(entry, sample, instrument, detector, scan)
        scans.append(scan)
    return scans


def _may_be_condition(name: str) -> bool:
    described = name in _THERMOMETERS or _DESCRIPTION.fullmatch(name)
    return not described and kind_of(name) not in ("instrument", "bookkeeping")


def _scan(entry: HDFGroup, datasets: dict[str, Any], others: dict[str, Any]) -> Scan:
    size = size_of(datasets["counts"]) if "counts" in datasets else 0
    cells = {}
    factors = {}
    for quantity, dataset in datasets.items():
        values = numbers_of(dataset)
        unit = unit_of(dataset) if quantity in _WITH_UNITS else ""
        fits = len(values) in (1, size) and max(dataset.shape or (1,)) == len(values)
        if quantity == "temperature" and not (fits and (not unit or units.is_unit_of(quantity, unit))):
            continue  # a log on a clock of its own
        if size and not fits:
            cause = f"it must have one number for each point, and is {dataset.dtype} {dataset.shape}"
            raise ScanError(entry.at(dataset), cause)
        if quantity in ("monitor", "count_time") and np.isnan(values).all():
            continue  # NXtas asks for a monitor even where there was none
        cells[quantity] = np.broadcast_to(values, size) if size else np.empty(0)
        factors[quantity] = units.factor(entry.at(dataset), quantity, unit) if unit else 1.0
    columns: dict[str, int | None] = {quantity: i for i, quantity in enumerate(cells)}
    stated = [""] * len(cells)
    for name, dataset in others.items():
        if dataset is not None and name not in cells and size and len(values := numbers_of(dataset)) in (1, size):
            cells[name] = np.broadcast_to(values, size)
            stated.append(unit_of(dataset) if kind_of(name) == "field" else "")
    sheet = Sheet(entry.at(entry.id), list(cells), list(cells.values()), range(1, size + 1), row_word="point")
    sheet.units = stated
    return Scan(sheet, Header(entry.file, "nxtas"), columns, factors)


def _describe(entry: HDFGroup, sample: HDFGroup, instrument: HDFGroup, detector: HDFGroup, scan: Scan) -> Header:
    mono = instrument.child("", "monochromator")
    analyser = instrument.child("", "analyser", "analyzer")
    collimator = instrument.child("", "collimator")
    table = instrument.child("", "goniometer")

    def first(*candidates: Array) -> Array:
        return next((values for values in candidates if len(values)), np.empty(0))

    # The short names are SPICE's, which converted files keep.
    a2 = first(mono.values("m2"), 2 * mono.values("rotation_angle"))
    a3 = first(sample.values("rotation_angle", "s1"), table.values("s1"))
    a6 = first(analyser.values("a2"), 2 * analyser.values("rotation_angle"), detector.values("polar_angle"))
    # A part's polar_angle is that of the arm before it for some writers, and of the arm after it for others.
    polar = [group.values("polar_angle") for group in (analyser, sample)]
    polar = [a for a in polar if len(a) and not any(len(b) and abs(abs(a[0]) - abs(b[0])) < 0.05 for b in (a2, a6))]
    a4 = first(sample.values("s2"), table.values("s2"), *polar)
    ei = mono.values("ei")
    ef = analyser.values("ef")
    h, k, l, en = map(scan.sheet.readings, ("h", "k", "l", "en"))
    lattice = sample.numbers(6, "unit_cell")
    return Header(
        entry.file,
        "nxtas",
        instrument=instrument.text("name"),
        title=entry.text("title"),
        sample=sample.text("name"),
        lattice=lattice,
        ub=_ub(sample.numbers(9, "ub_matrix", "orientation_matrix"), lattice),
        plane_normal=sample.numbers(3, "plane_normal"),
        dm=mono.positive("d_spacing") or headers.d_spacing("", ei, a2),
        da=analyser.positive("d_spacing") or headers.d_spacing("", ef, a6),
        senses=headers.recorded_senses(a2, a4, a6),
        collimation=collimator.numbers(4, "divergence_x"),
        vertical_collimation=collimator.numbers(4, "divergence_y"),
        monochromator_mosaic=mono.positive("mosaic_h"),
        analyser_mosaic=analyser.positive("mosaic_h"),
        sample_mosaic=sample.positive("mosaic_h"),
        a3_readings=headers.a3_readings(h, k, l, en * scan.factors.get("en", 1), a3) if len(a3) == len(h) else (),
        **headers.fixed_arm(ei, ef, "ki" if instrument.text("fixed") == "ki" else "kf"),
    )


def _ub(matrix: Numbers | None, lattice: Numbers | None) -> Numbers | None:
    """Writers store UB, 2 pi UB or U under the one name. The cell tells which."""
    if matrix is None or lattice is None:
        return matrix
    try:
        b = Lattice(*lattice).b_matrix / (2 * np.pi)
    except ValueError:
        return matrix
    stored = np.reshape(matrix, (3, 3))
    ub = min((stored, stored / (2 * np.pi), stored @ b), key=lambda ub: np.abs(ub.T @ ub - b.T @ b).max())
    return tuple(ub.ravel().tolist())
