"""What an agent is still to be told, and how it is made to forget counts that the run takes back."""

import copy
import logging
from collections import deque
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

from ..agents import Agent, Optimizer
from ..runs.record import Update
from ..runs.replaying import feed
from .messages import explain

logger = logging.getLogger(__name__)

Suggestion = Mapping[str, Any]

_INGEST_TRIES = 3


class Restart(NamedTuple):
    """A way back to an agent that holds none of the run's counts."""

    agent: Callable[[], Optimizer]
    holds_earlier: bool  # whether that agent holds the stream "earlier" already


def restart_in_place(agent: Optimizer, *, holds_earlier: bool) -> Restart | None:
    """Keeps a copy of the agent's present state. The user holds this very object, so a new one would not do.

    None for an agent that can `retract`, that is no `Agent`, or whose state cannot be copied.
    """
    if not isinstance(agent, Agent) or hasattr(agent, "retract"):
        return None

    def copied(state: dict[str, Any]) -> dict[str, Any]:
        return copy.deepcopy(state, {id(agent): agent, id(agent.space): agent.space})

    try:
        saved = copied(vars(agent))
    except Exception:
        logger.debug("the agent cannot be copied", exc_info=True)
        return None

    def restore() -> Optimizer:
        agent.__dict__ = copied(saved)
        return agent

    return Restart(restore, holds_earlier)


class _News(NamedTuple):
    update: Update
    suggestion: Suggestion | None  # that it answers
    number: int | None  # of the count, if it is one


class _Retraction(NamedTuple):
    points: Mapping[int, dict[str, Any]]  # by their numbers
    remaining: Sequence[Update]  # all that the agent should hold afterwards


class _Rebuilding(NamedTuple):
    new: Callable[[], Optimizer]
    updates: Sequence[Update]  # all that the new agent should hold
    numbers: Collection[int]  # of the counts among those


class AgentFeed:
    """The plan calls `add`, `retract` and `rebuild`. Only the agent's thread calls what touches the agent."""

    def __init__(self, agent: Optimizer, restart: Restart | None) -> None:
        self.agent = agent
        self.pending: Suggestion | None = None  # the last suggestion, until it is answered or withdrawn
        self._restart = restart
        self._queue: deque[_News | _Retraction | _Rebuilding] = deque()
        self._given: set[int] = set()  # the numbers of the counts that the agent holds
        self._held_at_restart = 0
        self._refusals = 0

    def start(self, earlier_points: int, earlier_updates: int) -> None:
        self._given.update(range(1 - earlier_points, 1))
        if self._restart is not None and self._restart.holds_earlier:
            self._held_at_restart = earlier_updates

    @property
    def is_behind(self) -> bool:
        return bool(self._queue)

    def add(self, update: Update, suggestion: Suggestion | None, number: int | None = None) -> None:
        self._queue.append(_News(update, suggestion, number))

    def retract(self, points: Mapping[int, dict[str, Any]], remaining: Sequence[Update]) -> None:
        self._queue.append(_Retraction(points, remaining))

    def rebuild(self, new: Callable[[], Optimizer], updates: Sequence[Update], numbers: Collection[int]) -> None:
        self._queue.append(_Rebuilding(new, updates, numbers))

    def settle(self) -> None:
        """As `catch_up`, but it goes on past any failure."""
        while True:
            try:
                return self.catch_up()
            except Exception as error:
                logger.warning("the agent failed to take a point: %s", explain(error))
                if not self._queue:
                    return None

    def catch_up(self) -> None:
        waiting = self._queue.copy()  # the plan may add to them meanwhile
        retracted = {number for item in waiting if isinstance(item, _Retraction) for number in item.points}
        news = [item for item in waiting if isinstance(item, _News) and item.number not in retracted]
        # First, since replay has nothing pending when it gives a point.
        if not any(item.suggestion is self.pending for item in news):
            self._withdraw()
        while self._queue:
            item = self._queue[0]
            if isinstance(item, _Retraction):
                self._queue.popleft()
                self._forget(item)
            elif isinstance(item, _Rebuilding):
                self._queue.popleft()
                self._rebuild(item)
            elif item.number in retracted:
                self._queue.popleft()
            else:
                self._tell_first(item)
        self._withdraw()

    def _tell_first(self, news: _News) -> None:
        agent = self.agent
        held = len(agent.observations) if isinstance(agent, Agent) else None
        if news.number is not None:
            self._given.add(news.number)
        try:
            self._tell(news.update, news.suggestion)
        except Exception:
            # It is offered again only where it is sure that it was not taken.
            self._refusals += 1
            untaken = isinstance(agent, Agent) and len(agent.observations) == held
            if not untaken or news.update.failed or self._refusals >= _INGEST_TRIES:
                self._queue.popleft()
                self._refusals = 0
            raise
        self._queue.popleft()
        self._refusals = 0

    def _tell(self, update: Update, suggestion: Suggestion | None) -> None:
        identity = {"_id": suggestion["_id"]} if suggestion is not None and "_id" in suggestion else {}
        points = [{**identity, **point} for point in update.points]
        if not update.failed:
            self.agent.ingest(points)
        elif hasattr(self.agent, "register_failures") and (suggestion is not None or isinstance(self.agent, Agent)):
            self.agent.register_failures(points)

    def _withdraw(self) -> None:
        suggestion = self.pending
        self.pending = None
        if suggestion is not None and isinstance(self.agent, Agent):
            self.agent.withdraw([suggestion])

    def _rebuild(self, rebuilding: _Rebuilding) -> None:
        """An agent's choices depend only on its settings and its batches, so replay makes the same one."""
        self.agent = rebuilding.new()
        self.pending = None
        self._restart = Restart(rebuilding.new, holds_earlier=False)
        self._held_at_restart = 0
        self._given = set(rebuilding.numbers)
        feed(self.agent, rebuilding.updates)

    def _forget(self, retraction: _Retraction) -> None:
        points = [point for number, point in retraction.points.items() if number in self._given]
        self._given -= set(retraction.points)
        if not points:
            return
        if hasattr(self.agent, "retract"):
            self.agent.retract(points)
        elif self._restart is not None:
            self.agent = self._restart.agent()
            self.pending = None
            feed(self.agent, retraction.remaining[self._held_at_restart :])
        else:
            logger.warning(
                "the agent holds %d doubtful counts, and has no method retract(points) to take them back with. "
                "replay(run, agent) feeds a new agent without them",
                len(points),
            )
