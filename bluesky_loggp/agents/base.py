"""What all agents share: the protocol, pending suggestions, measurements and the map."""

import os
from abc import ABC
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..checks import Array, Mask
from ..gp.threads import one_blas_thread
from ..inference.observations import MAX_POINTS as MAX_POINTS
from ..inference.observations import Observations
from ..inference.rate_map import RateMap
from ..inference.structure import Structure
from ..space.failures import Failures
from ..space.search_space import SearchSpace
from .checkpoints import save_checkpoint
from .policy import Explanation, Pending, Policy, Stop

MAX_SEED = 2**53 - 1  # the largest integer that every store of JSON keeps exactly
_UNMEASURED_STD = 10  # counts in the nominal time, about a guess of one: next to nothing is known

Point = dict[str, Any]


class Optimizer(Protocol):
    """The least that a plan needs of an agent."""

    def suggest(self, num_points: int, /) -> list[Point]: ...

    def ingest(self, points: list[Point], /) -> None: ...


class Agent(ABC):
    """Suggests where to measure, and takes the measurements. Its `Policy` makes the choices.

    Those depend only on its settings, the batches that it ingested, its failures, and what is pending. So `predict`
    and `explain` never change a run, and feeding the same batches to a new agent rebuilds it.

    A subclass gives a `method` name, and either sets `_policy` in its constructor or defines `_choose`.

    Parameters
    ----------
    space : SearchSpace
        Where it may measure.
    count_time : float
        The seconds to count, unless the agent chooses them.
    seed : int
        The same seed and the same measurements give the same points.
    """

    method: str  # its name in stored runs
    capacity = MAX_POINTS  # the most points that it holds
    checkpoint_path: str | os.PathLike[str] | None = None
    _policy: Policy | None = None  # what decides, unless a subclass defines `_choose`

    def __init__(self, space: SearchSpace, count_time: float = 60.0, seed: int = 0) -> None:
        if not isinstance(space, SearchSpace):
            raise ValueError(f"space must be a SearchSpace, such as SearchSpace({{'q': (0, 2)}}), not {space!r}")
        kind = type(self)
        if kind._policy is None and kind._choose is Agent._choose and kind.__init__ is Agent.__init__:
            raise self._cannot_choose()
        self.space = space
        self.count_time = checks.positive("count_time", count_time)
        self.seed = checks.whole("seed", seed, high=MAX_SEED)
        self.structure = Structure(space)
        self.failures = Failures(space)
        self.observations = Observations(space.names, self.failures)
        self.stop_reason: str | None = None  # why the last `suggest` gave fewer points than it was asked for
        self._pending: dict[int, Point] = {}
        self._next_id = 0
        self._chosen_seconds: float | None = None
        self._ids: list[Any] = []  # of the observations
        self._map: RateMap | None = None

    def __repr__(self) -> str:
        return f"<{type(self).__name__} on {self.space.bounds}, {len(self.observations)} points>"

    def suggest(self, num_points: int | None = None) -> list[Point]:
        """Choose new places to measure at. If it is interrupted, none of them becomes pending.

        Parameters
        ----------
        num_points : int, optional
            How many; by default one.

        Returns
        -------
        list of dict
            Each has an `_id`, the coordinates and a `count_time`. If there are fewer than were asked for, the agent
            is done, and `stop_reason` says why.
        """
        wanted = 1 if num_points is None else checks.whole("num_points", num_points)
        self._check_room_for(wanted)
        self.stop_reason = None
        first = self._next_id
        try:
            with one_blas_thread():
                while self._next_id - first < wanted and self._add_suggestion():
                    pass
                ids = range(first, self._next_id)
                if len(ids) > 1:
                    ordered = [self._pending[ids[place]] for place in self._order(len(ids))]
                    self._pending.update({i: {**point, "_id": i} for i, point in zip(ids, ordered, strict=True)})
            return [dict(self._pending[i]) for i in ids]
        except BaseException:
            # Nobody has heard of the points that were chosen before the interruption.
            self.withdraw({"_id": i} for i in range(first, self._next_id + 1))
            self._next_id = first
            raise

    def _check_room_for(self, wanted: int) -> None:
        limit = None if self._policy is None else self._policy.max_pending
        total = len(self._pending) + wanted
        if limit is not None and total > limit:
            raise ValueError(
                f"at most {limit} suggestions can be pending, and these would make {total}. "
                "Ask for fewer, or ingest or withdraw some"
            )
        checks.whole("num_points", wanted, high=MAX_POINTS)

    def _add_suggestion(self) -> bool:
        """Make one more point pending, or set `stop_reason`."""
        if len(self.observations) + len(self._pending) >= self.capacity:
            self.stop_reason = f"an agent holds at most {self.capacity} points"
            return False
        x = self._choose()
        if x is None and len(self.failures):
            with self.failures.narrowed():
                self.stop_reason = None
                x = self._choose()
        if x is None:
            return False
        coordinates = dict(zip(self.space.names, x.tolist(), strict=True))
        self._pending[self._next_id] = {"_id": self._next_id, **coordinates, "count_time": self._seconds()}
        self._next_id += 1
        return True

    def ingest(self, points: Iterable[Mapping[str, Any]]) -> None:
        """Take measurements, asked for or not, in any order. If one is bad, none is taken.

        Parameters
        ----------
        points : list of dict
            Each has `counts`, and its coordinates or the `_id` of a pending suggestion. It may have `count_time` and
            `monitor`.
        """
        if isinstance(points, Mapping):
            raise ValueError("ingest takes a list of measurements: write ingest([point])")
        points = list(points)
        if len(self.observations) + len(points) > self.capacity:
            total = len(self.observations) + len(points)
            raise ValueError(f"an agent holds at most {self.capacity} points, and these would make {total}")
        batch = self.observations.parse(self.space, points, self._pending, self.count_time)
        if not batch:
            return
        self.withdraw(points)
        self.observations.extend(batch)
        self._ids += [point.get("_id") for point in points]
        self._next_id = max(self._next_id, len(self.observations) + len(self.failures))
        self._map = None
        self._learn(len(batch))

    def withdraw(self, suggestions: Iterable[Mapping[str, Any]]) -> None:
        """Give back suggestions that will not be measured, so that their places are free again.

        Parameters
        ----------
        suggestions : list of dict
            Only the `_id` of each is needed.
        """
        for suggestion in suggestions:
            self._pending.pop(suggestion.get("_id", -1), None)

    def register_failures(self, suggestions: Iterable[Mapping[str, Any]]) -> None:
        """Avoid the surroundings of points that could not be measured.

        Parameters
        ----------
        suggestions : list of dict
            Each needs its coordinates, or a pending `_id`.
        """
        if isinstance(suggestions, Mapping):
            raise ValueError("register_failures takes a list of suggestions: write register_failures([point])")
        failed = [{**self._pending.get(point.get("_id", -1), {}), **point} for point in suggestions]
        places = [[checks.finite(f"a failure's {n}", point.get(n)) for n in self.space.names] for point in failed]
        self.withdraw(failed)
        for place in places:
            self.failures.add(np.array(place), len(self.observations))
        self._next_id = max(self._next_id, len(self.observations) + len(self.failures))

    def avoided(self, points: ArrayLike) -> Mask:
        """Find the places that lie too near to failures. An agent must choose none of those.

        Parameters
        ----------
        points : array of shape (n, d)
            Rows of coordinates.

        Returns
        -------
        bool array of shape (n,)
        """
        return self.observations.avoided(self.space.as_points(points))

    @property
    def pending(self) -> Array:
        """Coordinates that were suggested and are not yet measured, oldest first."""
        rows = [[point[name] for name in self.space.names] for point in self._pending.values()]
        return np.array(rows).reshape(-1, self.space.dimension)

    def predict(self, x: ArrayLike) -> tuple[Array, Array]:
        """The count rate, background included.

        Parameters
        ----------
        x : array of shape (n, d)
            Rows of coordinates.

        Returns
        -------
        rate, std : arrays of shape (n,)
            The median in counts a second, and half the width of the central 68 % interval.
        """
        if len(self.observations):
            return self.rate_map.predict(x)
        one_count = np.full(len(self.space.as_points(x)), 1 / self.count_time)
        return one_count, np.full_like(one_count, _UNMEASURED_STD / self.count_time)

    def background(self, x: ArrayLike) -> Array:
        """The background alone, which is a plane in its logarithm.

        Parameters
        ----------
        x : array of shape (n, d)
            Rows of coordinates.

        Returns
        -------
        array of shape (n,)
            Counts a second.
        """
        if not len(self.observations):
            raise ValueError("there is no background yet: the agent has no measurements")
        return self.rate_map.background(x)

    @property
    def rate_map(self) -> RateMap:
        """The map of all the counts so far. It also knows its support, its spikes and what it could have missed."""
        if self._map is None:
            self._map = RateMap(self.structure, self.observations)
        return self._map

    def settings(self) -> dict[str, Any]:
        """Say how the agent was set up.

        Returns
        -------
        dict
            Keywords, as plain JSON, with which `make_agent` makes it afresh.
        """
        return {"count_time": self.count_time, "seed": self.seed, **self.structure.to_dict()}

    def explain(self) -> Explanation:
        """Say what lay behind the last suggestion.

        Returns
        -------
        dict
            Numbers and text, under the same keys every time.
        """
        return {"phase": self.method} | ({} if self._policy is None else self._policy.explain())

    # The rest of bluesky-adaptive's protocols.

    def get_best_points(self) -> list[tuple[Any, Point, Point]]:
        """Find the brightest measurement.

        Returns
        -------
        list of tuple
            One, of its `_id`, its coordinates and its outcomes; none if nothing has been measured.
        """
        seen = self.observations
        if not len(seen):
            return []
        best = int(np.argmax((seen.counts - np.sqrt(seen.counts)) / seen.exposures()))  # not a short count's luck
        outcomes = {"counts": seen.counts[best], "count_time": seen.count_times[best], "monitor": seen.monitors[best]}
        place = dict(zip(self.space.names, seen.x[best].tolist(), strict=True))
        return [(self._ids[best], place, {key: float(v) for key, v in outcomes.items() if not np.isnan(v)})]

    def should_stop(self) -> tuple[bool, str | None]:
        """Find out whether `suggest` would give nothing. It takes as long as a suggestion.

        Returns
        -------
        done : bool
        reason : str or None
        """
        next_id = self._next_id
        suggestions = self.suggest(1)
        self.withdraw(suggestions)
        self._next_id = next_id
        return not suggestions, self.stop_reason

    def register_suggestions(self, suggestions: Iterable[Mapping[str, Any]]) -> list[Point]:
        """Take points of your own choice as pending.

        Parameters
        ----------
        suggestions : list of dict
            Each has its coordinates, and may have a `count_time`.

        Returns
        -------
        list of dict
            The same, each with an `_id`.
        """
        points = [{"count_time": self.count_time, **suggestion} for suggestion in suggestions]
        for point in points:
            x = np.array([[checks.finite(f"a suggestion's {name}", point.get(name)) for name in self.space.names]])
            self.space.check_channels(x)
            if (x < self.space.low).any() or (x > self.space.high).any() or not self.space.reachable(x)[0]:
                raise ValueError(f"{point} is unreachable or outside {self.space.bounds}")
        for point in points:
            point["_id"] = self._next_id
            self._next_id = self._next_id + 1
            self._pending[point["_id"]] = dict(point)
        return points

    def checkpoint(self) -> None:
        """Write the agent to its `checkpoint_path`, as JSON that `load_checkpoint` reads."""
        if self.checkpoint_path is None:
            raise ValueError("the agent has no file for its checkpoints: set agent.checkpoint_path = 'agent.json'")
        save_checkpoint(self, self.checkpoint_path)

    # These four hand over to the policy. A subclass may define them instead of having one.

    def _choose(self) -> Array | None:
        """The next coordinates, or None, having set `stop_reason`."""
        if self._policy is None:
            raise self._cannot_choose()
        choice = self._policy.choose(self._pending_counts())
        if isinstance(choice, Stop):
            self.stop_reason = choice.reason
            return None
        self._chosen_seconds = choice.seconds
        return choice.x

    def _seconds(self) -> float:
        """How long to count at the point just chosen."""
        return self.count_time if self._chosen_seconds is None else self._chosen_seconds

    def _order(self, count: int) -> Sequence[int]:
        """The order in which to measure the last `count` pending points."""
        return range(count) if self._policy is None else self._policy.order(count, self._pending_counts())

    def _learn(self, count: int) -> None:
        """Called when `count` observations have been added."""
        if self._policy is not None:
            self._policy.learn(count, self._pending_counts())

    def _pending_counts(self) -> Pending:
        return Pending(self.pending, [point["count_time"] for point in self._pending.values()])

    def _cannot_choose(self) -> TypeError:
        return TypeError(f"{type(self).__name__} cannot choose points: set its `_policy`, or define `_choose`")
