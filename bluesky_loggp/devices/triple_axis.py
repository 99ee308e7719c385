"""h, k, l and en over the six angles of a triple-axis spectrometer."""

from typing import Any

from ophyd import Component, EpicsMotor, PseudoPositioner, PseudoSingle
from ophyd.pseudopos import pseudo_position_argument, real_position_argument

from ..tas import AXES, Spectrometer
from ..tas.arcs import ARC_AXES
from .checked import records_of
from .motor_record import MoveError
from .motors import (
    as_driven_by,
    as_spectrometer,
    check_ready,
    fail_move,
    geometry_key,
    geometry_reading,
    has_record,
    with_checks,
    within_limits_of,
)

_AT_REST = 0.01  # degrees by which the readback of a motor that stands still may wander


class _Coordinate(PseudoSingle):
    """A scan reads only the axes that it moves, so each has the others and the spectrometer as its configuration."""

    @property
    def target(self) -> float:
        """Where this axis was last sent; or where it is, if a motor has since been moved on its own."""
        self.parent._forget_targets_if_moved()
        return super().target

    def read_configuration(self) -> dict[str, Any]:
        others = {name: value for axis in self._others() for name, value in axis.readback.read().items()}
        return others | geometry_reading(self.parent.name, self.parent._stated)

    def describe_configuration(self) -> dict[str, Any]:
        others = {name: value for axis in self._others() for name, value in axis.readback.describe().items()}
        return others | geometry_key(self.parent.name)

    def _others(self) -> list[Any]:
        return [axis for axis in self.parent.pseudo_positioners if axis is not self]


class TripleAxis(PseudoPositioner):
    """The pseudo axes `h`, `k`, `l` and `en` over the motors `a1` to `a6`.

    To use other motors, override `a1` to `a6` in a subclass. Any `EpicsMotor` gets the checks of `CheckedMotor`.

    Parameters
    ----------
    prefix : str
        The motors are the records `prefix` + "A1" to "A6".
    spectrometer : Spectrometer
        The geometry. After a new alignment, assign a new one to the attribute of this name.
    name : str
        Of the device.
    **kwargs
        For Ophyd's `PseudoPositioner`.
    """

    h = Component(_Coordinate, egu="r.l.u.")
    k = Component(_Coordinate, egu="r.l.u.")
    l = Component(_Coordinate, egu="r.l.u.")
    en = Component(_Coordinate, egu="meV")

    a1 = Component(EpicsMotor, "A1")
    a2 = Component(EpicsMotor, "A2")
    a3 = Component(EpicsMotor, "A3")
    a4 = Component(EpicsMotor, "A4")
    a5 = Component(EpicsMotor, "A5")
    a6 = Component(EpicsMotor, "A6")

    _axes: tuple[str, ...] = AXES
    _real: Any = AXES  # their order, whatever a subclass overrides

    def __init__(self, prefix: str = "", *, spectrometer: Spectrometer, name: str, **kwargs: Any) -> None:
        self.spectrometer = spectrometer
        self._moves: list[Any] = []
        self._move_status: Any = None  # of its own move, while that is under way
        self._stopping = False
        self._rest: Any = None  # the angles at which its last move arrived
        super().__init__(prefix, name=name, **kwargs)
        for motor in self._real:
            kind: type = type(motor)
            motor.__class__ = with_checks(kind)
            motor.subscribe(self._motor_started, event_type=motor.SUB_START, run=False)
            if has_record(motor):  # Ophyd tells only of the starts that it caused itself
                motor.motor_done_move.subscribe(self._done_moving_changed, run=False)

    @property
    def hints(self) -> dict[str, list[str]]:
        """Live tables show where it is in (Q, E). The angles are recorded, but would crowd them."""
        return {"fields": [axis.name for axis in self.pseudo_positioners]}

    @property
    def spectrometer(self) -> Spectrometer:
        """The geometry, with the motors' present velocities, and the narrower of their reach and the stated ones."""
        return as_driven_by(self._stated, self._motors)

    @spectrometer.setter
    def spectrometer(self, spectrometer: Spectrometer) -> None:
        self._stated = as_spectrometer(spectrometer, self._axes)
        if hasattr(self, "_moves"):
            self._forget_targets()

    @property
    def angle_fields(self) -> list[str]:
        """The fields of a reading that hold A1 to A6, by which a plan can tell that each motor has arrived."""
        return [motor.name for motor in self._motors.values()]

    @property
    def _motors(self) -> dict[str, Any]:
        return dict(zip(self._axes, self._real, strict=True))

    def read_configuration(self) -> dict[str, Any]:
        """The motors' settings, and the stated spectrometer as JSON."""
        return {**super().read_configuration(), **geometry_reading(self.name, self._stated)}

    def describe_configuration(self) -> dict[str, Any]:
        """The data keys of `read_configuration`."""
        return {**super().describe_configuration(), **geometry_key(self.name)}

    def check_motors(self) -> None:
        """Raise if a motor must not be moved, as in Set mode. Plans ask before they open a run."""
        check_ready(records_of(self))

    @pseudo_position_argument
    def forward(self, pseudo_pos: Any) -> Any:
        """The angles for a point. One that is out of reach raises `UnreachableError`.

        Parameters
        ----------
        pseudo_pos : sequence of float
            (h, k, l, en).

        Returns
        -------
        RealPosition
            A1 to A6.
        """
        spectrometer = within_limits_of(self._stated, self._motors)
        spectrometer.check(pseudo_pos)
        return self.RealPosition(*spectrometer.angles(pseudo_pos)[0].tolist())

    @real_position_argument
    def inverse(self, real_pos: Any) -> Any:
        """The point that is counted at these angles.

        Parameters
        ----------
        real_pos : sequence of float
            A1 to A6.

        Returns
        -------
        PseudoPosition
            (h, k, l, en).
        """
        return self.PseudoPosition(*self._stated.points(real_pos)[0].tolist())

    @pseudo_position_argument
    def move(self, position: Any, wait: bool = True, timeout: float | None = None, moved_cb: Any = None) -> Any:
        """Go to a point. One that is out of reach starts no motor, and if one motor fails, all stop.

        Parameters
        ----------
        position : sequence of float
            (h, k, l, en).
        wait : bool
            Whether to return only when the move has ended.
        timeout : float, optional
            Seconds after which the move fails.
        moved_cb : callable, optional
            Called when it ends.

        Returns
        -------
        MoveStatus
        """
        self._rest = None
        try:
            return super().move(position, wait=wait, timeout=timeout, moved_cb=moved_cb)
        except ValueError:
            # Ophyd keeps a refused target, and would fill the next one-axis move from it.
            self._forget_targets()
            raise

    def _motor_started(self, **_: Any) -> None:
        if self._move_status is None:
            self._forget_targets()

    def _done_moving_changed(self, value: int, old_value: Any, **_: Any) -> None:
        # After a move that arrived, the readbacks tell. After one that was stopped, the motors may still be slowing.
        if (old_value, value) == (1, 0) and self._rest is None:
            self._motor_started()

    def _forget_targets_if_moved(self) -> None:
        rest = self._rest
        if rest is not None and any(abs(a - b) > _AT_REST for a, b in zip(self.real_position, rest, strict=True)):
            self._forget_targets()

    def _setup_move(self, position: Any, status: Any) -> None:
        self._move_status = status
        try:
            super()._setup_move(position, status)
        except Exception:
            self.stop()  # a motor refused after others had started
            self._move_status = None
            raise

    def stop(self, success: bool = False) -> None:
        """Stop all motors. The targets are kept, so that a scan that was paused goes on along its line.

        Parameters
        ----------
        success : bool
            Whether the move that this ends counts as done.
        """
        self._stopping = True
        try:
            super().stop(success=success)
        finally:
            self._stopping = False

    def _done_moving(self, success: bool = True) -> None:
        self._rest = self.real_position if success and not self._stopping else None
        self._move_status = None
        super()._done_moving(success=success)

    def _forget_targets(self) -> None:
        self._rest = None
        for axis in self.pseudo_positioners:
            axis.sync()

    def _concurrent_move(self, real_pos: Any, **kwargs: Any) -> None:
        """As Ophyd's, except that a motor that fails makes the whole move fail, with its cause."""
        status = self._move_status
        self._moves = []
        moves = [motor.move(angle, wait=False, **kwargs) for motor, angle in zip(self._real, real_pos, strict=True)]
        self._moves = moves

        def one_finished(move: Any) -> None:
            with self._finished_lock:
                if self._moves is moves and (not move.success or all(other.done for other in moves)):
                    self._moves = []
                    if isinstance(error := move.exception(), MoveError):
                        fail_move(self, status, error)
                    self._done_moving(success=all(other.success for other in moves))

        for move in moves:
            move.add_callback(one_finished)


class TiltingTripleAxis(TripleAxis):
    """A `TripleAxis` that also drives the goniometer's arcs `gl` and `gu`, so that Q may leave the scattering plane.

    Parameters
    ----------
    prefix : str
        The arcs are the records `prefix` + "GL" and "GU".
    spectrometer : Spectrometer
        It must have `arcs`.
    name : str
        Of the device.
    **kwargs
        For Ophyd's `PseudoPositioner`.
    """

    gl = Component(EpicsMotor, "GL")
    gu = Component(EpicsMotor, "GU")

    _axes = (*AXES, *ARC_AXES)
    _real: Any = _axes
