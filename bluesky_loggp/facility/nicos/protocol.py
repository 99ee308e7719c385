"""The messages of NICOS's client: their frames, and the checks of what they hold.

A `loc` is a pair [a, b], which stands for (h, k, l, E) = offset + a axes[0] + b axes[1].
"""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from ... import checks
from ...checks import Array
from ..stream import dumps

NAME = b"ARIANE"
ACTIONS = ("ping", "reset", "result", "next_loc", "problem_locs", "heuris_experi_param", "stop")
MAX_BYTES = 2_000_000  # of a request. A result with its travel costs has about 60,000
MAX_LOCS = 1000  # of a request. NICOS sends one
_LARGEST = 1e15  # of any number, so that sums and squares stay finite
_LONGEST_ERROR = 600  # characters: an error may quote what was sent
_LONGEST_ACTION = 100

Reply = dict[str, Any]
BUSY: Reply = {"success": False, "busy": True, "error": "the server is busy. Send the same request again"}


def refusal(cause: object) -> Reply:
    return {"success": False, "error": f"{cause!s:.{_LONGEST_ERROR}}"}


def read_request(frames: Sequence[bytes | memoryview]) -> tuple[str, dict[str, Any]]:
    """The action and its JSON object, in which every number is a float."""
    if (size := sum(map(len, frames))) > MAX_BYTES:
        raise ValueError(f"a request has at most {MAX_BYTES} bytes, and this one has {size}")
    if len(frames) != 4 or frames[0] != NAME or len(frames[1]):
        raise ValueError("a request has four frames: ARIANE, an empty one, the action, and a JSON object")
    action = checks.one_of("the action", bytes(frames[2]).decode(errors="replace"), ACTIONS)
    try:
        data = json.loads(bytes(frames[3]), parse_int=float)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"the last frame is not JSON: {error}") from None
    if not isinstance(data, dict):
        raise ValueError(f"the last frame must be a JSON object, not {data!r:.80}")
    return action, data


def reply_frames(request: Sequence[bytes | memoryview], reply: Reply) -> list[bytes]:
    """The client takes a reply only if it repeats the action."""
    action = bytes(request[2][:_LONGEST_ACTION]) if len(request) > 2 else b""
    return [NAME, b"", action, dumps(reply)]


@dataclass(frozen=True)
class ResetRequest:
    """Begins a scan. The two levels are counts at the scan's preset, and `travel_cost_max` is in seconds."""

    axes: list[list[float]]
    offset: list[float]
    limits: list[list[float]]
    level_backgr: float | None
    thresh_intens: float | None
    travel_cost_max: float

    @classmethod
    def parse(cls, data: Mapping[str, Any]) -> Self:
        checks.one_of("mode", data.get("mode", "single"), ["single"])
        axes = _numbers(data, "axes", (2, 4), "two rows of (h, k, l, E)")
        if np.linalg.matrix_rank(axes) < 2:
            raise ValueError(f"the axes {axes.tolist()} span no plane. Give three corners that are not in a line")
        pairs = _numbers(data, "limits", (2, 2), "two pairs (low, high)").tolist()
        limits = [list(checks.interval(f"axis {number}", pair)) for number, pair in enumerate(pairs)]
        background = _optional(data, "level_backgr")
        threshold = _optional(data, "thresh_intens")
        if threshold is not None and threshold <= (background or 0):
            raise ValueError(
                f"the intensity threshold ({threshold:g}) must exceed the background ({background or 0:g})"
            )
        offset = _numbers(data, "offset", (4,), "(h, k, l, E)")
        longest = _optional(data, "travel_cost_max") or 0.0
        return cls(axes.tolist(), offset.tolist(), limits, background, threshold, longest)


class TravelTable(NamedTuple):
    """The seconds from the last point to each of `locs`; infinite where that is out of reach."""

    locs: Array
    seconds: Array


@dataclass(frozen=True)
class ResultRequest:
    """Counts at some locs. A monitor of 0 stands for none."""

    locs: Array
    counts: Array
    monitors: Array
    ellipses: Array | None
    travel_time: float
    counting_time: float
    travel: TravelTable | None

    @classmethod
    def parse(cls, data: Mapping[str, Any]) -> Self:
        locs = _locs(data)
        readings = _numbers(data, "counts", (len(locs), 2), "a pair [detector, monitor] for each of locs")
        if (readings < 0).any():
            raise ValueError(f"counts must not be negative, and one is {readings.min():g}")
        ellipses = _ellipses(data, len(locs)) if data.get("matrices_ellipses") else None
        # The client takes these from a wall clock, which may be set back.
        travel_time = max(float(_numbers(data, "travel_time", (), "seconds")), 0.0)
        counting_time = checks.non_negative("counting_time", float(_numbers(data, "counting_time", (), "seconds")))
        return cls(locs, readings[:, 0], readings[:, 1], ellipses, travel_time, counting_time, _travel(data))

    @property
    def is_timed(self) -> bool:
        """The points of earlier scans are not."""
        return bool(self.travel_time or self.counting_time)


@dataclass(frozen=True)
class ProblemRequest:
    """Locs that could not be reached. Round each, the offsets d with d' M d <= 1 are to be avoided."""

    locs: Array
    ellipses: Array

    @classmethod
    def parse(cls, data: Mapping[str, Any]) -> Self:
        locs = _locs(data)
        return cls(locs, _ellipses(data, len(locs)))


def _locs(data: Mapping[str, Any]) -> Array:
    locs = _numbers(data, "locs", (-1, 2), "a list of pairs [a, b]")
    if len(locs) > MAX_LOCS:
        raise ValueError(f"a request has at most {MAX_LOCS} locs, and this one has {len(locs)}")
    return locs


def _ellipses(data: Mapping[str, Any], count: int) -> Array:
    matrices = _numbers(data, "matrices_ellipses", (count, 2, 2), "a 2 x 2 matrix for each of locs")
    matrices = (matrices + matrices.mT) / 2
    if not (np.linalg.eigvalsh(matrices) > 0).all():
        raise ValueError("each of matrices_ellipses must be positive definite, or it makes no ellipse")
    return matrices


def _travel(data: Mapping[str, Any]) -> TravelTable | None:
    if not data.get("travel_cost_grid") and not data.get("travel_cost_values"):
        return None
    locs = _numbers(data, "travel_cost_grid", (-1, 2), "a list of pairs [a, b]")
    seconds = _numbers(data, "travel_cost_values", (len(locs),), "one for each of travel_cost_grid", infinite=True)
    if (seconds < 0).any():
        raise ValueError(f"travel_cost_values must not be negative, and one is {seconds.min():g}")
    return TravelTable(locs, seconds)


def _optional(data: Mapping[str, Any], key: str) -> float | None:
    return None if data.get(key) is None else checks.non_negative(key, float(_numbers(data, key, (), "one, or null")))


def _numbers(data: Mapping[str, Any], key: str, shape: tuple[int, ...], what: str, infinite: bool = False) -> Array:
    """A length of -1 is any but 0."""
    if key not in data:
        raise ValueError(f"the request lacks {key}")
    if not _has_shape(data[key], shape):
        raise ValueError(f"{key} must be numbers: {what}. It is {data[key]!r:.80}")
    values = np.array(data[key], dtype=float)
    if not (sound := (np.abs(values) <= _LARGEST) | (infinite & (values == math.inf))).all():
        raise ValueError(f"{key} must be finite and below {_LARGEST:g}, but it holds {values[~sound][0]}")
    return values


def _has_shape(value: object, shape: tuple[int, ...]) -> bool:
    if not shape:
        return type(value) in (float, int)
    if not isinstance(value, list) or not value or shape[0] not in (-1, len(value)):
        return False
    return all(_has_shape(item, shape[1:]) for item in value)
