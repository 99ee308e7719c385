"""The documents of one scan, in the format of this package's runs. No RunEngine is needed, since nothing is moved."""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from event_model import ComposeDescriptorBundle, compose_run

from ...agents import Agent
from ...plans.budget import BeamTime
from ...plans.count_history import Count
from ...plans.decisions import Decision
from ...plans.messages import UNITS, ComputedFields, Plan, Values, emit
from ...plans.recording import Recorder
from ...plans.resuming import Past
from ...plans.tolerances import Fault
from ...runs import RunRecord, layout
from ...space.search_space import HKLE

PLAN_NAME = "qaiscan"
ELLIPSE_FIELDS = ("ellipse_aa", "ellipse_ab", "ellipse_bb")
_TAS = "tas"  # the name under which h, k, l and en are stored, as if a `TripleAxis` had read them

Write = Callable[[str, Any], None]
ExitStatus = Literal["success", "abort"]


class ScanRun:
    """Opens a run that holds `past`. `agent` is described in it, and `metadata` joins its start document."""

    def __init__(self, write: Write, agent: Agent, past: Past, metadata: Mapping[str, Any]) -> None:
        self._write = write
        self._space = space = agent.space
        self._seconds = past.beam_time
        self.record = RunRecord()
        self._streams: dict[str, ComposeDescriptorBundle] = {}
        self._counts = ComputedFields("nicos", units=UNITS | {"travel_time": "s"})
        self._ellipse: Values = dict.fromkeys(ELLIPSE_FIELDS, math.nan)
        beam_time = BeamTime(lambda: self._seconds)
        beam_time.start(past.beam_time)
        self._recorder = Recorder(space.names, self.record, beam_time, agent.explain())

        fields = {name: name for name in ("counts", "monitor", "count_time")}
        description = layout.describe_run(agent, space.names, space, None, None)
        start = {
            **metadata,
            "plan_name": PLAN_NAME,
            "plan_args": {**metadata["plan_args"], "tas": _TAS},
            "hints": {"dimensions": [([name], layout.PRIMARY) for name in space.names]},
            "extents": [list(ends) for ends in space.bounds.values()],
            **({"parent_uid": past.parent} if past.parent else {}),
            layout.KEY: {**description, **past.describe(), "fields": fields},
        }
        self._run = compose_run(metadata=start)
        self._store("start", self._run.start_doc)
        placed = [{**point, **self._position(point)} for point in past.points]
        self._carry_out(self._recorder.store_past(replace(past, points=placed)))

    @property
    def uid(self) -> str:
        return str(self.record.start["uid"])

    def spend(self, seconds: float) -> None:
        self._seconds += seconds

    def store_decision(self, decision: Decision, move_time: float) -> None:
        self._carry_out(self._recorder.store_decision(decision, move_time))

    def store_count(self, count: Count, place: Mapping[str, float], travel_time: float, fault: Fault | None) -> None:
        """It answers the last decision, and was made at `place`."""
        row: Values = {
            **place,
            **{f"target_{name}": value for name, value in count.target.items()},
            **self._position(place),
            "counts": count.counts,
            "monitor": count.monitor,
            "count_time": count.seconds,
            "travel_time": travel_time,
            "beam_time": self._seconds,
            "fault": str(fault or ""),
            "decision": self.record.count(layout.DECISIONS),
        }
        self._carry_out(emit(self.record, layout.PRIMARY, [], self._counts, lambda _: row))

    def store_fault(
        self,
        fault: Fault,
        target: Mapping[str, float],
        *,
        avoided: bool = False,
        retracted: range = range(0),
        ellipse: np.ndarray | None = None,
    ) -> None:
        """`ellipse` is the matrix of the area to avoid, in the client's coordinates."""
        entries = [math.nan] * 3 if ellipse is None else ellipse[np.triu_indices(2)].tolist()
        self._ellipse = dict(zip(ELLIPSE_FIELDS, entries, strict=True))
        self._carry_out(self._recorder.store_fault(fault, target, avoided=avoided, retracted=retracted))

    def close(self, exit_status: ExitStatus, reason: str) -> None:
        self._store("stop", self._run.compose_stop(exit_status=exit_status, reason=reason))

    def _position(self, place: Mapping[str, float]) -> dict[str, float]:
        hkle = self._space.hkle(np.array([[place[name] for name in self._space.names]]))[0]
        return {f"{_TAS}_{axis}": value for axis, value in zip(HKLE, hkle.tolist(), strict=True)}

    def _carry_out(self, plan: Plan[None]) -> None:
        """What a RunEngine does with the messages that make an event of some `ComputedFields`."""
        answer = None
        while True:
            try:
                message = plan.send(answer)
            except StopIteration:
                return
            answer = None
            if message.command == "create":
                stream = message.kwargs["name"]
            elif message.command == "read":
                fields = message.obj
                if stream == layout.FAULTS:
                    fields.values = {**fields.values, **self._ellipse}
                answer = fields.read()
            elif message.command == "save":
                self._store_event(stream, fields)

    def _store_event(self, stream: str, fields: ComputedFields) -> None:
        if stream not in self._streams:
            keys = {key: {**described, "object_name": fields.name} for key, described in fields.describe().items()}
            self._streams[stream] = self._run.compose_descriptor(
                name=stream,
                data_keys=keys,
                object_keys={fields.name: list(keys)},
                configuration={fields.name: self._configuration(stream)},
            )
            self._store("descriptor", self._streams[stream].descriptor_doc)
        readings = fields.read()
        data = {key: reading["value"] for key, reading in readings.items()}
        timestamps = {key: reading["timestamp"] for key, reading in readings.items()}
        self._store("event", self._streams[stream].compose_event(data=data, timestamps=timestamps, validate=False))

    def _configuration(self, stream: str) -> Any:
        """A `TripleAxis` stores its spectrometer so, and a space that is no slice has no other place for it."""
        fields = ComputedFields(_TAS)
        if stream == layout.PRIMARY and self._space.spectrometer is not None:
            fields.values = {f"{_TAS}_spectrometer": json.dumps(self._space.spectrometer.to_dict())}
        timestamps = dict.fromkeys(fields.values, self.record.start["time"])
        return {"data": dict(fields.values), "timestamps": timestamps, "data_keys": fields.describe()}

    def _store(self, name: str, document: Any) -> None:
        self.record(name, document)
        self._write(name, document)
