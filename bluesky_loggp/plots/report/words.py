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


def with_error(value: float, error: float) -> str:
    """With as many digits as give the error two."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.4g}"
    digits = 1 - math.floor(math.log10(error))
    return f"{value:.{max(digits, 0)}f} ± {error:.{max(digits, 0)}f}" if digits <= 10 else f"{value:.10g} ± {error:.2g}"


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
