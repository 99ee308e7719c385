"""The unit cell with its magnetic sites and its symmetry."""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ... import checks
from ...checks import Array, Indices
from ...tas import Lattice, Orientation
from . import stated
from .form_factors import FormFactor
from .symmetry import read_operations, within_cell

MAX_SITES = 64
MAX_CENTRINGS = 32
_LARGEST_SPIN = 1000
SAME_PLACE = 0.03  # Angstrom: positions are often rounded, as 0.333 is


class MagneticSite(NamedTuple):
    label: str
    spin: float
    direction: Array  # Cartesian, of length 1
    form_factor: FormFactor


class MagneticCell:
    """The arguments are those of `SpinWaves`.

    Attributes
    ----------
    vectors : array (3, 3)
        The rows are a, b and c in Angstrom, with x along a and z along c*.
    positions : array (sites, 3)
        Fractional, and made exactly symmetric.
    centrings : array (m, 3)
        The translations of the lattice within one cell, zero first.
    primitive : array (3, 3)
        The rows are fractional, and span that lattice.
    images, shifts : arrays (operations, sites) and (operations, sites, 3)
        An operation takes a site to that other one, moved by that translation of the lattice.
    """

    def __init__(self, lattice: Lattice, sites: object, space_group: object, centring: object, frame: str) -> None:
        self.vectors = lattice_vectors(lattice)
        self._frame = checks.one_of("frame", frame, ("cartesian", "lattice"))
        keys = ("position", "spin", "direction", "ion", "g", "label")
        tables = [
            stated.table(f"site {number}", site, keys, needed=keys[:3])
            for number, site in enumerate(stated.listed("sites", sites, MAX_SITES))
        ]
        self.sites = [self._site(number, site) for number, site in enumerate(tables)]
        self.positions = np.array([checks.vector("a site's position", site["position"], 3) for site in tables])
        if np.abs(self.positions).max() > 2:
            raise ValueError("positions are fractions of a, b and c, from -2 to 2, and not in Angstrom")
        self.operations = read_operations(space_group, self.vectors)
        self.rotations = self.operations.cartesian(self.vectors)
        self.centrings = self._read_centrings(centring)
        self.primitive = _primitive(self.centrings, self.vectors)
        if not self.operations.keep(self.centrings).all():
            raise ValueError("the space group turns the centring into another. Give only the operations that keep it")
        self._check_apart()
        self.images, self.shifts = self._symmetrise()

    def axis(self, what: str, given: object) -> Array:
        """A stated direction as a Cartesian one of length 1."""
        vector = np.array(checks.vector(what, given, 3))
        if not np.abs(vector).max() > 1e-12:
            raise ValueError(f"{what} must not be zero")
        vector /= np.abs(vector).max()
        if self._frame == "lattice":
            vector = vector @ self.vectors
        return np.asarray(vector / np.linalg.norm(vector))

    def numbers(self, what: str, given: object) -> list[int]:
        """The sites that have this label, or the one that has this number."""
        if not isinstance(given, str):
            return [checks.whole(f"{what}, which counts from 0,", given, 0, len(self.sites) - 1)]
        checks.one_of(what, given, sorted({site.label for site in self.sites}))
        return [number for number, site in enumerate(self.sites) if site.label == given]

    def translation(self, what: str, given: object) -> Array:
        """A stated translation of the lattice, made exact."""
        vector = stated.numbers(what, checks.vector(what, given, 3))
        exact = np.rint(vector @ np.linalg.inv(self.primitive)) @ self.primitive
        if np.abs(exact - vector).max() > 0.01:
            raise ValueError(f"{what} must be a translation of the lattice, such as (1, 0, 0), not {given!r}")
        return np.asarray(exact)

    def _site(self, number: int, site: dict[str, object]) -> MagneticSite:
        label = site.get("label", site.get("ion") or "")
        form_factor = FormFactor.of(site.get("ion"), checks.positive(f"the g of site {number}", site.get("g", 2.0)))
        if not isinstance(label, str):
            raise ValueError(f"the label of site {number} must be text, not {label!r:.80}")
        spin = checks.positive(f"the spin of site {number}", site["spin"])
        if max(spin, form_factor.g) > _LARGEST_SPIN:
            raise ValueError(f"the spin and the g of site {number} must not be above {_LARGEST_SPIN}")
        return MagneticSite(label, spin, self.axis(f"the direction of site {number}", site["direction"]), form_factor)

    def _read_centrings(self, centring: object) -> Array:
        if centring is None:
            # Where the sites that the centring relates are listed, they may differ in their directions.
            centrings = self.operations.centrings()
            are_listed = self._locate(self.positions[0] + centrings[1:], np.eye(3))[0] >= 0
            return centrings[:1] if are_listed.any() else centrings
        rows = [
            stated.numbers("a centring", checks.vector("a centring", row, 3))
            for row in stated.listed("centring", centring, MAX_CENTRINGS)
        ]
        centrings = within_cell(np.round(rows, 12))
        if len(within_cell((centrings[:, None] + centrings).reshape(-1, 3))) > len(centrings):
            raise ValueError(f"centring must list every translation within the cell, and {centring!r:.80} lacks some")
        return centrings

    def _locate(self, points: Array, basis: Array) -> tuple[Indices, Array]:
        """The site at each point, or -1, and the translation in `basis` that takes it there."""
        offsets = points[:, None, :] - self.positions
        shifts = np.rint(offsets @ np.linalg.inv(basis)) @ basis
        distances = np.linalg.norm((offsets - shifts) @ self.vectors, axis=2)
        is_there = distances < SAME_PLACE
        first = is_there.argmax(axis=1)
        return np.where(is_there.any(axis=1), first, -1), shifts[np.arange(len(points)), first]

    def _check_apart(self) -> None:
        for number, first in enumerate(self._locate(self.positions, self.primitive)[0]):
            if first != number:
                raise ValueError(f"the sites {first} and {number} are one place in the lattice. Leave one out")

    def _symmetrise(self) -> tuple[Indices, Array]:
        rotations, translations = self.operations
        moved = self.positions @ rotations.mT + translations[:, None, :]
        images, shifts = self._locate(moved.reshape(-1, 3), self.primitive)
        images = images.reshape(moved.shape[:2])
        shifts = shifts.reshape(moved.shape)
        for operation, number in np.argwhere(images < 0)[:1]:
            raise ValueError(
                f"the space group takes site {number} to {(moved[operation, number].round(4) % 1).tolist()}, where "
                "there is none. List every site with its direction, or check the group's setting and origin"
            )
        spins = np.array([site.spin for site in self.sites])
        if (spins[images] != spins).any():
            raise ValueError("sites that the space group makes alike differ in their spin. Give a lower space group")
        back = (self.positions[images] + shifts - translations[:, None, :]) @ np.linalg.inv(rotations).mT
        self.positions = back.mean(axis=0)
        return images, shifts


def lattice_vectors(lattice: Lattice) -> Array:
    """The rows are a, b and c, with x along a and z along c*."""
    reciprocal = lattice.b_matrix / (2 * np.pi)
    return np.asarray(np.linalg.cholesky(np.linalg.inv(reciprocal.T @ reciprocal)), dtype=float)


def read_supercell(given: ArrayLike | None, lattice: Lattice) -> tuple[Array, Lattice]:
    """The edges of `lattice` as rows of multiples of a smaller cell's, and that cell."""
    if given is None:
        return np.eye(3), lattice
    multiples = stated.numbers("supercell", given)
    if multiples.shape == (3,):
        multiples = np.diag(multiples)
    if multiples.shape != (3, 3) or np.linalg.det(multiples) < 1e-3:
        raise ValueError(f"supercell must be as (2, 2, 1), or three right-handed rows of three, not {given!r:.80}")
    return multiples, Orientation(lattice.b_matrix @ multiples).lattice


def _primitive(centrings: Array, vectors: Array) -> Array:
    """The three shortest translations that span the lattice."""
    if len(centrings) == 1:
        return np.eye(3)
    cells = np.array(list(itertools.product((-1, 0, 1), repeat=3)))
    translations = (cells[:, None, :] + centrings).reshape(-1, 3)
    basis: list[Array] = []
    for translation in translations[np.argsort(np.linalg.norm(translations @ vectors, axis=1).round(6), kind="stable")]:
        if np.linalg.matrix_rank(np.array([*basis, translation]), tol=1e-6) > len(basis):
            basis.append(translation)
        if len(basis) == 3:
            break
    if abs(abs(np.linalg.det(basis)) * len(centrings) - 1) > 1e-6:
        raise ValueError("the cell is too oblique for its centring. List all its sites, or give a primitive cell")
    return np.array(basis)
