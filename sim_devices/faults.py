"""Things that go wrong, on demand."""

import errno
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any
from unittest import mock

import numpy as np

from bluesky_loggp import checks


@dataclass
class _Rule:
    kind: str
    skip: int
    left: float
    chance: float
    where: Callable[[Any], bool] | None
    rng: np.random.Generator


class Faults:
    """The faults that are in store for one thing. `struck` lists those that have happened."""

    def __init__(self, kinds: Sequence[str]) -> None:
        self._kinds = kinds
        self._rules: list[_Rule] = []
        self.struck: list[str] = []

    def inject(
        self,
        kind: str,
        *,
        after: int = 0,
        times: float | None = None,
        chance: float | None = None,
        where: Callable[[Any], bool] | None = None,
        seed: int = 0,
    ) -> None:
        """Let `after` operations go well, and then have `times` of them go wrong: by default one.

        With `chance` they go wrong at random, and with `where` at the positions for which it is true: by default
        without end.
        """
        if times is None:
            times = 1 if chance is None and where is None else math.inf
        if chance is not None and checks.non_negative("chance", chance) > 1:
            raise ValueError(f"chance must be from 0 to 1, not {chance!r}")
        if where is not None and not callable(where):
            raise ValueError(f"where must be a function of the position, not {where!r}")
        rule = _Rule(
            checks.one_of("the fault", kind, self._kinds),
            checks.whole("after", after),
            times if times == math.inf else checks.whole("times", times, 1),
            1.0 if chance is None else chance,
            where,
            np.random.default_rng([checks.whole("seed", seed), self._kinds.index(kind)]),
        )
        self._rules.append(rule)

    def repair(self) -> None:
        self._rules.clear()

    def next(self, position: Any = None) -> str | None:
        """The fault of the operation that now begins, if any."""
        found = None
        for rule in self._rules:
            if rule.skip:
                rule.skip -= 1
            elif found is None and rule.left and rule.rng.random() < rule.chance:  # noqa: SIM102
                if rule.where is None or rule.where(position):
                    found, rule.left = rule.kind, rule.left - 1
                    self.struck.append(found)
        return found


@contextmanager
def faulty_agent(agent: Any, method: str = "suggest") -> Iterator[Faults]:
    """Inside this, `method` of an agent, or of all agents of a class, can be made to "raise" or to "hang"."""
    faults, released, sound = Faults(("raise", "hang")), threading.Event(), getattr(agent, method)

    def faulty(*arguments: Any, **keywords: Any) -> Any:
        fault = faults.next()
        if fault == "raise":
            raise np.linalg.LinAlgError("simulated fault")
        if fault == "hang":
            released.wait()
        return sound(*arguments, **keywords)

    try:
        with mock.patch.object(agent, method, faulty):
            yield faults
    finally:
        released.set()


def broken_figure() -> Any:
    """A figure for `LiveMap` on which nothing can be drawn."""
    from matplotlib.figure import Figure

    class Broken(Figure):
        def add_subplot(self, *arguments: Any, **keywords: Any) -> Any:
            raise RuntimeError("simulated fault: the display is gone")

    return Broken()


@contextmanager
def full_disk() -> Iterator[None]:
    """Inside this, no catalog takes another row."""
    from tiled.client.dataframe import DataFrameClient

    full = OSError(errno.ENOSPC, "No space left on device (simulated)")
    with mock.patch.object(DataFrameClient, "append_partition", side_effect=full):
        yield
