"""Symmetries of a map, stated in its own coordinates, and the kernel that obeys them."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import expit

from .. import checks
from ..checks import Array
from ..storage import Stored
from .base import Kernel, Space, as_kernel, columns
from .groups import MAX_ORDER, Group, Operation

MOST_AVERAGED = 12  # images: the cost grows as their square
_STRENGTH_SPREAD = 3.0  # of the prior on its logit


class Symmetry(Stored, ABC):
    """The base class of symmetries: operations ``x -> A x + t`` that leave a map as it is.

    A subclass defines `operations`.

    Parameters
    ----------
    soft : bool
        Whether it is to hold only as far as the counts bear it out.
    """

    def __init__(self, soft: bool) -> None:
        if not isinstance(soft, bool):
            raise ValueError(f"soft must be True or False, not {soft!r}")
        self.soft = soft

    @abstractmethod
    def operations(self, space: Space) -> list[Operation]:
        """Pairs (A, t) of x -> A x + t, in the space's coordinates, that generate the group."""


class _OnAxes(Symmetry):
    """It has a number for each of some axes."""

    def __init__(self, soft: bool, numbers: Mapping[str, Any], example: str) -> None:
        super().__init__(soft)
        if not numbers:
            raise ValueError(f"{type(self).__name__} needs an axis by name, as in {example}")
        self._numbers = {n: checks.finite(f"{n} in {type(self).__name__}", value) for n, value in numbers.items()}

    def arguments(self) -> dict[str, Any]:
        return {**self._numbers, "soft": self.soft}

    def _each(self, space: Space) -> list[tuple[Array, float]]:
        """The unit vector of each axis, and its number."""
        directions = np.eye(len(space.names))[columns(list(self._numbers), space, self)]
        return list(zip(directions, self._numbers.values(), strict=True))


class Mirror(_OnAxes):
    """`Mirror(q=1.0)`: the map is the same at q and 2 - q. Several axes give a mirror each.

    Parameters
    ----------
    soft : bool
        Whether it is to hold only as far as the counts bear it out.
    **positions : float
        Where the mirror stands, for each axis by its name.
    """

    def __init__(self, *, soft: bool = False, **positions: float) -> None:
        super().__init__(soft, positions, "Mirror(q=1.0)")

    def operations(self, space: Space) -> list[Operation]:
        return [(np.diag(1 - 2 * axis), 2 * position * axis) for axis, position in self._each(space)]


class Periodic(_OnAxes):
    """`Periodic(q=2.0)`: the map is the same at q and q + 2.

    Parameters
    ----------
    soft : bool
        Whether it is to hold only as far as the counts bear it out.
    **periods : float
        The period, for each axis by its name.
    """

    def __init__(self, *, soft: bool = False, **periods: float) -> None:
        super().__init__(soft, periods, "Periodic(q=2.0)")
        for name, period in periods.items():
            checks.positive(f"the period of {name}", period)

    def operations(self, space: Space) -> list[Operation]:
        return [(np.eye(len(axis)), period * axis) for axis, period in self._each(space)]


class Rotation(_OnAxes):
    """The map is the same after a turn by 360 / n degrees about a point, in the plane of two axes.

    ``Rotation(4, q=1, q2=0)`` makes it the same at (1 + u, v) and at (1 - v, u). A step of 1 must be equally long on
    both axes.

    Parameters
    ----------
    n : int
        How many such turns make a full circle, from 2 to 24.
    angle : float
        The angle between the two axes in degrees, from 1 to 179; by default 90. It is 60 for h and k of a hexagonal
        crystal.
    soft : bool
        Whether it is to hold only as far as the counts bear it out.
    **centre : float
        The point about which the map turns, on exactly two axes by their names.
    """

    def __init__(self, n: int, *, angle: float = 90.0, soft: bool = False, **centre: float) -> None:
        if len(centre) != 2:
            raise ValueError(f"Rotation needs its centre on two axes, as in Rotation(4, q=1, q2=0), not {centre}")
        super().__init__(soft, centre, "")
        self.n = checks.whole("n", n, 2, 24)
        self.angle = checks.finite("angle", angle)
        if not 1 <= self.angle <= 179:
            raise ValueError(f"the angle between the axes must be from 1 to 179 degrees, not {angle!r}")

    def arguments(self) -> dict[str, Any]:
        return {"n": self.n, "angle": self.angle, **super().arguments()}

    def operations(self, space: Space) -> list[Operation]:
        plane, centre = map(np.array, zip(*self._each(space), strict=True))
        between = np.radians(self.angle)
        turn = 2 * np.pi / self.n
        to_square = np.array([[1, np.cos(between)], [0, np.sin(between)]])
        turned = np.linalg.solve(to_square, [[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]] @ to_square)
        change = plane.T @ (turned - np.eye(2)) @ plane
        return [(np.eye(len(change)) + change, -change @ (centre @ plane))]


class Operations(Symmetry):
    """Any finite group of symmetries, given in full: the map is the same at x and at each ``A x + t``.

    Parameters
    ----------
    members : list of pairs (A, t)
        Up to 96 operations, each a matrix and a shift over all the axes, in the map's own coordinates. Any two of them,
        one after the other, must give one of the list. The identity may be left out.
    soft : bool
        Whether it is to hold only as far as the counts bear it out.
    """

    def __init__(self, members: Sequence[Sequence[Any]], *, soft: bool = False) -> None:
        super().__init__(soft)
        if not isinstance(members, list | tuple) or not 1 <= len(members) <= MAX_ORDER:
            raise ValueError(f"members must be a list of 1 to {MAX_ORDER} pairs (matrix, shift), not {members!r:.80}")
        self.members: list[list[Any]] = []
        for member in members:
            if not isinstance(member, list | tuple) or len(member) != 2 or not all(map(np.iterable, member)):
                raise ValueError(f"each operation is a pair (matrix, shift), not {member!r}")
            size = len(self.members[0][0] if self.members else member[0])
            rows = [list(checks.vector("each row of an operation's matrix", row, size)) for row in member[0]]
            if len(rows) != size or np.linalg.matrix_rank(rows) < size:
                raise ValueError(f"the operations form no group: the matrix {rows} has no inverse")
            self.members.append([rows, list(checks.vector("an operation's shift", member[1], size))])
        last = np.eye(size + 1)[-1]
        affine = np.array([np.eye(size + 1), *(np.vstack([np.column_stack(m), last]) for m in self.members)])
        for i, j in itertools.product(range(len(self.members)), repeat=2):
            if np.abs(affine - affine[i + 1] @ affine[j + 1]).max(axis=(1, 2)).min() > 1e-7:
                raise ValueError(f"the operations form no group: number {j} followed by number {i} is not among them")

    def operations(self, space: Space) -> list[Operation]:
        if (size := len(self.members[0][1])) != len(space.names):
            raise ValueError(f"the operations act on {size} axes, but the space has {len(space.names)}: {space.names}")
        return [(np.array(matrix), np.array(shift)) for matrix, shift in self.members]


def as_symmetries(given: Any) -> list[Symmetry]:
    """From None, a symmetry, its JSON, or a list of those."""
    found = []
    for one in [] if given is None else given if isinstance(given, list | tuple) else [given]:
        if not isinstance(one, Symmetry | Mapping):
            raise ValueError(
                f"symmetry must be such as Mirror(q=1.0) or {{'kind': 'Mirror', 'q': 1.0}}, or a list, not {one!r:.80}"
            )
        found.append(one if isinstance(one, Symmetry) else Symmetry.from_json(one, "symmetry"))
    return found


def groups_of(symmetries: Sequence[Symmetry], space: Space) -> tuple[Group | None, Group | None]:
    """On the unit cube: the group of the hard ones, if there are any, and that of all, if any is soft."""

    def group(members: Sequence[Symmetry]) -> Group:
        low = space.low
        span = space.span
        stated = [operation for member in members for operation in member.operations(space)]
        made = Group([(a * span / span[:, None], (a @ low + t - low) / span) for a, t in stated], len(low))
        if space.channels and made.moved[-1]:
            raise ValueError(f"a symmetry cannot act on {space.names[-1]}, whose values are channels")
        return made

    hard = [symmetry for symmetry in symmetries if not symmetry.soft]
    return group(hard) if hard else None, group(symmetries) if len(hard) < len(symmetries) else None


class Symmetric(Kernel):
    """A kernel made to obey a symmetry, so that a measurement counts at all the equivalent points too.

    ``k(x, x') = sum of kernel(g x, h x') / m``, over all pairs g, h of the symmetry's m operations.

    Dividing by m, and not by its square, keeps the variance of `kernel` where a point's images lie far apart. With a
    period, the nearest images are weighted by a smooth window. Where there would be more than 12 images, each point is
    instead moved to the one of its images that is nearest the centre of the map.

    With a soft symmetry, the kernel is s times this plus 1 - s times the kernel without that symmetry. The strength s
    lies between 0 and 1, and is learnt.

    Parameters
    ----------
    kernel : Kernel
        The kernel without the symmetry.
    symmetry : Symmetry or list of Symmetry
        Such as ``Mirror(q=1.0)``. Several also imply all their combinations.
    """

    def __init__(self, kernel: Any, symmetry: Any) -> None:
        self.kernel = as_kernel(kernel)
        self.symmetry = as_symmetries(symmetry)
        if not self.symmetry:
            raise ValueError("Symmetric needs a symmetry, such as Mirror(q=1.0)")

    def bind(self, space: Space) -> Array:
        self.kernel = self.kernel.bound(space)
        self._hard, self._soft = groups_of(self.symmetry, space)
        self._size = len(self.kernel.spread)
        return np.append(self.kernel.spread, [_STRENGTH_SPREAD] if self._soft else [])

    def _average(self, group: Group | None, theta: Array, a: Array, b: Array) -> Array:
        return np.asarray(sum(w * self.kernel.value(theta[: self._size], u, v) for u, v, w in _pairs(group, a, b)))

    def _shares(self, theta: Array) -> list[tuple[Group | None, float]]:
        return [(self._hard, expit(-theta[-1])), (self._soft, expit(theta[-1]))] if self._soft else [(self._hard, 1.0)]

    def value(self, theta: Array, a: Array, b: Array) -> Array:
        return np.asarray(sum(share * self._average(group, theta, a, b) for group, share in self._shares(theta)))

    def slopes(self, theta: Array, a: Array, b: Array) -> Iterator[Array]:
        totals = np.zeros((self._size, *np.broadcast_shapes(a.shape, b.shape)[:-1]))
        for group, share in self._shares(theta):
            for u, v, weight in _pairs(group, a, b):
                for total, slope in zip(totals, self.kernel.slopes(theta[: self._size], u, v), strict=True):
                    total += share * weight * slope
        yield from totals
        if self._soft:
            gain = self._average(self._soft, theta, a, b) - self._average(self._hard, theta, a, b)
            yield expit(theta[-1]) * expit(-theta[-1]) * gain

    def learnt(self, theta: Array) -> dict[str, float]:
        strength = {"symmetry_strength": float(expit(theta[-1]))} if self._soft else {}
        return self.kernel.learnt(theta[: self._size]) | strength


def _pairs(group: Group | None, a: Array, b: Array) -> Iterator[tuple[Array, Array, Array | float]]:
    if group is None:
        yield a, b, 1.0
    elif group.terms > MOST_AVERAGED:
        yield group.fold(a), group.fold(b), 1.0
    else:
        for (u, one), (v, other) in itertools.product(group.weighted_images(a), group.weighted_images(b)):
            yield u, v, one * other
