"""Times, places and stored values as a report writes them."""

import json
import math
import time
from collections.abc import Mapping
from typing import Any

from ... import checks


def clock_time(seconds: float) -> str:
    """In the zone of this computer, which is named, since the reader may be elsewhere."""
    return time.strftime("%Y-%m-%d %H:%M %Z", time.localtime(seconds))


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def place(values: Mapping[str, Any]) -> str:
    """Without the coordinates that are unknown."""
    known = {name: value for name, value in values.items() if checks.is_number(value) and math.isfinite(value)}
    return ", ".join(f"{name} = {value:.4g}" for name, value in known.items())


def rounded(value: float, error: float) -> str:
    """With as many decimals as give the error two digits."""
    decimals = 1 - math.floor(math.log10(error)) if 0 < error < math.inf else None
    return f"{value:.{max(decimals, 0)}f}" if decimals is not None and abs(decimals) <= 9 else f"{value:.6g}"


def with_error(value: float, error: float) -> str:
    return f"{rounded(value, error)} ± {rounded(error, error)}" if 0 < error < math.inf else f"{value:.4g}"


def interval(low: float, high: float, error: float) -> str:
    return f"{rounded(low, error)} to {rounded(high, error)}"


def stored(value: Any) -> str:
    """Any value of a document."""
    if isinstance(value, str):
        return value
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key}: {_inner(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"({', '.join(map(_inner, value))})"
    return str(value)


def _inner(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else stored(value)
