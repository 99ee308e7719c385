"""How the errors of a run fell with its beam time."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import checks
from ..acquisition.settings import FEWEST_FIRST_POINTS, usual_first_points
from ..agents import LogGPAgent
from ..checks import Array
from ..inference.structure import stored_structure
from ..runs import RunRecord, layout
from ..runs.changes import Steered
from ..runs.time_use import beam_time_before, number
from .forecast import ErrorTrend, NoForecastError

MAP = "the map"
QUANTITY = "the quantity"

_NO_SIGNAL = 0.5  # a map's error over its signal, above which that signal may be noise
_REFITS = 5
_REFIT_STEP = 1.7  # times the points, from one refit to the next


@dataclass(frozen=True)
class ErrorHistory:
    """One error, as the agent estimated it at each moment.

    Attributes
    ----------
    name : str
        Of what it is the error: "the map", "the quantity", or a model's parameter.
    seconds, errors : array
        The beam times, and the error at each. That of the map is a share of its signal.
    goal : float or None
        The error at which the agent was to stop.
    value : float
        The last estimate of a parameter.
    since : float
        The beam time from which it has been the error of the same thing.
    obstacle : str
        Why it cannot be carried on, if that is known beforehand.
    """

    name: str
    seconds: Array
    errors: Array
    goal: float | None = None
    value: float = math.nan
    since: float = 0.0
    obstacle: str = ""

    def trend(self) -> ErrorTrend:
        """It raises `NoForecastError` if there is none to rely on."""
        if self.obstacle:
            raise NoForecastError(self.obstacle)
        if self.name == MAP and self.errors[-1] > _NO_SIGNAL:
            raise NoForecastError("the map shows no signal that stands clear of its error")
        same = self.seconds >= self.since
        try:
            return ErrorTrend.of(self.seconds[same], self.errors[same])
        except NoForecastError as error:
            if same.all():
                raise
            raise NoForecastError(f"what is to be measured was changed on the way, and {error}") from None


def error_histories(chain: Sequence[RunRecord]) -> list[ErrorHistory]:
    """Of a run, after those that it resumes. There is none before the agent's first fit, or for calls to a model."""
    last = chain[-1]
    description = last.description
    if description is None:
        return []
    method = description["agent"]["method"]
    settings = layout.known_settings(description)
    # A run may be resumed with another agent, whose precision means something else.
    same = [record for record in chain if (record.description or {})["agent"]["method"] == method]
    rows = [row for record in same for row in record.rows(layout.DECISIONS)]
    since = _last_change(chain)
    if method == "model":
        found = [_of_parameter(name, rows, settings, since) for name in settings.get("parameters") or ()]
    elif method in ("loggp", "bayes_risk"):
        name = MAP if method == "loggp" else QUANTITY
        found = [ErrorHistory(name, *_column(rows, "precision"), settings.get("precision"), since=since)]
    else:
        found = [] if last.outputs or not description["space"] else [_refitted(chain)]
    return [history for history in found if len(history.errors)]


def _column(rows: Sequence[Mapping[str, Any]], field: str) -> tuple[Array, Array]:
    pairs = np.array([[number(row["beam_time"]), number(row.get(field))] for row in rows]).reshape(-1, 2)
    seconds, errors = pairs[np.isfinite(pairs[:, 0]) & (pairs[:, 1] > 0)].T
    return seconds, errors


def _of_parameter(
    name: str, rows: Sequence[Mapping[str, Any]], settings: Mapping[str, Any], since: float
) -> ErrorHistory:
    fitted = [row for row in rows if number(row.get(f"std_{name}")) > 0]
    latest = fitted[-1] if fitted else {}
    value = number(latest.get(f"mean_{name}"))
    relative = (settings.get("precision") or {}).get(name, 0.0) * abs(number(value, 0.0))
    goal = max(relative, (settings.get("absolute_precision") or {}).get(name, 0.0))
    obstacle = ""
    if latest.get("misfit"):
        obstacle = "the model does not fit, so its error bars do not hold"
    elif latest and not any(row.get("agent") == "model" for row in fitted):
        obstacle = "the model's signal has not been found yet"
    rivals = [row["beam_time"] for row in fitted if row.get("model") != latest.get("model")]
    since = max([since, *rivals])
    return ErrorHistory(name, *_column(fitted, f"std_{name}"), goal or None, value, since, obstacle)


def _last_change(chain: Sequence[RunRecord]) -> float:
    """The beam time at which the ranges, the mask, the weights or the quantity last changed."""
    times = [0.0]
    for before, record in zip([None, *chain], chain, strict=False):
        began_with = Steered(**(record.description or {}).get("steered", {}))
        if before is not None and _aim(before, before.steered()) != _aim(record, began_with):
            times.append(beam_time_before(record))
        for row in record.rows(layout.CHANGES):
            own = record.night is None or row["map"] == record.night["map"]
            if own and any(json.loads(row["request"]).get(key) for key in ("mask", "weights", "clear")):
                times.append(number(row["beam_time"], 0.0))
    return max(times)


def _aim(record: RunRecord, steered: Steered) -> list[Any]:
    description = record.description or {}
    settings = steered.added_to(layout.known_settings(description))
    aims = [settings.get(name) or None for name in ("mask", "weights", "quantity")]
    stated = [(description["space"] or {}).get("axes"), *aims]
    return list(json.loads(json.dumps(stated)))  # a catalog gives tuples back as lists


def _refitted(chain: Sequence[RunRecord]) -> ErrorHistory:
    """For an agent that keeps no such figure: the default agent's measure, from some of the counts at a time."""
    last = chain[-1]
    description = last.description or {}
    axes = description["axes"]
    space = layout.read_space(description["space"])
    points = [point for batch in last.batches(axes) for point in batch]
    rows = [row for record in chain for row in record.rows(layout.PRIMARY) if layout.fault(row, axes) is None]
    # The points from before the chain come first, and took none of its time.
    times = np.r_[np.zeros(len(points)), [number(row["beam_time"]) for row in rows]][len(rows) :]
    fewest = max(usual_first_points(space.ranges, len(space.channels)) // 3, FEWEST_FIRST_POINTS)
    sizes = [size for step in reversed(range(_REFITS)) if (size := round(len(points) / _REFIT_STEP**step)) >= fewest]
    known = stored_structure(layout.known_settings(description))
    pairs = []
    for size in (size for size in sizes if times[size - 1] > 0):
        agent = LogGPAgent(space, first_points=FEWEST_FIRST_POINTS, **known)
        agent.ingest(points[:size])
        pairs.append({"beam_time": times[size - 1], "precision": agent.precision})
    obstacle = "this agent does not choose its points to lower this error, which may therefore stall"
    return ErrorHistory(MAP, *_column(pairs, "precision"), obstacle=obstacle)


def checked_targets(precision: Any) -> float | dict[str, float] | None:
    """A precision as the agents take it: a number, or one for each of a model's parameters."""
    if isinstance(precision, Mapping):
        return {str(name): checks.positive(f"the precision of {name}", value) for name, value in precision.items()}
    return None if precision is None else checks.positive("precision", precision)


def target_of(history: ErrorHistory, precision: float | Mapping[str, float] | None) -> float | None:
    """The error that `precision` asks for. For a parameter it is a share of the value, as for `ModelAgent`."""
    stated = precision.get(history.name) if isinstance(precision, Mapping) else precision
    if stated is None or history.name == QUANTITY:
        return stated
    if stated >= 1:  # meant as a percentage, which would pass for reached
        return None
    return stated if history.name == MAP else stated * abs(number(history.value, 0.0)) or None
