"""Check a change of mind against the map that it is for, and put it into words."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .. import checks
from ..agents import SearchSpace, SliceSpace
from ..runs.changes import Request, Steered, listed
from ..space.regions import Regions
from ..space.search_space import HKLE
from ..storage import own_code, to_json
from .agent_recipe import AgentRecipe
from .decisions import vet
from .recording import describe_place

OF_MAP = ("clear", "mask", "weights", "points")
OF_BUDGET = ("add_hours", "add_points", "until")
KEYS = (*OF_MAP, *OF_BUDGET, "priority", "map")

MOST_CHARACTERS = 100_000  # of a request's JSON
MOST_WAITING_POINTS = 1000
LONGEST_COUNT = 3600.0  # seconds
MOST_HOURS = 1000.0
_OFF_THE_MAP = 0.02  # 1/Angstrom, as for earlier measurements
_OFF_IN_ENERGY = 0.1  # meV


def as_request(given: object) -> dict[str, Any]:
    """As plain JSON, checked as far as is possible without the run."""
    if not isinstance(given, Mapping):
        raise ValueError(f"a request is a dict of the keywords of steer, not {given!r:.80}")
    stated = {key: value for key, value in given.items() if value is not None and value is not False}
    for key in stated:
        checks.one_of("a key of a request", key, KEYS)
    if not set(stated) - {"map"}:
        raise ValueError(f"there is nothing to change: give one of {', '.join(KEYS[:-1])}")
    if "until" in stated:
        stated["until"] = str(stated["until"])
    stated = to_json(stated)
    if code := own_code(stated):
        raise ValueError(f"a change is stored with the run, and {code[0]} cannot be. Give a box or a polygon")
    try:
        text = json.dumps(stated, allow_nan=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"a request holds only finite numbers, text, lists and dicts: {error}") from None
    if len(text) > MOST_CHARACTERS:
        raise ValueError(f"a request has at most {MOST_CHARACTERS} characters of JSON, and this has {len(text)}")
    request: dict[str, Any] = json.loads(text)
    _check_numbers(request)
    for key in ("mask", "points"):
        if key in request:
            request[key] = listed(request[key])
    weights = request.get("weights")
    if isinstance(weights, list) and len(weights) == 2 and isinstance(weights[0], dict):  # one pair
        request["weights"] = [weights]
    for key in ("mask", "weights", "points"):
        if key in request and (not isinstance(request[key], list) or not request[key]):
            raise ValueError(f"{key} must be a list of at least one, not {request[key]!r:.80}")
    return request


def _check_numbers(request: dict[str, Any]) -> None:
    if "add_hours" in request and not 0 < abs(checks.finite("add_hours", request["add_hours"])) <= MOST_HOURS:
        raise ValueError(f"add_hours must not be 0, nor more than {MOST_HOURS:g} either way: {request['add_hours']}")
    if "add_hours" in request and "until" in request:
        raise ValueError("give add_hours or until, one at a time")
    if "add_points" in request:
        request["add_points"] = checks.whole("add_points", request["add_points"], 1)
    if "priority" in request:
        checks.non_negative("priority", request["priority"])
    if request.get("clear", True) is not True:
        raise ValueError(f"clear must be True or False, not {request['clear']!r:.80}")


class SteerableMap:
    """A map as far as a change of mind is concerned.

    `space` is None where it takes no points of the user's, and `recipe` where its agent cannot be built again.
    """

    def __init__(
        self,
        names: Sequence[str],
        space: SearchSpace | None,
        recipe: AgentRecipe | None,
        count_time: float | None,
        name: str = "",
    ) -> None:
        self.name = name
        self._names = names
        self._space = space
        self._recipe = recipe
        self._count_time = count_time
        self.regions: Regions | None = None  # the run's own and those that were added
        self.adopt(Steered())

    def adopt(self, steered: Steered) -> None:
        """Take these masks and weights for its present ones."""
        self.regions = self._regions_under(steered)
        self._steered = Steered(steered.mask, steered.weights)

    def _regions_under(self, steered: Steered) -> Regions | None:
        if self._recipe is None:
            return None
        options = steered.added_to({name: self._recipe.own_option(name) for name in ("mask", "weights")})
        return Regions(self._recipe.space, options["mask"], options["weights"])

    def masked(self, points: checks.Array) -> checks.Mask:
        """Which rows of coordinates lie in a mask, be it the run's own or one that was added."""
        return np.zeros(len(points), dtype=bool) if self.regions is None else self.regions.masked(points)

    def is_masked(self, place: Mapping[str, Any]) -> bool:
        return bool(self.masked(np.array([[place[name] for name in self._names]]))[0])

    def recipe_under(self, steered: Steered) -> AgentRecipe:
        if self._recipe is None:
            raise ValueError(
                "a mask or a weight needs the agent to be built again, and this one cannot be: it came as an object, "
                "and is of your own class or holds code of your own. Give qe_map its name or its class instead"
            )
        return self._recipe.steered(steered)

    def checked(self, request: Request) -> tuple[dict[str, Any], Steered]:
        """The request with its points in the map's coordinates, and the masks and weights that there would then be."""
        steered = self._steered.after({key: value for key, value in request.items() if key != "points"})
        regions = self.regions
        if steered.regions != self._steered.regions:
            recipe = self.recipe_under(steered)
            regions = self._regions_under(steered)
            recipe.check()
        if "points" not in request:
            return dict(request), steered
        if len(request["points"]) > MOST_WAITING_POINTS:
            raise ValueError(f"ask for at most {MOST_WAITING_POINTS} points at once")
        return {**request, "points": [self._point(point, regions) for point in request["points"]]}, steered

    def _point(self, given: object, regions: Regions | None) -> dict[str, Any]:
        names = self._names
        if not isinstance(given, Mapping):
            raise ValueError(f"a point is a dict with {', '.join(names)} and perhaps count_time, not {given!r:.80}")
        point = dict(given)
        if isinstance(self._space, SliceSpace) and not set(point) & set(HKLE[:3]) <= set(names):
            point = _on_map(self._space, point)
        for key in point:
            checks.one_of("a key of a point", key, [*names, "count_time"])
        target = {name: checks.finite(f"the point's {name}", point.get(name)) for name in names}
        seconds = point.get("count_time", self._count_time)
        if "count_time" in point and checks.positive("the point's count_time", seconds) > LONGEST_COUNT:
            raise ValueError(f"a point is counted for at most {LONGEST_COUNT:g} s. For more, ask for it several times")
        if self._space is None:
            raise ValueError("a point can be asked only of a run that counts, and whose agent has a search space")
        try:
            vet(target, names, self._space)
        except ValueError as error:
            raise ValueError(str(error).replace("the agent asked", "you asked")) from None
        if regions is not None and regions.masked(np.array([list(target.values())]))[0]:
            raise ValueError(f"{describe_place(target)} lies in the mask")
        return {**target, "count_time": seconds}


def _on_map(space: SliceSpace, point: Mapping[str, Any]) -> dict[str, Any]:
    """From h, k, l and en to the map's own coordinates."""
    own = [name for name in space.slice.bounds if name != "en"]
    if set(point) & set(own):
        raise ValueError(f"give a point either by h, k and l, or by {' and '.join(own)}")
    fixed = {} if "en" in space.names else {"en": float(space.hkle(space.low)[0, 3])}
    hkle = np.array([[checks.finite(f"the point's {name}", {**fixed, **point}.get(name)) for name in HKLE]])
    coordinates = space.slice.coordinates(hkle, space.spectrometer)
    off = (space.slice.points(coordinates) - hkle)[0]
    distance = float(np.linalg.norm(space.spectrometer.orientation.to_q(off[None, :3])))
    if distance > _OFF_THE_MAP or abs(off[3]) > _OFF_IN_ENERGY:
        raise ValueError(
            f"the point lies {distance:.3g} 1/Angstrom and {abs(off[3]):.3g} meV off the map, which is {space.slice}"
        )
    others = {key: value for key, value in point.items() if key not in HKLE}
    return {**dict(zip(space.slice.bounds, coordinates[0].round(9).tolist(), strict=True)), **others}


def describe(request: Request) -> list[str]:
    """What a checked request does to its map, in words."""
    parts = ["the masks, weights and points that were added before are taken back"] if request.get("clear") else []
    parts += [f"{_shape(shape)} is masked" for shape in request.get("mask", ())]
    parts += [f"{_shape(shape)} has the weight {weight:g}" for shape, weight in request.get("weights", ())]
    points = [
        {name: value for name, value in point.items() if value is not None} for point in request.get("points", ())
    ]
    if len(points) == 1:
        parts.append(f"a point is asked for at {describe_place(points[0])}")
    elif points:
        parts.append(f"{len(points)} points are asked for")
    if "priority" in request:
        parts.append(f"the priority is {request['priority']:g}")
    return parts


def _shape(shape: Mapping[str, Any]) -> str:
    if "polygon" in shape:
        return f"a polygon of {len(shape['polygon'])} corners"
    ranges = []
    for name, (low, high) in shape.items():
        ends = [f"{word} {end:g}" for word, end in (("from", low), ("up to", high)) if end is not None]
        ranges.append(" ".join([name, *ends]) if ends else f"any {name}")
    return " with ".join(ranges)
