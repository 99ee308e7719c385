"""The sites, terms and bonds of a magnet as text."""

from collections.abc import Iterable, Sequence

from . import bonds
from .bonds import Bond, Shell
from .cell import MagneticCell
from .terms import Term


class PrintedTable(str):
    """Text that a prompt shows as it is printed."""

    def __repr__(self) -> str:
        return str(self)


def site_table(cell: MagneticCell) -> PrintedTable:
    rows = [
        (str(number), site.label, _vector(position), f"{site.spin:g}", _vector(site.direction))
        for number, (site, position) in enumerate(zip(cell.sites, cell.positions, strict=True))
    ]
    return _aligned(("site", "label", "position", "spin", "direction (xyz)"), rows)


def term_table(cell: MagneticCell, terms: Sequence[Term]) -> PrintedTable:
    """A row for each term."""
    rows = []
    for term in _shortest_first(cell, terms):
        axis = "" if term.axis is None else _vector(term.axis)
        if term.type in ("field", "anisotropy"):
            rows.append((term.name, term.type, "", "", "", axis))
            continue
        lengths = sorted({f"{bond.length(cell):.3f}" for bond in term.matrices}, key=float)
        span = lengths[0] if len(lengths) == 1 else f"{lengths[0]}-{lengths[-1]}"
        first = str(next(iter(term.matrices)))
        rows.append((term.name, term.type, span, _neighbours(term.matrices), first, axis))
    return _aligned(("term", "type", "length", "neighbours", "first bond", "axis (xyz)"), rows)


def bond_table(cell: MagneticCell, terms: Sequence[Term]) -> PrintedTable:
    """A row for each bond, with what symmetry has made of its vector or matrix."""
    rows = []
    for term in _shortest_first(cell, terms):
        for bond, matrix in term.matrices.items():
            if term.type == "heisenberg":
                form = ""
            elif term.type == "dm":
                form = _vector(bonds.dm_vector(matrix))
            else:
                form = " ".join(map(_vector, matrix))
            rows.append((term.name, term.type, str(bond), f"{bond.length(cell):.3f}", form))
    return _aligned(("term", "type", "bond", "length", "vector or matrix (xyz)"), rows)


def shell_table(cell: MagneticCell, shells: Sequence[Shell]) -> PrintedTable:
    """A row for each shell, or with a space group for each kind of bond in it."""
    rows = []
    for number, shell in enumerate(shells, 1):
        has_symmetry = len(cell.rotations) > 1
        for group in bonds.classes(cell, shell.bonds) if has_symmetry else [shell.bonds]:
            rows.append((str(number), f"{group[0].length(cell):.3f}", _neighbours(group), str(group[0])))
    return _aligned(("shell", "length", "neighbours", "first bond"), rows)


def _shortest_first(cell: MagneticCell, terms: Sequence[Term]) -> list[Term]:
    def length(term: Term) -> float:
        return round(min((bond.length(cell) for bond in term.matrices), default=0), 6) or float("inf")

    return sorted(terms, key=length)


def _neighbours(listed: Iterable[Bond]) -> str:
    """How many of these bonds end at a site, of those sites that have any."""
    ends = [end for bond in listed for end in bond[:2]]
    return " or ".join(map(str, sorted({ends.count(end) for end in set(ends)})))


def _vector(vector: Iterable[float]) -> str:
    return f"({', '.join(f'{round(value, 4) + 0.0:g}' for value in vector)})"


def _aligned(heads: Sequence[str], rows: Sequence[Sequence[str]]) -> PrintedTable:
    """Columns that are empty are left out."""
    columns = [column for column in zip(heads, *rows, strict=True) if any(column[1:])]
    padded = [[entry.ljust(max(map(len, column))) for entry in column] for column in columns]
    return PrintedTable("\n".join("  ".join(line).rstrip() for line in zip(*padded, strict=True)))
