"""The agent on a thread of its own, where it can neither keep the RunEngine from pausing nor end the run."""

import contextlib
import logging
from collections import deque
from collections.abc import Mapping, Sequence
from concurrent.futures import Future
from typing import Any

from ..agents import Agent, Optimizer
from ..runs import RunRecord, layout
from ..runs.record import Lesson
from .decisions import Decision, space_of, vet
from .messages import Plan, Values, Worker, explain, wait_for
from .space_filling import SpaceFiller

logger = logging.getLogger(__name__)

_INGEST_TRIES = 3


class AgentError(Exception):
    """The agent gave no usable suggestion."""


class Thinker:
    """Feeds the agent from the run's own event documents, each once, so that it knows what the catalog knows."""

    def __init__(self, agent: Optimizer, names: Sequence[str], record: RunRecord, timeout: float) -> None:
        self._agent, self._names, self._record, self._timeout = agent, names, record, timeout
        self._space = space_of(agent)
        self._filler = None if self._space is None else SpaceFiller(self._space)
        self._count_time = getattr(agent, "count_time", None)
        self._collected = dict.fromkeys((layout.PRIMARY, layout.FAULTS), 0)
        self._thought: Future[Decision | None] | None = None
        self._hung = False
        self._lessons: deque[tuple[Lesson, Mapping[str, Any] | None]] = deque()  # with the suggestion that it answers
        self.stop_reason = ""
        self.blank_reasons: Values = {}
        if isinstance(agent, Agent):  # the stream's fields must be known even if the first suggestion fails
            with contextlib.suppress(Exception):
                self.blank_reasons = agent.explain()
        # Only the worker touches these.
        self._suggestion: Mapping[str, Any] | None = None
        self._refusals = 0

    def start(self) -> None:
        """What the record holds by now, the agent knew before."""
        self._worker = Worker("agent")
        self._collected = {stream: self._record.count(stream) for stream in self._collected}
        if self._filler is not None:
            for lesson in self._record.lessons(self._names, with_targets=True):
                self._filler.note(lesson)

    def close(self) -> None:
        self._worker.close()

    def collect(self, decision: Decision | None) -> None:
        """Call after each attempt, with its decision."""
        for stream, before in self._collected.items():
            self._collected[stream] = self._record.count(stream)
            if self._collected[stream] == before:
                continue
            row, ours = self._record.last(stream), isinstance(self._agent, Agent)
            outputs = self._record.outputs
            if stream == layout.FAULTS and row["avoided"]:
                lesson = Lesson([{name: row[f"target_{name}"] for name in self._names}], failed=True)
            elif stream == layout.PRIMARY and layout.fault(row, self._names, outputs) is None:
                lesson = Lesson([layout.measurement(row, self._names, outputs, with_targets=ours)])
            else:
                continue
            self._lessons.append((lesson, decision.suggestion if decision else None))
            if self._filler is not None:
                self._filler.note(lesson)

    def decide(self) -> Plan[Decision | None]:
        """None when the agent is done."""
        if self._hung and self._thought is not None and not self._thought.done():
            if self._filler is not None:
                raise AgentError("it has still not answered")
        elif not self._hung or self._filler is not None:  # with no points between, a late answer is as good as any
            self._thought = self._worker.submit(self._decide)
        assert self._thought is not None
        self._hung = not (yield from wait_for(self._thought, self._timeout))
        if self._hung:
            raise AgentError(f"it gave no answer within {self._timeout:g} s")
        if (error := self._thought.exception()) is not None:
            logger.debug("the agent failed", exc_info=error)
            raise AgentError(explain(error)) from error
        if (decision := self._thought.result()) is not None:
            self._count_time = self._count_time or decision.count_time
        return decision

    def at_nominal_time(self, decision: Decision) -> Decision:
        return decision._replace(count_time=self._count_time)

    def fall_back(self) -> Decision | None:
        """None for an agent that has no space to fill."""
        if self._filler is None:
            return None
        return Decision(self._filler.choose(), self._count_time, {"phase": "space-filling"})

    def finish(self) -> Plan[None]:
        """However the run ends, the agent gets the last event and takes back what was not measured."""
        thinking = self._thought is not None and not self._thought.done()
        unfed = bool(self._lessons)
        settled = self._worker.submit(self._settle)
        if thinking and (self._hung or not unfed):  # an abort does not wait for a thought that is under way
            settled_in_time = not unfed
        else:
            settled_in_time = yield from wait_for(settled, self._timeout)
        if not settled_in_time:
            logger.warning("the agent is still busy, and has not taken the last points. replay(run) has them all")

    def _settle(self) -> None:
        while True:
            try:
                return self._catch_up()
            except Exception as error:
                logger.warning("the agent failed to take a point: %s", explain(error))
                if not self._lessons:
                    return None

    def _catch_up(self) -> None:
        agent = self._agent
        # First, since replay has nothing pending when it gives a point. Copied, as the plan may add to them meanwhile.
        if not any(answered is self._suggestion for _, answered in self._lessons.copy()):
            self._withdraw()
        while self._lessons:
            held = len(agent.observations) if isinstance(agent, Agent) else None
            try:
                self._teach(*self._lessons[0])
            except Exception:
                # It is offered again only where it is sure that it was not taken.
                self._refusals += 1
                untaken = isinstance(agent, Agent) and len(agent.observations) == held
                if not untaken or self._lessons[0][0].failed or self._refusals >= _INGEST_TRIES:
                    self._lessons.popleft()
                    self._refusals = 0
                raise
            self._lessons.popleft()
            self._refusals = 0
        self._withdraw()

    def _withdraw(self) -> None:
        suggestion, self._suggestion = self._suggestion, None
        if suggestion is not None and isinstance(self._agent, Agent):
            self._agent.withdraw([suggestion])

    def _teach(self, lesson: Lesson, suggestion: Mapping[str, Any] | None) -> None:
        identity = {"_id": suggestion["_id"]} if suggestion is not None and "_id" in suggestion else {}
        points = [{**identity, **point} for point in lesson.points]
        if not lesson.failed:
            self._agent.ingest(points)
        elif hasattr(self._agent, "register_failures") and (suggestion is not None or isinstance(self._agent, Agent)):
            self._agent.register_failures(points)

    def _decide(self) -> Decision | None:
        self._catch_up()
        agent = self._agent
        if hasattr(agent, "should_stop") and not isinstance(agent, Agent):  # ours say so by suggesting nothing
            stop, reason = agent.should_stop()
            if stop:
                self.stop_reason = reason or "it asked to stop"
                return None
        suggestions = agent.suggest(1)
        if not suggestions:
            self.stop_reason = getattr(agent, "stop_reason", None) or "it suggested no more points"
            return None
        self._suggestion = suggestions[0]
        decision = vet(suggestions[0], self._names, self._space)
        return decision._replace(reasons=agent.explain() if isinstance(agent, Agent) else {"phase": "agent"})
