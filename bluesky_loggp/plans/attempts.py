"""Attempts to count, each of which reaches the documents, the history and the agent; and when to give up."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import bluesky.plan_stubs as bps

from ..runs import RunRecord, layout
from .agent_thread import AgentThread
from .budget import BeamTime
from .count_history import Count
from .decisions import Decision
from .measuring import Measurer
from .messages import Plan
from .readings import Readings
from .recording import Recorder, describe_duration, warn
from .tolerances import Fault, Tolerances


class GaveUpError(RuntimeError):
    """The run ended because of faults. What it counted is stored, and it can be resumed."""


class WaitedTooLongError(GaveUpError):
    """There has been no beam, or no detector, for as long as the run may wait. No other map would fare better."""


@dataclass
class Attempts:
    """Keeps the parts of a run in step with its documents."""

    record: RunRecord
    recorder: Recorder
    measurer: Measurer
    readings: Readings
    agent: AgentThread
    beam_time: BeamTime
    tolerances: Tolerances
    is_masked: Callable[[Mapping[str, float]], bool]
    points: int = 0  # of the budget's
    failures: int = 0  # in a row
    decision: Decision | None = None  # of the attempt that is under way, or the last
    _most_points: int = field(default=0, init=False)
    _retractions: int = field(default=0, init=False)  # since the run last had more points than ever

    def count(
        self, decision: Decision, *, check: str | None = None, overtaken: Callable[[Decision], bool] | None = None
    ) -> Plan[Fault | None]:
        """One attempt. With `check`, a kind of fault, the count is stored as that and kept from the agent."""
        move_time, _ = yield from self.measurer.travel(decision.target)
        yield from self.recorder.store_decision(decision, move_time)
        self.decision = decision
        stored = self.record.count(layout.PRIMARY)
        fault = yield from self.measurer.attempt(decision, check=check, overtaken=overtaken)
        if self.record.count(layout.PRIMARY) > stored:
            row = self.record.last(layout.PRIMARY)
            self.points += layout.uses_budget(row)
            self.readings.note(stored + 1, row, is_check=check is not None)
        self.agent.collect(decision)
        return fault

    def store_fault(self, fault: Fault, target: Mapping[str, float], *, avoided: bool = False) -> Plan[None]:
        yield from self.recorder.store_fault(fault, target, avoided=avoided)
        self.agent.collect(self.decision)

    def retract(self, counts: Sequence[Count], why: str) -> Plan[None]:
        """Take back counts that follow one another in the history. They no longer use up points of the budget."""
        numbers = range(counts[0].number, counts[-1].number + 1)
        message = f"{why}. {len(counts)} {'count is' if len(counts) == 1 else 'counts are'} taken back"
        warn(message)
        yield from self.recorder.store_fault(Fault(layout.DOUBTFUL, message), counts[0].target, retracted=numbers)
        self.agent.collect(self.decision)
        self.readings.retract(counts)
        self._retractions = 1 if self.points > self._most_points else self._retractions + 1
        self._most_points = max(self._most_points, self.points)
        self.points -= len(counts)
        if self._retractions > self.tolerances.max_failures:
            raise self.give_up(f"counts were taken back {self._retractions} times without progress. The last: {why}")

    def count_failure(self, fault: Fault) -> Plan[None]:
        """Wait a little, or end the run if there have been too many in a row."""
        self.failures += 1
        if self.failures < self.tolerances.max_failures:
            yield from self.sleep(self.tolerances.pause_after(self.failures))
        elif fault.kind == layout.NO_BEAM:
            advice = "Is there beam? If the monitor does not work, give monitor_field=None"
            raise self.give_up(f"{self.failures} readings in a row were unusable. The last: {fault.message}. {advice}")
        else:
            raise self.give_up(f"{self.failures} attempts in a row failed. The last: {fault.message}")

    def has_waited_too_long(self, since: float) -> bool:
        return self.beam_time.clock() - since > 3600 * self.tolerances.max_hours_without_beam

    def limit_wait(self, since: float, what: str, detail: str) -> None:
        """End the run if `what` has lasted for too long. `since` is a time of the clock."""
        if self.has_waited_too_long(since):
            why = f"{what} for {describe_duration(self.beam_time.clock() - since)}: {detail}"
            raise self.give_up(why, WaitedTooLongError)

    def give_up(self, why: str, kind: type[GaveUpError] = GaveUpError) -> GaveUpError:
        return kind(f"{why}. To go on with what is left, give resume={self.record.start['uid']!r}")

    def sleep(self, seconds: float) -> Plan[None]:
        if seconds > 0:
            yield from bps.sleep(self.beam_time.real_sleep(seconds))
