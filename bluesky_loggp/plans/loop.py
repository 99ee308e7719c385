"""The loop: the agent suggests, the axes move, the detector counts, the agent ingests. And what follows a fault."""

import logging
import math
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
from bluesky.utils import Msg

from ..agents import Optimizer
from ..runs import RunRecord, layout
from .agent_thread import AgentError, Thinker
from .axes import Axes
from .budget import BeamTime, Budget, Clock
from .counting import Counting
from .decisions import Decision, space_of
from .interruptions import Watch
from .measuring import WITHOUT_BEAM, Measurer
from .messages import UNITS, ComputedFields, Plan, Values, emit
from .monitor import BeamGauge
from .resuming import Past
from .tolerances import Fault, Tolerances

logger = logging.getLogger(__name__)

_CHECK_EVERY = 5  # counts without beam
_CHECK_SECONDS = 5.0


class GaveUpError(RuntimeError):
    """The run ended because of faults. What it counted is stored, and it can be resumed."""


class Loop:
    def __init__(
        self,
        agent: Optimizer,
        axes: Axes,
        counting: Counting,
        devices: Sequence[Any],
        budget: Budget,
        tolerances: Tolerances,
        clock: Clock,
    ) -> None:
        self._names, self._counting, self._budget, self._tolerances = axes.names, counting, budget, tolerances
        self.record, self._beam_time = RunRecord(), BeamTime(clock)
        self.watch = Watch(self._beam_time)
        self._gauge = BeamGauge(axes.names, space_of(agent), tolerances.min_beam, counting.monitor_rate)
        self._thinker = Thinker(agent, axes.names, self.record, tolerances.agent_timeout)
        self.measurer = Measurer(
            axes, counting, devices, self.record, self.watch, self._gauge, self._beam_time, tolerances
        )
        streams = {layout.DECISIONS: "decision", layout.EARLIER: "earlier", layout.FAULTS: "fault"}
        self._fields = {stream: ComputedFields(name, units=UNITS) for stream, name in streams.items()}
        self._blank_reasons: Values | None = None
        self._decision: Decision | None = None  # of the attempt that is under way
        self._points = self._failures = 0
        self._falling_back = self._said_no_preset = False
        self._tally: Counter[str] = Counter()

    def run(self, past: Past) -> Plan[str]:
        """Returns why it ended."""
        for row in past.points:
            yield from self._store(layout.EARLIER, row)
        for after, place in past.failures:
            yield from self._store_fault(Fault(layout.INHERITED, ""), place, avoided=True, after=after)
        for row in past.lit_rows:
            self._gauge.note(row)
        self._points = past.budget_points
        self._beam_time.start(past.beam_time)
        self._thinker.start()
        try:
            reason = yield from bpp.finalize_wrapper(self._steps(), self._finish)
        finally:
            self._thinker.close()
        faults = ", ".join(f"{kind} {count}" for kind, count in self._tally.items())
        excused = f"{_duration(self._beam_time.excused)} paused or without beam, not charged"
        notes = [f"Faults: {faults}" if faults else "", excused if self._beam_time.excused >= 1 else ""]
        return ". ".join(filter(None, [reason, *notes]))

    def _finish(self) -> Plan[None]:
        self._thinker.collect(self._decision)
        yield from self._thinker.finish()

    def _steps(self) -> Plan[str]:
        while self._budget.allows_point(self._points):
            yield Msg("checkpoint")
            try:
                decision = yield from self._thinker.decide()
                if self._falling_back:
                    _say("the agent answers again")
                self._falling_back = False
            except AgentError as error:
                decision = yield from self._do_without_agent(Fault(layout.AGENT, str(error)))
                if decision is None:
                    continue
            if decision is None:
                return f"the agent is done: {self._thinker.stop_reason}"
            decision = self._as_counted(decision)
            move_time, _ = yield from self.measurer.travel(decision.target)
            if not self._budget.allows_time(self._beam_time() + move_time + (decision.count_time or 0.0)):
                return f"the {self._budget.hours:g} h of beam time are used"
            fault = yield from self._measure(decision)
            if fault is None:
                self._failures = 0
            else:
                _say(f"{fault.message}. Leaving {_place(decision.target)}, and avoiding its surroundings")
                yield from self._store_fault(fault, decision.target, avoided=True)
                yield from self._count_failure(fault)
        return f"the {self._budget.max_points} points are measured"

    def _as_counted(self, decision: Decision) -> Decision:
        """A time that the detectors cannot be told must not be stored as the exposure."""
        counted = decision if self._counting.has_preset else self._thinker.at_nominal_time(decision)
        if counted.count_time != decision.count_time and not self._said_no_preset:
            _say(f"no detector has a preset for the agent's times, so each count is taken as {counted.count_time:g} s")
            self._said_no_preset = True
        return counted

    def _do_without_agent(self, fault: Fault) -> Plan[Decision | None]:
        decision = self._thinker.fall_back()
        if not self._falling_back:
            remedy = "Filling the widest gaps until it answers" if decision else "Asking it again"
            _say(f"the agent failed: {fault.message}. {remedy}")
        self._falling_back = True
        yield from self._store_fault(fault, decision.target if decision else {})
        if decision is None:
            yield from self._count_failure(fault)
        return decision

    def _measure(self, decision: Decision) -> Plan[Fault | None]:
        """Try until the point has had beam, or has failed."""
        clock, dark_counts, lit_elsewhere = self._beam_time.clock, 0, False
        dark_since = math.nan
        while True:
            began = clock()
            fault = yield from self._attempt(decision)
            if fault is None or fault.kind not in (layout.NO_BEAM, layout.MOVED):
                break
            if fault.kind == layout.NO_BEAM and lit_elsewhere:
                fault = Fault(layout.DARK_PLACE, f"{fault.message}, though there is beam elsewhere")
                break
            if not dark_counts:
                _say(f"{fault}. Counting again at {_place(decision.target)}")
            yield from self._store_fault(fault, decision.target)
            decision = decision._replace(reasons={**decision.reasons, "phase": "again"})
            if fault.kind == layout.NO_BEAM:
                dark_counts, dark_since = dark_counts + 1, dark_since if dark_counts else began
                lit_elsewhere = yield from self._wait_for_beam(fault, decision, dark_counts, dark_since, began)
            yield Msg("checkpoint")
        self._beam_time.release(WITHOUT_BEAM)
        if dark_counts and fault is None:
            _say(f"the beam is back after {_duration(began - dark_since)}, which the budget is not charged")
        return fault

    def _wait_for_beam(self, fault: Fault, decision: Decision, counts: int, since: float, began: float) -> Plan[bool]:
        """Returns whether beam was seen at another place."""
        clock, last_lit, tolerances = self._beam_time.clock, self._gauge.last_lit, self._tolerances
        if last_lit is None:  # a monitor that has never counted may well be dead
            yield from self._count_failure(fault)
            return False
        if clock() - since > 3600 * tolerances.max_hours_without_beam:
            raise self._give_up(f"there has been no beam for {_duration(clock() - since)}: {fault.message}")
        yield from self._sleep(began + tolerances.retry_wait - clock())
        if counts % _CHECK_EVERY or last_lit == decision.target:
            return False
        # Waiting at a place where the monitor never sees beam would cost the night.
        seconds = decision.count_time
        if seconds is not None and self._counting.has_preset:
            seconds = min(seconds, _CHECK_SECONDS)
        check = Decision(last_lit, seconds, {"phase": layout.BEAM_CHECK})
        return (yield from self._attempt(check, checking_beam=True)) is None

    def _attempt(self, decision: Decision, *, checking_beam: bool = False) -> Plan[Fault | None]:
        if self._blank_reasons is None:  # every row of a stream has the same fields
            reasons = decision.reasons if decision.suggestion is not None else self._thinker.blank_reasons
            self._blank_reasons = {
                "phase": "",
                **{k: "" if isinstance(v, str) else math.nan for k, v in reasons.items()},
            }
        move_time, _ = yield from self.measurer.travel(decision.target)
        row = {
            **{key: decision.reasons.get(key, blank) for key, blank in self._blank_reasons.items()},
            **decision.target,
            "count_time": math.nan if decision.count_time is None else decision.count_time,
            "move_time": move_time,
            "beam_time": self._beam_time(),
        }
        yield from self._store(layout.DECISIONS, row)
        self._decision, stored = decision, self.record.count(layout.PRIMARY)
        fault = yield from self.measurer.attempt(decision, checking_beam=checking_beam)
        if self.record.count(layout.PRIMARY) > stored:
            self._points += layout.uses_budget(self.record.last(layout.PRIMARY))
        self._thinker.collect(decision)
        return fault

    def _count_failure(self, fault: Fault) -> Plan[None]:
        self._failures += 1
        if self._failures >= self._tolerances.max_failures:
            what = "readings in a row were unusable" if fault.kind == layout.NO_BEAM else "attempts in a row failed"
            advice = ". Is there beam? If the monitor does not work, give monitor_field=None"
            raise self._give_up(
                f"{self._failures} {what}. The last: {fault.message}{advice if fault.kind == layout.NO_BEAM else ''}"
            )
        yield from self._sleep(self._tolerances.pause_after(self._failures))

    def _give_up(self, why: str) -> GaveUpError:
        return GaveUpError(f"{why}. To go on with what is left, give resume={self.record.start['uid']!r}")

    def _sleep(self, seconds: float) -> Plan[None]:
        if seconds > 0:
            yield from bps.sleep(self._beam_time.real_sleep(seconds))

    def _store(self, stream: str, values: Values) -> Plan[None]:
        yield from emit(self.record, stream, [], self._fields[stream], lambda _: values)

    def _store_fault(
        self, fault: Fault, target: Mapping[str, float], *, avoided: bool = False, after: int | None = None
    ) -> Plan[None]:
        stored = self.record.count(layout.EARLIER) + self.record.count(layout.PRIMARY)
        row = {
            **fault._asdict(),
            **{f"target_{name}": target.get(name, math.nan) for name in self._names},
            "avoided": float(avoided),
            "after": stored if after is None else after,
            "beam_time": self._beam_time() if after is None else math.nan,
        }
        yield from self._store(layout.FAULTS, row)
        if after is None:
            self._tally[fault.kind] += 1
            self._thinker.collect(self._decision)


def _say(text: str) -> None:
    logger.warning("%s %s", time.strftime("%H:%M:%S"), text)


def _place(target: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in target.items())


def _duration(seconds: float) -> str:
    return (
        f"{seconds:.0f} s"
        if seconds < 120
        else f"{seconds / 60:.0f} min"
        if seconds < 7200
        else f"{seconds / 3600:.1f} h"
    )
