"""The agent of a scan, which is kept in step with the scan's record and counts for one fixed time."""

import logging
import math
from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...agents import Agent, make_agent
from ...checks import Array
from ...inference.observations import USUAL_COUNT_TIME, Observations
from ...inference.published.levels import estimate_levels, looks_flat
from ...inference.published.settings import PublishedSettings
from ...plans.decisions import Decision, vet
from ...plans.space_filling import SpaceFiller
from ...runs.record import Update
from ...runs.replaying import feed
from ...space.designs import Route, checkerboard
from ...space.regions import Regions
from ...space.search_space import SearchSpace
from .options import ServiceOptions
from .protocol import ResetRequest
from .travel import ClientTravel

logger = logging.getLogger(__name__)

_FIRST_POINTS = 25  # of the default agent: so few that the client's checkerboard stands for all of them
_ROWS = range(31, 1, -2)  # of the checkerboards that the client may have measured
_FEWEST_FOR_LEVELS = 10  # points: one for each bucket of the paper's Eq. 43
_SAME_PRESET = 1.5  # the factor within which the agent's counting time is still the client's
_MOST_LOST = 50


class Chooser:
    """Chooses the points of one scan. `own_space` is the scan's, without what `travel` knows."""

    def __init__(
        self, own_space: SearchSpace, travel: ClientTravel, request: ResetRequest, options: ServiceOptions
    ) -> None:
        self._own_space = own_space
        self._travel = travel
        self._request = request
        self._method = options.agent
        self._options = dict(options.agent_options)
        if isinstance(mask := self._options.get("mask"), list):
            self._options["mask"] = [shape for shape in mask if _touches(own_space, shape)]
        self._exclusion_radius: float | None = None
        self._agent: Agent | None = None
        self._fed: list[Update] = []
        self._usual_monitor = math.nan
        self._lost: deque[Mapping[str, Any]] = deque(maxlen=_MOST_LOST)
        self.stop_reason: str | None = None
        self.described_agent(USUAL_COUNT_TIME)  # so that bad options are refused before anything moves

    def described_agent(self, count_time: float) -> Agent:
        """A new agent, as the run describes it."""
        return make_agent(self._method, self._own_space, **self._settings(count_time))

    def note_ellipse(self, unit_matrix: Array) -> None:
        """The published method's circle round each point gets the area of the client's ellipse."""
        self._exclusion_radius = float(f"{np.linalg.det(unit_matrix) ** -0.25:.6g}")

    def note_beam(self, target: Mapping[str, float] | None) -> None:
        """`target` had no beam, and is left alone until there is some again, which None says."""
        if target is None:
            self._lost.clear()
        else:
            self._lost.append(target)

    def choose(self, updates: Sequence[Update], count_time: float) -> Decision | None:
        """The next point after these `updates`; or None, having set `stop_reason`."""
        try:
            agent = self._updated(updates, count_time)
            space = agent.space
            lost = [target for target in self._lost if _is_open(space, target)]
            waiting = agent.register_suggestions(lost)
            suggestions = agent.suggest(1)
        except Exception:
            self._agent = None
            raise
        agent.withdraw([*waiting, *suggestions])
        self.stop_reason = agent.stop_reason
        return vet(suggestions[0], space.names, space)._replace(reasons=agent.explain()) if suggestions else None

    def fill_gap(self, updates: Sequence[Update]) -> Decision:
        """The open place that is furthest from all others, for when the agent has failed."""
        unmasked = Regions(self._own_space, self._options.get("mask")).unmasked(self._own_space)
        filler = SpaceFiller(unmasked.restricted(lambda x: ~self._travel.closed(x)))
        for update in [*updates, Update([dict(target) for target in self._lost])]:
            filler.note(update)
        return Decision(filler.choose(), None, {"phase": "space-filling"})

    def _updated(self, updates: Sequence[Update], count_time: float) -> Agent:
        """It is built again if counts were taken back, or if the preset turns out to be another."""
        agent = self._agent
        if (
            agent is None
            or list(updates[: len(self._fed)]) != self._fed
            or not 1 / _SAME_PRESET < count_time / agent.count_time < _SAME_PRESET
        ):
            agent = self._agent = self._new_agent(_points(updates), count_time)
            self._fed = []
        for update in updates[len(self._fed) :]:
            if not update.failed:
                update = Update([self._within_levels(point, agent.count_time) for point in update.points])
            feed(agent, [update])
        self._fed = list(updates)
        return agent

    def _new_agent(self, points: Sequence[Mapping[str, Any]], count_time: float) -> Agent:
        space = self._travel.space
        seen = Observations.of(space, points)
        settings = self._settings(count_time)
        if self._method == "published":
            settings.setdefault("rows", _rows_measured(space, seen.x))
        self._usual_monitor = seen.monitor_rate() * count_time
        agent = make_agent(self._method, space, **settings)
        agent.failures.also_cover(self._travel.closed)
        return agent

    def _settings(self, count_time: float) -> dict[str, Any]:
        own: dict[str, Any]
        if self._method == "published":
            own = {"background": self._request.level_backgr, "threshold": self._request.thresh_intens}
            if self._exclusion_radius is not None:
                own["exclusion_radius"] = self._exclusion_radius
        else:
            own = {"min_count_time": count_time, "max_count_time": count_time, "first_points": _FIRST_POINTS}
        return {"count_time": count_time, **own, **self._options}

    def _within_levels(self, point: dict[str, Any], count_time: float) -> dict[str, Any]:
        """The default agent has no levels among its options, so it is shown the counts cut off at the client's."""
        if self._method == "published":
            return point
        share = point.get("monitor", math.nan) / self._usual_monitor
        if math.isnan(share):
            share = point.get("count_time", count_time) / count_time
        lowest = self._request.level_backgr or 0.0
        highest = self._request.thresh_intens or math.inf
        return {**point, "counts": min(max(point["counts"], share * lowest), share * highest)}


def recommended_levels(
    space: SearchSpace, updates: Sequence[Update], count_time: float
) -> tuple[float | None, float | None]:
    """The paper's background and threshold, as counts in `count_time`; None where the points do not tell."""
    seen = Observations.of(space, [{"count_time": count_time, **point} for point in _points(updates)])
    if len(seen) < _FEWEST_FOR_LEVELS:
        return None, None
    shares = seen.exposures() / count_time
    background, threshold = estimate_levels(seen.counts / shares, PublishedSettings())
    return background, None if math.isinf(threshold) or looks_flat(seen.counts, shares) else threshold


def _points(updates: Sequence[Update]) -> list[dict[str, Any]]:
    return [point for update in updates if not update.failed for point in update.points]


def _rows_measured(space: SearchSpace, x: Array) -> int | None:
    """Of the client's checkerboard, so that the published method does not add one of its own."""
    if len(x) < _FEWEST_FOR_LEVELS:
        return None
    for rows in _ROWS:
        route = Route(space, checkerboard(rows, 2), tolerance=0.25 / (rows - 1))
        route.cover(x)
        if len(route) and route.covered.all():
            return rows
    return _ROWS[-1]


def _is_open(space: SearchSpace, target: Mapping[str, float]) -> bool:
    x = np.array([[target[name] for name in space.names]])
    return bool(((space.low <= x) & (x <= space.high)).all() and space.reachable(x)[0])


def _touches(space: SearchSpace, shape: Any) -> bool:
    """A server's mask holds for many scans, and need not lie in each."""
    try:
        Regions(space, shape)
    except ValueError as error:
        if "covers nothing" not in str(error):
            raise
        logger.info("A part of the mask is not needed in this scan: %s", error)
        return False
    return True
