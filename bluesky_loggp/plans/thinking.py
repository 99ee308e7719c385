"""The agent on a thread of its own, where it cannot keep the RunEngine from pausing."""

import math
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from .. import checks
from ..agents import Agent, Optimizer, SearchSpace
from ..runs import RunRecord, layout
from .messages import Plan, result_of


class Decision(NamedTuple):
    target: dict[str, float]
    count_time: float | None
    move_time: float
    reasons: Mapping[str, float | str]

    @property
    def seconds(self) -> float:
        return self.move_time + (self.count_time or 0.0)

    def row(self) -> dict[str, float | str]:
        count_time = math.nan if self.count_time is None else self.count_time
        return {**self.reasons, **self.target, "count_time": count_time, "move_time": self.move_time}


class Thinker:
    """Feeds the agent from the run's own event documents, each once, so that it knows what the catalog knows."""

    def __init__(self, agent: Optimizer, names: Sequence[str], record: RunRecord) -> None:
        self._agent, self._names, self._record = agent, names, record
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="agent")
        self._fed = 0
        self._suggestion: dict[str, Any] | None = None
        self._position: Any = None

    @property
    def stop_reason(self) -> str:
        return getattr(self._agent, "stop_reason", None) or "it suggested no more points"

    def decide(self) -> Plan[Decision | None]:
        return (yield from result_of(self._thread.submit(self._decide)))

    def finish(self) -> Plan[None]:
        """However the run ends, the agent gets the last event and takes back what was not measured."""
        unfed = self._fed < self._record.count(layout.PRIMARY)
        idle = self._suggestion is not None
        settled = self._thread.submit(self._settle)
        self._thread.shutdown(wait=False)
        if unfed or idle:  # an abort does not wait for a thought that is under way
            yield from result_of(settled)

    def _settle(self) -> None:
        suggestion, self._suggestion = self._suggestion, None
        if suggestion is None:
            return
        if self._fed < self._record.count(layout.PRIMARY):
            row = self._record.last(layout.PRIMARY)
            self._position = np.array([suggestion[name] for name in self._names])
            try:
                if layout.fault(row, self._names) is None:
                    identity = {"_id": suggestion["_id"]} if "_id" in suggestion else {}
                    self._agent.ingest([{**identity, **layout.measurement(row, self._names)}])
                    return
            finally:
                self._fed += 1
        if isinstance(self._agent, Agent):
            self._agent.withdraw([suggestion])

    def _decide(self) -> Decision | None:
        self._settle()
        suggestions = self._agent.suggest(1)
        if not suggestions:
            return None
        self._suggestion = suggestion = suggestions[0]
        target = {name: checks.finite(f"the agent's {name}", suggestion.get(name)) for name in self._names}
        count_time = suggestion.get("count_time")
        if count_time is not None:
            count_time = checks.positive("the agent's count_time", count_time)
        reasons = self._agent.explain() if isinstance(self._agent, Agent) else {}
        return Decision(target, count_time, self._vet(target), reasons)

    def _vet(self, target: dict[str, float]) -> float:
        """The time of the move to `target`, which must be inside the agent's own space."""
        space = getattr(self._agent, "space", None)
        if not isinstance(space, SearchSpace):
            return 0.0
        x = np.array([list(target.values())])
        if (np.abs(space.to_unit(x) - 0.5) > 0.5 + 1e-9).any() or not space.reachable(x)[0]:
            raise ValueError(f"the agent asked for {target}, which is unreachable or outside {space.bounds}")
        return 0.0 if self._position is None else float(space.move_time(self._position, x)[0])
