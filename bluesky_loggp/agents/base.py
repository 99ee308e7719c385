"""What all agents share: the protocol, pending suggestions, measurements and the map."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..checks import Array, Mask
from ..gp import PoissonMap
from ..gp.threads import one_blas_thread
from ..inference.observations import Observation, Observations
from ..inference.structure import Structure
from ..space.failures import Failures
from ..space.search_space import SearchSpace
from .checkpoints import save_checkpoint

MAX_POINTS = 10_000
MAX_SEED = 2**53 - 1  # the largest integer that every store of JSON keeps exactly

Point = dict[str, Any]


class Optimizer(Protocol):
    """The least that a plan needs of an agent."""

    def suggest(self, num_points: int, /) -> list[Point]: ...

    def ingest(self, points: list[Point], /) -> None: ...


class Agent(ABC):
    """An agent's choices depend only on its settings, the batches that it ingested, its failures, and what is pending.

    So `predict` and `explain` never change a run, and feeding the same batches to a new agent rebuilds it.
    """

    method: str  # its name in stored runs
    capacity = MAX_POINTS  # the most points that it holds
    checkpoint_path: str | os.PathLike[str] | None = None

    def __init__(self, space: SearchSpace, count_time: float = 60.0, seed: int = 0) -> None:
        if not isinstance(space, SearchSpace):
            raise ValueError(f"space must be a SearchSpace, such as SearchSpace({{'q': (0, 2)}}), not {space!r}")
        self.space = space
        self.count_time = checks.positive("count_time", count_time)
        self.seed = checks.whole("seed", seed, high=MAX_SEED)
        self.structure = Structure(space)
        self.failures = Failures(space)
        self.observations = Observations(space.names, self.failures)
        self.stop_reason: str | None = None  # why the last `suggest` gave fewer points than it was asked for
        self._pending: dict[int, Point] = {}
        self._next_id = 0
        self._ids: list[Any] = []  # of the observations
        self._map: PoissonMap | None = None

    def __repr__(self) -> str:
        return f"<{type(self).__name__} on {self.space.bounds}, {len(self.observations)} points>"

    def suggest(self, num_points: int | None = None) -> list[Point]:
        """Up to `num_points` new places to count at, one by default; [] when the agent is done."""
        wanted = 1 if num_points is None else checks.whole("num_points", num_points, high=MAX_POINTS)
        self.stop_reason = None
        first = self._next_id
        with one_blas_thread():
            while self._next_id - first < wanted:
                if len(self.observations) + len(self._pending) >= self.capacity:
                    self.stop_reason = f"an agent holds at most {self.capacity} points"
                    break
                x = self._choose()
                if x is None and len(self.failures):
                    with self.failures.narrowed():
                        self.stop_reason = None
                        x = self._choose()
                if x is None:
                    break
                coordinates = dict(zip(self.space.names, x.tolist(), strict=True))
                self._pending[self._next_id] = {"_id": self._next_id, **coordinates, "count_time": self._seconds()}
                self._next_id += 1
            ids = range(first, self._next_id)
            if len(ids) > 1:
                chosen = [self._pending[ids[place]] for place in self._order(len(ids))]
                self._pending.update({i: {**point, "_id": i} for i, point in zip(ids, chosen, strict=True)})
        return [dict(self._pending[i]) for i in ids]

    def ingest(self, points: Iterable[Mapping[str, Any]]) -> None:
        """Take measurements, asked for or not, in any order. If one is bad, none is taken."""
        if isinstance(points, Mapping):
            raise ValueError("ingest takes a list of measurements: write ingest([point])")
        points = list(points)
        if len(self.observations) + len(points) > self.capacity:
            total = len(self.observations) + len(points)
            raise ValueError(f"an agent holds at most {self.capacity} points, and these would make {total}")
        batch = [self._parse(index, point) for index, point in enumerate(points)]
        if not batch:
            return
        self.withdraw(points)
        self.observations.extend(batch)
        self._ids += [point.get("_id") for point in points]
        self._next_id = max(self._next_id, len(self.observations) + len(self.failures))
        self._map = None
        self._learn(len(batch))

    def _parse(self, index: int, point: Any) -> Observation:
        try:
            if not isinstance(point, Mapping):
                raise ValueError(f"it must be a dict, not {point!r}")
            asked = self._pending.get(point.get("_id", -1), {})
            observation = Observation.parse(point, self.space.names, asked, self.count_time, self.observations.outputs)
            self.space.check_channels(np.array([observation.x]))
            return observation
        except ValueError as error:
            raise ValueError(f"nothing was ingested, because of measurement {index}: {error}") from None

    def withdraw(self, suggestions: Iterable[Mapping[str, Any]]) -> None:
        """Give back suggestions that will not be measured, so that their places are free again."""
        for suggestion in suggestions:
            self._pending.pop(suggestion.get("_id", -1), None)

    def register_failures(self, suggestions: Iterable[Mapping[str, Any]]) -> None:
        """These could not be measured: avoid their surroundings. Each needs its coordinates, or a pending `_id`."""
        if isinstance(suggestions, Mapping):
            raise ValueError("register_failures takes a list of suggestions: write register_failures([point])")
        failed = [{**self._pending.get(point.get("_id", -1), {}), **point} for point in suggestions]
        places = [[checks.finite(f"a failure's {n}", point.get(n)) for n in self.space.names] for point in failed]
        self.withdraw(failed)
        for place in places:
            self.failures.add(np.array(place), len(self.observations))
        self._next_id = max(self._next_id, len(self.observations) + len(self.failures))

    def avoided(self, points: ArrayLike) -> Mask:
        """Which rows of coordinates lie too near to failures. `_choose` must return none of those."""
        return self.observations.avoided(self.space.as_points(points))

    @property
    def pending(self) -> Array:
        """Coordinates that were suggested and are not yet measured, oldest first."""
        rows = [[point[name] for name in self.space.names] for point in self._pending.values()]
        return np.array(rows).reshape(-1, self.space.dimension)

    def predict(self, x: ArrayLike) -> tuple[Array, Array]:
        """The count rate a second at rows of coordinates, background included, and its standard deviation."""
        unit = self.structure.unit(self.space.as_points(x))
        if not len(self.observations):
            return np.full(len(unit), 1 / self.count_time), np.full(len(unit), 10 / self.count_time)
        with one_blas_thread():
            return self._fitted_map().predict(unit)

    def background(self, x: ArrayLike) -> Array:
        """The background's count rate a second at rows of coordinates: a plane in its logarithm."""
        unit = self.structure.unit(self.space.as_points(x))
        if not len(self.observations):
            raise ValueError("there is no background yet: the agent has no measurements")
        with one_blas_thread():
            return self._fitted_map().background(unit)

    def _fitted_map(self) -> PoissonMap:
        if self._map is None:
            seen = self.observations
            self._map = PoissonMap(self.structure.unit(seen.x), seen.counts, seen.exposures(), self.structure.family)
        return self._map

    def settings(self) -> dict[str, Any]:
        """Keywords, as plain JSON, with which `make_agent` makes this agent afresh."""
        return {"count_time": self.count_time, "seed": self.seed, **self.structure.to_dict()}

    def explain(self) -> dict[str, float | str]:
        """What lay behind the last suggestion. The keys are the same every time."""
        return {"phase": self.method}

    # The rest of bluesky-adaptive's protocols.

    def get_best_points(self) -> list[tuple[Any, Point, Point]]:
        """The `_id`, coordinates and outcomes of the brightest measurement; [] if there is none."""
        seen = self.observations
        if not len(seen):
            return []
        best = int(np.argmax((seen.counts - np.sqrt(seen.counts)) / seen.exposures()))  # not a short count's luck
        outcomes = {"counts": seen.counts[best], "count_time": seen.count_times[best], "monitor": seen.monitors[best]}
        place = dict(zip(self.space.names, seen.x[best].tolist(), strict=True))
        return [(self._ids[best], place, {key: float(v) for key, v in outcomes.items() if not np.isnan(v)})]

    def should_stop(self) -> tuple[bool, str | None]:
        """Whether `suggest` would give nothing, and why. It takes as long as a suggestion."""
        next_id, suggestions = self._next_id, self.suggest(1)
        self.withdraw(suggestions)
        self._next_id = next_id
        return not suggestions, self.stop_reason

    def register_suggestions(self, suggestions: Iterable[Mapping[str, Any]]) -> list[Point]:
        """Take points of the user's choice as pending, and give each an `_id`."""
        points = [{"count_time": self.count_time, **suggestion} for suggestion in suggestions]
        for point in points:
            x = np.array([[checks.finite(f"a suggestion's {name}", point.get(name)) for name in self.space.names]])
            self.space.check_channels(x)
            if (x < self.space.low).any() or (x > self.space.high).any() or not self.space.reachable(x)[0]:
                raise ValueError(f"{point} is unreachable or outside {self.space.bounds}")
        for point in points:
            point["_id"], self._next_id = self._next_id, self._next_id + 1
            self._pending[point["_id"]] = dict(point)
        return points

    def checkpoint(self) -> None:
        """Write the agent to its `checkpoint_path`, as JSON that `load_checkpoint` reads."""
        if self.checkpoint_path is None:
            raise ValueError("the agent has no file for its checkpoints: set agent.checkpoint_path = 'agent.json'")
        save_checkpoint(self, self.checkpoint_path)

    @abstractmethod
    def _choose(self) -> Array | None:
        """The next coordinates, or None, having set `stop_reason`."""

    def _seconds(self) -> float:
        """How long to count at the point just chosen."""
        return self.count_time

    def _order(self, count: int) -> Sequence[int]:
        """The order in which to measure the last `count` pending points."""
        return range(count)

    def _learn(self, count: int) -> None:  # noqa: B027 (an agent may ignore its data)
        """Called when `count` observations have been added."""
