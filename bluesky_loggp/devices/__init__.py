"""Ophyd devices. Those for ophyd-async, which is optional, are in `asynchronous`."""

from .adapter import TripleAxisAdapter
from .motor_record import MoveError, SetModeError
from .motors import CheckedMotor
from .scaler import Scaler
from .scaler_record import ScalerError
from .triple_axis import TiltingTripleAxis, TripleAxis

__all__ = [
    "CheckedMotor",
    "MoveError",
    "Scaler",
    "ScalerError",
    "SetModeError",
    "TiltingTripleAxis",
    "TripleAxis",
    "TripleAxisAdapter",
]
