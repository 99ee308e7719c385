"""Keep an agent, and any callbacks, up to date with the runs of a RunEngine in another process."""

import copy
import logging
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self

from bluesky.callbacks.zmq import ClientCurve

from .. import checks
from ..agents import Agent, Optimizer
from ..runs import RunRecord, layout
from ..runs.changes import Steered
from ..runs.record import Update
from ..runs.replaying import feed, new_agent
from .stream import Subscriber
from .tracker import RunTracker

logger = logging.getLogger(__name__)

_SOONEST_LOOK_SECONDS = 0.5
_LATEST_LOOK_SECONDS = 10.0


class Follower:
    """Listens to the 0MQ proxy at `address`. It only listens: nothing that it does reaches the instrument.

    Parameters
    ----------
    address : str
        Where the proxy sends out, as host:port.
    catalog
        Where the same runs are written, from `open_catalog`. With it, a run is joined in the middle, and lost
        messages are made good.
    agent
        Makes an agent from a run's `SearchSpace`: a class such as `RandomAgent`, or a function. By default, the
        run's own agent is rebuilt.
    prefix, curve
        As the `JSONPublisher` has them.
    """

    def __init__(
        self,
        address: str,
        *,
        catalog: Any = None,
        agent: Callable[[Any], Optimizer] | None = None,
        prefix: str = "",
        curve: ClientCurve | None = None,
    ) -> None:
        if agent is not None and not callable(agent):
            raise ValueError(f"each run needs a new agent, so give a class or a function of the space, not {agent!r}")
        if catalog is not None and not hasattr(catalog, "v1"):
            raise ValueError(f"catalog must be what open_catalog returns, not a {type(catalog).__name__}")
        self._catalog = None if catalog is None else catalog.v1
        self._make_agent = agent
        self._tracker = RunTracker(self._deliver, self._catalog)
        self._subscriber = Subscriber(address, prefix, curve)
        self._callbacks: list[Callable[[str, Any], Any]] = []
        self._inbox: deque[tuple[str, Any]] = deque()
        self._changed = False
        self._agent: Optimizer | None = None
        self._told: list[Update] = []
        self._steered = Steered()  # as the agent was built
        self._looked = -_LATEST_LOOK_SECONDS
        self._pause = _SOONEST_LOOK_SECONDS

    @property
    def record(self) -> RunRecord:
        """The present run, or the last."""
        return self._tracker.record

    @property
    def missing(self) -> int:
        """How many of the run's events are known to be lost, and not yet made good."""
        return self._tracker.missing

    @property
    def agent(self) -> Optimizer | None:
        """An agent that has been told the run so far, in its order. None before the first run."""
        record = self.record
        if record.description is None:
            return None
        agent = self._agent
        self._agent = None  # an agent that raises is in an unknown state
        steered = record.steered() if self._make_agent is None else Steered()
        if agent is None or steered.regions != self._steered.regions:
            self._steered = steered
            agent = self._new_agent(record.description)
            self._told = []
        names = getattr(getattr(agent, "space", None), "names", None) or record.description["axes"]
        updates = record.updates(names, with_targets=self._make_agent is None and isinstance(agent, Agent))
        known = len(self._told)
        if updates[:known] != self._told:  # a lost point has turned up, or the run has taken counts back
            agent = self._new_agent(record.description)
            known = 0
        feed(agent, copy.deepcopy(updates[known:]))
        self._agent = agent
        self._told = updates
        return agent

    def _new_agent(self, description: Mapping[str, Any]) -> Optimizer:
        if self._make_agent is None:
            return new_agent(description, self._steered)
        return self._make_agent(description["space"] and layout.read_space(description["space"]))

    def subscribe(self, callback: Callable[[str, Any], Any]) -> None:
        """Pass on each document once. Events that were lost come late.

        Parameters
        ----------
        callback : callable
            Called with (name, document), as by a RunEngine: a `LiveMap`, say.
        """
        self._callbacks.append(callback)

    def _deliver(self, name: str, document: Any) -> None:
        self._changed = True
        if name == "start":
            self._agent = None
        for callback in self._callbacks:
            try:
                callback(name, document)
            except Exception:
                logger.exception("%r failed on a %s document; following goes on", callback, name)

    def poll(self, timeout: float = 1.0) -> bool:
        """Take what has come.

        It does not go on to the next run in a call that changed this one, so the end of each is seen.

        Parameters
        ----------
        timeout : float
            The longest wait for a document, in seconds.

        Returns
        -------
        bool
            Whether the run has changed.
        """
        self._changed = False
        self._inbox.extend(self._subscriber.receive(0 if self._inbox else checks.non_negative("timeout", timeout)))
        self._take_inbox()
        if self._catalog is not None and not self._inbox and self._is_time_to_look():
            self._look_in_catalog()
        if self._changed and self._make_agent is not None:
            self.agent  # noqa: B018 (reading it brings it up to date)
        return self._changed

    def _take_inbox(self) -> None:
        while self._inbox:
            if self._tracker.is_new_run(*self._inbox[0]):
                self._try(self._tracker.fill_gaps)
                self._tracker.release_stop()
                if self._changed:
                    return
            name, document = self._inbox.popleft()
            try:
                self._tracker.take(name, document)
            except (AttributeError, LookupError, TypeError, ValueError) as error:
                logger.warning("a %.20r message that is no such document was dropped: %.200r", name, error)

    def _is_time_to_look(self) -> bool:
        # Also without a doubt, now and then: nothing comes after a lost stop to show that it was lost.
        return time.monotonic() > self._looked + (self._pause if self._tracker.in_doubt else _LATEST_LOOK_SECONDS)

    def _look_in_catalog(self) -> None:
        self._try(self._tracker.fill_gaps)
        if not self._changed:
            self._try(self._tracker.join_latest)
        fruitless = self._tracker.in_doubt and not self._changed
        self._pause = min(2 * self._pause, _LATEST_LOOK_SECONDS) if fruitless else _SOONEST_LOOK_SECONDS
        self._looked = time.monotonic()

    def _try(self, look: Callable[[], None]) -> None:
        try:
            look()
        except Exception as error:
            logger.warning("the catalog could not be read, and will be tried again: %r", error)

    def __iter__(self) -> Iterator[Optimizer | None]:
        """The agent, each time that the run has changed, for ever. Changes that come while you work are merged."""
        while True:
            if self.poll():
                yield self.agent

    def close(self) -> None:
        """Stop listening."""
        self._subscriber.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
