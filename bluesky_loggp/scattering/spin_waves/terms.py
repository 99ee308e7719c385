"""The terms of the Hamiltonian, each of which one parameter multiplies."""

import keyword
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ... import checks
from ...checks import Array
from . import bonds, stated
from .bonds import Bond, Shell
from .cell import MagneticCell

MAX_TERMS = 40
MAX_BONDS = 2000
_NEAR = 0.02  # the share by which a stated length may be off
_CLEARLY_NEARER = 3
_SELECTORS = ("length", "shell", "bond", "bonds")
_TYPES = ("heisenberg", "xy", "zz", "dm")
_TAKEN = ("h", "k", "l", "en", "hkl", "axis", "self", "width", "temperature", "scale", "background", "elastic")


class Term(NamedTuple):
    """Its energy is the parameter `name` times the sum of S.matrix.S' over its bonds, or for a field -g muB axis.S."""

    name: str
    type: str
    matrices: dict[Bond, Array]
    axis: Array | None = None


def read_terms(cell: MagneticCell, exchanges: object, anisotropies: object, fields: object) -> list[Term]:
    """They are sorted by name, as a store may reorder them."""
    terms = [_exchange(cell, name, given) for name, given in _by_name("exchanges", exchanges).items()]
    terms += [_anisotropy(cell, name, given) for name, given in _by_name("anisotropies", anisotropies).items()]
    for name, given in _by_name("fields", fields).items():
        terms.append(Term(name, "field", {}, cell.axis(f"the direction of the field {name}", given)))
    names = [term.name for term in terms]
    if not terms:
        raise ValueError("the model has no terms. Give exchanges, such as {'J1': {'shell': 1}}")
    if len({name.lower() for name in names}) < len(names):
        raise ValueError(f"each term needs a name of its own, in more than its case, and these are {names}")
    if (count := sum(len(term.matrices) for term in terms)) > MAX_BONDS:
        raise ValueError(f"a model may have {MAX_BONDS} bonds in its cell, and this one has {count}")
    return sorted(terms, key=lambda term: term.name)


def _by_name(what: str, given: object) -> Mapping[str, object]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or len(given) > MAX_TERMS:
        raise ValueError(f"{what} must be a dict of up to {MAX_TERMS} terms by their names, not {given!r:.80}")
    for name in given:
        if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", name):
            raise ValueError(f"a term's name is a letter and up to 39 more letters, digits or _, not {name!r:.80}")
        if name in _TAKEN or keyword.iskeyword(name):
            raise ValueError(f"the name {name} has another meaning. Give that one of the {what} another")
    return given


def _exchange(cell: MagneticCell, name: str, given: object) -> Term:
    what = f"the exchange {name}"
    keys = (*_SELECTORS, "between", "type", "axis", "matrix")
    table = stated.table(what, {"length": given} if checks.is_number(given) else given, keys)
    if sum(key in table for key in _SELECTORS) != 1:
        raise ValueError(f"{what} needs exactly one of {', '.join(_SELECTORS)}")
    kind, axis, matrix = _matrix(cell, what, table)
    if "length" in table or "shell" in table:
        chosen = _by_distance(cell, what, table)
        if kind not in ("dm", "matrix"):
            return Term(name, kind, dict.fromkeys(chosen, matrix), axis)
        if len(groups := bonds.classes(cell, chosen)) > 1:
            firsts = ", ".join(str(group[0]) for group in groups[:8])
            raise ValueError(
                f"{what} differs from bond to bond, and no symmetry relates these: {firsts}. Give the space_group, "
                "or name the bonds one by one"
            )
        named = chosen[:1]
    elif "between" in table:
        raise ValueError(f"{what} names its bonds, and so takes no between")
    else:
        rows = [table["bond"]] if "bond" in table else stated.listed(f"the bonds of {name}", table["bonds"], MAX_BONDS)
        named = [_bond(cell, name, row) for row in rows]
    matrices: dict[Bond, Array] = {}
    for bond in named:
        for image, turned in bonds.orbit(cell, bond, matrix, f"{what} on the bond {bond}").items():
            if not np.allclose(matrices.setdefault(image, turned), turned, atol=1e-3):
                raise ValueError(f"{what} names the bond {image} twice, itself or by symmetry, with different matrices")
    return Term(name, kind, matrices, axis)


def _matrix(cell: MagneticCell, what: str, table: dict[str, Any]) -> tuple[str, Array | None, Array]:
    """The type, the axis and the matrix."""
    if "matrix" in table:
        if "type" in table or "axis" in table:
            raise ValueError(f"{what} has a matrix, and so takes no type or axis")
        rows = stated.listed(f"the matrix of {what}", table["matrix"], 3)
        matrix = stated.numbers(what, [checks.vector(f"a row of the matrix of {what}", row, 3) for row in rows])
        if len(matrix) != 3 or not matrix.any():
            raise ValueError(f"the matrix of {what} must have three rows, and not be zero")
        return "matrix", None, matrix
    kind = checks.one_of(f"the type of {what}", table.get("type", "heisenberg"), _TYPES)
    if (kind == "heisenberg") == ("axis" in table):
        raise ValueError(f"{what} takes an axis if, and only if, its type is one of {', '.join(_TYPES[1:])}")
    if kind == "heisenberg":
        return kind, None, np.eye(3)
    axis = cell.axis(f"the axis of {what}", table["axis"])
    along = np.outer(axis, axis)
    return kind, axis, {"xy": np.eye(3) - along, "zz": along, "dm": -bonds.cross_matrix(axis)}[kind]


def _bond(cell: MagneticCell, name: str, row: object) -> Bond:
    if not isinstance(row, list | tuple) or len(row) != 3:
        raise ValueError(f"a bond of {name} is (site, other site, its cell), as (0, 1, (1, 0, 0)), not {row!r:.80}")
    what = f"a site of a bond of {name}, which counts from 0,"
    first, second = (checks.whole(what, number, 0, len(cell.sites) - 1) for number in row[:2])
    bond = Bond.of(first, second, cell.translation(f"the cell of a bond of {name}", row[2]))
    if not 0 < bond.length(cell) <= bonds.MAX_LENGTH:
        raise ValueError(f"the bond {bond} of {name} must join two places within {bonds.MAX_LENGTH:g} Angstrom")
    return bond


def _by_distance(cell: MagneticCell, what: str, table: dict[str, Any]) -> list[Bond]:
    pairs = None
    if "between" in table:
        ends = stated.listed(f"between, in {what},", table["between"], 2)
        ones, others = (cell.numbers(f"a site in {what}", end) for end in (ends[0], ends[-1]))
        pairs = {(min(one, other), max(one, other)) for one in ones for other in others}
    if "shell" in table:
        number = checks.whole(f"the shell of {what}", table["shell"], 1, bonds.MAX_SHELL)
        shells = bonds.nearest_shells(cell, number, pairs)
        if len(shells) < number:
            raise ValueError(f"{what} is on shell {number}, which is beyond {bonds.MAX_LENGTH:g} Angstrom")
        return shells[-1].bonds
    given = table["length"]
    if checks.is_number(given):
        low, high = (checks.positive(f"the length of {what}", given) * share for share in (1 - _NEAR, 1 + _NEAR))
    else:
        low, high = checks.interval(f"lengths of {what}", given)
    if high > bonds.MAX_LENGTH:
        raise ValueError(f"the bonds of {what} must be shorter than {bonds.MAX_LENGTH:g} Angstrom")
    shells = [shell for shell in bonds.only_between(bonds.shells_within(cell, high), pairs) if shell.length >= low]
    if not shells:
        raise ValueError(
            f"no bond has the length of {what}, {given!r} Angstrom. The shortest have "
            f"{_lengths(bonds.nearest_shells(cell, 10, pairs))}"
        )
    if not checks.is_number(given):
        return [bond for shell in shells for bond in shell.bonds]
    nearest, *rest = sorted(shells, key=lambda shell: abs(shell.length - given))
    if rest and abs(rest[0].length - given) < _CLEARLY_NEARER * abs(nearest.length - given):
        raise ValueError(
            f"the length of {what}, {given!r} Angstrom, may mean {_lengths(shells)}. Give more digits, or for all of "
            f"them {{'length': ({low:.3f}, {high:.3f})}}"
        )
    return nearest.bonds


def _lengths(shells: list[Shell]) -> str:
    return ", ".join(f"{shell.length:.3f}" for shell in shells)


def _anisotropy(cell: MagneticCell, name: str, given: object) -> Term:
    what = f"the anisotropy {name}"
    table = given if isinstance(given, Mapping) else {"axis": given}
    table = stated.table(what, table, ("axis", "sites", "site"), needed=["axis"])
    axis = cell.axis(f"the axis of {what}", table["axis"])
    matrix = np.outer(axis, axis)
    if "site" in table:
        if "sites" in table:
            raise ValueError(f"{what} takes sites, which share its axis, or one site, and not both")
        number = cell.numbers(f"the site of {what}", table["site"])[0]
        own = Bond.of(number, number, np.zeros(3))
        return Term(name, "anisotropy", bonds.orbit(cell, own, matrix, f"{what} on site {number}"), axis)
    sites = stated.listed(f"the sites of {what}", table.get("sites", list(range(len(cell.sites)))), len(cell.sites))
    numbers = sorted({number for site in sites for number in cell.numbers(f"a site of {what}", site)})
    return Term(name, "anisotropy", {Bond.of(number, number, np.zeros(3)): matrix for number in numbers}, axis)
