"""h, k, l and en over the six angles of a triple-axis spectrometer."""

from typing import Any

from ophyd import Component, EpicsMotor, PseudoPositioner, PseudoSingle
from ophyd.pseudopos import pseudo_position_argument, real_position_argument

from ..tas import AXES, Spectrometer
from .motors import as_driven_by, as_spectrometer, within_limits_of


class _Coordinate(PseudoSingle):
    """A scan reads only the axes that it moves, so each gives the others as its configuration."""

    def read_configuration(self) -> dict[str, Any]:
        return {name: value for axis in self._others() for name, value in axis.readback.read().items()}

    def describe_configuration(self) -> dict[str, Any]:
        return {name: value for axis in self._others() for name, value in axis.readback.describe().items()}

    def _others(self) -> list[Any]:
        return [axis for axis in self.parent.pseudo_positioners if axis is not self]


class TripleAxis(PseudoPositioner):
    """The motors are the records `prefix` + "A1" to "A6". To use others, override a1 to a6 in a subclass."""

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

    _real: Any = AXES  # their order, whatever a subclass overrides

    def __init__(self, prefix: str = "", *, spectrometer: Spectrometer, name: str, **kwargs: Any) -> None:
        self.spectrometer = spectrometer
        self._moves: list[Any] = []
        super().__init__(prefix, name=name, **kwargs)

    @property
    def hints(self) -> dict[str, list[str]]:
        """Live tables show where it is in (Q, E). The angles are recorded, but would crowd them."""
        return {"fields": [axis.name for axis in self.pseudo_positioners]}

    @property
    def spectrometer(self) -> Spectrometer:
        """The geometry, with the motors' present velocities, and the narrower of their limits and the stated ones."""
        return as_driven_by(self._stated, self._motors)

    @spectrometer.setter
    def spectrometer(self, spectrometer: Spectrometer) -> None:
        self._stated = as_spectrometer(spectrometer)
        if hasattr(self, "_moves"):
            self._forget_targets()

    @property
    def angle_fields(self) -> list[str]:
        """The fields of a reading that hold A1 to A6, by which a plan can tell that each motor has arrived."""
        return [motor.name for motor in self._motors.values()]

    @property
    def _motors(self) -> dict[str, Any]:
        return dict(zip(AXES, self._real, strict=True))

    @pseudo_position_argument
    def forward(self, pseudo_pos: Any) -> Any:
        spectrometer = within_limits_of(self._stated, self._motors)
        spectrometer.check(pseudo_pos)
        return self.RealPosition(*spectrometer.angles(pseudo_pos)[0].tolist())

    @real_position_argument
    def inverse(self, real_pos: Any) -> Any:
        return self.PseudoPosition(*self._stated.points(real_pos)[0].tolist())

    @pseudo_position_argument
    def move(self, position: Any, wait: bool = True, timeout: float | None = None, moved_cb: Any = None) -> Any:
        try:
            return super().move(position, wait=wait, timeout=timeout, moved_cb=moved_cb)
        except ValueError:
            # Ophyd keeps a refused target, and would fill the next one-axis move from it.
            self._forget_targets()
            raise

    def _forget_targets(self) -> None:
        for axis in self.pseudo_positioners:
            axis.sync()

    def _concurrent_move(self, real_pos: Any, **kwargs: Any) -> None:
        """As Ophyd's, except that a motor that fails makes the whole move fail."""
        self._moves = []
        moves = [motor.move(angle, wait=False, **kwargs) for motor, angle in zip(self._real, real_pos, strict=True)]
        self._moves = moves

        def one_finished(move: Any) -> None:
            with self._finished_lock:
                if self._moves is moves and (not move.success or all(other.done for other in moves)):
                    self._moves = []
                    self._done_moving(success=all(other.success for other in moves))

        for move in moves:
            move.add_callback(one_finished)
