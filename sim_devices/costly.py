"""A costly model as a device: its parameters are set like motors, and its outputs are read like counts."""

import math
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any

from ophyd import Component, Device, DeviceStatus, Kind, Signal
from ophyd.status import Status

from bluesky_loggp import checks
from bluesky_loggp.inference.surrogate.calls import call_model, checked_outputs


class Parameter(Signal):
    def check_value(self, value: float) -> None:
        checks.finite(self.name, value)

    def set(self, value: float, **kwargs: Any) -> Any:
        self.put(float(value))
        status = Status(self)
        status.set_finished()
        return status


class ModelDevice(Device):
    """Each trigger calls `model(**parameters)`, on a thread, for its `outputs`: in their order, or by their names.

    `parameters` are the movables for a plan. The fields have the names of the outputs, and `calls` counts the calls.
    A call cannot be stopped. So if nobody has read its result, as after a pause, a trigger at the same parameters
    takes that and makes no other.
    """

    elapsed = Component(Signal, value=0.0, kind=Kind.normal)

    def __init__(
        self,
        model: Callable[..., Any],
        parameters: Sequence[str],
        outputs: Sequence[str],
        *,
        name: str = "model",
        **kwargs: Any,
    ) -> None:
        if not callable(model):
            raise ValueError(f"model must be a function of the parameters, not {model!r}")
        if isinstance(parameters, str):
            raise ValueError(f"parameters must be a list of names, not {parameters!r}")
        super().__init__(name=name, **kwargs)
        self._model = model
        self.outputs = checked_outputs(outputs, tuple(parameters))
        self.parameters = {parameter: Parameter(name=parameter, value=0.0) for parameter in parameters}
        self.calls = 0
        self._values = dict.fromkeys(self.outputs, math.nan)
        self._time = time.time()
        self._unread: tuple[dict[str, float], Future[None]] | None = None

    def trigger(self) -> Any:
        at = {name: float(parameter.get()) for name, parameter in self.parameters.items()}
        if self._unread is None or self._unread[0] != at or _has_failed(self._unread[1]):
            self._unread = (at, Future())
            self.calls = self.calls + 1
            threading.Thread(target=self._call, args=self._unread, name=self.name, daemon=True).start()
        status = DeviceStatus(self)
        self._unread[1].add_done_callback(
            lambda call: status.set_exception(call.exception()) if _has_failed(call) else status.set_finished()
        )
        return status

    def _call(self, at: dict[str, float], call: Future[None]) -> None:
        began = time.perf_counter()
        try:
            values = call_model(self._model, at, self.outputs)
        except BaseException as error:  # a sys.exit() in the model must not leave the plan waiting
            # Ophyd keeps TimeoutError for its own use.
            usable = isinstance(error, Exception) and not isinstance(error, TimeoutError)
            call.set_exception(error if usable else RuntimeError(repr(error)))
            return
        if self._unread is not None and self._unread[1] is call:  # one that was given up must not pass for the next
            self._values = values
            self._time = time.time()
            self.elapsed.put(time.perf_counter() - began)
        call.set_result(None)

    def read(self) -> Any:
        if self._unread is not None and self._unread[1].done():
            self._unread = None
        return {**super().read(), **{k: {"value": v, "timestamp": self._time} for k, v in self._values.items()}}

    def describe(self) -> Any:
        key = {"source": f"MODEL:{self.name}", "dtype": "number", "shape": []}
        return {**super().describe(), **{output: dict(key) for output in self.outputs}}


def _has_failed(call: Future[None]) -> bool:
    return call.done() and call.exception() is not None
