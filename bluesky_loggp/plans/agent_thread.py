"""The agent on a thread of its own, where it can neither keep the RunEngine from pausing nor end the run."""

import contextlib
import logging
from collections.abc import Callable, Sequence
from concurrent.futures import Future

from ..agents import Agent, Optimizer, SearchSpace
from ..checks import Array, Mask
from ..runs import RunRecord, layout
from ..runs.record import Row, Update
from .agent_feed import AgentFeed, Restart
from .decisions import Decision, vet
from .messages import Plan, Values, Worker, explain, wait_for
from .space_filling import SpaceFiller

logger = logging.getLogger(__name__)


class AgentError(Exception):
    """The agent gave no usable suggestion."""


class AgentThread:
    """Feeds the agent from the run's own event documents, each once, so that it knows what the catalog knows.

    `default_time` is how long to count where a suggestion does not say. `masked` says where no gap is to be filled.
    """

    def __init__(
        self,
        agent: Optimizer,
        names: Sequence[str],
        space: SearchSpace | None,
        record: RunRecord,
        *,
        timeout: float,
        restart: Restart | None,
        default_time: float | None,
        masked: Callable[[Array], Mask],
    ) -> None:
        self._feed = AgentFeed(agent, restart)
        self._is_ours = isinstance(agent, Agent)
        self._names = names
        self._space = space
        self._record = record
        self._timeout = timeout
        self._default_time = default_time
        self._masked = masked
        self._filler: SpaceFiller | None = None
        self._collected = dict.fromkeys((layout.PRIMARY, layout.FAULTS), 0)
        self._answer: Future[Decision | None] | None = None
        self._hung = False
        self.count_time: float | None = getattr(agent, "count_time", default_time)  # the nominal one
        self.stop_reason = ""
        self.blank_reasons: Values = {}
        if isinstance(agent, Agent):  # the stream's fields must be known even if the first suggestion fails
            with contextlib.suppress(Exception):
                self.blank_reasons = agent.explain()

    @property
    def agent(self) -> Optimizer:
        """It may be a new one, if counts were taken back or the user has added a mask or a weight."""
        return self._feed.agent

    def start(self) -> None:
        """What the record holds by now, the agent knew before."""
        self._worker = Worker("agent")
        self._collected = {stream: self._record.count(stream) for stream in self._collected}
        self._feed.start(self._record.count(layout.EARLIER), len(self._record.updates(self._names)))
        self._start_filler()

    def _start_filler(self) -> None:
        if self._space is not None:
            self._filler = SpaceFiller(self._space.restricted(lambda points: ~self._masked(points)))
            for update in self._record.updates(self._names, with_targets=True):
                self._filler.note(update)

    def close(self) -> None:
        self._worker.close()

    def collect(self, decision: Decision | None) -> None:
        """Call after each row of counts or of faults, with the decision that it follows."""
        names = self._names
        outputs = self._record.outputs
        suggestion = decision.suggestion if decision else None
        for stream, before in self._collected.items():
            self._collected[stream] = number = self._record.count(stream)
            if number == before:
                continue
            row = self._record.last(stream)
            if stream == layout.FAULTS and (numbers := layout.retracted_by(row)):
                self._retract(numbers)
                continue
            if stream == layout.FAULTS and row["avoided"]:
                update = Update([{name: row[f"target_{name}"] for name in names}], failed=True)
                self._feed.add(update, suggestion)
            elif stream == layout.PRIMARY and layout.fault(row, names, outputs) is None:
                update = Update([layout.measurement(row, names, outputs, with_targets=self._is_ours)])
                self._feed.add(update, suggestion, number)
            else:
                continue
            if self._filler is not None:
                self._filler.note(update)

    def _retract(self, numbers: range) -> None:
        points = {number: layout.measurement(row, self._names) for number, row in self._counts() if number in numbers}
        self._feed.retract(points, self._record.updates(self._names, with_targets=self._is_ours))
        self._start_filler()

    def rebuild(self, new: Callable[[], Optimizer]) -> None:
        """Go on with a new agent, which is given all that the run holds."""
        outputs = self._record.outputs
        sound = [number for number, row in self._counts() if layout.fault(row, self._names, outputs) is None]
        self._feed.rebuild(new, self._record.updates(self._names, with_targets=self._is_ours), sound)
        self._start_filler()

    def _counts(self) -> list[tuple[int, Row]]:
        rows = [*self._record.rows(layout.EARLIER), *self._record.rows(layout.PRIMARY)]
        return list(enumerate(rows, 1 - self._record.count(layout.EARLIER)))

    def decide(self) -> Plan[Decision | None]:
        """None when the agent is done."""
        if self._hung and self._answer is not None and not self._answer.done():
            if self._filler is not None:
                raise AgentError("it has still not answered")
        elif not self._hung or self._filler is not None:  # with no points between, a late answer is as good as any
            self._answer = self._worker.submit(self._decide)
        assert self._answer is not None
        self._hung = not (yield from wait_for(self._answer, self._timeout))
        if self._hung:
            raise AgentError(f"it gave no answer within {self._timeout:g} s")
        if (error := self._answer.exception()) is not None:
            logger.debug("the agent failed", exc_info=error)
            raise AgentError(explain(error)) from error
        if (decision := self._answer.result()) is not None:
            self.count_time = self.count_time or decision.count_time
        return decision

    def fall_back(self) -> Decision | None:
        """None for an agent that has no space to fill."""
        if self._filler is None:
            return None
        return Decision(self._filler.choose(), self.count_time, {"phase": "space-filling"})

    def finish(self) -> Plan[None]:
        """However the run ends, the agent gets the last event and takes back what was not measured."""
        busy = self._answer is not None and not self._answer.done()
        behind = self._feed.is_behind
        settled = self._worker.submit(self._feed.settle)
        if busy and (self._hung or not behind):  # an abort does not wait for a suggestion that is under way
            settled_in_time = not behind
        else:
            settled_in_time = yield from wait_for(settled, self._timeout)
        if not settled_in_time:
            logger.warning("the agent is still busy, and has not taken the last points. replay(run) has them all")

    def _decide(self) -> Decision | None:
        """On the worker's thread."""
        self._feed.catch_up()
        agent = self._feed.agent
        if hasattr(agent, "should_stop") and not isinstance(agent, Agent):  # ours say so by suggesting nothing
            stop, reason = agent.should_stop()
            if stop:
                self.stop_reason = reason or "it asked to stop"
                return None
        suggestions = agent.suggest(1)
        if not suggestions:
            self.stop_reason = getattr(agent, "stop_reason", None) or "it suggested no more points"
            return None
        self._feed.pending = suggestions[0]
        decision = vet(suggestions[0], self._names, self._space)
        return decision._replace(
            count_time=decision.count_time or self._default_time,
            reasons=agent.explain() if isinstance(agent, Agent) else {"phase": "agent"},
        )
