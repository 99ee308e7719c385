"""One method on one map with one seed."""

import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from bluesky_loggp import GridAgent, SearchSpace
from bluesky_loggp.agents import MAX_POINTS, Agent
from bluesky_loggp.checks import Array
from bluesky_loggp.gp import PoissonMap
from bluesky_loggp.gp.threads import one_blas_thread
from bluesky_loggp.space.designs import staged_grid

from .maps import Truth, mesh, signal, space_of
from .methods import COUNT_TIME, make_method
from .peers import interpolate

_PEAK_COUNTS = 1000.0  # in the paper's procedure
DARK_WEIGHT = 0.02


class Trial(NamedTuple):
    procedure: str
    map: str
    method: str
    seed: int
    hours: float
    side: int  # of the mesh over which errors are summed


def error(true: Array, estimate: Array, dark_weight: float = 0.0) -> float:
    """Eq. 7 of the log-GP paper, with the weight cut at half the maximum. `dark_weight` makes false signal count."""
    cut = 0.5 * true.max()
    weight = np.minimum(true, cut) + dark_weight * cut
    return float(np.sqrt(weight @ (true - estimate) ** 2 / (weight @ true**2)))


def milestones(space: SearchSpace, hours: float) -> list[float]:
    """The seconds after which each of the four stages of the finest grid that fits is done."""
    side = GridAgent.within(space, COUNT_TIME, hours=hours).shape[0]
    route = space.from_unit(staged_grid([side, side]))
    moves = [0.0, *(space.move_time(route[i], route[i + 1 : i + 2])[0] for i in range(len(route) - 1))]
    even = (side + 1) // 2
    odd = side // 2
    return list(np.cumsum(np.add(moves, COUNT_TIME))[np.cumsum([even**2, odd**2, even * odd, even * odd]) - 1])


class Experiment:
    """Measures what a method asks for, and pays for every count and move."""

    def __init__(self, method: Any, space: SearchSpace, count: Callable[[Array, float], float]) -> None:
        self._method = method
        self._space = space
        self._count = count
        self.rows: list[tuple[float, ...]] = []  # the unit coordinates, the counts and the seconds
        self.thinking: list[float] = []  # processor seconds of each ingest and the suggest after it

    def until(self, stops: list[float], most_points: int = MAX_POINTS) -> Iterator[float]:
        """Yields each stop as the beam time is about to pass it."""
        stops = list(stops)
        spent = 0.0
        here = None
        began = time.process_time()
        while stops and len(self.rows) < most_points and (points := self._method.suggest(1)):
            self.thinking.append(time.process_time() - began)
            x = np.array([points[0][name] for name in self._space.names])
            seconds = points[0]["count_time"]
            spent += seconds + (0.0 if here is None else self._space.move_time(here, x[None])[0])
            while stops and spent > stops[0] + 1e-6:
                yield stops.pop(0)
            here = x
            unit = np.clip(self._space.to_unit(x), 0, 1)
            self.rows.append((*unit, self._count(unit, seconds), seconds))
            began = time.process_time()
            self._method.ingest([{**points[0], "counts": self.rows[-1][-2]}])
        yield from stops


def run_trial(trial: Trial, truth: Truth) -> dict[str, Any]:
    """The errors at each milestone: of the `common` reconstruction, and of the method's `own` map."""
    space = space_of(trial.map)
    rng = np.random.default_rng(trial.seed)
    nodes = mesh(len(truth.table))
    true = truth.table.ravel()
    scale = _PEAK_COUNTS / true.max()

    def count(unit: Array, seconds: float) -> float:
        rate = signal(trial.map, unit)[0]
        return float(scale * rate if trial.procedure == "paper" else rng.poisson((rate + truth.background) * seconds))

    common = []
    own = []
    with one_blas_thread():
        method = make_method(trial.method, trial.procedure, space, trial.seed, trial.hours)
        experiment = Experiment(method, space, count)
        stops = milestones(space, trial.hours)
        for _ in experiment.until(stops):
            rows = np.array(experiment.rows)
            if trial.procedure == "paper":
                common.append(error(true, interpolate(rows[:, :2], rows[:, 2] / scale, nodes)))
                continue
            own.append(error(true, method.predict(space.from_unit(nodes))[0] - truth.background, DARK_WEIGHT))
            if isinstance(method, Agent):  # its own map is the common one
                common.append(own[-1])
            else:
                rates = PoissonMap(rows[:, :2], rows[:, 2], rows[:, 3]).predict(nodes)[0]
                common.append(error(true, rates - truth.background, DARK_WEIGHT))
    figures = {"milestones": [stop / 3600 for stop in stops], "common": common, "own": own or common}
    return trial._asdict() | figures | {"points": len(rows), "ms_a_point": 1e3 * float(np.mean(experiment.thinking))}
