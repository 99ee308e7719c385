"""The best grid that a beam time allows, as it is interpolated and as our map smooths it."""

import functools
import hashlib
import itertools
import json
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

import bluesky_loggp
from bluesky_loggp.checks import Array
from bluesky_loggp.gp.poisson_map import MAX_CELLS
from bluesky_loggp.inference import RateMap

from .maps import space_of
from .scores import Errors, Scorer, spline

Shape = tuple[int, int]

_SIZES = (50, 75, 110, 160, 240, 360, 540, 800, 1200, 1800, 2700, 4000, 6000, 9000)  # points
_ASPECTS = (1 / 4, 1 / 2, 1, 2, 4)
SHAPES: list[Shape] = [
    (round((size * aspect) ** 0.5), round((size / aspect) ** 0.5)) for size in _SIZES for aspect in _ASPECTS
]
_SHORTEST_COUNT = 1.0  # seconds
_BLURS = (0.0, 0.5, 0.8, 1.3)  # in steps of the grid
_MOVES_FROM = np.array([[0.1, 0.4], [0.3, 0.1], [0.45, 0.6], [0.6, 0.3]])


class Grids:
    """The grids of every shape in `SHAPES` on one map. Each spreads the time that its moves leave over its points.

    The best is chosen by looking at the truth, and for each score apart, which favours the grid.
    """

    def __init__(self, scorer: Scorer, seed: int, folder: Path) -> None:
        self._scorer = scorer
        self._space = space_of(scorer.truth.name)
        self._seed = seed
        self._path = folder / f"grids-{scorer.truth.name}-{seed}-{_fingerprint(scorer)}.json"
        self._known: dict[str, list[float]] = json.loads(self._path.read_text()) if self._path.exists() else {}

    def interpolated(self, hours: float, score: int) -> float:
        """The least error of any grid that is interpolated linearly."""

        def least() -> list[float]:
            tables = (self._rates(shape, hours) for shape in self._shapes(hours))
            return list(np.min([self._errors(table, 1) for table in tables], axis=0))

        return self._kept(f"interpolated {hours:g}", least)[score]

    def smoothed(self, hours: float, score: int) -> float:
        """The error of our map of the best grid. To fit every grid would take hours, so a Gaussian blur picks one."""

        def best_shapes() -> list[float]:
            shapes = [shape for shape in self._shapes(hours) if shape[0] * shape[1] <= MAX_CELLS]  # so none is pooled
            errors = [self._least_blurred(self._rates(shape, hours)) for shape in shapes]
            return [SHAPES.index(shapes[row]) for row in np.argmin(errors, axis=0)]

        shape = SHAPES[int(self._kept(f"shapes {hours:g}", best_shapes)[score])]
        return self._kept(f"smoothed {hours:g} {shape}", lambda: list(self._fitted(shape, hours)))[score]

    def best(self, hours: float, score: int) -> float:
        """The lesser of the two, so that the agent gains nothing where our map smooths a grid badly."""
        return min(self.smoothed(hours, score), self.interpolated(hours, score))

    def count_time(self, shape: Shape, hours: float) -> float:
        """What is left for each point, if the grid is scanned there and back along its quicker axis."""
        points = shape[0] * shape[1]
        steps = [_step_seconds(self._scorer.truth.name, axis, side) for axis, side in enumerate(shape)]
        moves = min(
            (points - shape[across]) * steps[along] + (shape[across] - 1) * steps[across]
            for along, across in ((0, 1), (1, 0))
        )
        return (3600 * hours - moves) / points

    def _shapes(self, hours: float) -> list[Shape]:
        return [shape for shape in SHAPES if self.count_time(shape, hours) >= _SHORTEST_COUNT]

    def _counts(self, shape: Shape, hours: float) -> Array:
        rng = np.random.default_rng([self._seed, *shape, round(3600 * hours)])
        return np.asarray(rng.poisson(self._scorer.rate(_nodes(shape)) * self.count_time(shape, hours)), dtype=float)

    def _rates(self, shape: Shape, hours: float) -> Array:
        """With half a neutron where none came, so that each has a logarithm."""
        return np.maximum(self._counts(shape, hours), 0.5).reshape(shape) / self.count_time(shape, hours)

    def _errors(self, table: Array, degree: int) -> Errors:
        return self._scorer.errors(np.maximum(spline(table, degree).ev(*self._scorer.places.T), table.min()))

    def _least_blurred(self, table: Array) -> Array:
        """Of its square root, whose noise is the same everywhere."""
        tables = (gaussian_filter(np.sqrt(table), blur, mode="nearest") ** 2 for blur in _BLURS)
        return np.asarray(np.min([self._errors(blurred, 3) for blurred in tables], axis=0))

    def _fitted(self, shape: Shape, hours: float) -> Errors:
        space = self._space
        seconds = self.count_time(shape, hours)
        points = [
            {**dict(zip(space.names, place, strict=True)), "counts": counts, "count_time": seconds}
            for place, counts in zip(space.from_unit(_nodes(shape)), self._counts(shape, hours), strict=True)
        ]
        return self._scorer.errors(RateMap.fit(space, points).predict(space.from_unit(self._scorer.places))[0])

    def _kept(self, key: str, compute: Callable[[], list[float]]) -> list[float]:
        if key not in self._known:
            self._known[key] = [float(value) for value in compute()]
            self._path.write_text(json.dumps(self._known))
        return self._known[key]


def _nodes(shape: Shape) -> Array:
    return np.array(list(itertools.product(*(np.linspace(0, 1, side) for side in shape))))


@functools.cache
def _step_seconds(name: str, axis: int, side: int) -> float:
    """The usual time of one step along an axis that has `side` nodes."""
    space = space_of(name)
    starts = space.from_unit(_MOVES_FROM)
    ends = space.from_unit(_MOVES_FROM + np.eye(2)[axis] / (side - 1))
    return float(np.mean([space.move_time(start, end[None]) for start, end in zip(starts, ends, strict=True)]))


def _fingerprint(scorer: Scorer) -> str:
    """Of the truth and of the code that smooths and scores, so that a change to either is not met with old errors."""
    package = Path(bluesky_loggp.__file__).parent
    sources = [
        *sorted(package.glob("gp/*.py")),
        *(package / "inference" / f"{name}.py" for name in ("rate_map", "spikes", "structure")),
        *(Path(__file__).with_name(f"{name}.py") for name in ("grids", "scores", "trial")),
    ]
    contents = [scorer.rate(scorer.places).tobytes(), *(source.read_bytes() for source in sources)]
    return hashlib.sha256(b"".join(contents)).hexdigest()[:12]
