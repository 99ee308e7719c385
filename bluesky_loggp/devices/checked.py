"""The checks of a motor record around a movable that is the user's own, from either Ophyd."""

import importlib
import sys
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any

from ophyd import PseudoPositioner

from . import motors


def _rules_for(device: object) -> ModuleType:
    """`motors` or its twin for ophyd-async, which is optional, and so imported only for one of its devices."""
    core = sys.modules.get("ophyd_async.core")
    if core is not None and isinstance(device, core.Device):
        return importlib.import_module(".async_records", __package__)
    return motors


def records_of(device: Any) -> list[Any]:
    """The motor records that a movable is seen to drive: itself, its real positioners, or its ophyd-async motors."""
    if (rules := _rules_for(device)) is not motors:
        return list(rules.motors_in(device))
    if isinstance(device, PseudoPositioner):
        return [record for real in device.real_positioners for record in records_of(real)]
    return [device] if motors.has_record(device) else []


def check_ready(records: list[Any]) -> Any:
    """Raise unless all these motor records may be moved. The answer for ophyd-async's must be awaited."""
    return _rules_for(records[0]).check_ready(records) if records else None


def targets_of(device: Any, value: Any) -> dict[Any, float | None]:
    """The motor records that `device.set(value)` drives, each with its target where that can be told."""
    targets: dict[Any, float | None] = dict.fromkeys(records_of(device))
    if device in targets:
        return {device: value}
    if targets and isinstance(device, PseudoPositioner):
        reals = zip(device.real_positioners, device.forward(device.to_pseudo_tuple(value)[0]), strict=True)
        targets.update({real: target for real, target in reals if real in targets})
    return targets


def checked_move(start: Callable[[], Any], targets: Mapping[Any, float | None]) -> Any:
    """The status of the move that `start` begins, with the checks of the motor records in `targets`."""
    return _rules_for(next(iter(targets))).checked_move(start, targets) if targets else start()


class CheckedMovable:
    """What a plan moves in the place of a movable that drives motor records.

    Parameters
    ----------
    device
        The movable, which is not changed.
    """

    parent = None

    def __init__(self, device: Any) -> None:
        self.device = device
        self.name = device.name

    def set(self, value: Any) -> Any:
        return checked_move(lambda: self.device.set(value), targets_of(self.device, value))

    def stop(self, success: bool = False) -> Any:
        return self.device.stop(success=success) if hasattr(self.device, "stop") else None
