"""What a run starts from: the run that it resumes, or whatever its agent already holds."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..agents import Agent, Optimizer
from ..inference.observations import COUNT_FIELDS
from ..runs import RunRecord, layout
from ..runs.finding import Catalogs
from ..runs.replaying import teach
from .budget import Budget

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Past:
    points: Sequence[Mapping[str, float]] = ()  # rows for the stream "earlier"
    failures: Sequence[tuple[int, Mapping[str, float]]] = ()  # each after so many of the points
    lit_rows: Sequence[Mapping[str, Any]] = ()  # for the usual monitor rate
    parent: str | None = None
    beam_time: float = 0.0
    budget_points: int = 0

    def describe(self) -> dict[str, Any]:
        parent = self.parent and {"uid": self.parent, "beam_time": self.beam_time, "points": self.budget_points}
        return {"parent": parent, "earlier_points": len(self.points)}

    def left_of(self, budget: Budget) -> str:
        hours = "" if budget.hours is None else f"{budget.hours - self.beam_time / 3600:.2f} of {budget.hours:g} h"
        most = budget.max_points
        return " and ".join(filter(None, [hours, f"{most - self.budget_points} of {most} points" if most else ""]))


def read_parent(resume: Any, catalog: Any) -> RunRecord:
    """The record of the run to resume. It may take seconds."""
    if isinstance(resume, RunRecord):
        return resume
    catalogs = Catalogs(catalog)
    record = RunRecord.read(catalogs.find(resume))
    uid, description = record.start["uid"], record.description
    if description is None:
        raise ValueError(
            f"run {uid[:8]} was made by {record.start.get('plan_name')!r}, and cannot be resumed. "
            "To start from its points, give it as earlier"
        )
    counted, stored = (record.stop.get("num_events") or {}).get(layout.PRIMARY, 0), record.count(layout.PRIMARY)
    if stored < counted:
        logger.warning(
            "run %s made %d counts, and only %d are stored here. To keep all, resume its rescued file. It ended: %s",
            *(uid[:8], counted, stored, record.stop.get("reason")),
        )
    if record.count(layout.EARLIER) >= description["earlier_points"]:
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


def past_of(agent: Optimizer, names: Sequence[str]) -> Past:
    if not isinstance(agent, Agent):
        return Past()
    return Past(list(agent.observations), [(f.after, dict(zip(names, f.x, strict=True))) for f in agent.failures])


def inherit(
    parent: RunRecord, agent: Optimizer, names: Sequence[str], budget: Budget, outputs: Sequence[str] = ()
) -> Past:
    """Give `agent` what the agent of `parent` knew."""
    uid, description = parent.start["uid"], parent.description or {}
    if set(description["axes"]) != set(names):
        raise ValueError(f"run {uid[:8]} has the axes {tuple(description['axes'])}, not {tuple(names)}")
    if set(parent.outputs) != set(outputs):
        had, wanted = (", ".join(fields) or "counts" for fields in (parent.outputs, outputs))
        raise ValueError(f"run {uid[:8]} measured {had:.200}, not {wanted:.200}")
    if isinstance(agent, Agent) and len(agent.observations):
        raise ValueError("to resume, give a new agent: this one holds points, and would be given the run's again")

    before = description["parent"] or {"beam_time": 0.0, "points": 0}
    last_rows = [parent.last(s) for s in (layout.PRIMARY, layout.DECISIONS, layout.FAULTS) if parent.count(s)]
    # Inherited faults have no time: NaN, or None from a catalog.
    beam_time = max([before["beam_time"], *(t for row in last_rows if (t := row["beam_time"] or 0) > 0)])
    rows = parent.rows(layout.PRIMARY)
    used = before["points"] + sum(map(layout.uses_budget, rows))
    if not budget.allows_point(used) or not budget.allows_time(beam_time + 1):
        raise ValueError(
            f"run {uid[:8]} has used the budget: {used} points in {beam_time / 3600:.2f} h. "
            "To go on, give a larger hours or max_points, which count from the start of that run"
        )

    teach(agent, parent.lessons(names, with_targets=isinstance(agent, Agent)))
    blank = dict.fromkeys([*names, *(f"target_{name}" for name in names), *(outputs or COUNT_FIELDS)], math.nan)
    points: list[Mapping[str, float]] = []
    failures: list[tuple[int, Mapping[str, float]]] = []
    batches = 0
    for lesson in parent.lessons(names, with_targets=True):
        if lesson.failed:
            failures.append((len(points), lesson.points[0]))
        else:
            points += [{**blank, **point, "batch": batches} for point in lesson.points]
            batches += 1
    return Past(
        points, failures, [row for row in rows if layout.fault(row, names, outputs) is None], uid, beam_time, used
    )
