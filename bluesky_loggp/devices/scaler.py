"""A detector and its monitor on two channels of an EPICS scaler record."""

from typing import Any

from ophyd import Component, Device, DeviceStatus, EpicsSignal, EpicsSignalRO, FormattedComponent, Kind

from .. import checks


def check_channels(monitor_channel: int, detector_channel: int) -> tuple[int, int]:
    # Channel 1 counts the scaler's clock.
    monitor = checks.whole("monitor_channel", monitor_channel, 2, 64)
    detector = checks.whole("detector_channel", detector_channel, 2, 64)
    if monitor == detector:
        raise ValueError(f"the monitor and the detector cannot both be channel {monitor}")
    return monitor, detector


class _Preset(EpicsSignal):
    """A scaler stops at whichever gated preset comes first, so setting one takes the gate from the other."""

    def put(self, value: float, *args: Any, **kwargs: Any) -> None:
        checks.positive(self.name, value)
        timed = self is self.parent.count_time
        self.parent.time_gate.put(int(timed), wait=True)
        self.parent.monitor_gate.put(int(not timed), wait=True)
        super().put(value, *args, **kwargs)


class Scaler(Device):
    """`prefix` is the record's name. It counts to `count_time` or `monitor_preset`, whichever was set last."""

    counts = FormattedComponent(EpicsSignalRO, "{prefix}.S{_detector}", kind=Kind.hinted)
    monitor = FormattedComponent(EpicsSignalRO, "{prefix}.S{_monitor}", kind=Kind.normal)
    elapsed = Component(EpicsSignalRO, ".T", kind=Kind.normal)
    # The record rounds a preset to its clock, so waiting for an equal readback could take for ever.
    count_time = Component(_Preset, ".TP", put_complete=True, kind=Kind.omitted)
    monitor_preset = FormattedComponent(_Preset, "{prefix}.PR{_monitor}", put_complete=True, kind=Kind.omitted)
    time_gate = Component(EpicsSignal, ".G1", kind=Kind.omitted)
    monitor_gate = FormattedComponent(EpicsSignal, "{prefix}.G{_monitor}", kind=Kind.omitted)
    counting = Component(EpicsSignal, ".CNT", kind=Kind.omitted)
    auto_count = Component(EpicsSignal, ".CONT", kind=Kind.omitted)

    def __init__(
        self, prefix: str, *, name: str, monitor_channel: int = 2, detector_channel: int = 3, **kwargs: Any
    ) -> None:
        self._monitor, self._detector = check_channels(monitor_channel, detector_channel)
        super().__init__(prefix, name=name, **kwargs)
        self.stage_sigs["auto_count"] = 0  # which would overwrite the counts before they are read

    def trigger(self) -> Any:
        # A count that a pause left running began elsewhere, or without beam: it must not pass for this one.
        self.stop()
        status = DeviceStatus(self)
        self.counting.put(1, wait=False, callback=lambda **_: status.done or status.set_finished())
        return status

    def stop(self, *, success: bool = False) -> None:
        if self.counting.connected and self.counting.get():
            self.counting.put(0, wait=True)

    def unstage(self) -> Any:
        self.stop()
        return super().unstage()
