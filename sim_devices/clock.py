"""Beam time that need not be waited for."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from bluesky_loggp import checks


class Activity:
    """A move or a count. `on_end` is called once, with the share that was done. It may be endless."""

    def __init__(self, real_seconds: float, on_end: Callable[[float], None]) -> None:
        self._real_seconds = real_seconds
        self._on_end = on_end
        self._began = time.monotonic()
        self._ended = threading.Lock()
        self._timer = threading.Timer(real_seconds, self._end, [1.0])
        self._timer.daemon = True
        if real_seconds <= 0:
            self._end(1.0)
        elif real_seconds < math.inf:
            self._timer.start()

    @property
    def ended(self) -> bool:
        return self._ended.locked()

    def interrupt(self) -> None:
        self._timer.cancel()
        if self._real_seconds > 0:
            self._end(min((time.monotonic() - self._began) / self._real_seconds, 1.0))

    def _end(self, share: float) -> None:
        if self._ended.acquire(blocking=False):
            self._on_end(share)


class VirtualClock:
    """Call it for the seconds of beam time so far. Only moves, counts and waits advance it, each as it begins.

    Parameters
    ----------
    speedup : float, optional
        With this, they also take 1/speedup of their time for real, for people to watch. The run is the same.
    """

    def __init__(self, speedup: float | None = None) -> None:
        self.speedup = speedup
        self._now = 0.0
        self._shared_start: float | None = None
        self._endless: list[Activity] = []

    def __call__(self) -> float:
        return self._now

    @property
    def speedup(self) -> float | None:
        return self._speedup

    @speedup.setter
    def speedup(self, factor: float | None) -> None:
        self._speedup = None if factor is None else checks.positive("speedup", factor)

    def run(self, seconds: float, on_end: Callable[[float], None], at_least: float = 0.0) -> Activity:
        """Begin a move or a count.

        Parameters
        ----------
        seconds : float
            The beam time that it takes.
        on_end : callable
            Called once, with the share that was done.
        at_least : float
            The fewest real seconds that it takes.

        Returns
        -------
        Activity
            By which it can be interrupted.
        """
        start = self._now if self._shared_start is None else self._shared_start
        self._now = max(self._now, start + seconds)
        return Activity(max(0.0 if self._speedup is None else seconds / self._speedup, at_least), on_end)

    def hang(self, on_end: Callable[[float], None]) -> Activity:
        """Begin an activity that ends only when it is interrupted.

        Parameters
        ----------
        on_end : callable
            Called once, with the share that was done.

        Returns
        -------
        Activity
            By which it can be interrupted.
        """
        self._endless.append(Activity(math.inf, on_end))
        return self._endless[-1]

    @property
    def stuck(self) -> bool:
        """Whether something hangs, so that whoever waits for it will wait for the whole of their timeout."""
        self._endless = [activity for activity in self._endless if not activity.ended]
        return bool(self._endless)

    def spend(self, seconds: float) -> float:
        """Let beam time pass idle.

        Parameters
        ----------
        seconds : float
            How much.

        Returns
        -------
        float
            The real seconds that this should take.
        """
        self._now += checks.non_negative("seconds", seconds)
        return 0.0 if self._speedup is None else seconds / self._speedup

    @contextmanager
    def together(self) -> Iterator[None]:
        """Activities begun inside overlap; otherwise one follows another."""
        self._shared_start = self._now
        try:
            yield
        finally:
            self._shared_start = None
