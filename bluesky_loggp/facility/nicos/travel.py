"""How long moves take and where the instrument cannot go, by what the client has said."""

import logging
import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ...checks import Array, Mask
from ...space.search_space import SearchSpace
from .protocol import ResultRequest, TravelTable
from .rectangle import ScanRectangle

logger = logging.getLogger(__name__)

_TABLES_KEPT = 200
_NEIGHBOURS = 4  # nodes between which a cost is interpolated: the corners of a cell
_WITHIN_A_STEP = 0.999  # so that a node beside one that is out of reach stays open
_MOST_DISAGREEMENT = 0.25  # of what the client can reach, that the instrument's file may rule out without a warning


class _Costs(NamedTuple):
    """The seconds from `origin` to each node that is in reach. Places are rows of the unit square."""

    origin: Array
    nodes: KDTree
    seconds: Array

    def at(self, unit: Array) -> Array:
        distances, rows = self.nodes.query(unit, np.arange(min(_NEIGHBOURS, self.nodes.n)) + 1)
        weights = 1 / np.maximum(distances, 1e-9)
        return np.asarray((weights * self.seconds[rows]).sum(axis=1) / weights.sum(axis=1))


class ClientTravel:
    """`space` is the rectangle's, with the client's latest word on moves and reach.

    `longest_move` is the client's estimate in seconds, which serves while nothing better is known.
    """

    def __init__(self, rectangle: ScanRectangle, longest_move: float) -> None:
        self._rectangle = rectangle
        self._own = rectangle.space
        self._tables: list[_Costs] = []
        self._out_of_reach: KDTree | None = None
        self._step = 0.0
        self._ellipses: list[tuple[Array, Array]] = []
        self._last: Array | None = None
        # One move along the diagonal, to which those that were made are added.
        self._moved_seconds = longest_move
        self._moved_distance = math.sqrt(2)
        self.space: SearchSpace = self._own.restricted(lambda x: ~self._beyond_reach(x))
        self.space.functions["move_time"] = self._move_time

    def note(self, result: ResultRequest) -> None:
        """Learn from the move to a point, and from its table of costs."""
        here = self._unit(result.locs)[-1]
        if self._last is not None:
            self._moved_seconds += result.travel_time
            self._moved_distance += float(np.linalg.norm(here - self._last))
        self._last = here
        table = result.travel
        # The client sends 1 everywhere if it could not work the costs out, and Infinity if it failed from the start.
        if table is None or (table.seconds == 1).all() or np.isinf(table.seconds).all():
            return
        nodes = self._unit(table.locs)
        reached = np.isfinite(table.seconds)
        if not self._tables:
            self._compare_with_file(table)
        self._tables = [*self._tables[-_TABLES_KEPT:], _Costs(here, KDTree(nodes[reached]), table.seconds[reached])]
        self._out_of_reach = None
        if not reached.all():
            self._out_of_reach = KDTree(nodes[~reached])
            self._step = float(np.median(KDTree(nodes).query(nodes, [2])[0]))

    def avoid(self, loc: Array, ellipse: Array) -> None:
        self._ellipses.append((loc, ellipse))

    def is_avoided(self, loc: Array) -> bool:
        """Whether `avoid` has been given this very loc."""
        return any((loc == centre).all() for centre, _ in self._ellipses)

    def closed(self, x: Array) -> Mask:
        """Which rows of coordinates are out of reach, or in an ellipse that is to be avoided."""
        closed = self._beyond_reach(x)
        locs = self._rectangle.locs(x)
        for centre, ellipse in self._ellipses:
            offsets = locs - centre
            closed |= ((offsets @ ellipse) * offsets).sum(axis=1) <= 1
        return closed

    def _beyond_reach(self, x: Array) -> Mask:
        """The edge may lie anywhere between two nodes, so all of that step is given up."""
        if self._out_of_reach is None:
            return np.zeros(len(x), dtype=bool)
        distances, _ = self._out_of_reach.query(self._own.to_unit(x), distance_upper_bound=_WITHIN_A_STEP * self._step)
        return np.asarray(np.isfinite(distances))

    def _move_time(self, start: Array, targets: Array) -> Array:
        here = self._own.to_unit(start)
        unit = self._own.to_unit(targets)
        if self._tables:  # an agent also asks about moves from where the instrument has not been
            distances = np.linalg.norm([table.origin - here for table in reversed(self._tables)], axis=1)
            return self._tables[-1 - int(distances.argmin())].at(unit)
        if self._own.has_move_time:
            return self._own.move_time(start, targets)
        return np.asarray(np.linalg.norm(unit - here, axis=1) * self._moved_seconds / self._moved_distance)

    def _compare_with_file(self, table: TravelTable) -> None:
        reached = self._rectangle.coordinates(table.locs[np.isfinite(table.seconds)])
        if (share := 1 - self._own.reachable(reached).mean()) > _MOST_DISAGREEMENT:
            logger.warning(
                "The instrument's file rules out %.0f %% of what NICOS can reach, and no point is chosen there. Check "
                "its lattice, its fixed wave number and its limits, and --energy-unit",
                100 * share,
            )

    def _unit(self, locs: Array) -> Array:
        return self._own.to_unit(self._rectangle.coordinates(locs))
