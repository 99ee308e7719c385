"""What a run starts from: the run that it resumes, or whatever its agent already holds."""

import itertools
import logging
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from ..agents import Agent, Optimizer
from ..inference.observations import COUNT_FIELDS
from ..runs import RunRecord, layout
from ..runs.changes import Steered
from ..runs.finding import Catalogs
from ..runs.record import Update
from ..runs.replaying import feed
from ..runs.time_use import beam_time_used
from .budget import Budget
from .deadline import describe_moment

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Past:
    """What the agent knew, and what was used of the budget, when a run began."""

    points: Sequence[Mapping[str, float]] = ()  # rows for the stream "earlier"
    failures: Sequence[tuple[int, Mapping[str, float]]] = ()  # each after so many of the points
    parent: str | None = None
    beam_time: float = 0.0
    budget_points: int = 0
    steered: Steered = field(default_factory=Steered)

    @property
    def own_points(self) -> int:
        """How many of the last `points` were counted by the runs that are resumed, and not brought by a warm start."""
        sizes = Counter(point["batch"] for point in self.points)
        singles = itertools.takewhile(lambda point: sizes[point["batch"]] == 1, reversed(self.points))
        return min(len(list(singles)), self.budget_points)

    def describe(self) -> dict[str, Any]:
        parent = self.parent and {"uid": self.parent, "beam_time": self.beam_time, "points": self.budget_points}
        steered = {} if self.steered == Steered() else {"steered": asdict(self.steered)}
        return {"parent": parent, "earlier_points": len(self.points), **steered}

    def left_of(self, budget: Budget) -> str:
        hours = "" if budget.hours is None else f"{budget.hours - self.beam_time / 3600:.2f} of {budget.hours:.4g} h"
        most = budget.max_points
        left = " and ".join(filter(None, [hours, f"{most - self.budget_points} of {most} points" if most else ""]))
        return left if budget.until is None else f"{left}, until {describe_moment(budget.until)}"


def read_parent(resume: Any, catalog: Any) -> RunRecord:
    """The record of the run to resume. It may take seconds."""
    catalogs = Catalogs(catalog)
    record = RunRecord.read(resume if isinstance(resume, RunRecord) else catalogs.find(resume))
    uid = record.start["uid"]
    description = record.description
    if description is None:
        raise ValueError(
            f"run {uid[:8]} was made by {record.start.get('plan_name')!r}, and cannot be resumed. "
            "To start from its points, give it as earlier"
        )
    counted = (record.stop.get("num_events") or {}).get(layout.PRIMARY, 0)
    stored = record.count(layout.PRIMARY)
    if stored < counted:
        logger.warning(
            "run %s made %d counts, and only %d are stored here. To keep all, resume its rescued file. It ended: %s",
            uid[:8],
            counted,
            stored,
            record.stop.get("reason"),
        )
    if record.has_its_earlier_points:
        if isinstance(resume, str) and (later := catalogs.resumptions(uid)):
            logger.warning(
                "run %s was already resumed, by %s, whose points are left out. To keep them, resume that instead",
                uid[:8],
                " and ".join(other[:8] for other in later),
            )
        return record
    # It ended while it stored what it began with, and so counted nothing of its own.
    if description["parent"] is None:
        raise ValueError(f"run {uid[:8]} ended before it had stored its earlier points. Start it anew, without resume")
    return read_parent(catalogs.find(description["parent"]["uid"]), catalog)


def past_of(agent: Optimizer, names: Sequence[str], given: Sequence[Update] = ()) -> Past:
    """What an `Agent` holds. Of any other agent, only what it is known to have been `given`."""
    if not isinstance(agent, Agent):
        return _past_from(given, names)
    return Past(list(agent.observations), [(f.after, dict(zip(names, f.x, strict=True))) for f in agent.failures])


def inherit(
    parent: RunRecord, agent: Optimizer, names: Sequence[str], budget: Budget, outputs: Sequence[str] = ()
) -> Past:
    """Give `agent` what the agent of `parent` knew."""
    uid = parent.start["uid"]
    description = parent.description or {}
    if set(description["axes"]) != set(names):
        raise ValueError(f"run {uid[:8]} has the axes {tuple(description['axes'])}, not {tuple(names)}")
    if set(parent.outputs) != set(outputs):
        had, wanted = (", ".join(fields) or "counts" for fields in (parent.outputs, outputs))
        raise ValueError(f"run {uid[:8]} measured {had:.200}, not {wanted:.200}")
    if isinstance(agent, Agent) and len(agent.observations):
        raise ValueError("to resume, give a new agent: this one holds points, and would be given the run's again")

    beam_time = beam_time_used(parent)
    used = parent.points_used()
    if not budget.allows_point(used) or not budget.allows_time(beam_time + 1):
        raise ValueError(
            f"run {uid[:8]} has used the budget: {used} points in {beam_time / 3600:.2f} h. "
            "To go on, give a larger hours or max_points, which count from the start of that run"
        )

    feed(agent, parent.updates(names, with_targets=isinstance(agent, Agent)))
    past = _past_from(parent.updates(names, with_targets=True), names, outputs)
    return replace(past, parent=uid, beam_time=beam_time, budget_points=used, steered=parent.steered())


def _past_from(updates: Sequence[Update], names: Sequence[str], outputs: Sequence[str] = ()) -> Past:
    blank = dict.fromkeys([*names, *(f"target_{name}" for name in names), *(outputs or COUNT_FIELDS)], math.nan)
    points: list[Mapping[str, float]] = []
    failures: list[tuple[int, Mapping[str, float]]] = []
    batches = 0
    for update in updates:
        if update.failed:
            failures.append((len(points), update.points[0]))
            continue
        for point in update.points:
            known = {f"target_{name}": point[name] for name in names} | point
            points.append({key: known.get(key, math.nan) for key in blank} | {"batch": batches})
        batches += 1
    return Past(points, failures)
