"""Models that go by a name, and so can be stored with a run and asked for from a queue server."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ... import checks
from ...checks import Array
from ...space.search_space import SearchSpace
from ...space.slice_space import SliceSpace
from .kinds import AsMeasured, Dispersion, Wrapped

Modes = tuple[Array, Array]


class BuiltIn(NamedTuple):
    function: Wrapped
    priors: dict[str, Any]  # those that need not be given


class _Magnet:
    """Linear spin waves of a Heisenberg magnet on a simple cubic lattice, or on its square layers or chains.

    Each bond has the energy J S.S' in an antiferromagnet, and -J S.S' in a ferromagnet.
    """

    def __init__(self, space: SearchSpace) -> None:
        self._to_q = space.spectrometer.orientation.matrix if isinstance(space, SliceSpace) else np.eye(3)

    def antiferromagnet(
        self, h: Array, k: Array, l: Array, J: Any, gap: Any, spin: Any = 1.0, dimensions: Any = 3, falloff: Any = 0.0
    ) -> Modes:
        return self.antiferromagnet_j2(h, k, l, J, 0.0, gap, spin, dimensions, falloff)

    def antiferromagnet_j2(
        self,
        h: Array,
        k: Array,
        l: Array,
        J: Any,
        J2: Any,
        gap: Any,
        spin: Any = 1.0,
        dimensions: Any = 3,
        falloff: Any = 0.0,
    ) -> Modes:
        cosines = _cosines((h, k, l), dimensions)
        between = 2 * sum(cosines) * (J * spin)
        within = np.hypot(2 * len(cosines) * J * spin, gap)
        if np.any(J2):
            within = within - _second_neighbours(cosines) * (J2 * spin)
        # Where J2 has made the order unstable there is no magnon.
        lower, upper = np.maximum(within - between, 0), np.maximum(within + between, 0)
        energy = np.sqrt(lower * upper)
        return energy, energy / (upper + 1e-12) * (spin * self._form_factor(h, k, l, falloff))

    def ferromagnet(
        self, h: Array, k: Array, l: Array, J: Any, gap: Any, spin: Any = 1.0, dimensions: Any = 3, falloff: Any = 0.0
    ) -> Modes:
        energy = gap + 2 * sum(1 - cosine for cosine in _cosines((h, k, l), dimensions)) * (J * spin)
        return energy, spin * self._form_factor(h, k, l, falloff)

    def level(self, h: Array, k: Array, l: Array, energy: Any, falloff: Any = 0.0) -> Modes:
        return energy, self._form_factor(h, k, l, falloff)

    def _form_factor(self, h: Array, k: Array, l: Array, falloff: Any) -> Any:
        """Squared, as a Gaussian."""
        if not np.any(falloff):
            return 1.0
        return np.exp(-falloff * sum((a * h + b * k + c * l) ** 2 for a, b, c in self._to_q))


def _cosines(hkl: tuple[Array, ...], dimensions: Any) -> list[Array]:
    return [np.cos(2 * np.pi * index) for index in hkl[: checks.whole("dimensions", dimensions, 1, 3)]]


def _second_neighbours(cosines: list[Array]) -> Any:
    """The sum of 1 - cos(Q r) over them."""
    if len(cosines) == 1:
        return 4 * (1 - cosines[0] ** 2)
    return sum(4 * (1 - one * other) for i, one in enumerate(cosines) for other in cosines[:i])


def _ridge(space: SearchSpace) -> BuiltIn:
    """A Gaussian along the last range, whose centre is a parabola along the first."""
    last = space.ranges - 1
    ends, span = (space.low[last], space.high[last]), space.span[last]

    def peak(*x: Array, middle: Any, sigma: Any) -> Any:
        return np.exp(-0.5 * np.minimum(((x[last] - middle) / sigma) ** 2, 200))

    def ridge(*x: Array, start: Any, middle: Any, end: Any, sigma: Any) -> Any:
        u = 2 * (x[0] - space.low[0]) / space.span[0] - 1
        return peak(*x, middle=middle + u * (end - start) / 2 + u**2 * ((start + end) / 2 - middle), sigma=sigma)

    widths = {"kind": "LogUniform", "low": span / 100, "high": span / 4}
    return BuiltIn(AsMeasured(ridge if last else peak), {"start": ends, "middle": ends, "end": ends, "sigma": widths})


def _magnetic(name: str) -> Callable[[SearchSpace], BuiltIn]:
    return lambda space: BuiltIn(Dispersion(getattr(_Magnet(space), name)), {})


BUILT_IN: dict[str, Callable[[SearchSpace], BuiltIn]] = {
    **{name: _magnetic(name) for name in ("antiferromagnet", "antiferromagnet_j2", "ferromagnet", "level")},
    "ridge": _ridge,
}
