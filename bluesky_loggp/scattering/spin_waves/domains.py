"""Domains and twins: turned copies of the crystal with its spins, in a field that does not turn."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ... import checks
from ...checks import Array
from . import stated
from .cell import MagneticCell
from .hamiltonian import Hamiltonian
from .magnet import Magnet, rotations
from .terms import Term

MAX_DOMAINS = 48


class Domain(NamedTuple):
    rotation: Array  # Cartesian
    share: float


class DomainGroup(NamedTuple):
    """Domains that have the same modes at every Q. They differ in the polarisation factor alone."""

    hamiltonian: Hamiltonian
    to_own: Array  # takes rows of (h, k, l) to those of the first domain's own axes
    domains: list[Domain]

    def tensors(self, directions: Array) -> Array:
        """The sum, over the domains, of the share times n n for each row n of `directions` in that domain's axes."""
        mixing = sum(share * np.kron(rotation, rotation) for rotation, share in self.domains)
        products = directions[:, :, None] * directions[:, None, :]
        return np.asarray(products.reshape(-1, 9) @ mixing).reshape(-1, 3, 3)

    @property
    def share(self) -> float:
        return sum(domain.share for domain in self.domains)


def read_domains(cell: MagneticCell, given: object) -> list[Domain]:
    """Their shares add up to one."""
    if given is None:
        return [Domain(np.eye(3), 1.0)]
    if isinstance(given, str):
        checks.one_of("domains, if it is a word,", given, ["symmetry"])
        _, firsts = np.unique(cell.operations.rotations + 0.0, axis=0, return_index=True)
        if len(firsts) == 1:
            raise ValueError("domains by symmetry need a space_group")
        return [Domain(cell.rotations[first], 1 / len(firsts)) for first in sorted(firsts)]
    if isinstance(given, Mapping):
        table = stated.table("domains", given, ("axis", "fold"), needed=("axis", "fold"))
        fold = checks.whole("the fold of the domains", table["fold"], 1, MAX_DOMAINS)
        turns = rotations(cell.axis("the axis of the domains", table["axis"]), 2 * np.pi * np.arange(fold) / fold)
        return [Domain(turn, 1 / fold) for turn in turns]
    domains = [_domain(cell, one) for one in stated.listed("domains", given, MAX_DOMAINS)]
    total = sum(domain.share for domain in domains)
    return [Domain(rotation, share / total) for rotation, share in domains]


def group_domains(
    cell: MagneticCell, terms: list[Term], domains: list[Domain], build: Callable[[list[Term]], Hamiltonian]
) -> list[DomainGroup]:
    fields = {number: term.axis for number, term in enumerate(terms) if term.type == "field" and term.axis is not None}
    hamiltonians: dict[bytes, Hamiltonian] = {}
    groups: list[DomainGroup] = []
    for domain in domains:
        # A field is an axial vector.
        own = {number: np.linalg.det(domain.rotation) * axis @ domain.rotation for number, axis in fields.items()}
        key = (np.round(list(own.values()), 9) + 0.0).tobytes()
        if key not in hamiltonians:
            hamiltonians[key] = build([term._replace(axis=own.get(at, term.axis)) for at, term in enumerate(terms)])
        hamiltonian = hamiltonians[key]
        for group in groups:
            turn = group.domains[0].rotation.T @ domain.rotation
            if group.hamiltonian is hamiltonian and _has_same_modes(hamiltonian.magnet, cell.vectors, turn):
                group.domains.append(domain)
                break
        else:
            to_own = np.linalg.inv(cell.vectors).T @ domain.rotation @ cell.vectors.T
            groups.append(DomainGroup(hamiltonian, to_own, [domain]))
    return groups


def _domain(cell: MagneticCell, given: object) -> Domain:
    table = stated.table("a domain", given, ("axis", "angle", "inverted", "share"))
    if ("axis" in table) != ("angle" in table):
        raise ValueError("a domain that is turned needs both an axis and an angle in degrees")
    axis = cell.axis("a domain's axis", table.get("axis", (0, 0, 1)))
    rotation = rotations(axis, np.radians(checks.finite("a domain's angle", table.get("angle", 0))))
    inverted = checks.one_of("a domain's inverted", table.get("inverted", False), (False, True))
    return Domain(-rotation if inverted else rotation, checks.positive("a domain's share", table.get("share", 1)))


def _has_same_modes(magnet: Magnet, vectors: Array, turn: Array) -> bool:
    """Whether turning the bonds, but not the spins, changes nothing."""
    k = magnet.k @ np.linalg.inv(vectors).T
    labels = np.column_stack([magnet.first, magnet.second, magnet.terms, magnet.matrices.reshape(-1, 9)])
    offsets = magnet.offsets @ vectors
    before, after = (np.unique(np.hstack([labels, one]).round(6) + 0.0, axis=0) for one in (offsets, offsets @ turn))
    return np.array_equal(before, after) and np.allclose(k @ turn, k, atol=1e-9)
