"""Models that go by a name, and so can be stored with a run and asked for from a queue server."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..checks import Array
from ..space.search_space import SearchSpace
from ..space.slice_space import SliceSpace
from .cubic import CubicModes, Value
from .wrappers import AsMeasured, Dispersion, Wrapped

DISPERSIONS = ("antiferromagnet", "antiferromagnet_j2", "ferromagnet", "level")


class BuiltIn(NamedTuple):
    function: Wrapped
    priors: dict[str, object]  # those that need not be given


def named_dispersion(name: str, to_q: Array) -> Dispersion:
    """One of `DISPERSIONS`, for a crystal whose matrix `to_q` takes (h, k, l) to 1/Angstrom."""
    return Dispersion(getattr(CubicModes(to_q), name))


def _dispersion(name: str, space: SearchSpace) -> BuiltIn:
    to_q = space.spectrometer.orientation.matrix if isinstance(space, SliceSpace) else np.eye(3)
    return BuiltIn(named_dispersion(name, to_q), {})


def _ridge(space: SearchSpace) -> BuiltIn:
    """A Gaussian along the last range, whose centre is a parabola along the first."""
    last = space.ranges - 1

    def peak(*x: Array, middle: Value, sigma: Value) -> Array:
        return np.exp(-0.5 * np.minimum(((x[last] - middle) / sigma) ** 2, 200))

    def ridge(*x: Array, start: Value, middle: Value, end: Value, sigma: Value) -> Array:
        u = 2 * (x[0] - space.low[0]) / space.span[0] - 1
        centre = middle + u * (end - start) / 2 + u**2 * ((start + end) / 2 - middle)
        return peak(*x, middle=centre, sigma=sigma)

    ends = (space.low[last], space.high[last])
    widths = {"kind": "LogUniform", "low": space.span[last] / 100, "high": space.span[last] / 4}
    return BuiltIn(AsMeasured(ridge if last else peak), {"start": ends, "middle": ends, "end": ends, "sigma": widths})


BUILT_IN: dict[str, Callable[[SearchSpace], BuiltIn]] = {
    **{name: functools.partial(_dispersion, name) for name in DISPERSIONS},
    "ridge": _ridge,
}
