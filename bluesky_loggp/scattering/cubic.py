"""Modes whose dispersions have closed forms: the magnons of simple cubic magnets, and a level without dispersion."""

import numpy as np

from .. import checks
from ..checks import Array

Value = Array | float  # a parameter: one number, or one for each of many sets of parameters
Mode = tuple[Value, Value]  # the energy and the weight


class CubicModes:
    """Linear spin waves of a Heisenberg magnet on a simple cubic lattice, or on its square layers or chains.

    Each bond has the energy J S.S' in an antiferromagnet, and -J S.S' in a ferromagnet. The matrix `to_q` takes
    (h, k, l) to 1/Angstrom, for the form factor.
    """

    def __init__(self, to_q: Array) -> None:
        self._to_q = to_q

    def antiferromagnet(
        self,
        h: Array,
        k: Array,
        l: Array,
        J: Value,
        gap: Value,
        spin: Value = 1.0,
        dimensions: int = 3,
        falloff: Value = 0.0,
    ) -> Mode:
        return self.antiferromagnet_j2(h, k, l, J=J, J2=0.0, gap=gap, spin=spin, dimensions=dimensions, falloff=falloff)

    def antiferromagnet_j2(
        self,
        h: Array,
        k: Array,
        l: Array,
        J: Value,
        J2: Value,
        gap: Value,
        spin: Value = 1.0,
        dimensions: int = 3,
        falloff: Value = 0.0,
    ) -> Mode:
        cosines = _cosines((h, k, l), dimensions)
        # The Hamiltonian's terms between the two sublattices, and within each.
        between = 2 * sum(cosines) * (J * spin)
        within = np.hypot(2 * len(cosines) * J * spin, gap)
        if np.any(J2):
            within = within - _second_neighbours(cosines) * (J2 * spin)
        # Where J2 has made the order unstable there is no magnon.
        lower = np.maximum(within - between, 0)
        upper = np.maximum(within + between, 0)
        energy = np.sqrt(lower * upper)
        return energy, energy / (upper + 1e-12) * (spin * self._form_factor(h, k, l, falloff))

    def ferromagnet(
        self,
        h: Array,
        k: Array,
        l: Array,
        J: Value,
        gap: Value,
        spin: Value = 1.0,
        dimensions: int = 3,
        falloff: Value = 0.0,
    ) -> Mode:
        energy = gap + 2 * sum(1 - cosine for cosine in _cosines((h, k, l), dimensions)) * (J * spin)
        return energy, spin * self._form_factor(h, k, l, falloff)

    def level(self, h: Array, k: Array, l: Array, energy: Value, falloff: Value = 0.0) -> Mode:
        return energy, self._form_factor(h, k, l, falloff)

    def _form_factor(self, h: Array, k: Array, l: Array, falloff: Value) -> Value:
        """Squared, as a Gaussian."""
        if not np.any(falloff):
            return 1.0
        return np.exp(-falloff * sum((a * h + b * k + c * l) ** 2 for a, b, c in self._to_q))


def _cosines(hkl: tuple[Array, ...], dimensions: int) -> list[Array]:
    return [np.cos(2 * np.pi * index) for index in hkl[: checks.whole("dimensions", dimensions, 1, 3)]]


def _second_neighbours(cosines: list[Array]) -> Value:
    """The sum of 1 - cos(Q r) over them."""
    if len(cosines) == 1:
        return 4 * (1 - cosines[0] ** 2)
    return sum(4 * (1 - one * other) for i, one in enumerate(cosines) for other in cosines[:i])
