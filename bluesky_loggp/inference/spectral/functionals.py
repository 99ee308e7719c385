"""What an experiment observes: linear functionals of the unknown function."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ... import checks
from ...checks import Array
from ...space.search_space import SearchSpace
from ...storage import Stored, declare_kinds
from .process import SpectralProcess

MAX_OUTPUTS = 32  # of one experiment: each is a column of the run, and a row of every fit


class Functional(Stored, ABC):
    """Something linear in the function, which an experiment observes."""

    @abstractmethod
    def rows(self, f: SpectralProcess, space: SearchSpace, designs: Array) -> list[Array]:
        """Apply it to each of the sines of which the function is a sum.

        Parameters
        ----------
        f : SpectralProcess
            The sines.
        space : SearchSpace
            The axes of the designs.
        designs : array of shape (n, d)
            The experiments.

        Returns
        -------
        list of arrays of shape (n, sines)
            One for each of its outputs.
        """


FunctionalLike = Functional | str | Mapping[str, Any] | Callable[[SpectralProcess, Array], ArrayLike]


def _places(f: SpectralProcess, space: SearchSpace, designs: Array) -> Array:
    if not set(f.domain.names) <= set(space.names):
        raise ValueError(
            f"to be observed at a point, the function's axes {f.domain.names} must be among the space's {space.names}"
        )
    return designs[:, [space.names.index(name) for name in f.domain.names]]


class Value(Functional):
    """The function itself, at the design."""

    def rows(self, f: SpectralProcess, space: SearchSpace, designs: Array) -> list[Array]:
        return [f(_places(f, space, designs))]


class Derivative(Functional):
    """One derivative.

    Parameters
    ----------
    orders : dict or str
        How often along which axes: ``{"x": 1, "y": 2}``. A name alone is the first along that axis.
    """

    def __init__(self, orders: Mapping[str, int] | str) -> None:
        orders = {orders: 1} if isinstance(orders, str) else orders
        if not isinstance(orders, Mapping) or not orders:
            raise ValueError(f"a derivative takes an axis, or an order for some axes such as {{'x': 2}}: {orders!r}")
        self.orders = dict(orders)

    def rows(self, f: SpectralProcess, space: SearchSpace, designs: Array) -> list[Array]:
        return [f.derivative(_places(f, space, designs), self.orders)]


class Gradient(Functional):
    """The first derivatives: an output for each axis."""

    def rows(self, f: SpectralProcess, space: SearchSpace, designs: Array) -> list[Array]:
        return [f.derivative(_places(f, space, designs), {name: 1}) for name in f.domain.names]


class Laplacian(Functional):
    """The sum of the second derivatives along the axes."""

    def rows(self, f: SpectralProcess, space: SearchSpace, designs: Array) -> list[Array]:
        return [np.sum([f.derivative(_places(f, space, designs), {name: 2}) for name in f.domain.names], axis=0)]


class LineIntegrals(Functional):
    """Integrals along parallel lines across a domain of two axes: an output for each.

    The space's two axes are the angle of the lines' normal from the domain's first axis, in degrees, and the offset of
    the middle line from the domain's centre along that normal.

    Parameters
    ----------
    count : int
        How many lines there are.
    spacing : float
        The distance between them.
    """

    def __init__(self, count: int = 1, spacing: float = 0.0) -> None:
        self.count = checks.whole("count", count, 1, MAX_OUTPUTS)
        self.spacing = (checks.positive if self.count > 1 else checks.non_negative)("spacing", spacing)

    def rows(self, f: SpectralProcess, space: SearchSpace, designs: Array) -> list[Array]:
        if (space.dimension, f.domain.dimension) != (2, 2) or set(space.names) & set(f.domain.names):
            raise ValueError(
                "LineIntegrals needs a space of an angle and an offset, and a domain of two other axes, such as "
                f"domain={{'x': (-1, 1), 'y': (-1, 1)}}. These are {space.names} and {f.domain.names}"
            )
        shifts = self.spacing * (np.arange(self.count) - (self.count - 1) / 2)
        return [f.line_integral(*_chords(f.domain, designs[:, 0], designs[:, 1] + shift)) for shift in shifts]


def _chords(box: SearchSpace, angles: Array, offsets: Array) -> tuple[Array, Array]:
    """Where each line enters and leaves. For one that misses the box, these are the same point."""
    normals = np.column_stack([np.cos(np.radians(angles)), np.sin(np.radians(angles))])
    feet = (box.low + box.high) / 2 + offsets[:, None] * normals
    along = normals[:, ::-1] * (-1, 1)
    crossings = (np.array([box.low, box.high])[:, None] - feet) / np.where(along == 0, 1e-30, along)
    first = crossings.min(axis=0).max(axis=1)
    last = crossings.max(axis=0).min(axis=1)
    first, last = np.where(first < last, [first, last], 0.0)
    return feet + first[:, None] * along, feet + last[:, None] * along


class ResolutionAverage(Functional):
    """The mean over the space's resolution ellipsoid, so that f is what would be seen without it."""

    def rows(self, f: SpectralProcess, space: SearchSpace, designs: Array) -> list[Array]:
        if f.domain.names != space.names:
            raise ValueError(f"to average over the resolution, the domain must have the space's axes {space.names}")
        return [f.average(designs, np.linalg.inv(space.resolution(designs)))]


class OwnFunctional(Functional):
    """A functional of your own.

    Parameters
    ----------
    function : callable
        `function(f, x)` gives an output, or a list of them, for rows `x` of the space. It must be linear in f, which
        is a `SpectralProcess`: ``lambda f, x: f(x + 0.1) - 2 * f.derivative(x, {"t": 1})``.
    """

    def __init__(self, function: Callable[[SpectralProcess, Array], ArrayLike]) -> None:
        if not callable(function):
            raise ValueError(f"a functional of your own is a function (f, x), not {function!r:.80}")
        self.function = function

    def rows(self, f: SpectralProcess, space: SearchSpace, designs: Array) -> list[Array]:
        rows = np.asarray(self.function(f, designs.copy()), dtype=float)
        shape = (len(designs), len(f))
        if rows.shape[-2:] != shape or rows.ndim > 3:
            raise ValueError(f"your functional must give an array of f(x)'s shape {shape}, or a list: not {rows.shape}")
        return list(rows.reshape(-1, *shape))


FUNCTIONALS: dict[str, type[Functional]] = {
    "value": Value,
    "derivative": Derivative,
    "gradient": Gradient,
    "laplacian": Laplacian,
    "line_integrals": LineIntegrals,
    "resolution": ResolutionAverage,
}
declare_kinds(
    Functional,
    {
        "Derivative": Derivative,
        "Gradient": Gradient,
        "Laplacian": Laplacian,
        "LineIntegrals": LineIntegrals,
        "OwnFunctional": OwnFunctional,
        "ResolutionAverage": ResolutionAverage,
        "Value": Value,
    },
    aliases=FUNCTIONALS,
)


def as_functionals(given: FunctionalLike | Sequence[FunctionalLike]) -> list[Functional]:
    """From one or a list: of functionals, their names, their JSON, or functions of the user's own."""
    listed: list[Any] = list(given) if isinstance(given, list | tuple) else [given]
    if not listed:
        raise ValueError("observe must hold at least one functional, such as 'value'")
    return [
        OwnFunctional(one) if callable(one) and not isinstance(one, type) else Functional.from_json(one, "observe")
        for one in listed
    ]


def functional_rows(observe: Sequence[Functional], f: SpectralProcess, space: SearchSpace, designs: Array) -> Array:
    """What each experiment observes of each of f's sines: (designs, outputs, functions)."""
    rows = np.stack([row for functional in observe for row in functional.rows(f, space, designs)], axis=1)
    if not np.isfinite(rows).all():
        raise ValueError(
            f"what is observed is not finite at {designs[~np.isfinite(rows).all(axis=(1, 2))][0].tolist()}"
        )
    return rows
