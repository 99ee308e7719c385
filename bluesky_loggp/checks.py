"""Argument checks whose errors name the argument and what it should be."""

import datetime as dt
import math
import re
import zoneinfo
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Rows = np.ndarray | slice  # some rows of an array
Indices = NDArray[np.intp]
T = TypeVar("T")

_TIME_OF_DAY = re.compile(r"\d{1,2}:\d\d")
_ZONE = re.compile(r"(?P<rest>.*\d) +(?P<zone>[A-Za-z][\w+-]*(/[\w+-]+)+|UTC)")
_TIMES = 'such as "08:00", "2030-01-31 08:00", "08:00+01:00" or "08:00 Europe/Berlin"'


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def finite(name: str, value: Any) -> float:
    if not is_number(value) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, not {value!r}")
    return float(value)


def positive(name: str, value: Any) -> float:
    if finite(name, value) <= 0:
        raise ValueError(f"{name} must be above zero, not {value!r}")
    return float(value)


def non_negative(name: str, value: Any) -> float:
    if finite(name, value) < 0:
        raise ValueError(f"{name} must not be negative, not {value!r}")
    return float(value)


def whole(name: str, value: Any, low: int = 0, high: int | None = None) -> int:
    number: Any = value
    integral = is_number(value) and (isinstance(value, Integral) or float(number).is_integer())
    if not integral or number < low or (high is not None and number > high):
        span = f"of at least {low}" if high is None else f"from {low} to {high}"
        raise ValueError(f"{name} must be a whole number {span}, not {value!r}")
    return int(number)


def vector(name: str, value: Any, size: int) -> tuple[float, ...]:
    items = tuple(value) if np.iterable(value) and not isinstance(value, str) else ()
    if len(items) != size or not all(is_number(item) and math.isfinite(item) for item in items):
        raise ValueError(f"{name} must be {size} finite numbers, not {value!r}")
    return tuple(float(item) for item in items)


def interval(name: str, value: Any) -> tuple[float, float]:
    low, high = vector(f"the range of {name}", value, 2)
    if low >= high:
        raise ValueError(f"the range of {name} is empty: {value!r}. Give (low, high) with low below high")
    return low, high


def limits(name: str, value: Any) -> tuple[float, float]:
    """Limits of travel. An end that is None or infinite is open, and is returned as infinite."""
    ends = tuple(value) if np.iterable(value) and not isinstance(value, str) else ()
    if len(ends) != 2 or not all(end is None or (is_number(end) and not math.isnan(end)) for end in ends):
        raise ValueError(f"the limits of {name} must be two numbers, with None for an open end, not {value!r}")
    low = -math.inf if ends[0] is None else float(ends[0])
    high = math.inf if ends[1] is None else float(ends[1])
    if low >= high:
        raise ValueError(f"the range of {name} is empty: {value!r}. Give its limits as (low, high) with low below high")
    return low, high


def one_of(name: str, value: T, choices: Collection[T]) -> T:
    if value not in list(choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def time_or_date(name: str, value: object) -> dt.time | dt.datetime:
    """A time of day, or a date with one. Either may have an offset from UTC, or the name of a time zone."""
    if isinstance(value, dt.time | dt.datetime):
        return value
    wrong = ValueError(f"{name} must be a time of day or a date with one, {_TIMES}, not {value!r:.80}")
    if not isinstance(value, str) or ":" not in value:
        raise wrong
    text = value.strip()
    zone = None
    if named := _ZONE.fullmatch(text):
        text = named["rest"]
        zone = _zone(name, named["zone"])
    text = re.sub(r"(^|[ T])(\d:)", r"\g<1>0\2", text)
    try:
        if _TIME_OF_DAY.match(text):
            parsed: dt.time | dt.datetime = dt.time.fromisoformat(re.sub(r"^24:00(?!:)", "00:00", text))
        else:
            parsed = dt.datetime.fromisoformat(text)
    except ValueError:
        raise wrong from None
    if zone is not None and parsed.tzinfo is not None:
        raise wrong
    return parsed if zone is None else parsed.replace(tzinfo=zone)


def _zone(name: str, zone: str) -> dt.tzinfo:
    try:
        return dt.UTC if zone == "UTC" else zoneinfo.ZoneInfo(zone)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"{name} names the time zone {zone!r:.80}, which is unknown here. Give {_TIMES}") from None
