"""One map within a night: its checks, what it asks for, and the run of each of its turns."""

import functools
import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from bluesky.protocols import Readable

from ...agents import MAX_POINTS, Optimizer
from ...agents.registry import RESERVED, describe_agent
from ...inference.feature_error import MapUncertainty, feature_error
from ...inference.structure import stored_structure
from ...runs import layout
from ...runs.changes import Request, Steered
from ...space.candidates import reachable_candidates
from ...storage import own_code
from ..budget import Budget
from ..environment import read_environment
from ..map_request import MapRequest, PreparedMap
from ..messages import Plan, UnreadableError, explain, off_loop, read_all
from ..recording import warn
from ..run import AdaptiveRun, Turn
from ..warm_start import Sources
from .listing import ListedMap, blaming
from .shares import Demand
from .state import MapState

logger = logging.getLogger(__name__)

# Of a map's share of the night, which is what its priority alone would give it.
_FIRST_POINTS_SHARE = 2 / 3  # at most: an agent's first points are fitted into half
_SURVEY_SHARE = 1 / 4  # for an agent without first points; the first stage of a grid
_LEAST_SHARE = 1 / 6  # even of a map that seems empty, since it may only be faint
# In nominal counting times.
_SHORTEST_SHARE = 3
_SHORTEST_TURN = 10  # twice the longest count of our agents
_FEWEST_POINTS = 20  # a map of fewer looks flat, whatever it holds
_LONG_MOVE = 120.0  # seconds


class Allowance(NamedTuple):
    """What a turn may use, beyond what its map has had. `full` is why it ends, if it ends for its points."""

    seconds: float
    points: int | None = None
    full: str | None = None


class NightMap:
    """`share` is in seconds. Call `check` first."""

    def __init__(self, listed: ListedMap, state: MapState, share: float) -> None:
        self.name = listed.name
        self.listed = listed
        self.state = state
        self.share = min(max(share, listed.least_seconds), listed.most_seconds)
        self.environment = {name: one.value for name, one in read_environment(listed.request.environment).items()}
        self.failures = 0  # turns in a row
        self.resting = False  # after a failure, until some turn has passed without one
        self.empty_turns = 0  # in a row
        self._points_tried: object = None  # the waiting points for which it last had a turn
        self.agent: Optimizer | None = None  # as its last turn left it

    def check(self) -> Plan[None]:
        """All that `qe_map` checks before its first move."""
        with blaming(self.name):
            self.first = yield from self._prepare()
            run = self.first.run
            self.count_time = run.nominal_time or 0.0
            if self.share < _SHORTEST_SHARE * self.count_time:
                raise ValueError(
                    f"its share of the night, {self.share:.0f} s, is too short for {_SHORTEST_SHARE} points of "
                    f"{self.count_time:g} s. Give more time, fewer maps or a shorter count_time"
                )
            yield from run.check_fields()
            steered = self.state.steered
            if steered.regions:
                run.checked_recipe(steered)
            self.steerable = run.steerable(self.name)
            self.steerable.adopt(steered)
            assert run.space is not None
            self._space = run.space
            self._somewhere = dict(zip(run.axes.names, reachable_candidates(run.space, 1, 0)[0].tolist(), strict=True))
        described = describe_agent(run.agent)
        self._settings = described["settings"] if described["method"] in RESERVED else {}
        self._unused: PreparedMap | None = self.first  # so that earlier measurements are read once

    def _request(self) -> MapRequest:
        request = self.listed.request
        if self.state.record is not None:
            lost = own_code(self.listed.stored.get("earlier"))  # the run has their points
            return (replace(request, sources=Sources(None, None)) if lost else request).resuming(self.state.record)
        return request

    def _prepare(self) -> Plan[PreparedMap]:
        hours = max(self.share, self.state.beam_time + self.share / 2) / 3600
        return (yield from self._request().prepare(Budget(hours, self.listed.request.max_points)))

    def run_for(self, allowance: Allowance, night: Budget, ends: str, turn: Turn) -> Plan[AdaptiveRun]:
        prepared = self._unused or (yield from self._prepare())
        self._unused = None
        points = None if allowance.points is None else min(self.state.points + allowance.points, MAX_POINTS)
        budget = night.turn(self.state.beam_time + allowance.seconds, points, ends, allowance.full)
        run = prepared.run
        run.budget = budget
        run.turn = turn
        plan_args = {**run.metadata["plan_args"], "hours": budget.hours, "max_points": budget.max_points}
        run.metadata = {**run.metadata, "plan_args": plan_args}
        return run

    @property
    def points_left(self) -> int | None:
        most = self.listed.request.max_points
        return None if most is None else int(most) - self.state.points

    @property
    def seconds_left(self) -> float:
        return self.listed.most_seconds - self.state.beam_time

    def why_over(self) -> str | None:
        """Why it needs no more turns, if so."""
        if self.state.priority == 0:
            return "its priority is 0"
        if self.points_left is not None and self.points_left <= 0:
            return f"its {self.listed.request.max_points} points are measured"
        if self.seconds_left < self.count_time:
            return self.out_of_hours
        return self.state.ended

    @property
    def out_of_hours(self) -> str:
        return f"its {self.listed.most_seconds / 3600:g} h are used"

    @property
    def shortest_turn(self) -> float:
        """Longer after each that was too short for the count that its agent wanted."""
        return min(_SHORTEST_TURN * self.count_time, self.share) * 2.0 ** min(self.empty_turns, 30)

    def survey(self) -> Allowance | None:
        """What is left of it, without the changeover."""
        first_points = self._settings.get("first_points")
        share = _FIRST_POINTS_SHARE if first_points else _SURVEY_SHARE
        seconds = max(share * self.share, 2 * self.count_time) - self.state.measuring
        points = first_points - self.state.points if first_points else None
        if (self.state.points and seconds < 2 * self.count_time) or (points is not None and points <= 0):
            return None
        seconds = max(seconds, self.shortest_turn if self.empty_turns else 2 * self.count_time)
        if points is None or (self.points_left is not None and self.points_left <= points):
            return Allowance(seconds, self.points_left)
        return Allowance(seconds, points, "its survey is over, since its first points are counted")

    def requested(self, coming: Sequence[Request]) -> Allowance | None:
        """For the points that the user has asked for, unless they have had their chance. `coming` is not yet stored."""
        steered = functools.reduce(Steered.after, coming, self.state.steered)
        points = [point for point in steered.points if not self.steerable.is_masked(point)]
        tried = self._points_tried
        self._points_tried = points
        if not points or points == tried:
            return None
        seconds = sum((point["count_time"] or 0.0) + _LONG_MOVE for point in points)
        return Allowance(seconds, len(points), "its turn is over, since the points that were asked for are counted")

    def changeover(self) -> Plan[float]:
        """The expected seconds from where the instrument is to where this map left off."""
        axes = self.first.run.axes
        record = self.state.record
        target: Mapping[str, Any] = self._somewhere
        if record is not None and record.count(layout.DECISIONS):
            target = {name: record.last(layout.DECISIONS)[name] for name in axes.names}
        try:
            position = yield from read_all([motor for motor in axes.motors if isinstance(motor, Readable)])
        except UnreadableError:  # its turn will tell
            return 0.0
        return axes.travel(position or {}, target)[0]

    def demand(self, changeover: float) -> Plan[Demand]:
        state = self.state
        yield from self.estimate()
        least = _LEAST_SHARE * self.share
        least *= changeover < least - state.measuring  # not at any price
        return Demand(
            used=state.measuring,
            error=math.nan if state.error is None else state.error,
            priority=state.priority,
            changeover=changeover,
            least=max(self.listed.least_seconds - state.changing, least),
            most=self.listed.most_seconds - state.changing - changeover,
            shortest_turn=self.shortest_turn,
        )

    def estimate(self) -> Plan[None]:
        if self.state.error is None:
            self.state.error, self.state.seems_empty = yield from off_loop(self._uncertainty)

    def _uncertainty(self) -> MapUncertainty:
        """NaN for an agent that is after a quantity or a model, since the map's error says nothing of those."""
        record = self.state.record
        unknown = MapUncertainty(math.nan, seems_empty=False)
        if record is None or self.first.summary is not None:
            return unknown
        try:
            points = [point for batch in record.batches(self._space.names) for point in batch]
            known = stored_structure(self._settings)
            if len(points) < _FEWEST_POINTS:
                return unknown
            return feature_error(self._space, points, self.steerable.regions, **known)
        except Exception as error:
            logger.debug("a map could not be fitted", exc_info=error)
            warn(f"the error of the map {self.name!r} is unknown, so it is taken to be large: {explain(error)}")
            return unknown
