"""A detector and its monitor on two channels of an EPICS scaler record, for Ophyd."""

import asyncio
import logging
from collections.abc import Callable, Coroutine, Iterable
from concurrent.futures import Future
from typing import Any

from ophyd import Component, Device, EpicsSignal, EpicsSignalRO, FormattedComponent, Kind
from ophyd.status import Status, StatusBase

from .. import checks
from .fields import OphydFields, as_status, in_background
from .scaler_record import ScalerCounter, check_channels

logger = logging.getLogger(__name__)


class ScalerDriver:
    """Runs a `ScalerCounter` in the record's own thread, so that the RunEngine's loop never waits for a count."""

    def __init__(
        self, record: str, start: Callable[[], StatusBase], channels: Iterable[int], monitor_channel: int | None
    ) -> None:
        self._record = record
        self._start = start
        self.fields = OphydFields(record)
        self.counter = ScalerCounter(record, self.fields, self._started, channels, monitor_channel)

    def _started(self) -> asyncio.Future[None]:
        ended: Future[None] = Future()
        ended.set_running_or_notify_cancel()
        self._start().add_callback(
            lambda status: ended.set_result(None) if status.success else ended.set_exception(status.exception())
        )
        return asyncio.wrap_future(ended)

    def submit(self, work: Coroutine[Any, Any, None]) -> Future[None]:
        return in_background(self._record, work)

    def send(self, work: Coroutine[Any, Any, None]) -> None:
        """For work that nobody waits for."""

        def report(future: Future[None]) -> None:
            if error := future.exception():
                logger.warning("%s could not be stopped: %s", self._record, error)

        self.submit(work).add_done_callback(report)

    def aim(self, name: str, value: float, *, timed: bool) -> Future[None]:
        aim = self.counter.count_to_time if timed else self.counter.count_to_monitor
        return self.submit(aim(checks.positive(name, value)))

    def stage(self, stage_device: Callable[[], list[Any]], unstage_device: Callable[[], object]) -> list[Any]:
        staged = stage_device()
        try:
            self.submit(self.counter.stage()).result()
        except Exception:
            self.unstage()
            unstage_device()
            raise
        return staged

    def unstage(self) -> None:
        self.submit(self.counter.unstage()).result()


class _Counted:
    """A field as the counter reports it: the record knows only the last part of a long count."""

    parent: Any
    pvname: str

    def get(self, **kwargs: Any) -> Any:
        live = super().get(**kwargs)  # type: ignore[misc]
        return self.parent._driver.counter.reading(self.pvname.rpartition(".")[2], live)


class _Total(_Counted, EpicsSignalRO):
    pass


class _Preset(_Counted, EpicsSignal):
    """A scaler stops at whichever gated preset comes first, so setting one takes the gate from the other."""

    def _aim(self, value: float) -> Future[None]:
        return self.parent._driver.aim(self.name, value, timed=self is self.parent.count_time)

    def put(self, value: float, *args: Any, callback: Callable[..., Any] | None = None, **kwargs: Any) -> None:
        self._aim(value).result()
        if callback is not None:
            callback(pvname=self.pvname)

    def set(self, value: float, **kwargs: Any) -> Status:
        return as_status(self._aim(value), self)


class Scaler(Device):
    """A scaler record that counts to `count_time` or `monitor_preset`, whichever was set last.

    A count may be longer than the record's 32-bit clock allows. One whose elapsed time contradicts its preset or the
    wall clock fails. During a run, other gates are closed and auto-count is off; afterwards the record is as it was.

    Parameters
    ----------
    prefix : str
        The record's name.
    name : str
        Of the device. Its fields are `name` + "_counts", "_monitor" and "_elapsed".
    monitor_channel, detector_channel : int
        From 2 to 64. Channel 1 counts the clock.
    **kwargs
        For Ophyd's `Device`.
    """

    counts = FormattedComponent(_Total, "{prefix}.S{_detector}", kind=Kind.hinted)
    monitor = FormattedComponent(_Total, "{prefix}.S{_monitor}", kind=Kind.normal)
    elapsed = Component(_Total, ".T", kind=Kind.normal)
    count_time = Component(_Preset, ".TP", kind=Kind.omitted)
    monitor_preset = FormattedComponent(_Preset, "{prefix}.PR{_monitor}", kind=Kind.omitted)
    time_gate = Component(EpicsSignal, ".G1", kind=Kind.omitted)
    monitor_gate = FormattedComponent(EpicsSignal, "{prefix}.G{_monitor}", kind=Kind.omitted)
    counting = Component(EpicsSignal, ".CNT", kind=Kind.omitted)
    auto_count = Component(EpicsSignal, ".CONT", kind=Kind.omitted)

    def __init__(
        self, prefix: str, *, name: str, monitor_channel: int = 2, detector_channel: int = 3, **kwargs: Any
    ) -> None:
        self._monitor, self._detector = check_channels(monitor_channel, detector_channel)
        self._driver = ScalerDriver(prefix, self._start, (self._monitor, self._detector), self._monitor)
        super().__init__(prefix, name=name, **kwargs)

    def _start(self) -> Status:
        status = Status(self)
        self.counting.put(1, wait=False, callback=lambda **_: status.done or status.set_finished())
        return status

    def trigger(self) -> Status:
        """Begin a count, in the place of any that is under way.

        Returns
        -------
        Status
            Done when the count is.
        """
        return as_status(self._driver.submit(self._driver.counter.count()), self)

    def stop(self, *, success: bool = False) -> None:
        """End the count. This returns at once, and the count's status is done when the record has stopped.

        Parameters
        ----------
        success : bool
            Unused: a count that was stopped ends well, with the time that it had.
        """
        self._driver.send(self._driver.counter.stop())

    def pause(self) -> None:
        """Stop counting, and set the gates and presets back while the RunEngine is paused."""
        self._driver.send(self._driver.counter.pause())

    def resume(self) -> None:
        """Begin anew a count that the pause cut short."""
        self._driver.send(self._driver.counter.resume())

    def stage(self) -> list[Any]:
        """Take the record for a run.

        Returns
        -------
        list
            The devices that were staged.
        """
        return self._driver.stage(super().stage, super().unstage)

    def unstage(self) -> list[Any]:
        """Stop counting, and leave the record as it was found.

        Returns
        -------
        list
            The devices that were unstaged.
        """
        self._driver.unstage()
        return super().unstage()

    def destroy(self) -> None:
        """Disconnect from the record."""
        self._driver.fields.destroy()
        super().destroy()
