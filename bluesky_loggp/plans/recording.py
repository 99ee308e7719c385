"""The streams that a run writes beside its counts, and what it tells the log."""

import logging
import math
import time
from collections import Counter
from collections.abc import Mapping, Sequence

from ..runs import RunRecord, layout
from ..runs.time_use import describe_duration as describe_duration
from .budget import BeamTime
from .decisions import Decision
from .messages import UNITS, ComputedFields, Plan, Values, emit
from .resuming import Past
from .tolerances import Fault

logger = logging.getLogger(__name__)

_DEVICE_NAMES = {
    layout.DECISIONS: "decision",
    layout.EARLIER: "earlier",
    layout.FAULTS: "fault",
    layout.CHANGES: "change",
}


class Recorder:
    """`reasons` is an explanation by the agent, for the case that the first decision is not the agent's."""

    def __init__(self, names: Sequence[str], record: RunRecord, beam_time: BeamTime, reasons: Values) -> None:
        self._names = names
        self._record = record
        self._beam_time = beam_time
        self._agents_reasons = reasons
        self._blank_reasons: Values | None = None
        self._fields = {stream: ComputedFields(name, units=UNITS) for stream, name in _DEVICE_NAMES.items()}
        self.faults: Counter[str] = Counter()  # of this run, by kind

    def store_past(self, past: Past) -> Plan[None]:
        for point in past.points:
            yield from self._store(layout.EARLIER, point)
        for after, place in past.failures:
            row = self._fault_row(Fault(layout.INHERITED, ""), place, avoided=True)
            yield from self._store(layout.FAULTS, {**row, "after": after, "beam_time": math.nan})

    def store_decision(self, decision: Decision, move_time: float) -> Plan[None]:
        if self._blank_reasons is None:  # every row of a stream has the same fields
            reasons = decision.reasons if decision.suggestion is not None else self._agents_reasons
            blanks = {key: "" if isinstance(value, str) else math.nan for key, value in reasons.items()}
            self._blank_reasons = {"phase": "", **blanks}
        row = {
            **{key: decision.reasons.get(key, blank) for key, blank in self._blank_reasons.items()},
            **decision.target,
            "count_time": math.nan if decision.count_time is None else decision.count_time,
            "move_time": move_time,
            "beam_time": self._beam_time(),
            "excused_time": self._beam_time.excused,
        }
        yield from self._store(layout.DECISIONS, row)

    def store_fault(
        self, fault: Fault, target: Mapping[str, float], *, avoided: bool = False, retracted: range = range(0)
    ) -> Plan[None]:
        yield from self._store(layout.FAULTS, self._fault_row(fault, target, avoided=avoided, retracted=retracted))
        self.faults[fault.kind] += 1

    def store_change(self, fields: Values) -> Plan[None]:
        yield from self._store(layout.CHANGES, {**fields, "after": self._stored(), "beam_time": self._beam_time()})

    def _stored(self) -> int:
        return self._record.count(layout.EARLIER) + self._record.count(layout.PRIMARY)

    def _fault_row(
        self, fault: Fault, target: Mapping[str, float], *, avoided: bool, retracted: range = range(0)
    ) -> Values:
        return {
            "kind": fault.kind,
            "message": fault.message,
            **{f"target_{name}": target.get(name, math.nan) for name in self._names},
            "avoided": float(avoided),
            "after": self._stored(),
            "beam_time": self._beam_time(),
            layout.FIRST_RETRACTED: min(retracted, default=math.nan),
            layout.LAST_RETRACTED: max(retracted, default=math.nan),
        }

    def _store(self, stream: str, values: Values) -> Plan[None]:
        yield from emit(self._record, stream, [], self._fields[stream], lambda _: values)


def warn(text: str) -> None:
    logger.warning("%s %s", time.strftime("%H:%M:%S"), text)


def describe_place(target: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in target.items())
