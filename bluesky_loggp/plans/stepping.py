"""Count at a fixed list of points, with the care that a steered map takes at each of its own."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
from bluesky.utils import Msg, separate_devices

from .. import checks
from ..runs import RunRecord, layout
from .attempts import GaveUpError
from .axes import Axes, Move
from .budget import BeamTime, find_clock
from .counting import Counting
from .decisions import Decision
from .interruptions import InterruptionGuard
from .measuring import Measurer
from .messages import Plan, has_engine
from .readings import Readings
from .recording import Recorder, describe_duration, describe_place, warn
from .tolerances import Tolerances

MAX_STEPS = 5000

_MOST_FAILURES = 5  # at one point

Target = dict[str, float]


class _ToMonitor(Counting):
    """Its `monitor_rate` is the whole preset, since nobody has said how long a count will take."""

    def moves(self, seconds: float | None) -> list[Move]:
        return super().moves(1.0)


class Stepper:
    """Makes scans with one set of detectors. `usual_time` is for when neither `count_time` nor `monitor` is given."""

    def __init__(
        self,
        detectors: Sequence[Any],
        *,
        count_time: float | None,
        monitor: float | None,
        usual_time: float,
        fields: tuple[str, str | None, str | None],
        count_timeout: float | None = None,
        max_hours_without_beam: float = Tolerances.max_hours_without_beam,
    ) -> None:
        if count_time is not None and monitor is not None:
            raise ValueError("give count_time or monitor, not both: a count ends at one of them")
        self._tolerances = Tolerances(
            max_failures=_MOST_FAILURES,
            count_timeout=count_timeout,
            max_hours_without_beam=max_hours_without_beam,
            check_readings=False,
        )
        self._seconds = None if count_time is None else checks.positive("count_time", count_time)
        if monitor is None:
            self._counting = Counting(detectors, *fields, None)
        else:
            self._counting = _ToMonitor(detectors, *fields, checks.positive("monitor", monitor))
        if count_time is not None and not self._counting.has_preset:
            raise ValueError("no detector has a signal count_time or preset_time. Leave count_time out")
        if count_time is None and monitor is None and self._counting.has_preset:
            self._seconds = usual_time
        self.plan_args = {
            "detectors": [detector.name for detector in detectors],
            "count_time": self._seconds,
            "monitor": monitor,
        }

    def scan(
        self, axes: Axes, targets: Sequence[Target], scanned: Sequence[str], metadata: Mapping[str, Any]
    ) -> Plan[RunRecord]:
        """One run. `scanned` are the fields that it steps through. Without a RunEngine, the record stays empty."""
        counting = self._counting
        devices = separate_devices([*counting.detectors, *axes.motors])
        record = RunRecord()
        yield from counting.connect()
        yield from axes.connect()
        start = {
            "detectors": self.plan_args["detectors"],
            "motors": list(scanned),
            "num_points": len(targets),
            "num_intervals": len(targets) - 1,
            "hints": {"dimensions": [(list(scanned), layout.PRIMARY)]},
            **metadata,
        }
        if not (yield from has_engine()):
            yield from bpp.run_wrapper(self._listed(axes, targets, devices), md=start)
            return record
        beam_time = BeamTime(find_clock(devices))
        guard = InterruptionGuard(beam_time)
        # To a monitor, no usual rate is known before the first count.
        readings = Readings(axes.names, None, self._tolerances, None if counting.monitor_rate is None else math.nan)
        measurer = Measurer(axes, counting, devices, record, guard, readings, beam_time, self._tolerances)
        recorder = Recorder(axes.names, record, beam_time, {})

        def count(target: Target) -> Plan[None]:
            failures = 0
            first_try = beam_time.clock()
            said = None
            while True:
                yield Msg("checkpoint")
                stored = record.count(layout.PRIMARY)
                began = beam_time.clock()
                fault = yield from measurer.attempt(Decision(target, self._seconds, {}))
                if record.count(layout.PRIMARY) > stored:
                    readings.note(stored + 1, record.last(layout.PRIMARY))
                if fault is None:
                    return
                yield from recorder.store_fault(fault, target)
                # A monitor that has never counted may be dead, and is not waited for.
                if fault.kind == layout.NO_BEAM and readings.monitor.last_with_beam is not None:
                    self._limit_wait(beam_time.clock() - first_try, target)
                    wait = began + self._tolerances.retry_wait - beam_time.clock()
                else:
                    failures += 1
                    self._limit_failures(failures, fault.kind, fault.message, target)
                    wait = self._tolerances.pause_after(failures)
                if fault.kind != said:
                    warn(f"{fault}. Trying again at {describe_place(target)}")
                    said = fault.kind
                if wait > 0:
                    yield from bps.sleep(beam_time.real_sleep(wait))

        def steps() -> Plan[None]:
            for target in targets:
                yield from count(target)

        yield from bpp.stage_wrapper(bpp.subs_wrapper(guard.wrap(bpp.run_wrapper(steps(), md=start)), record), devices)
        return record

    def _limit_wait(self, seconds: float, target: Target) -> None:
        if seconds > 3600 * self._tolerances.max_hours_without_beam:
            raise GaveUpError(
                f"there has been no beam for {describe_duration(seconds)}, so the scan ends at {describe_place(target)}"
            )

    def _limit_failures(self, failures: int, kind: str, message: str, target: Target) -> None:
        if failures >= self._tolerances.max_failures:
            advice = ". Is there beam? If the monitor does not work, give monitor_field=None" * (kind == layout.NO_BEAM)
            raise GaveUpError(f"{failures} attempts at {describe_place(target)} failed. The last: {message}{advice}")

    def _listed(self, axes: Axes, targets: Sequence[Target], devices: Sequence[Any]) -> Plan[None]:
        """For `summarize_plan` and `check_limits`, which answer no message."""
        for target in targets:
            for device, value in (*axes.moves(target), *self._counting.moves(self._seconds)):
                yield Msg("set", device, value, group="move")
            yield Msg("wait", group="move")
            yield from bps.trigger_and_read(devices)
