"""What a whole crystal scatters: the spectra of its domains, with the polarisation factor and the form factors."""

import functools
from collections.abc import Collection

import numpy as np

from ...checks import Array, Mask
from .cell import MagneticCell
from .domains import Domain, DomainGroup, group_domains
from .hamiltonian import Hamiltonian, ModeSpectrum
from .layout import Layout
from .magnet import Order, build_magnet
from .terms import Term

_GENERIC_POINTS = 8


class MagneticCrystal:
    """Parameters come as rows, in the order of the terms."""

    def __init__(
        self,
        cell: MagneticCell,
        terms: list[Term],
        domains: list[Domain],
        k: Array,
        normal: Array | None,
        relax: Collection[str],
    ) -> None:
        def build(own_terms: list[Term]) -> Hamiltonian:
            return Hamiltonian(build_magnet(cell, own_terms, k, normal, "k" in relax), relax)

        self._relax = relax
        self._to_q = 2 * np.pi * np.linalg.inv(cell.vectors).T
        self._form_factors = [site.form_factor for site in cell.sites]
        self._groups = group_domains(cell, terms, domains, build)
        self._hamiltonians = list(dict.fromkeys(group.hamiltonian for group in self._groups))
        self.modes = sum(group.hamiltonian.modes for group in self._groups)

    def spectrum(self, layout: Layout, axis: Array | None = None) -> ModeSpectrum:
        """Of the spins' components at right angles to Q, or else along `axis`. The modes are in no order."""
        spectra = []
        for group in self._groups:
            own = layout._replace(hkl=layout.hkl @ group.to_own)
            spectra.append(group.hamiltonian.spectrum(own, *self._seen(group, layout.hkl, axis)))
        if len(spectra) == 1:
            return spectra[0]
        stable = np.all([spectrum.stable for spectrum in spectra], axis=0)
        energies = np.concatenate([spectrum.energies for spectrum in spectra])
        return ModeSpectrum(
            energies * stable, np.concatenate([spectrum.weights for spectrum in spectra]) * stable, stable
        )

    @functools.cached_property
    def distinct_modes(self) -> list[list[int]]:
        """The modes of `spectrum` that ever have weight, in groups that are degenerate whatever the parameters."""
        if self._relax:
            return [[mode] for mode in range(self.modes)]
        hkl = np.random.default_rng(0).uniform(-1, 1, (_GENERIC_POINTS, 3))
        parts = [
            one.hamiltonian.generic_spectrum(hkl @ one.to_own, *self._seen(one, hkl, None)) for one in self._groups
        ]
        # Sorted modes change places as the parameters change, so only whole branches can be dark or alike.
        branches: list[tuple[range, Array]] = []
        first = 0
        for group, (energies, weights) in zip(self._groups, parts, strict=True):
            size = group.hamiltonian.magnet.size
            for at in range(0, len(energies), size):
                if weights[at : at + size].max() > 1e-20 * weights.max():
                    branches.append((range(first + at, first + at + size), energies[at : at + size]))
            first += len(energies)
        merged: dict[tuple[int, int], list[int]] = {}
        for modes, energies in branches:
            alike = next(number for number, (_, other) in enumerate(branches) if _are_equal(energies, other))
            together = 2 if _are_equal(energies[::2], energies[1::2]) else 1
            for place, mode in enumerate(modes):
                merged.setdefault((alike, place // together), []).append(mode)
        return list(merged.values())

    def stable(self, rows: Array) -> Mask:
        return np.all([hamiltonian.stable(rows) for hamiltonian in self._hamiltonians], axis=0)

    def instability(self, row: Array) -> str | None:
        """Why this one set of parameters is not stable."""
        for hamiltonian in self._hamiltonians:
            couplings, stability = hamiltonian.expand(row[None, None])
            where = "" if hamiltonian is self._hamiltonians[0] else "in a domain that is turned, "
            if not stability.stationary[0]:
                torques = np.linalg.norm(couplings.torques[..., 0], axis=1)
                remedy = "Start nearer to it" if self._relax else "Correct the directions, or let them relax"
                return (
                    f"{where}the spins are not at rest: a field of {torques.max():.3g} meV would turn that of site "
                    f"{hamiltonian.magnet.origins[torques.argmax()]}, so this is not the ground state. {remedy}"
                )
            if not stability.minimal[0]:
                q = ((stability.softest[0].round(3)) + 0.0).tolist()
                return (
                    f"{where}the order is no minimum of the energy: a spin wave of wave vector {q}, counted from a "
                    "magnetic Bragg point, lowers it. Check k, the directions and the signs: a positive J is "
                    "antiferromagnetic, and a positive D makes a hard axis"
                )
        return None

    def ground_state(self, row: Array) -> Order:
        """Of the first domain, in its own axes."""
        return self._hamiltonians[0].expand(row[None, None]).couplings.order

    def _seen(self, group: DomainGroup, hkl: Array, axis: Array | None) -> tuple[Array, Array | None]:
        """What weighs the components of the spins at each point, and the sites if they differ."""
        q = hkl @ self._to_q
        squares = np.einsum("nx,nx->n", q, q)
        if axis is None:
            tensors = group.share * np.eye(3) - group.tensors(q / np.sqrt(np.maximum(squares, 1e-300))[:, None])
            tensors[squares == 0] *= 2 / 3  # the mean over all directions
        else:
            tensors = group.tensors(np.broadcast_to(axis, q.shape))
        factors = {one: one(squares) for one in set(self._form_factors)}
        if len(factors) == 1:
            return tensors * (factors[self._form_factors[0]] ** 2)[:, None, None], None
        return tensors, np.column_stack([factors[one] for one in self._form_factors])


def _are_equal(energies: Array, others: Array) -> bool:
    return energies.shape == others.shape and np.allclose(energies, others, rtol=1e-7, atol=0)
