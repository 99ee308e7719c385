"""What can scatter elastically in a spectrometer, and what its filters let through."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .. import checks
from ..checks import Array, Mask
from .units import MEV_PER_K2

FILTERS = ("PG", "Be", "BeO", "selector")
MAX_ORDER = 5
MAX_LINES = 200  # of one powder
_FCC_EDGES = {"Al": 4.0495, "Cu": 3.6149}  # Angstrom, at room temperature
_SMALLEST_SPACING = 0.5  # Angstrom
_CUTOFFS = {"Be": 5.2, "BeO": 3.8}  # meV: a cooled polycrystal scatters out all that is faster
_GRAPHITE_WINDOWS = (
    (13.2, 15.3),
    (27.5, 31.5),
    (33.5, 35.5),
    (40.0, 42.0),
)  # meV: it passes these, and not their orders

Powders = Mapping[str, tuple[float, ...]]


def checked_filters(given: Any) -> tuple[str, ...]:
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, Sequence):
        raise ValueError(f"filters must be a list of names among {', '.join(FILTERS)}, not {given!r:.80}")
    return tuple(checks.one_of("a filter", name, FILTERS) for name in names)


def checked_powders(given: Any) -> dict[str, tuple[float, ...]]:
    """The d-spacings of each, by its name. None are listed for a powder that we know."""
    entries = [given] if isinstance(given, str | Mapping) else given
    if not isinstance(entries, Sequence):
        raise ValueError(f"powders must be a list, such as ['Al', {{'ice': [3.9, 3.67]}}], not {given!r:.80}")
    powders = {}
    for entry in entries:
        for name, spacings in entry.items() if isinstance(entry, Mapping) else [(entry, ())]:
            if not isinstance(name, str) or not isinstance(spacings, list | tuple | np.ndarray):
                raise ValueError(f"a powder is a name, or its d-spacings as in {{'ice': [3.9]}}, not {entry!r:.80}")
            if len(spacings) > MAX_LINES:
                raise ValueError(f"a powder has at most {MAX_LINES} lines, and {name} has {len(spacings)}")
            if not len(spacings):
                checks.one_of("a powder without d-spacings", name, _FCC_EDGES)
            powders[name] = tuple(checks.positive(f"a d-spacing of {name}", d) for d in spacings)
    return powders


def powder_lines(powders: Powders) -> dict[str, float]:
    """The d-spacing of each line, by a name such as "Al (1 1 1)"."""
    lines: dict[str, float] = {}
    for name, spacings in powders.items():
        lines |= {f"{name} (d = {d:g})": d for d in spacings} if spacings else _fcc_lines(name)
    return lines


@functools.cache
def _fcc_lines(name: str) -> dict[str, float]:
    by_square: dict[int, tuple[int, ...]] = {}
    for indices in itertools.combinations_with_replacement(range(8, -1, -1), 3):
        if len({index % 2 for index in indices}) == 1 and any(indices):
            by_square[sum(index**2 for index in indices)] = indices
    lines = {"{} ({} {} {})".format(name, *by_square[n]): _FCC_EDGES[name] / n**0.5 for n in sorted(by_square)}
    return {line: d for line, d in lines.items() if d > _SMALLEST_SPACING}


def transmitted(filters: Sequence[str], ki: Array, kf: Array, orders: tuple[int, int]) -> Mask:
    """Whether the filters pass a neutron that the monochromator and the analyser reflect in these `orders`.

    The order 0 stands for a crystal that only leaks it. It keeps its energy, so a filter acts alike in either arm.
    """
    energy = MEV_PER_K2 * (orders[0] * ki if orders[0] else orders[1] * kf) ** 2
    passed = np.ones(len(ki), dtype=bool)
    for name in filters:
        if name in _CUTOFFS:
            passed &= energy < _CUTOFFS[name]
        elif name == "selector":
            passed &= orders[0] == 1
        else:
            for order, k in zip(orders, (ki, kf), strict=True):
                for low, high in _GRAPHITE_WINDOWS if order > 1 else ():
                    passed &= np.abs(MEV_PER_K2 * k**2 - (low + high) / 2) > (high - low) / 2
    return passed
