"""The turns of a night, one run each: first a survey of every map, then wherever the error falls fastest."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from bluesky.utils import Msg

from ..runs import RunRecord, layout
from ..runs.rescue import CatalogError
from ..runs.summary import RunSummary
from ..runs.time_use import TimeUse
from .attempts import GaveUpError, WaitedTooLongError
from .budget import Budget
from .inbox import Inbox
from .loop import AGENT_DONE
from .messages import ENDINGS, Plan, explain
from .night_map import Allowance, NightMap
from .night_state import changeover_of, note_run
from .recording import describe_duration, warn
from .run import AdaptiveRun, Turn
from .run_changes import REPLANNED
from .shares import next_turn

logger = logging.getLogger(__name__)

FAILED = "it failed"
_TRIES = 2  # failed turns in a row, after which a map is left
_MOST_EMPTY_TURNS = 8  # each twice as long as the last


class _Choice(NamedTuple):
    map: NightMap
    allowance: Allowance
    ends: str = "its turn is over"


class Night:
    """`stated` is what each start document says of the night's arguments, and `last` the run that came before."""

    def __init__(
        self, uid: str, maps: Sequence[NightMap], budget: Budget, stated: Mapping[str, Any], last: RunRecord | None
    ) -> None:
        before = (last and last.night) or {"turn": -1, "settling": 0.0}
        self.uid = uid
        self.maps = maps
        self.inbox = Inbox([one.steerable for one in maps], budget, uid)
        self.inbox.uids += [one.state.record.start["uid"] for one in maps if one.state.record is not None]
        self.reason: str | None = None  # why it ended, if it got to its end
        self.time = TimeUse()  # since it began, or was resumed
        self.is_resumed = last is not None
        self.faults: dict[str, int] = {}
        self._stated = stated
        self._turns = before["turn"] + 1
        self._settling: float = before["settling"]  # by which the last change of environment took longer than expected
        self._current: NightMap | None = None
        self._spent: Budget | None = None  # one whose last turn has been made

    @property
    def used(self) -> float:
        return sum(one.state.beam_time for one in self.maps)

    def run(self) -> Plan[None]:
        with self.inbox.opened():
            while True:
                yield Msg("checkpoint")
                budget = self._heed_inbox()
                choice = yield from self._choose(budget)
                if choice is not None:
                    yield from self._take_turn(choice, budget)
                elif self.inbox.close_unless_news():
                    break
        over = [one.why_over() for one in self.maps]
        if all(why and why.startswith(FAILED) for why in over):
            raise GaveUpError(
                f"every map of the night failed. Of the map {self.maps[-1].name!r}, {over[-1]}. "
                f"To go on with what is left, give resume={self.uid!r}"
            )
        left = budget.seconds_left(self.used)
        if all(over):
            self.reason = "no map needs more time"
        elif budget is not self._spent and left > max(one.shortest_turn for one in self.maps):
            self.reason = f"the {describe_duration(left)} that are left are too short for a changeover"
        else:
            self.reason = budget.why_no_time(self.used)

    def _heed_inbox(self) -> Budget:
        """What has come between two turns is planned for now, and stored by the next run."""
        budget = self.inbox.plan_for_waiting()
        for change in self.inbox.planned:
            if change.map is not None:
                state = self.maps[change.map].state
                state.priority = change.request.get("priority", state.priority)
                state.ended = None
        return budget

    def _choose(self, budget: Budget) -> Plan[_Choice | None]:
        left = budget.seconds_left(self.used)
        if budget is self._spent:
            return None
        costs = {}
        for one in self.maps:
            settling = self._settling if self._current and self._current.environment != one.environment else 0.0
            cost = (yield from one.changeover()) + settling
            if cost + one.count_time <= left:
                costs[one] = cost
        for one, cost in costs.items():
            coming = [change.request for change in self.inbox.planned if change.map == self.maps.index(one)]
            if asked := one.requested(coming):
                return _Choice(one, asked._replace(seconds=cost + asked.seconds))
        for one, cost in costs.items():
            if one.why_over() is None and cost + one.count_time > one.seconds_left:
                one.state.ended = one.out_of_hours
        open_maps = [one for one in costs if one.why_over() is None]
        ready = [one for one in open_maps if not one.resting] or open_maps
        if not ready:
            return None
        if surveys := {one: survey for one in ready if (survey := one.survey())}:
            # In the user's order, unless that means more changes of the environment.
            here = self._current.environment if self._current else None
            one = min(surveys, key=lambda one: 0.0 if here is None or one.environment == here else costs[one])
            seconds = min(costs[one] + surveys[one].seconds, one.seconds_left)
            return _Choice(one, surveys[one]._replace(seconds=seconds), "its survey is over")
        if len(open_maps) == 1:
            return _Choice(ready[0], Allowance(ready[0].seconds_left, ready[0].points_left))
        demands = []
        for one in ready:
            demands.append((yield from one.demand(costs[one])))
        # Time is kept back for those that rest after a failure.
        number, seconds = next_turn(demands, left * len(ready) / len(open_maps))
        return _Choice(ready[number], Allowance(seconds, ready[number].points_left))

    def _take_turn(self, choice: _Choice, budget: Budget) -> Plan[None]:
        one, allowance, ends = choice
        left = budget.seconds_left(self.used)
        is_last = allowance.seconds >= left - 1e-6
        if is_last:
            allowance = allowance._replace(seconds=left)
            ends = budget.why_no_time(self.used)
        logger.info("the map %r has a turn of up to %s", one.name, describe_duration(allowance.seconds))
        is_all_it_may_have = allowance.seconds >= one.seconds_left - 1e-6
        run = None
        failure = None
        try:
            run = yield from one.run_for(allowance, budget, ends, self._turn(one, budget))
            yield from run.plan(dry_run=False)
        except (*ENDINGS, CatalogError, WaitedTooLongError):  # these hold for every map
            raise
        except Exception as error:
            logger.debug("a turn failed", exc_info=error)
            cause = str(error) if isinstance(error, GaveUpError) else explain(error)
            failure = cause.partition(". To go on with")[0]
        finally:
            if run is not None and run.record.start:
                self._note(one, run)
        record = run.record if run is not None else RunRecord()
        reason = str(record.stop.get("reason"))
        counted = bool(record.start) and RunSummary.of(record).points > 0
        if failure is None and not counted and (faults := _faults_of_devices(record)):
            failure = f"its turn gave no count. The last fault: {faults[-1]}"
        if failure is not None:
            if record.start or budget.to_deadline() > 1:  # or it was refused for a deadline that came in a pause
                self._set_aside(one, failure, counted)
            return
        self._judge(one, reason, counted)
        if reason.startswith(ends) and not reason.startswith((REPLANNED, allowance.full or REPLANNED)):
            if is_last:
                self._spent = budget
            elif is_all_it_may_have:
                one.state.ended = one.out_of_hours

    def _turn(self, one: NightMap, budget: Budget) -> Turn:
        description = {
            "uid": self.uid,
            "map": self.maps.index(one),
            "name": one.name,
            "turn": self._turns,
            "beam_time": self.used,
            "budget": budget.to_dict(),
            "settling": self._settling,
            "progress": [other.state.to_dict() | {"ended": other.why_over()} for other in self.maps],
            **self._stated,
        }
        return Turn(self.inbox, description, one.state.steered)

    def _note(self, one: NightMap, run: AdaptiveRun) -> None:
        record = run.record
        note_run([other.state for other in self.maps], record)
        took, expected = changeover_of(record)
        if took and self._current is not None and self._current.environment != one.environment:
            self._settling = max(took - expected, 0.0)
        if record.count(layout.DECISIONS):
            self._current = one
        self._turns += 1
        one.agent = run.agent
        summary = RunSummary.of(record)
        self.time += summary.time
        for kind, count in summary.faults.items():
            self.faults[kind] = self.faults.get(kind, 0) + count

    def _judge(self, one: NightMap, reason: str, counted: bool) -> None:
        """After a turn that did not fail."""
        if reason.startswith(AGENT_DONE):
            one.state.ended = reason.partition(". Faults: ")[0]
        if counted:
            one.failures = one.empty_turns = 0
        elif not reason.startswith((REPLANNED, AGENT_DONE)):
            one.empty_turns += 1
        if one.empty_turns > _MOST_EMPTY_TURNS:
            one.state.ended = f"{FAILED}: {one.empty_turns} turns in a row gave no count"
        for other in self.maps:
            other.resting = False

    def _set_aside(self, one: NightMap, failure: str, counted: bool) -> None:
        one.failures = 1 if counted else one.failures + 1
        one.resting = True
        if one.failures >= _TRIES:
            one.state.ended = f"{FAILED}: {failure}"
        then = "The night goes on without it" if one.state.ended else "It will be tried once more"
        warn(f"the map {one.name!r} failed: {failure}. {then}")


def _faults_of_devices(record: RunRecord) -> list[str]:
    kinds = (layout.MOTOR, layout.DETECTOR, layout.DARK_PLACE)
    return [row["message"] for row in record.rows(layout.FAULTS) if row["kind"] in kinds]
