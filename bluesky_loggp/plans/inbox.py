"""The changes of mind that a run or a night has accepted, until its loop takes them."""

import json
import math
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from .. import checks
from ..runs import layout
from .budget import Budget
from .change_requests import OF_BUDGET, OF_MAP, SteerableMap, as_request, describe
from .messages import Values
from .recording import warn
from .request_folder import listening

open_inboxes: list["Inbox"] = []  # of this process


class Change(NamedTuple):
    request: dict[str, Any]
    map: int | None  # in a night
    budget: Budget | None  # if it changed
    message: str

    def fields(self) -> Values:
        """For a row of the stream "changes"."""
        return {
            "message": self.message,
            "request": json.dumps(self.request),
            "budget": "" if self.budget is None else json.dumps(self.budget.to_dict()),
            "map": math.nan if self.map is None else self.map,
        }


class Inbox:
    """Any thread may `submit`. It is answered at once, also while the run is paused or counting."""

    def __init__(self, maps: Sequence[SteerableMap], budget: Budget, night_uid: str | None = None) -> None:
        self.maps = maps
        self.budget = budget  # with all that has been accepted
        self.is_night = night_uid is not None
        self.uids = [night_uid] if night_uid else []  # by which it may be addressed; the first is its name
        self.waiting: deque[Change] = deque()
        self.planned: list[Change] = []  # those that were waiting when the night chose its present turn
        self._checking = threading.Lock()
        self._ending = threading.Lock()  # held only for an instant, since the RunEngine's loop takes it
        self._closed = False

    def __str__(self) -> str:
        return f"{'night' if self.is_night else 'run'} {self.uids[0][:8] if self.uids else '(starting)'}"

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Inside this, `steer` finds it."""
        open_inboxes.append(self)
        try:
            with listening(self):
                yield
        finally:
            self.close()
            open_inboxes.remove(self)
            for change in self.waiting:
                warn(f"{self} ended before it had stored this in its stream {layout.CHANGES!r}: {change.message}")

    def close(self) -> None:
        with self._ending:
            self._closed = True

    def plan_for_waiting(self) -> Budget:
        """Returns the budget under those changes."""
        with self._ending:
            self.planned = list(self.waiting)
            return self.budget

    def is_news(self, change: Change) -> bool:
        return not any(change is planned for planned in self.planned)

    def close_unless_news(self) -> bool:
        """So that time which is added at the last moment is either used or refused."""
        with self._ending:
            self._closed = not any(map(self.is_news, self.waiting))
            return self._closed

    def submit(self, given: object) -> str:
        """Accept all of a request, and say what will happen. Or raise a ValueError, and change nothing."""
        request = as_request(given)
        with self._checking:
            index = self._map_meant(request)
            target = self.maps[index or 0]
            request, steered = target.checked(request)
            parts = describe(request)
            if parts and self.is_night:
                parts[0] = f"on the map {target.name!r}, {parts[0]}"
            budget = None
            if set(request) & set(OF_BUDGET):
                if self.is_night and "add_points" in request:
                    raise ValueError("a night has no limit of points to add to. Give add_hours, or until")
                budget = self.budget.extended(*(request.get(key) for key in OF_BUDGET))
                parts.append(f"the budget is now {budget}")
            change = Change(request, index, budget, "; ".join(parts))
            with self._ending:
                if self._closed:
                    raise ValueError(f"{self} is ending, and takes no more changes. Resume it to go on")
                target.adopt(steered)
                self.budget = budget or self.budget
                self.waiting.append(change)
        return f"Accepted by {self}: {change.message}"

    def _map_meant(self, request: dict[str, Any]) -> int | None:
        """Takes the key "map" out of the request."""
        named = request.pop("map", None)
        if not self.is_night:
            if named is not None or "priority" in request:
                raise ValueError(f"map and priority are for a night of qe_maps, and {self} is a single map")
            return None
        names = [one.name for one in self.maps]
        if named is not None:
            return names.index(checks.one_of("map", named, names))
        if not set(request) & {*OF_MAP, "priority"}:
            return None
        if len(names) > 1:  # not the one that is running, which may have changed since the user looked
            raise ValueError(f"say which map is meant: map is one of {', '.join(map(repr, names))}")
        return 0
