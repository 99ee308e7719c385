"""Telling detectors how long to count, and finding counts, monitor and time among their fields."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from bluesky.protocols import Movable, Readable

from .. import checks
from ..devices.scaler_adapter import ScalerAdapter
from ..inference.observations import check_output_name
from .axes import Move
from .messages import Plan, data_keys

AUTO = "auto"
_ENDINGS = {
    "counts_field": "counts",
    "monitor_field": "monitor|mon|monitor_counts",
    "time_field": "elapsed|elapsed_time|time",
}


def output_fields(known: Sequence[str], given: Any) -> dict[str, str]:
    """Each output with its field, from those that the agent is `known` to take and the plan's argument."""
    if isinstance(given, list | tuple):
        given = dict.fromkeys(given, AUTO)
    if given is not None and not (isinstance(given, Mapping) and all(isinstance(f, str) for f in given.values())):
        raise ValueError(f"outputs must be a list of names, or a dict from those to fields, not {given!r:.80}")
    for name in given or ():
        check_output_name(name)
        if known and name not in known:
            raise ValueError(f"the agent has no output {name!r}: it takes {', '.join(known):.200}")
    return {**dict.fromkeys(known, AUTO), **(given or {})}


@dataclass
class Counting:
    """A plan's detectors, with their presets and the fields that hold the results.

    Parameters
    ----------
    detectors : list
        Readable devices. Ophyd's own scalers are replaced by adapters, which the plan must then use.
    counts_field, monitor_field, time_field : str or None
        "auto" finds them by name, when `connect` is run.
    monitor_rate : float or None
        With this, points are counted to so many monitor counts for each second that is asked.
    preset : signal, optional
        What to set before counting, if it is not the detectors' own.
    outputs : dict, optional
        A model's outputs, in the place of counts, each with its field.
    """

    detectors: Sequence[Any]
    counts_field: str | None
    monitor_field: str | None
    time_field: str | None
    monitor_rate: float | None
    preset: Any = None
    outputs: dict[str, str] = field(default_factory=dict)
    _presets: list[Any] = field(init=False)

    def __post_init__(self) -> None:
        if not isinstance(self.detectors, list | tuple) or not self.detectors:
            raise ValueError(f"detectors must be a list of at least one device, not {self.detectors!r:.80}")
        for detector in self.detectors:
            if not isinstance(detector, Readable):
                raise ValueError(f"a detector must be readable, and {detector!r} is not")
        self.detectors = [ScalerAdapter(d) if ScalerAdapter.suits(d) else d for d in self.detectors]
        if self.counts_field is None:
            raise ValueError("counts_field must name a field, or be 'auto'")
        if self.monitor_rate is not None:
            checks.positive("monitor_rate", self.monitor_rate)
        if self.outputs:
            if self.counts_field != AUTO or self.monitor_field not in (AUTO, None) or self.monitor_rate is not None:
                raise ValueError(
                    "a model has outputs, and no counts or monitor: leave out counts_field, monitor_field and "
                    "monitor_rate. To say where an output is read, give outputs={name: field}"
                )
            self.counts_field = self.monitor_field = None
        self._presets = self._find_presets()

    @property
    def _adapters(self) -> list[ScalerAdapter]:
        return [detector for detector in self.detectors if isinstance(detector, ScalerAdapter)]

    def _find_presets(self) -> list[Any]:
        if self.preset is not None:
            if not isinstance(self.preset, Movable):
                raise ValueError(f"preset must be a signal that can be set, not {self.preset!r}")
            adapted = (adapter.preset_for(self.preset) for adapter in self._adapters)
            return [next(filter(None, adapted), self.preset)]
        names = ("count_time", "preset_time") if self.monitor_rate is None else ("monitor_preset", "preset_monitor")
        presets = []
        for detector in self.detectors:
            presets += [s for name in names if isinstance(s := getattr(detector, name, None), Movable)][:1]
        if self.monitor_rate is not None and not presets:
            raise ValueError(f"no detector has a signal {' or '.join(names)}, so none can count to a monitor preset")
        return presets

    def connect(self) -> Plan[None]:
        """Settle which fields are meant, moving nothing."""
        keys: dict[str, Any] = {}
        for detector in self.detectors:
            keys.update((yield from data_keys(detector)))
        numbers = [name for name, key in keys.items() if key["dtype"] in ("number", "integer") and not key["shape"]]
        presets = [getattr(preset, "name", None) for preset in self._presets]
        self.outputs = {name: self._output_field(name, given, numbers) for name, given in self.outputs.items()}
        taken = [*(getattr(self, option) for option in _ENDINGS), *self.outputs.values()]
        for option in ("monitor_field", "time_field", "counts_field"):
            chosen = getattr(self, option)
            if chosen == AUTO:
                chosen = self._guess(option, [name for name in numbers if name not in (*taken, *presets)])
            elif chosen is not None and chosen not in numbers:
                raise ValueError(f"{option} is {chosen!r}, but the detectors' numeric fields are {numbers}")
            setattr(self, option, chosen)
            taken.append(chosen)
        for adapter in self._adapters:
            if adapter.monitor_preset in self._presets:
                adapter.find_monitor(self.monitor_field)

    def _output_field(self, name: str, given: str, fields: list[str]) -> str:
        wanted = [name, *(f"{detector.name}_{name}" for detector in self.detectors)] if given == AUTO else [given]
        matches = [field for field in wanted if field in fields]
        if not matches or (len(matches) > 1 and matches[0] != name):
            raise ValueError(
                f"the output {name} needs one numeric field named {' or '.join(wanted)}, and the detectors have "
                f"{fields!s:.400}. Give outputs={{{name!r}: field}}"
            )
        return matches[0]

    def _guess(self, option: str, fields: list[str]) -> str | None:
        matches = [name for name in fields if re.fullmatch(rf"(.*[_-])?({_ENDINGS[option]})", name, re.IGNORECASE)]
        if option == "time_field":  # an acquire_time or a dead_time is not how long it counted
            matches = [name for name in matches if "elapsed" in name or name[:-5] in [d.name for d in self.detectors]]
        if option == "counts_field" and not matches:
            hinted = [name for d in self.detectors for name in getattr(d, "hints", {}).get("fields", [])]
            matches = [name for name in fields if name in hinted] or fields
        if len(matches) > 1 or (option == "counts_field" and not matches):
            raise ValueError(f"give {option}: it cannot be told from the detectors' fields, {matches or fields}")
        return matches[0] if matches else None

    @property
    def sources(self) -> dict[str, str]:
        """The field that each result is read from."""
        fields = {"counts": self.counts_field, "monitor": self.monitor_field, "count_time": self.time_field}
        if self.time_field is None and self.monitor_rate is None and self._presets:
            fields["count_time"] = getattr(self._presets[0], "name", None)
        return {**self.outputs, **{name: source for name, source in fields.items() if source is not None}}

    @property
    def has_preset(self) -> bool:
        """Whether the detectors can be told how long to count."""
        return bool(self._presets)

    def moves(self, seconds: float | None) -> list[Move]:
        """Each preset to set for a count of `seconds`, with its value."""
        if seconds is None:
            return []
        value = seconds if self.monitor_rate is None else max(round(seconds * self.monitor_rate), 1)
        return [(preset, value) for preset in self._presets]

    def values(self, data: Mapping[str, Any], seconds: float | None) -> dict[str, float]:
        """The results in the reading `data`, of a count that was asked to take `seconds`."""
        values = dict.fromkeys(self.outputs or ("counts", "monitor"), math.nan)
        values["count_time"] = math.nan if seconds is None else seconds
        for name, source in self.sources.items():
            if source in data:
                values[name] = float(data[source]) if checks.is_number(data[source]) else math.nan
        if seconds is not None and math.isnan(values["count_time"]):  # or replay would take the nominal time
            values["count_time"] = seconds
        return values
