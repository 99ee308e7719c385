"""The lattice, the magnetic sites and the symmetry of a crystal, from a CIF or a magnetic CIF."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ... import checks
from ...checks import Array
from ...tas import Lattice
from ...tas.space_groups import operations_of_structure, operations_on_positions
from . import stated
from .cell import MAX_SITES, SAME_PLACE, lattice_vectors
from .symmetry import MAX_OPERATIONS, SpaceGroup, as_triplet, parse_triplet, read_operations, within_cell

MAX_BYTES = 20_000_000
MAX_ATOMS = 2000  # in the cell of a magnetic CIF
_CELL = ("length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma")
_TRIPLETS = ("space_group_symop_operation_xyz", "symmetry_equiv_pos_as_xyz")
_SYMBOLS = (
    "space_group_name_h-m_alt",
    "symmetry_space_group_name_h-m",
    "space_group_it_number",
    "symmetry_int_tables_number",
)
_MAGNETIC_TRIPLETS = "space_group_symop_magn_operation_xyz"
_MAGNETIC_CENTRINGS = "space_group_symop_magn_centering_xyz"
_MOMENT_MISFIT = 0.02  # the share by which a rounded moment may break its site's symmetry

Items = dict[str, list[str]]


class _Atom(NamedTuple):
    label: str
    element: str
    position: Array
    moment: Array | None = None  # in multiples of a, b and c


def read_cif(path: str | os.PathLike[str], spins: object, directions: object, frame: str) -> dict[str, Any]:
    """The keywords of `SpinWaves` that the file gives. See `SpinWaves.from_cif`."""
    items = _items(Path(path).expanduser())
    lattice = Lattice(
        *(_number(name, items.get(f"cell_{name}", ["90" if "angle" in name else "?"])[0]) for name in _CELL)
    )
    vectors = lattice_vectors(lattice)
    atoms = _atoms(items)
    chosen = _chosen(atoms, spins)
    if _MAGNETIC_TRIPLETS in items:
        operations, reversals = _magnetic_operations(items)
        is_plain = (operations.rotations == np.eye(3)).all(axis=(1, 2)) & (reversals > 0)
        centrings = within_cell(operations.translations[is_plain])
        group: Any = _parent_group(atoms, operations, centrings, vectors)
    else:
        if any(name.startswith(("cell_wave_vector", "space_group_symop_magn_ssg")) for name in items):
            raise ValueError(
                "this CIF has a modulated structure. Give that of the parent, with directions, k and normal"
            )
        group = _group(items)
        operations = read_operations(group, vectors)
        reversals = np.ones(len(operations.rotations))
        centrings = operations.centrings()
        if len(reversals) > 1:  # the moments do not follow from these operations
            atoms = [atom._replace(moment=None) for atom in atoms]
    found = [
        image
        for atom in atoms
        if atom.label in chosen
        for image in _images(atom, operations, reversals, centrings, vectors)
    ]
    if len(found) > MAX_SITES:
        raise ValueError(f"a cell may have {MAX_SITES} magnetic sites, and this one has {len(found)}")
    if directions is None:
        pointing = _of_moments(found, vectors if frame == "cartesian" else np.eye(3))
    else:
        pointing = _as_stated(found, [chosen[atom.label][0] for atom in found], directions)
    sites = [
        {"label": atom.label, "position": atom.position.tolist(), "direction": direction, **chosen[atom.label][1]}
        for atom, direction in zip(found, pointing, strict=True)
    ]
    return {"lattice": lattice, "sites": sites, "space_group": group, "centring": centrings.tolist()}


def _items(path: Path) -> Items:
    """The values of the one block that has atoms. A tag is in lower case, with _ for each dot and none before it."""
    gemmi = stated.crystal_library("gemmi", "reading a CIF")
    with open(path, "rb") as file:
        content = file.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise ValueError(f"a CIF may have {MAX_BYTES} bytes, and {path} has more")
    try:
        document = gemmi.cif.read_string(content.decode("utf-8-sig", errors="replace"))
    except (ValueError, RuntimeError) as error:
        raise ValueError(f"{path} is no CIF that can be read: {error}") from None
    blocks = []
    for block in document:
        tags = [tag for item in block for tag in (item.loop.tags if item.loop else (item.pair or ())[:1])]
        values = {tag: [gemmi.cif.as_string(value) for value in block.find_values(tag)] for tag in tags}
        items = {tag[1:].lower().replace(".", "_"): column for tag, column in values.items() if any(column)}
        if "atom_site_fract_x" in items:
            blocks.append(items)
    if len(blocks) != 1:
        raise ValueError(f"{path} must have one structure with fractional positions, and has {len(blocks)}")
    return blocks[0]


def _number(what: str, text: str) -> float:
    """Without its uncertainty, as in 4.873(2)."""
    try:
        return checks.finite(what, float(re.sub(r"\(\d*\.?\d*\)$", "", text.replace("\u2212", "-"))))
    except ValueError:
        raise ValueError(f"the CIF's {what} must be a number, not {text!r:.80}") from None


def _columns(items: Items, *names: str) -> list[tuple[str, ...]]:
    columns = [items.get(name, []) for name in names]
    if len({len(column) for column in columns}) > 1:
        raise ValueError(f"the CIF must have each of _{', _'.join(names)}, in one loop")
    return list(zip(*columns, strict=True))


def _atoms(items: Items) -> list[_Atom]:
    rows = _columns(items, "atom_site_label", *(f"atom_site_fract_{axis}" for axis in "xyz"))
    if len(rows) > MAX_ATOMS:
        raise ValueError(f"a CIF may list {MAX_ATOMS} atoms, and this one lists {len(rows)}")
    edges = np.array([_number(name, items[f"cell_{name}"][0]) for name in _CELL[:3]])
    moments = {
        label: np.array([_number(f"moment of {label}", part) for part in parts]) / edges
        for label, *parts in _columns(
            items, "atom_site_moment_label", *(f"atom_site_moment_crystalaxis_{axis}" for axis in "xyz")
        )
    }
    symbols = items.get("atom_site_type_symbol", [])
    atoms = []
    for number, (label, *position) in enumerate(rows):
        letters = re.match(r"[A-Za-z]{0,2}", symbols[number] if len(symbols) == len(rows) else label)
        fractions = np.array([_number(f"position of {label}", part) for part in position])
        atoms.append(_Atom(label, letters[0].capitalize() if letters else "", fractions, moments.get(label)))
    return atoms


def _chosen(atoms: list[_Atom], spins: object) -> dict[str, tuple[str, dict[str, Any]]]:
    """For the label of each magnetic atom, its key in `spins` and what that says of its sites."""
    listed = ", ".join(atom.label for atom in atoms[:40])
    if not isinstance(spins, Mapping) or not spins:
        raise ValueError(f"spins must give the spin of each magnetic atom, as {{'Mn2+': 2.5}}. The CIF has {listed}")
    chosen: dict[str, tuple[str, dict[str, Any]]] = {}
    labels = {atom.label for atom in atoms}
    for key in sorted(spins, key=lambda key: key in labels):  # a label overrules an element
        ion = re.fullmatch(r"([A-Z][a-z]?)(\d?\+)?", str(key))
        meant = [key] if key in labels else [atom.label for atom in atoms if ion and atom.element == ion[1]]
        if not meant:
            raise ValueError(f"spins has {key!r:.80}, and the CIF has no such atom. It has {listed}")
        given = spins[key] if isinstance(spins[key], Mapping) else {"spin": spins[key]}
        site = {"ion": key} if ion and ion[2] else {}
        site |= stated.table(f"the spin of {key}", given, ("spin", "ion", "g"), needed=["spin"])
        chosen |= dict.fromkeys(meant, (key, site))
    for atom in atoms:
        if atom.label not in chosen and atom.moment is not None and atom.moment.any():
            raise ValueError(f"{atom.label} has a moment in the CIF. Give its spin too, or remove that moment")
    return chosen


def _group(items: Items) -> list[str] | str:
    for name in _TRIPLETS:
        if name in items:
            return [as_triplet(*parse_triplet(triplet)) for triplet in items[name]]
    for name in _SYMBOLS:
        if name in items:
            if ":" not in items[name][0] and _has_two_origins(items[name][0]):
                raise ValueError(
                    f"the CIF lists no symmetry operations, and its space group {items[name][0]!r:.40} has two "
                    "origins. Add ':1' or ':2' to that symbol"
                )
            return items[name][0]
    raise ValueError("the CIF states no symmetry. Add its space group, which is 'P 1' if it lists every atom")


def _has_two_origins(symbol: str) -> bool:
    try:
        operations_on_positions(f"{symbol}:2")
    except ValueError:
        return False
    return True


def _magnetic_operations(items: Items) -> tuple[SpaceGroup, Array]:
    """Each operation with each centring, and -1 for those that reverse time."""

    def parsed(texts: list[str]) -> list[tuple[Array, Array, int]]:
        parts = [text.rpartition(",") for text in texts]
        signs = [
            checks.one_of("the end of a magnetic operation", sign.strip(), ("+1", "1", "-1")) for *_, sign in parts
        ]
        return [(*parse_triplet(part[0]), int(sign)) for part, sign in zip(parts, signs, strict=True)]

    turns = parsed(items[_MAGNETIC_TRIPLETS])
    shifts = parsed(items.get(_MAGNETIC_CENTRINGS, ["x,y,z,+1"]))
    if len(turns) * len(shifts) > MAX_OPERATIONS:
        raise ValueError(f"a magnetic CIF may have {MAX_OPERATIONS} operations, with their centrings")
    products = [(rotation, step + shift, sign * other) for _, shift, other in shifts for rotation, step, sign in turns]
    rotations, translations, reversals = map(np.array, zip(*products, strict=True))
    return SpaceGroup(rotations, translations), reversals


def _images(atom: _Atom, operations: SpaceGroup, reversals: Array, centrings: Array, vectors: Array) -> list[_Atom]:
    """Its distinct places in the cell, but for those that a centring makes of another. The stated one is first."""
    rotations, translations = operations
    positions = np.vstack([atom.position, (rotations @ atom.position + translations).round(9) % 1])
    moment = np.zeros(3) if atom.moment is None else atom.moment
    moments = np.vstack([moment, (reversals * np.linalg.det(rotations))[:, None] * (rotations @ moment)])
    images = []
    while len(positions):
        offsets = positions[:, None, :] - positions[0] - centrings
        is_same = (np.linalg.norm((offsets - np.rint(offsets)) @ vectors, axis=2) < SAME_PLACE).any(axis=1)
        mean = moments[is_same].mean(axis=0)
        if np.linalg.norm((mean - moments[0]) @ vectors) > _MOMENT_MISFIT * np.linalg.norm(moment @ vectors):
            raise ValueError(f"the moment of {atom.label} breaks the magnetic symmetry that the CIF states")
        images.append(atom._replace(position=positions[0].round(9) + 0.0, moment=None if atom.moment is None else mean))
        positions = positions[~is_same]
        moments = moments[~is_same]
    return images


def _parent_group(atoms: list[_Atom], operations: SpaceGroup, centrings: Array, vectors: Array) -> list[str]:
    """The exchange has the symmetry of the atoms without their moments. Of that, what keeps the magnetic lattice."""
    ones = np.ones(len(operations.rotations))
    places: list[_Atom] = []
    for atom in atoms:
        # Of atoms that share a place, one stands for all.
        offsets = np.reshape([other.position - atom.position for other in places], (-1, 3))
        if not (np.linalg.norm((offsets - np.rint(offsets)) @ vectors, axis=1) < SAME_PLACE).any():
            places += _images(atom._replace(moment=None), operations, ones, np.zeros((1, 3)), vectors)
        if len(places) > MAX_ATOMS:
            raise ValueError(f"the cell of a magnetic CIF may have {MAX_ATOMS} atoms")
    _, kinds = np.unique([atom.element for atom in places], return_inverse=True)
    found = operations_of_structure(vectors, np.array([atom.position for atom in places]), kinds, SAME_PLACE / 3)
    kept = SpaceGroup(*found).keep(centrings)
    return [as_triplet(rotation, shift) for rotation, shift in zip(found[0][kept], found[1][kept], strict=True)]


def _of_moments(found: list[_Atom], axes: Array) -> list[list[float]]:
    moments = [atom.moment @ axes for atom in found if atom.moment is not None and atom.moment.any()]
    if len(moments) < len(found):
        raise ValueError(f"the CIF does not give every spin a direction. Give directions for {_listed(found)}")
    return [((moment / np.linalg.norm(moment)).round(12) + 0.0).tolist() for moment in moments]


def _as_stated(found: list[_Atom], keys: list[str], directions: object) -> list[Any]:
    """`keys` has each site's key in `spins`."""
    if not isinstance(directions, Mapping):
        rows = stated.listed("directions", directions, MAX_SITES)
        rows = [rows] * len(found) if checks.is_number(rows[0]) else rows
        if len(rows) != len(found):
            raise ValueError(f"there are {len(rows)} directions for {_listed(found)}")
        return rows
    table = stated.table("directions", directions, list(dict.fromkeys(keys)), needed=keys)
    by_key = {}
    for key, given in table.items():
        own = [atom for atom, its in zip(found, keys, strict=True) if its == key]
        by_key[key] = iter(_as_stated(own, [], stated.listed(f"the directions of {key}", given, MAX_SITES)))
    return [next(by_key[key]) for key in keys]


def _listed(atoms: list[_Atom]) -> str:
    places = "; ".join(f"{atom.label} at {atom.position.round(4).tolist()}" for atom in atoms)
    return f"these {len(atoms)} sites, in this order: {places}"
