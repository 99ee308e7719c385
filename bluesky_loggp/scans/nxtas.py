"""NeXus files that follow the application definition NXtas. Groups are found by their class, whatever their names."""

import contextlib
import math
import re
from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np

from ..checks import Array
from ..tas import Lattice
from . import header as headers
from . import units
from .errors import MAX_ROWS, NotAScanError, ScanError
from .header import Header, Numbers
from .scan import Scan
from .sheet import Sheet

_DEEPEST_ENTRY = 3
_WITH_UNITS = ("en", "count_time", "temperature")
_THERMOMETERS = ("temperature", "tsample", "sample", "temp")


def read(path: str) -> list[Scan]:
    try:
        with h5py.File(path, "r", locking=False) as file:
            entries = list(_entries(_Group(path, file["/"].id), _DEEPEST_ENTRY))
            if not entries:
                raise NotAScanError(
                    path, "it is HDF5, but has no NXentry with an NXsample that holds qh, qk, ql and en"
                )
            return [scan for entry in entries for scan in _scans(entry)]
    except (OSError, RuntimeError, KeyError, TypeError) as error:  # as h5py reports damage
        raise ScanError(path, f"this HDF5 file is damaged or cut off: {error}") from None


class _Group:
    """A group's members by their names in lower case. An absent group is an empty one.

    It holds h5py's low-level identifiers: with Group and Dataset objects, a file takes twice as long.
    """

    def __init__(self, file: str, group: Any = None) -> None:
        self.file, self.id = file, group
        names: list[bytes] = []
        if group is not None:
            group.links.iterate(names.append)
        self.names = {name.decode(errors="replace").lower(): name for name in names}

    def member(self, kind: type, *names: str) -> Any:
        for name in (self.names[name] for name in names if name in self.names):
            # An external link could bring in any other file on this computer.
            if self.id.links.get_info(name).type != h5py.h5l.TYPE_EXTERNAL:
                with contextlib.suppress(KeyError):  # a link to nothing
                    if isinstance(found := h5py.h5o.open(self.id, name), kind):
                        return found
        return None

    def children(self) -> Iterator[tuple[str, Any]]:
        """The NeXus class and the identifier of each group in this one."""
        for name in self.names:
            if (group := self.member(h5py.h5g.GroupID, name)) is not None:
                yield _text(h5py.Group(group).attrs.get("NX_class")), group

    def child(self, kind: str, *names: str) -> "_Group":
        """The group with one of these names, or else the first of this class."""
        found = self.member(h5py.h5g.GroupID, *names)
        if found is None and kind:
            found = next((group for its, group in self.children() if its == kind), None)
        return _Group(self.file, found)

    def dataset(self, *names: str) -> Any:
        found = self.member(h5py.h5d.DatasetID, *names)
        if found is not None and _size(found) > MAX_ROWS:
            raise ScanError(self.at(found), f"it has {_size(found)} values, and the limit is {MAX_ROWS}")
        return found

    def at(self, member: Any) -> str:
        return f"{self.file}, {_text(h5py.h5i.get_name(member))}"

    def text(self, *names: str) -> str:
        found = self.dataset(*names)
        return "" if found is None else _text(h5py.Dataset(found)[()])

    def values(self, *names: str) -> Array:
        found = self.dataset(*names)
        return np.empty(0) if found is None else _numbers(found)

    def numbers(self, count: int, *names: str) -> Numbers | None:
        values = self.values(*names)[:count]
        return tuple(values.tolist()) if len(values) == count and np.isfinite(values).all() else None

    def positive(self, *names: str) -> float | None:
        found = self.numbers(1, *names)
        return found[0] if found and found[0] > 0 else None


def _size(dataset: Any) -> int:
    return 0 if (shape := dataset.shape) is None else math.prod(shape)


def _numbers(dataset: Any) -> Array:
    """Empty for a dataset that holds no numbers."""
    if not _size(dataset) or dataset.get_type().get_class() not in (h5py.h5t.FLOAT, h5py.h5t.INTEGER):
        return np.empty(0)
    values = np.empty(dataset.shape)
    dataset.read(h5py.h5s.ALL, h5py.h5s.ALL, values, h5py.h5t.NATIVE_DOUBLE)
    return values.ravel()


def _text(value: Any) -> str:
    if isinstance(value, np.ndarray):
        value = value.flat[0] if value.size else None
    return (value.decode(errors="replace") if isinstance(value, bytes) else "" if value is None else str(value)).strip()


def _entries(parent: _Group, depth: int) -> Iterator[_Group]:
    for kind, group in parent.children():
        candidate = _Group(parent.file, group)
        if kind in ("NXentry", "NXsubentry") and "qh" in candidate.child("NXsample", "sample").names:
            yield candidate
        elif depth > 1 and kind in ("", "NXentry", "NXcollection"):
            yield from _entries(candidate, depth - 1)


def _scans(entry: _Group) -> list[Scan]:
    sample, instrument = entry.child("NXsample", "sample"), entry.child("NXinstrument", "instrument")
    detector, monitor = instrument.child("NXdetector", "detector"), entry.child("NXmonitor", "monitor", "control")
    shared = {"h": "qh", "k": "qk", "l": "ql", "en": "en"}
    datasets = {quantity: sample.dataset(name) for quantity, name in shared.items()}
    datasets["temperature"] = next((sample.dataset(n) for n in _THERMOMETERS if (sample.values(n) > 0).any()), None)
    # Files converted from a polarised SPICE scan number their counters.
    numbered = sorted(match[1] for name in detector.names if (match := re.fullmatch(r"(?:data|detector)(_\d+)", name)))
    scans = []
    for suffix in numbered if numbered and "data" not in detector.names else [""]:
        times = (f"count_time{suffix}", f"time{suffix}", "count_time", "time")
        datasets["counts"] = detector.dataset(f"data{suffix}", f"detector{suffix}", "counts")
        datasets["monitor"] = monitor.dataset(f"data{suffix}", f"monitor{suffix}")
        datasets["count_time"] = next((d for g in (monitor, detector) if (d := g.dataset(*times)) is not None), None)
        scan = _scan(entry, {quantity: found for quantity, found in datasets.items() if found is not None})
        preset = {"timer": "count_time", "time": "count_time", "monitor": "monitor"}.get(monitor.text("mode").lower())
        if preset and (value := monitor.positive("preset")):
            scan.constants[preset] = value
        scan.channels = suffix[1:]
        scan.header = _describe(entry, sample, instrument, detector, scan)
        scans.append(scan)
    return scans


def _scan(entry: _Group, datasets: dict[str, Any]) -> Scan:
    size = _size(datasets["counts"]) if "counts" in datasets else 0
    cells, factors = {}, {}
    for quantity, dataset in datasets.items():
        values = _numbers(dataset)
        unit = _text(h5py.Dataset(dataset).attrs.get("units")) if quantity in _WITH_UNITS else ""
        fits = len(values) in (1, size) and max(dataset.shape or (1,)) == len(values)
        if quantity == "temperature" and not (fits and (not unit or units.is_unit_of(quantity, unit))):
            continue  # a log on a clock of its own
        if size and not fits:
            cause = f"it must have one number for each point, and is {dataset.dtype} {dataset.shape}"
            raise ScanError(entry.at(dataset), cause)
        cells[quantity] = np.broadcast_to(values, size) if size else np.empty(0)
        factors[quantity] = units.factor(entry.at(dataset), quantity, unit) if unit else 1.0
    sheet = Sheet(entry.at(entry.id), list(cells), list(cells.values()), range(1, size + 1), row_word="point")
    return Scan(sheet, Header(entry.file, "nxtas"), {quantity: i for i, quantity in enumerate(cells)}, factors)


def _describe(entry: _Group, sample: _Group, instrument: _Group, detector: _Group, scan: Scan) -> Header:
    mono, analyser = instrument.child("", "monochromator"), instrument.child("", "analyser", "analyzer")
    collimator, table = instrument.child("", "collimator"), instrument.child("", "goniometer")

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
    ei, ef = mono.values("ei"), analyser.values("ef")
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
