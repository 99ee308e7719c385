"""Space groups and Laue classes by their symbols, as papers write them, from spglib's table."""

import functools
import itertools
import re
import unicodedata
import warnings
from typing import Any

import numpy as np

from ..checks import Array, Indices

# Each with the number of a primitive space group that has it.
LAUE_CLASSES = {
    **{"-1": 2, "2/m": 10, "mmm": 47, "4/m": 83, "4/mmm": 123, "-3": 147, "-3m": 164, "-3m1": 164, "-31m": 162},
    **{"6/m": 175, "6/mmm": 191, "m-3": 200, "m-3m": 221},
}
_OLD_LAUE_CLASSES = {"m3": "m-3", "m3m": "m-3m"}
_SETTINGS = 530  # in spglib's table
_MONOCLINIC = range(3, 16)
_ORTHORHOMBIC = range(16, 75)
_FIRST_CUBIC = 195


def is_laue_class(group: str | int) -> bool:
    return _plain(str(group)) in (*LAUE_CLASSES, *_OLD_LAUE_CLASSES)


@functools.cache
def operations_of(group: str | int) -> tuple[Array, Array]:
    """The matrices that act on (h, k, l), with Friedel's inversion, and the centring translations."""
    rotations, translations = _operations(group)
    centrings = translations[(rotations == np.eye(3)).all(axis=(1, 2))]
    return np.unique(np.concatenate([rotations, -rotations]) + 0.0, axis=0), centrings


def is_reflection(group: str | int | None, hkl: Array, magnetic: bool = False) -> bool:
    """Whether a space group allows it. For `magnetic` order only the centring forbids any. None allows all."""
    if group is None:
        return True
    rotations, translations = _operations(group)
    keeps = (rotations == np.eye(3)).all(axis=(1, 2)) if magnetic else (rotations @ hkl == hkl).all(axis=1)
    phases = translations[keeps] @ hkl
    return bool(np.allclose(phases, np.rint(phases)))


def operations_on_positions(group: str | int) -> tuple[Array, Array]:
    """The rotations and translations of a space group, as they act on fractional positions."""
    rotations, translations = _operations(group)
    return rotations.swapaxes(1, 2), translations


def operations_of_structure(vectors: Array, positions: Array, kinds: Indices, tolerance: float) -> tuple[Array, Array]:
    """The same for atoms of these `kinds`, in the cell whose edges are the rows of `vectors`, in Angstrom."""
    import spglib

    cell: Any = (vectors, positions, kinds)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        table: Any = spglib.get_symmetry(cell, symprec=tolerance)
    if table is None:
        raise ValueError("the symmetry of these atoms cannot be found. Do two of them lie at one place?")
    return table["rotations"].astype(float), table["translations"]


@functools.cache
def _operations(group: str | int) -> tuple[Array, Array]:
    """Each rotation as it acts on (h, k, l), and its translation."""
    import spglib  # slow to import, and few runs state a crystal's symmetry

    symbol, _, choice = _plain(str(group)).partition(":")
    if with_axes := re.fullmatch(r"(r.*?)\(?([hr])\)?", symbol):  # as in "R-3c H"
        symbol, choice = with_axes.groups()
    symbol = str(LAUE_CLASSES.get(_OLD_LAUE_CLASSES.get(symbol, symbol), symbol))
    setting = next((number for number, its in _settings().get(symbol, ()) if choice in ("", its, its[:1])), None)
    if setting is None:
        classes = ", ".join(LAUE_CLASSES)
        raise ValueError(f"{group!r:.80} is neither a space group, such as 'Fm-3m' or 225, nor a Laue class: {classes}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # on how it reports errors, at every call
        table: Any = spglib.get_symmetry_from_database(setting)
    return table["rotations"].swapaxes(1, 2).astype(float), table["translations"]


def _plain(symbol: str) -> str:
    """In lower case, without spaces, and with subscripts and bars as a keyboard types them."""
    symbol = unicodedata.normalize("NFKC", symbol[:100].replace("\u00af", "\u0305")).lower()
    symbol = re.sub(r"\\(?:bar|overline)\s*\{?(\d)\}?", r"-\1", symbol)
    symbol = re.sub(r"(\d)[\u0304\u0305]", r"-\1", symbol)
    symbol = re.sub(r"(?<=\d)\((\d)\)", r"\1", symbol)
    return re.sub(r"[\s_${}]", "", re.sub("[\u2010-\u2013\u2212]", "-", symbol))


@functools.cache
def _settings() -> dict[str, list[tuple[int, str]]]:
    """For each symbol, the numbers and choices of its settings, the standard one first."""
    import spglib

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        kinds: list[Any] = [spglib.get_spacegroup_type(setting) for setting in range(1, _SETTINGS + 1)]
    found: dict[str, list[tuple[int, str]]] = {}
    for spellings in (_official_symbols, _other_symbols):
        for setting, kind in enumerate(kinds, 1):
            for symbol in spellings(kind):
                found.setdefault(_plain(symbol), []).append((setting, kind.choice.lower()))
    return found


def _official_symbols(kind: Any) -> list[str]:
    return [str(kind.number), kind.international_short, kind.international_full, *kind.international.split("=")]


def _other_symbols(kind: Any) -> list[str]:
    if kind.number in _MONOCLINIC:  # P21/n for P 1 21/n 1
        return [" ".join(part for part in kind.international_full.split() if part != "1")]
    if kind.number >= _FIRST_CUBIC:  # the bar was not written before 1983
        return [symbol.replace("-3", "3") for symbol in (kind.international, kind.international_full)]
    if kind.number not in _ORTHORHOMBIC:
        return []
    # The double glide e was named by either of its two directions before 1992: Cmca for Cmce, Bmab for Bmeb.
    symbols = []
    for symbol in (kind.international, kind.international_full):
        centring, *planes = symbol.split()
        spelt = [
            {plane.replace("e", axis) for axis in "abc" if axis != normal}
            for plane, normal in zip(planes, "abc", strict=True)
        ]
        symbols += [centring + "".join(parts) for parts in itertools.product(*spelt)]
    return symbols
