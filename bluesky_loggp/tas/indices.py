"""Indices (h, k, l) as people write them."""

from collections.abc import Iterable

_FRACTIONS = (3, 6, 12)  # those that have no short decimals
_SAME = 5e-5


def number(index: float) -> str:
    """Such as "1.5", "-2" or "4/3"."""
    if abs(index - round(index, 3)) > _SAME:
        for denominator in _FRACTIONS:
            numerator = round(index * denominator)
            if abs(index - numerator / denominator) <= _SAME:
                return f"{numerator}/{denominator}"
    return f"{round(index, 9) + 0.0:g}"


def written(hkl: Iterable[float]) -> str:
    """Such as "(4/3, 1/3, 0)"."""
    return f"({', '.join(map(number, hkl))})"
