"""The groups and datasets of an HDF5 file, found without regard to letter case."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np

from ..checks import Array
from .errors import MAX_ROWS, ScanError
from .header import Numbers


class HDFGroup:
    """A group's members by their names in lower case. An absent group is an empty one.

    It holds h5py's low-level identifiers: with Group and Dataset objects, a file takes twice as long.
    """

    def __init__(self, file: str, group: Any = None) -> None:
        self.file = file
        self.id = group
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
                yield text_of(h5py.Group(group).attrs.get("NX_class")), group

    def child(self, kind: str, *names: str) -> "HDFGroup":
        """The group with one of these names, or else the first of this class."""
        found = self.member(h5py.h5g.GroupID, *names)
        if found is None and kind:
            found = next((group for its, group in self.children() if its == kind), None)
        return HDFGroup(self.file, found)

    def dataset(self, *names: str, most: int = MAX_ROWS) -> Any:
        found = self.member(h5py.h5d.DatasetID, *names)
        if found is not None and size_of(found) > most:
            raise ScanError(self.at(found), f"it has {size_of(found)} values, and the limit is {most}")
        return found

    def shape(self, *names: str) -> tuple[int, ...]:
        """Of a dataset of any size; empty if there is none."""
        found = self.member(h5py.h5d.DatasetID, *names)
        return () if found is None else found.shape or ()

    def attribute(self, name: str) -> str:
        return "" if self.id is None else text_of(h5py.Group(self.id).attrs.get(name))

    def texts(self, *names: str) -> list[str]:
        found = self.dataset(*names)
        return [] if found is None else [text_of(item) for item in np.ravel(h5py.Dataset(found)[()])]

    def at(self, member: Any) -> str:
        return f"{self.file}, {text_of(h5py.h5i.get_name(member))}"

    def text(self, *names: str) -> str:
        found = self.dataset(*names)
        return "" if found is None else text_of(h5py.Dataset(found)[()])

    def values(self, *names: str) -> Array:
        found = self.dataset(*names)
        return np.empty(0) if found is None else numbers_of(found)

    def numbers(self, count: int, *names: str) -> Numbers | None:
        values = self.values(*names)[:count]
        return tuple(values.tolist()) if len(values) == count and np.isfinite(values).all() else None

    def number(self, *names: str) -> float | None:
        found = self.numbers(1, *names)
        return found[0] if found else None

    def positive(self, *names: str) -> float | None:
        found = self.numbers(1, *names)
        return found[0] if found and found[0] > 0 else None


def unit_of(dataset: Any) -> str:
    return text_of(h5py.Dataset(dataset).attrs.get("units"))


def size_of(dataset: Any) -> int:
    return 0 if (shape := dataset.shape) is None else math.prod(shape)


def numbers_of(dataset: Any) -> Array:
    """Empty for a dataset that holds no numbers."""
    if not size_of(dataset) or dataset.get_type().get_class() not in (h5py.h5t.FLOAT, h5py.h5t.INTEGER):
        return np.empty(0)
    values = np.empty(dataset.shape)
    dataset.read(h5py.h5s.ALL, h5py.h5s.ALL, values, h5py.h5t.NATIVE_DOUBLE)
    return values.ravel()


def text_of(value: Any) -> str:
    if isinstance(value, np.ndarray):
        value = value.flat[0] if value.size else None
    return (value.decode(errors="replace") if isinstance(value, bytes) else "" if value is None else str(value)).strip()
