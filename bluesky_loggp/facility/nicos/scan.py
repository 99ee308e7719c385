"""One scan of NICOS: its points, its run, and the choice of the next point. A repeated request changes nothing."""

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from typing import Any, Self

import numpy as np

from ...agents import MAX_POINTS, RandomAgent
from ...checks import Array
from ...inference.observations import USUAL_COUNT_TIME
from ...plans.budget import Budget
from ...plans.count_history import Count
from ...plans.decisions import Decision
from ...plans.messages import explain
from ...plans.recording import describe_place
from ...plans.resuming import Past, inherit
from ...plans.tolerances import Fault, Tolerances
from ...runs import RunRecord, layout
from ...runs.record import Update
from .beam import BeamWatch
from .chooser import Chooser, recommended_levels
from .options import MEV_PER_UNIT, ServiceOptions
from .protocol import ProblemRequest, ResetRequest, ResultRequest
from .rectangle import ScanRectangle
from .scan_run import ELLIPSE_FIELDS, ExitStatus, ScanRun
from .store import ScanStore
from .travel import ClientTravel

logger = logging.getLogger(__name__)

_UNREACHED = Fault(layout.MOTOR, "NICOS could not reach it")
_RECENT = 50  # counts, whose median time is the preset's


class NicosScan:
    """Its run opens with the first count, since only that tells the preset. What comes before is held until then."""

    def __init__(self, request: ResetRequest, options: ServiceOptions, store: ScanStore) -> None:
        self.request = request
        self._options = options
        self._store = store
        self.rectangle = ScanRectangle(request, MEV_PER_UNIT[options.energy_unit], options.spectrometer)
        self._space = self.rectangle.space
        self._travel = ClientTravel(self.rectangle, request.travel_cost_max)
        self._chooser = Chooser(self._space, self._travel, request, options)
        self._beam = BeamWatch(self._space)
        self._run: ScanRun | None = None
        self._held: list[Callable[[ScanRun], None]] = []
        self._earlier: list[dict[str, float]] = []
        self._failed_early: list[dict[str, float]] = []
        self._asked: Decision | None = None  # and not yet answered
        self._has_asked = False
        self._here: Array | None = None
        self._times: list[float] = []
        self._received: set[tuple[float, ...]] = set()
        self._last_received: list[tuple[float, ...]] = []
        self.points = 0

    @classmethod
    def resumed(cls, parent: RunRecord, options: ServiceOptions, store: ScanStore) -> Self:
        """The scan of a stored run, in a new run that resumes it."""
        arguments = parent.start["plan_args"]
        if arguments["energy_unit"] != options.energy_unit:
            raise ValueError(f"it was in {arguments['energy_unit']}, and the server now takes {options.energy_unit}")
        if not parent.has_its_earlier_points:
            raise ValueError("its run does not hold all the points that it began with")
        scan = cls(ResetRequest.parse(arguments["reset"]), options, store)
        scan._take_over(parent)
        return scan

    def _take_over(self, parent: RunRecord) -> None:
        names = self._space.names
        past = inherit(parent, RandomAgent(self._space), names, Budget(None, MAX_POINTS))
        numbered = enumerate(past.points, 1 - len(past.points))
        own = [Count.of(number, row, names) for number, row in numbered][len(past.points) - past.own_points :]
        self._beam = BeamWatch(self._space, own)
        self._times = [count.seconds for count in own if count.seconds > 0]
        self._has_asked = True
        self.points = len(past.points)
        for row in parent.rows(layout.PRIMARY):
            self._received.add(_identity(row, names))
        run = self._open(past)
        for row in parent.rows(layout.FAULTS):
            aa, ab, bb = np.array([row[field] for field in ELLIPSE_FIELDS], dtype=float)
            if aa > 0:
                place = {name: row[f"target_{name}"] for name in names}
                ellipse = np.array([[aa, ab], [ab, bb]])
                self._travel.avoid(self._loc(place), ellipse)
                run.store_fault(Fault(layout.INHERITED, "the area round it"), place, ellipse=ellipse)
        self._asked = self._unanswered(parent)
        if self._asked is not None:
            run.store_decision(self._asked, math.nan)

    def _unanswered(self, parent: RunRecord) -> Decision | None:
        """The decision at which NICOS was counting when the last server ended."""
        answered = parent.last(layout.PRIMARY)["decision"] if parent.count(layout.PRIMARY) else 0
        if parent.count(layout.DECISIONS) <= answered:
            return None
        row = parent.last(layout.DECISIONS)
        target = {name: row[name] for name in self._space.names}
        is_closed = self._travel.closed(np.array([list(target.values())]))[0]
        return None if is_closed else Decision(target, self.count_time, {"phase": row["phase"]})

    def __str__(self) -> str:
        where = self._space.slice or " and ".join(self._space.labels.values())
        return f"the scan of {where}"

    @property
    def count_time(self) -> float:
        """The seconds that the client's preset takes."""
        return float(np.median(self._times[-_RECENT:])) if self._times else USUAL_COUNT_TIME

    @property
    def stop_reason(self) -> str | None:
        return self._chooser.stop_reason

    def add(self, result: ResultRequest) -> None:
        self.rectangle.check_inside("locs", result.locs)
        if result.travel is not None:
            self.rectangle.check_inside("travel_cost_grid", result.travel.locs)
        rows = [
            {**self.rectangle.place(loc), "counts": counts, "monitor": monitor}
            | {"count_time": result.counting_time or math.nan, "travel_time": result.travel_time}
            for loc, counts, monitor in zip(result.locs, result.counts.tolist(), result.monitors.tolist(), strict=True)
        ]
        identities = [_identity(row, self._space.names) for row in rows]
        # A count may come out the same as an old one, but then the agent has asked for it.
        repeated = identities == self._last_received or (result.is_timed and self._received.issuperset(identities))
        if repeated and not self._answers(rows[0]):
            return
        if self.points + len(rows) > MAX_POINTS:
            raise ValueError(f"a scan holds at most {MAX_POINTS} points. Start another")
        if result.ellipses is not None:
            sides = np.ptp(self.rectangle.limits, axis=1)
            self._chooser.note_ellipse(result.ellipses[0] * np.outer(sides, sides))
        if result.is_timed or self._run is not None or self._has_asked:
            self._add_counted(result, rows)
        else:
            self._earlier += rows
        self._received.update(identities)
        self._last_received = identities
        self.points += len(rows)

    def _add_counted(self, result: ResultRequest, rows: list[dict[str, float]]) -> None:
        if result.counting_time:
            self._times.append(result.counting_time)
        run = self._run or self._open(self._past(rows[0]))
        for row in rows:
            place = {name: row[name] for name in self._space.names}
            decision = self._asked if self._answers(row) else None
            if decision is None:
                phase = "chosen by NICOS" if self._has_asked else "first points"
                decision = Decision(self.rectangle.target(place), row["count_time"], {"phase": phase})
                run.store_decision(decision, math.nan)
            self._asked = None
            run.spend((result.travel_time + result.counting_time) / len(rows))
            number = run.record.count(layout.PRIMARY) + 1
            count = Count(number, decision.target, row["counts"], row["monitor"], row["count_time"])
            self._store_count(run, count, place, result.travel_time)
        self._here = self.rectangle.coordinates(result.locs)[-1]
        self._travel.note(result)

    def _store_count(self, run: ScanRun, count: Count, place: Mapping[str, float], travel_time: float) -> None:
        if fault := self._beam.fault(count):
            logger.warning("The count at %s is not used: %s", describe_place(place), fault)
            run.store_count(count, place, travel_time, fault)
            run.store_fault(fault, count.target)
            if self._beam.note_dark(count):
                run.store_fault(Fault(layout.DARK_PLACE, "there was beam elsewhere"), count.target, avoided=True)
            self._chooser.note_beam(count.target)
            return
        run.store_count(replace(count, monitor=count.monitor or math.nan), place, travel_time, None)
        if dark := self._beam.note_sound(count):
            logger.warning("The first %d counts are not used: their monitor was 0", len(dark))
            run.store_fault(Fault(layout.NO_BEAM, "the monitor was 0"), {}, retracted=dark)
        self._chooser.note_beam(None)

    def _answers(self, row: Mapping[str, float]) -> bool:
        """Whether a count was made where the agent last asked."""
        if self._asked is None:
            return False
        offsets = np.array([row[name] - self._asked.target[name] for name in self._space.names])
        return bool((np.abs(offsets) <= Tolerances.position_tolerance * self._space.span).all())

    def avoid(self, problem: ProblemRequest) -> None:
        self.rectangle.check_inside("locs", problem.locs)
        for loc, ellipse in zip(problem.locs, problem.ellipses, strict=True):
            if not self._travel.is_avoided(loc):
                self._avoid(loc, ellipse)

    def _avoid(self, loc: Array, ellipse: Array) -> None:
        place = self.rectangle.place(loc)
        logger.warning("NICOS could not reach %s", describe_place(place))
        self._travel.avoid(loc, ellipse)
        self._asked = None
        if self._run is None:
            self._failed_early.append(place)
        self._when_open(lambda run: run.store_fault(_UNREACHED, place, avoided=True, ellipse=ellipse))

    def next_loc(self) -> list[float] | None:
        """The same until it is answered. None if the agent is done."""
        self._asked = self._asked or self._decide()
        if self._asked is None:
            return None
        return [float(value) for value in self._loc(self._asked.target).clip(*self.rectangle.limits.T)]

    def _decide(self) -> Decision | None:
        self._has_asked = True
        updates = self._updates()
        try:
            decision = self._chooser.choose(updates, self.count_time)
        except Exception as error:  # the night must not be lost
            fault = Fault(layout.AGENT, explain(error))
            logger.warning("The agent failed, so the widest gap is counted: %s", fault.message)
            self._when_open(lambda run: run.store_fault(fault, {}))
            decision = self._chooser.fill_gap(updates)
        if decision is None:
            return None
        target = np.array([list(decision.target.values())])
        move_time = math.nan
        if self._here is not None and self._space.reachable(self._here[None])[0]:
            move_time = float(self._travel.space.move_time(self._here, target)[0])
        made = decision._replace(count_time=self.count_time if self._times else None)
        self._when_open(lambda run: run.store_decision(made, move_time))
        return made

    def levels(self) -> tuple[float | None, float | None]:
        return recommended_levels(self._space, self._updates(), self.count_time)

    def close(self, exit_status: ExitStatus, reason: str) -> None:
        run = self._run or self._open(self._past(None))
        run.close(exit_status, reason)
        logger.info("Run %s has ended with %d points: %s", run.uid[:8], self.points, reason)

    def _loc(self, place: Mapping[str, float]) -> Array:
        return np.asarray(self.rectangle.locs(np.array([[place[name] for name in self._space.names]]))[0])

    def _updates(self) -> list[Update]:
        names = self._space.names
        if self._run is not None:
            return self._run.record.updates(names, with_targets=True)
        sound = [row for row in self._past(None).points if layout.fault(row, names) is None]
        failures = [Update([place], failed=True) for place in self._failed_early]
        return [Update([layout.measurement(row, names) for row in sound]), *failures]

    def _past(self, first: Mapping[str, float] | None) -> Past:
        """The points of earlier scans come without times. Those follow from the monitor's rate in the `first` count."""
        names = self._space.names
        rate = math.nan
        if first is not None and first["monitor"]:
            count = Count(1, {}, first["counts"], first["monitor"], first["count_time"])
            rate = math.nan if self._beam.fault(count) else count.monitor / count.seconds
        # Beside points that have a monitor, one of 0 had no beam, and no agent is given such a row.
        no_monitor = 0.0 if any(row["monitor"] for row in self._earlier) else math.nan
        points = [
            {
                **{name: row[name] for name in names},
                **{f"target_{name}": value for name, value in self.rectangle.target(row).items()},
                "counts": row["counts"],
                "monitor": row["monitor"] or no_monitor,
                "count_time": row["monitor"] / rate if row["monitor"] else math.nan,
                "batch": 0,
            }
            for row in self._earlier
        ]
        return Past(points)

    def _open(self, past: Past) -> ScanRun:
        options = self._options
        arguments = {"reset": asdict(self.request), "energy_unit": options.energy_unit, "agent": options.agent}
        metadata = {"scan_id": self._store.next_scan_id(), "plan_args": arguments}
        run = self._run = ScanRun(self._store.write, self._chooser.described_agent(self.count_time), past, metadata)
        self._store.note_running(run.uid)
        logger.info("Run %s, with scan_id %d, holds %s", run.uid[:8], metadata["scan_id"], self)
        for store in self._held:
            store(run)
        return run

    def _when_open(self, store: Callable[[ScanRun], None]) -> None:
        if self._run is None:
            self._held.append(store)
        else:
            store(self._run)


def _identity(row: Mapping[str, Any], names: tuple[str, ...]) -> tuple[float, ...]:
    """What tells a count from any other, the same for a request and for a stored row."""
    values = np.array([row[key] for key in (*names, "counts", "monitor", "count_time", "travel_time")], dtype=float)
    return tuple(np.nan_to_num(values).tolist())
