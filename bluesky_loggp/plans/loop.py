"""The loop: the agent suggests, the axes move, the detector counts, the agent ingests. And what follows a fault."""

import math

import bluesky.preprocessors as bpp
from bluesky.utils import Msg

from ..runs import layout
from .agent_thread import AgentError
from .attempts import Attempts
from .decisions import Decision
from .measuring import WITHOUT_BEAM, WithdrawnError
from .messages import Plan
from .recording import describe_duration, describe_place, warn
from .resuming import Past
from .run_changes import REPLANNED, RunChanges
from .tolerances import Fault
from .verification import CHECK_SECONDS, Verifier

AGENT_DONE = "the agent is done"

_CHECK_EVERY = 5  # counts without beam
_COUNT_AGAIN = (layout.NO_BEAM, layout.MOVED, layout.DOUBTFUL)  # these faults say nothing against the place


class Loop:
    """The steps of one run. `has_preset` says whether the detectors can be told how long to count."""

    def __init__(self, attempts: Attempts, changes: RunChanges, has_preset: bool) -> None:
        self._changes = changes
        self._attempts = attempts
        self._agent = attempts.agent
        self._beam_time = attempts.beam_time
        self._has_preset = has_preset
        self._verifier = Verifier(attempts, has_preset)
        self._falling_back = False
        self._said_no_preset = False

    def run(self, past: Past) -> Plan[str]:
        """Returns why it ended."""
        attempts = self._attempts
        yield from attempts.recorder.store_past(past)
        attempts.readings.start(past.points, past.own_points)
        attempts.points = past.budget_points
        self._beam_time.start(past.beam_time)
        self._agent.start()
        self._changes.start()
        try:
            reason = yield from bpp.finalize_wrapper(self._steps(), self._finish)
        finally:
            self._agent.close()
        notes = [reason]
        if faults := attempts.recorder.faults:
            notes.append("Faults: " + ", ".join(f"{kind} {count}" for kind, count in faults.items()))
        if self._beam_time.excused >= 1:
            notes.append(f"{describe_duration(self._beam_time.excused)} paused or without beam, not charged")
        if self._verifier.detector_is_down:
            notes.append("The detector did not work at the end")
        return ". ".join(notes)

    def _finish(self) -> Plan[None]:
        self._agent.collect(self._attempts.decision)
        yield from self._changes.take()  # of a pause that ended in a stop: they hold for a run that resumes this one
        yield from self._agent.finish()

    def _steps(self) -> Plan[str]:
        while True:
            try:
                reason = yield from self._step()
            except WithdrawnError:
                continue
            # Counts that are taken back leave room for more.
            if reason is not None and not (yield from self._verifier.verify(at_end=True)) and self._changes.may_end():
                return reason

    def _step(self) -> Plan[str | None]:
        """One point. Returns why the run is over, if it is."""
        yield from self._changes.take()
        if self._changes.turn_is_over:
            return REPLANNED
        if not self._changes.budget.allows_point(self._attempts.points):
            return self._changes.budget.why_no_point()
        yield Msg("checkpoint")
        yield from self._verifier.verify()
        if self._verifier.detector_is_down:
            if not self._has_time_for(self._agent.count_time):
                return self._out_of_time()
            yield from self._verifier.wait_for_detector(self._patience)
            if self._verifier.detector_is_down:
                return None if self._changes.are_waiting else self._out_of_time()
        try:
            decision = (yield from self._changes.requested(self._fits)) or (yield from self._ask_agent())
        except AgentError as error:
            decision = yield from self._do_without_agent(Fault(layout.AGENT, str(error)))
            if decision is None:
                return None
        if decision is None:
            return f"{AGENT_DONE}: {self._agent.stop_reason}"
        decision = self._as_counted(decision)
        if not (yield from self._fits(decision)):
            return self._out_of_time()
        fault = yield from self._measure(decision)
        if fault is None:
            self._attempts.failures = 0
        elif fault.kind == layout.DOUBTFUL or fault.anywhere:  # and no time is left to count again
            return self._out_of_time()
        else:
            warn(f"{fault.message}. Leaving {describe_place(decision.target)}, and avoiding its surroundings")
            yield from self._attempts.store_fault(fault, decision.target, avoided=True)
            yield from self._attempts.count_failure(fault)
        return None

    def _ask_agent(self) -> Plan[Decision | None]:
        decision = yield from self._agent.decide()
        if self._falling_back:
            warn("the agent answers again")
        self._falling_back = False
        return decision

    def _fits(self, decision: Decision) -> Plan[bool]:
        move_time, _ = yield from self._attempts.measurer.travel(decision.target)
        return self._has_time_for(move_time + (decision.count_time or 0.0))

    def _has_time_for(self, seconds: float | None) -> bool:
        return self._changes.budget.allows_time(self._beam_time(), seconds or 0.0)

    def _out_of_time(self) -> str:
        return self._changes.budget.why_no_time(self._beam_time())

    def _patience(self) -> float:
        """The seconds for which a wait that is not charged may go on."""
        return 0.0 if self._changes.are_waiting else self._changes.budget.to_deadline()

    def _is_overtaken(self, decision: Decision) -> bool:
        return self._changes.are_waiting or self._changes.budget.to_deadline() + 1e-6 < (decision.count_time or 0.0)

    def _as_counted(self, decision: Decision) -> Decision:
        """A time that the detectors cannot be told must not be stored as the exposure."""
        nominal = self._agent.count_time
        if self._has_preset or decision.count_time == nominal:
            return decision
        if not self._said_no_preset:
            warn(f"no detector has a preset for the agent's times, so each count is taken as {nominal:g} s")
            self._said_no_preset = True
        return decision._replace(count_time=nominal)

    def _do_without_agent(self, fault: Fault) -> Plan[Decision | None]:
        decision = self._agent.fall_back()
        if not self._falling_back:
            remedy = "Filling the widest gaps until it answers" if decision else "Asking it again"
            warn(f"the agent failed: {fault.message}. {remedy}")
        self._falling_back = True
        yield from self._attempts.store_fault(fault, decision.target if decision else {})
        if decision is None:
            yield from self._attempts.count_failure(fault)
        return decision

    def _measure(self, decision: Decision) -> Plan[Fault | None]:
        """Try until the point has had beam, or has failed."""
        dark_counts = 0
        dark_since = math.nan
        beam_elsewhere = False
        while True:
            if self._is_overtaken(decision):
                raise WithdrawnError
            began = self._beam_time.clock()
            fault = yield from self._attempts.count(decision, overtaken=self._is_overtaken)
            if fault is None or not (fault.kind in _COUNT_AGAIN or fault.anywhere):
                break
            if fault.kind == layout.NO_BEAM and beam_elsewhere:
                fault = Fault(layout.DARK_PLACE, f"{fault.message}, though there is beam elsewhere")
                break
            if not dark_counts:
                warn(f"{fault}. Counting again at {describe_place(decision.target)}")
            yield from self._attempts.store_fault(fault, decision.target)
            decision = decision._replace(reasons={**decision.reasons, "phase": "again"})
            if fault.kind == layout.DOUBTFUL or fault.anywhere:
                if not self._has_time_for(decision.count_time):
                    break
                yield from self._attempts.count_failure(fault)
            elif fault.kind == layout.NO_BEAM:
                dark_since = dark_since if dark_counts else began
                dark_counts += 1
                if (yield from self._monitor_was_wrong(dark_counts, dark_since)):
                    dark_counts = 0  # the beam was there all along
                else:
                    yield from self._wait_for_beam(fault, dark_since, began)
                    beam_elsewhere = not dark_counts % _CHECK_EVERY and (yield from self._has_beam_elsewhere(decision))
            yield Msg("checkpoint")
        self._beam_time.release(WITHOUT_BEAM)
        if dark_counts and fault is None:
            warn(f"the beam is back after {describe_duration(began - dark_since)}, which the budget is not charged")
        return fault

    def _monitor_was_wrong(self, dark_counts: int, dark_since: float) -> Plan[bool]:
        """Whether the usual rate came from readings that were too high. Several such are doubted only late."""
        last_chance = self._attempts.has_waited_too_long(dark_since)
        if dark_counts % _CHECK_EVERY != 2 and not last_chance:
            return False
        return (yield from self._verifier.verify_monitor(several=last_chance or dark_counts > 2 * _CHECK_EVERY))

    def _wait_for_beam(self, fault: Fault, dark_since: float, count_began: float) -> Plan[None]:
        attempts = self._attempts
        if attempts.readings.monitor.last_with_beam is None:  # a monitor that has never counted may well be dead
            yield from attempts.count_failure(fault)
        else:
            attempts.limit_wait(dark_since, "there has been no beam", fault.message)
            wait = count_began + attempts.tolerances.retry_wait - self._beam_time.clock()
            yield from attempts.sleep(min(wait, self._patience()))

    def _has_beam_elsewhere(self, decision: Decision) -> Plan[bool]:
        """Waiting at a place where the monitor never sees beam would cost the night."""
        place = self._attempts.readings.monitor.last_with_beam
        if place is None or place == decision.target or self._attempts.is_masked(place):
            return False
        seconds = decision.count_time
        if seconds is not None and self._has_preset:
            seconds = min(seconds, CHECK_SECONDS)
        check = Decision(place, seconds, {"phase": layout.BEAM_CHECK})
        return (yield from self._attempts.count(check, check=layout.BEAM_CHECK)) is None
