"""One attempt at a point: move, see that the axes arrived, count, and store the reading."""

import contextlib
import logging
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import bluesky.plan_stubs as bps
from bluesky.protocols import Readable, Status, Stoppable, Triggerable
from bluesky.utils import FailedStatus, Msg, short_uid

from ..devices import SetModeError
from ..runs import RunRecord, layout
from .axes import Axes, Travel
from .budget import BeamTime
from .counting import Counting
from .decisions import Decision
from .environment import AxesInEnvironment
from .interruptions import InterruptionGuard
from .messages import (
    ENDINGS,
    UNITS,
    ComputedFields,
    Plan,
    UnreadableError,
    Values,
    emit,
    explain,
    read_all,
    wait_until_done,
)
from .readings import Readings
from .tolerances import Fault, Tolerances

logger = logging.getLogger(__name__)

WITHOUT_BEAM = "without beam"  # holds the beam time, from a dark count until the next count begins
_READ_TRIES = 3
_STOPPING_SECONDS = 30.0
_WEAK = 0.5  # of the usual monitor rate. Above this a count is charged in full, since the flux varies over a map


class _InterruptedError(Exception):
    """The axes may have been moved, or the beam shut: begin the attempt again."""


class WithdrawnError(Exception):
    """A decision was overtaken before it was carried out: by a change of the user's mind, or by the deadline."""


class _FaultError(Exception):
    def __init__(
        self, kind: str, message: str, causes: Iterable[BaseException | None] = (), *, anywhere: bool = False
    ) -> None:
        super().__init__(message)
        self.fault = Fault(kind, message, anywhere or any(isinstance(cause, SetModeError) for cause in causes))


class _Busy(NamedTuple):
    """A device that was set or triggered."""

    device: object
    status: Status


class _ExpectedMove(NamedTuple):
    position: Mapping[str, Any]
    target: Mapping[str, float]
    travel: tuple[float, dict[Any, Travel]]


class Measurer:
    """Moves and counts for one decision at a time."""

    def __init__(
        self,
        axes: Axes,
        counting: Counting,
        devices: Sequence[object],
        record: RunRecord,
        guard: InterruptionGuard,
        readings: Readings,
        beam_time: BeamTime,
        tolerances: Tolerances,
    ) -> None:
        self._axes = axes
        self._counting = counting
        self._record = record
        self._guard = guard
        self._readings = readings
        self._beam_time = beam_time
        self._tolerances = tolerances
        self._readables = [device for device in devices if isinstance(device, Readable)]
        self._triggered = [device for device in self._readables if isinstance(device, Triggerable)]
        self._motors = [motor for motor in axes.motors if isinstance(motor, Readable)]
        self._fields = ComputedFields("point", axes.names, UNITS)
        self._position: Mapping[str, Any] | None = None
        self._interruptions = 0  # the number of interruptions when the position was last known
        self._expected: _ExpectedMove | None = None
        self._busy: list[_Busy] = []
        self._count_began = 0.0
        self._verdict: Fault | None = None
        self._weak = False
        self._last_monitor = math.nan

    def travel(self, target: Mapping[str, float]) -> Plan[tuple[float, dict[Any, Travel]]]:
        """The expected time of the move to `target`, from where the axes are."""
        if self._position is None or self._interruptions != self._guard.interruptions:
            self._position = {}
            self._interruptions = self._guard.interruptions
            with contextlib.suppress(UnreadableError):  # the move will tell
                self._position = (yield from read_all(self._motors)) or {}
        move = self._expected
        if move is None or move.position is not self._position or move.target is not target:
            move = self._expected = _ExpectedMove(self._position, target, self._axes.travel(self._position, target))
        return move.travel

    def attempt(
        self, decision: Decision, *, check: str | None = None, overtaken: Callable[[Decision], bool] | None = None
    ) -> Plan[Fault | None]:
        """Stores at most one event. A pause or a suspension is no fault: what it spoils is done again.

        With `check`, a kind of fault, the event is marked as that. What else is wrong with it is returned. If the
        decision is `overtaken` after a pause, this raises a `WithdrawnError`.
        """
        while True:
            try:
                yield from self._move(decision)
                return (yield from self._count_and_store(decision, check))
            except _InterruptedError:
                # A scaler that cannot be stopped would answer the next trigger with the spoilt count.
                yield from self._stop_busy(self._count_timeout(decision))
                if overtaken is not None and overtaken(decision):
                    raise WithdrawnError from None
            except _FaultError as error:
                yield from self._stop_busy(_STOPPING_SECONDS)
                return error.fault

    def _move(self, decision: Decision) -> Plan[None]:
        _, travels = yield from self.travel(decision.target)
        self._guard.begin()
        self._position = None
        self._interruptions = self._guard.interruptions
        self._busy = []
        try:
            refusal = self._axes.past_limits(decision.target)
        except Exception as error:  # a motor that has lost its connection
            refusal = f"the limits could not be read: {explain(error)}"
        if refusal is not None:
            raise _FaultError(layout.MOTOR, refusal)
        moves = self._axes.moves(decision.target)
        timeouts = [self._tolerances.for_move(*travels.get(device, Travel())) for device, _ in moves]
        groups = {timeout: short_uid("move") for timeout in sorted(timeouts)}
        for (device, value), timeout in zip(moves, timeouts, strict=True):
            yield from self._start(layout.MOTOR, Msg("set", device, value, group=groups[timeout]), "refused to move")
        moving = list(self._busy)
        presets = short_uid("preset")
        for device, value in self._counting.moves(decision.count_time):
            yield from self._start(layout.DETECTOR, Msg("set", device, value, group=presets), f"refused {value:g}")

        setting = [entry for entry in self._busy if not any(entry is move for move in moving)]

        trouble = None
        for timeout, group in groups.items():
            busy = [entry for entry, own in zip(moving, timeouts, strict=True) if own == timeout]
            trouble = trouble or (yield from self._wait(group, busy, timeout, "arrive"))
        self._check_interruptions()
        if trouble is not None:
            yield from self._stop_busy(_STOPPING_SECONDS)
        elif problem := (yield from self._wait(presets, setting, _STOPPING_SECONDS, "take its value")):
            self._check_interruptions()
            raise _FaultError(layout.DETECTOR, problem)

        try:
            data = yield from self._read(self._motors)
        except UnreadableError as error:
            raise _FaultError(layout.MOTOR, trouble or str(error)) from error
        miss = self._axes.miss(data, decision.target)
        environment = self._axes if isinstance(self._axes, AxesInEnvironment) else None
        anywhere = environment is not None and environment.is_to_blame(data, decision.target)
        if trouble is not None:
            causes = [_error_of(status) for _, status in moving]
            raise _FaultError(layout.MOTOR, f"{trouble}; {miss}" if miss else trouble, causes, anywhere=anywhere)
        self._check_interruptions()
        if miss is not None:
            raise _FaultError(layout.MOTOR, f"the move reported success, but {miss}", anywhere=anywhere)
        if environment is not None:
            environment.note_arrival()

    def _count_and_store(self, decision: Decision, check: str | None) -> Plan[Fault | None]:
        stored = self._record.count(layout.PRIMARY)
        try:
            starved = yield from self._count(decision, check)
            yield from self._store(decision, check, starved)
        except (*ENDINGS, FailedStatus):
            if self._record.count(layout.PRIMARY) == stored and self._count_is_whole():
                try:
                    yield from self._store(decision, check, None)
                except _FaultError as error:
                    logger.error("the last count is lost: %s", error)
            raise
        return self._verdict

    def _count_is_whole(self) -> bool:
        ended_well = all(status.done and status.success for _, status in self._busy)
        return ended_well and len(self._busy) == len(self._triggered) and not self._guard.cut_short

    def _count_timeout(self, decision: Decision) -> float:
        if self._counting.outputs:
            return self._tolerances.for_call(decision.count_time)
        expected = decision.count_time if self._counting.has_preset else None
        return self._tolerances.for_count(expected, self._counting.monitor_rate is not None)

    def _count(self, decision: Decision, check: str | None) -> Plan[str | None]:
        """Returns why, if a monitor preset was not reached for lack of beam."""
        self._guard.begin()
        if check is None:
            self._beam_time.release(WITHOUT_BEAM)
        self._busy = []
        self._count_began = self._beam_time()
        group = short_uid("count")
        for device in self._triggered:
            yield from self._start(layout.DETECTOR, Msg("trigger", device, group=group), "refused to count")
        trouble = yield from self._wait(group, self._busy, self._count_timeout(decision), "finish its count")
        if self._guard.cut_short:
            raise _InterruptedError
        if trouble is None:
            return None
        if self._counting.monitor_rate is not None and not all(status.done for _, status in self._busy):
            yield from self._stop_busy(_STOPPING_SECONDS)
            with contextlib.suppress(UnreadableError):
                data = yield from self._read(self._counting.detectors)
                monitor = self._counting.values(data, None)["monitor"]
                presets = [value for _, value in self._counting.moves(decision.count_time)]
                preset = min(presets, default=math.inf)
                if monitor < preset and monitor != self._last_monitor:  # one that hangs shows its last count
                    return f"the monitor reached {monitor:g} of {preset:g}"
        raise _FaultError(layout.DETECTOR, trouble)

    def _store(self, decision: Decision, check: str | None, starved: str | None) -> Plan[None]:
        def values(data: Mapping[str, Any]) -> Values:
            row: dict[str, Any] = {
                **self._axes.coordinates(data, decision.target),
                **self._counting.values(data, decision.count_time),
                **{f"target_{name}": value for name, value in decision.target.items()},
                "decision": self._record.count(layout.DECISIONS),
            }
            self._position = data
            share = self._readings.beam_share(row)
            if starved:
                beam_fault: Fault | None = Fault(layout.NO_BEAM, starved)
            else:
                beam_fault = self._readings.beam_fault(row, share, is_check=check is not None)
            self._verdict = verdict = self._judge(data, row, decision, beam_fault)
            if check is not None:
                result = "there is beam" if check == layout.BEAM_CHECK else f"it counts {row['counts']:g}"
                verdict = Fault(check, result if verdict is None else verdict.message)
            if verdict is not None and verdict.kind == layout.NO_BEAM:
                share = 0.0
            beam_time = self._beam_time()
            self._weak = 0 <= share < _WEAK
            if self._weak:
                beam_time = self._count_began + share * (beam_time - self._count_began)
            return {**row, "beam_time": beam_time, "fault": str(verdict or "")}

        for tries_left in reversed(range(_READ_TRIES)):  # the count is made, and worth more than one try
            try:
                yield from emit(self._record, layout.PRIMARY, self._readables, self._fields, values)
                break
            except UnreadableError as error:
                if not tries_left:
                    kind = layout.MOTOR if error.device in self._motors else layout.DETECTOR
                    raise _FaultError(kind, str(error)) from error
                logger.warning("%s. Reading it again", error)
                yield from bps.sleep(self._beam_time.real_sleep(min(1.0, self._tolerances.retry_wait)))
        row = self._record.last(layout.PRIMARY)
        if self._weak:
            self._beam_time.hold(WITHOUT_BEAM, at=row["beam_time"])
        if layout.uses_budget(row):
            self._beam_time.release(WITHOUT_BEAM)
        if (monitor := row.get("monitor", math.nan)) != 0 and starved is None:
            self._last_monitor = monitor

    def _judge(
        self, data: Mapping[str, Any], row: Mapping[str, Any], decision: Decision, beam_fault: Fault | None
    ) -> Fault | None:
        if self._interruptions != self._guard.interruptions and (miss := self._axes.miss(data, decision.target)):
            return Fault(layout.MOVED, f"after the pause, {miss}")
        if beam_fault is not None:
            return beam_fault
        if problem := layout.fault(row, self._axes.names, self._record.outputs):
            placed = all(math.isfinite(row[name]) for name in self._axes.names)
            return Fault(layout.DETECTOR if placed else layout.MOTOR, f"the reading is unusable: {problem}")
        if math.isnan(row.get("monitor", math.nan)) and self._readings.monitor.last_with_beam is not None:
            return Fault(layout.DETECTOR, "the reading is unusable: monitor is nan")
        return None

    def _check_interruptions(self) -> None:
        if self._interruptions != self._guard.interruptions:
            raise _InterruptedError

    def _start(self, kind: str, message: Msg, refusal: str) -> Plan[None]:
        self._check_interruptions()
        try:
            status = yield message
        except (*ENDINGS, FailedStatus):
            raise
        except Exception as error:
            raise _FaultError(kind, f"{_name(message.obj)} {refusal}: {explain(error)}", [error]) from error
        if status is None:
            raise _InterruptedError
        self._busy.append(_Busy(message.obj, status))

    def _wait(self, group: str, busy: Sequence[_Busy], timeout: float, goal: str) -> Plan[str | None]:
        """What went wrong, if anything. It means nothing if there was an interruption."""
        if not busy:
            return None
        done = all(status.done for _, status in busy)
        with contextlib.suppress(TimeoutError):
            yield Msg("wait", group=group, timeout=timeout if done else self._beam_time.real_timeout(timeout))
        for device, status in busy:
            if status.done and not status.success:
                error = _error_of(status)
                if error is None or type(error).__name__ == "UnknownStatusFailure":  # Ophyd's, which says nothing
                    return f"{_name(device)} failed to {goal}"
                return f"{_name(device)} failed to {goal}: {explain(error)}"
        late = [_name(device) for device, status in busy if not status.done]
        return f"{', '.join(late)} did not {goal} within {timeout:.0f} s" if late else None

    def _read(self, devices: Sequence[Readable[Any]]) -> Plan[dict[str, Any]]:
        while (data := (yield from read_all(devices))) is None:
            pass
        return data

    def _stop_busy(self, timeout: float) -> Plan[None]:
        """Stop what is still under way, and give it `timeout` to come to rest."""
        self._guard.cut_short = True  # though it may then say that it ended well
        for device, status in self._busy:
            if not status.done and isinstance(device, Stoppable):
                try:
                    yield Msg("stop", device)
                except (*ENDINGS, FailedStatus):
                    raise
                except Exception as error:
                    logger.warning("%s could not be stopped: %s", _name(device), explain(error))
        for _, status in self._busy:
            if not status.done:
                patience = self._beam_time.real_timeout(timeout)
                yield from wait_until_done(lambda s=status: s.done, status.add_callback, patience)  # type: ignore[misc]


def _error_of(status: Status) -> BaseException | None:
    failed = status.done and not status.success
    return status.exception() if failed and hasattr(status, "exception") else None


def _name(device: object) -> str:
    return str(getattr(device, "name", device))
