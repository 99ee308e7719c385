"""A run's side of a change of mind: store it, tell the agent, and count the points that were asked for."""

from collections.abc import Callable, Mapping
from typing import Any

from ..runs import layout
from ..runs.changes import Steered
from .attempts import Attempts
from .budget import Budget
from .decisions import Decision
from .inbox import Change, Inbox
from .messages import Plan
from .recording import describe_place, warn

REPLANNED = "its turn is over, since the night's plan has changed"


class RunChanges:
    """What holds for the run is read from its own documents, as replay and resume read it.

    Attributes
    ----------
    budget : Budget
        The run's, as it is now.
    turn_is_over : bool
        Whether the night around this run must share out its time again.
    """

    def __init__(self, inbox: Inbox, index: int | None, attempts: Attempts, budget: Budget) -> None:
        self.budget = budget
        self.turn_is_over = False
        self._inbox = inbox
        self._index = index
        self._map = inbox.maps[index or 0]
        self._attempts = attempts
        self._steered = Steered()
        self._passed_over: list[Mapping[str, Any]] = []

    @property
    def are_waiting(self) -> bool:
        return bool(self._inbox.waiting)

    def start(self) -> None:
        """The agent was built without what the run has inherited."""
        self._follow_record()

    def take(self) -> Plan[None]:
        waiting = self._inbox.waiting
        record = self._attempts.record
        while waiting:
            change = waiting[0]
            stored = record.count(layout.CHANGES)
            try:
                yield from self._attempts.recorder.store_change(change.fields())
            finally:  # an abort may come just after the event is saved
                if record.count(layout.CHANGES) > stored:
                    waiting.popleft()
            if not self._inbox.is_night:
                self.budget = change.budget or self.budget
            elif self._upsets_night(change):
                self.turn_is_over = True
            if not waiting:
                self._follow_record()

    def _upsets_night(self, change: Change) -> bool:
        if "points" in change.request and change.map != self._index:
            return True
        return self._inbox.is_news(change) and (change.budget is not None or "priority" in change.request)

    def _follow_record(self) -> None:
        before = self._steered
        self._steered = self._attempts.record.steered()
        if self._steered.regions != before.regions:
            self._attempts.agent.rebuild(self._map.recipe_under(self._steered))

    def may_end(self) -> bool:
        """False if a change has come at the last moment. A night's inbox outlives its runs."""
        return self._inbox.is_night or self._inbox.close_unless_news()

    def requested(self, fits: Callable[[Decision], Plan[bool]]) -> Plan[Decision | None]:
        """The first point that was asked for, that no mask has covered since, and for which there is time."""
        if self._steered.points:
            self._steered = self._attempts.record.steered()
        names = (self._attempts.record.description or {})["axes"]
        for point in self._steered.points:
            decision = Decision({name: point[name] for name in names}, point["count_time"], {"phase": layout.REQUESTED})
            masked = self._map.is_masked(point)
            if not masked and (yield from fits(decision)):
                return decision
            if point not in self._passed_over and (masked or not self._inbox.is_night):
                self._passed_over.append(point)
                why = "it now lies in the mask" if masked else "there is too little time left for it"
                warn(f"the point that was asked for at {describe_place(decision.target)} is not counted: {why}")
        return None
