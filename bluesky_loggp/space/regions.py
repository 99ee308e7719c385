"""Boxes of a space that the user has masked, or has given a weight."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .. import checks
from ..checks import Array, Mask
from .search_space import SearchSpace

Box = Mapping[str, Sequence[float | None]]
MAX_REGIONS = 100


class Regions:
    """A box gives (low, high) for some of the axes; None leaves an end open. Weights multiply where boxes overlap."""

    def __init__(self, space: SearchSpace, mask: Any, weights: Any) -> None:
        self._space = space
        self._mask = [self._box("mask", box) for box in _listed("mask", [mask] if isinstance(mask, Mapping) else mask)]
        self._weights = []
        for pair in _listed("weights", weights):
            if not isinstance(pair, Sequence) or len(pair) != 2:
                raise ValueError(f"weights must be pairs of a box and a weight, like [({self._example}, 5)]: {pair!r}")
            self._weights.append((self._box("weights", pair[0]), checks.positive("a weight", pair[1])))

    @property
    def _example(self) -> str:
        return repr({self._space.names[-1]: self._space.bounds[self._space.names[-1]]})

    def _box(self, option: str, box: Any) -> dict[str, list[float | None]]:
        if not isinstance(box, Mapping) or not box:
            raise ValueError(f"a box of {option} gives ranges of axes, like {self._example}, not {box!r}")
        checked: dict[str, list[float | None]] = {}
        for name, pair in box.items():
            low, high = self._space.bounds[checks.one_of(f"an axis in {option}", name, self._space.names)]
            ends = list(pair) if np.iterable(pair) and not isinstance(pair, str) else []
            if len(ends) != 2:
                raise ValueError(f"the range of {name} in {option} must be (low, high), not {pair!r}")
            checked[name] = [None if e is None else checks.finite(f"an end of {name} in {option}", e) for e in ends]
            start, end = _ends(checked[name])
            if max(start, low) >= min(end, high):
                raise ValueError(f"{name} = {pair!r} in {option} covers nothing of the range {(low, high)}")
        return checked

    def _inside(self, box: Box, points: Array) -> Mask:
        inside = np.ones(len(points), dtype=bool)
        for name, pair in box.items():
            column, (low, high) = points[:, self._space.names.index(name)], _ends(pair)
            inside &= (low <= column) & (column <= high)
        return inside

    def masked(self, points: Array) -> Mask:
        masked = np.zeros(len(points), dtype=bool)
        for box in self._mask:
            masked |= self._inside(box, points)
        return masked

    def weight(self, points: Array) -> Array:
        weight = np.ones(len(points))
        for box, factor in self._weights:
            weight[self._inside(box, points)] *= factor
        return weight

    def to_dict(self) -> dict[str, Any]:
        return {"mask": self._mask, "weights": [list(pair) for pair in self._weights]}


def _ends(pair: Sequence[float | None]) -> tuple[float, float]:
    return -math.inf if pair[0] is None else pair[0], math.inf if pair[1] is None else pair[1]


def _listed(option: str, value: Any) -> Sequence[Any]:
    if value is None:
        return []
    if not isinstance(value, Sequence) or isinstance(value, str):
        raise ValueError(f"{option} must be a list, not {value!r}")
    if len(value) > MAX_REGIONS:
        raise ValueError(f"{option} holds at most {MAX_REGIONS} boxes, not {len(value)}")
    return value
