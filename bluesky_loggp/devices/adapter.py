"""A facility's own h, k, l, E positioner, in the place of `TripleAxis`."""

import inspect
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any

import numpy as np
from bluesky.protocols import Movable, Readable
from ophyd import PseudoPositioner

from .. import checks
from ..tas import AXES, Spectrometer
from .checked import check_ready, checked_move, records_of, targets_of
from .motors import as_driven_by, as_spectrometer, has_record, within_limits_of

_COORDINATES = ("h", "k", "l", "en")
_SELECTING = ("a2", "a3", "a4", "a6")  # the angles that fix (h, k, l, en)


class TripleAxisAdapter:
    """What `qe_map` takes as `tas`, made of a device that works out and drives the angles itself.

    Parameters
    ----------
    positioner
        An Ophyd or ophyd-async device that goes to a whole (h, k, l, en) in one `set`.
    spectrometer
        The same geometry in our terms. It tells the agent what is in reach, and no other point is passed on.
    axes
        The positioner's attributes that read h, k and l in r.l.u., and Ei - Ef in meV.
    motors
        Its Ophyd motors, by our names "a1" to "a6", for their limits, backlash and velocities.
    setpoint
        Makes the argument of `set` from h, k, l and en. By default that is the four as a tuple; a
        `PseudoPositioner` gets them in its own order, and its other pseudo axes are held.
    tolerance
        In r.l.u. and meV. Given a2, a3, a4 and a6, a run is refused if the two geometries differ by more.
    """

    parent = None

    def __init__(
        self,
        positioner: Any,
        *,
        spectrometer: Spectrometer,
        axes: Sequence[str] = _COORDINATES,
        motors: Mapping[str, Any] | None = None,
        setpoint: Callable[[float, float, float, float], Any] | None = None,
        tolerance: tuple[float, float] = (0.01, 0.05),
    ) -> None:
        if not (isinstance(positioner, Movable) and isinstance(positioner, Readable)):
            raise ValueError(
                f"the positioner must be one readable device with a set(), and {positioner!r:.80} is not. "
                "Axes that are moved one by one pass through points that nobody has checked"
            )
        if isinstance(axes, str) or len(axes) != 4 or len(set(axes)) != 4:
            raise ValueError(f"axes must name four attributes, for h, k, l and en, not {axes!r}")
        if absent := [axis for axis in axes if not hasattr(getattr(positioner, axis, None), "name")]:
            raise ValueError(f"{positioner.name} has no axis {absent[0]!r}. Give axes=, its names for h, k, l and en")
        for axis, motor in (motors or {}).items():
            checks.one_of("an axis in motors", axis, as_spectrometer(spectrometer).axes)
            if not hasattr(type(motor), "limits"):  # of the class: a motor that is not connected yet would raise
                raise ValueError(f"the motor for {axis} has no limits to read. State them in the spectrometer instead")
        self.positioner = positioner
        self.spectrometer = spectrometer
        self._axes = tuple(axes)
        self._motors = dict(motors or {})
        self._setpoint = setpoint
        self._held: Any = None  # a pseudo positioner's position when the run began
        in_q, in_energy = (checks.positive("tolerance", part) for part in checks.vector("tolerance", tolerance, 2))
        self._tolerance = np.array([in_q, in_q, in_q, in_energy])
        self.pseudo_positioners = tuple(getattr(positioner, axis) for axis in axes)
        self.h, self.k, self.l, self.en = self.pseudo_positioners
        self.virtual_clock = getattr(positioner, "virtual_clock", None)

    def __repr__(self) -> str:
        return f"TripleAxisAdapter({self.name!r}, axes={self._axes})"

    @property
    def name(self) -> str:
        return str(self.positioner.name)

    @property
    def hints(self) -> dict[str, list[str]]:
        return {"fields": [axis.name for axis in self.pseudo_positioners]}

    @property
    def spectrometer(self) -> Spectrometer:
        """The geometry, with the motors' present velocities, and the narrower of their reach and the stated ones."""
        return as_driven_by(self._stated, self._motors)

    @spectrometer.setter
    def spectrometer(self, spectrometer: Spectrometer) -> None:
        self._stated = as_spectrometer(spectrometer)

    def set(self, point: Sequence[float]) -> Any:
        """Go to a point, with the checks of `CheckedMotor` for the motor records that the positioner is seen to drive.

        Parameters
        ----------
        point : sequence of float
            (h, k, l, en). One that is out of reach is not passed on.

        Returns
        -------
        Status
            Done when the move is.
        """
        h, k, l, en = checks.vector("the point (h, k, l, en)", point, 4)
        within_limits_of(self._stated, self._motors).check((h, k, l, en))
        value: Any = (h, k, l, en)
        if self._setpoint is not None:
            value = self._setpoint(h, k, l, en)
        elif isinstance(self.positioner, PseudoPositioner):
            # Not its `target`, which a move of one of its motors leaves stale.
            held = self._held or self.positioner.position
            value = held._replace(**dict(zip(self._axes, value, strict=True)))
        targets = targets_of(self.positioner, value) or dict.fromkeys(self._records())
        return checked_move(lambda: self.positioner.set(value), targets)

    def _records(self) -> list[Any]:
        return records_of(self.positioner) or [motor for motor in self._motors.values() if has_record(motor)]

    def check_motors(self) -> Any:
        """Raise if a motor must not be moved, as in Set mode. Plans ask before they open a run."""
        return check_ready(self._records())

    def describe(self) -> Any:
        described = self.positioner.describe()
        return self._check_later(described) if inspect.isawaitable(described) else self._with_axes(described)

    async def _check_later(self, described: Awaitable[Mapping[str, Any]]) -> Mapping[str, Any]:
        return self._with_axes(await described)

    def _with_axes(self, keys: Mapping[str, Any]) -> Mapping[str, Any]:
        if unread := [axis.name for axis in self.pseudo_positioners if axis.name not in keys]:
            raise ValueError(f"a reading of {self.name} lacks {', '.join(unread)}; it has {', '.join(keys)}")
        return keys

    def check_geometry(self) -> None:
        """Raise unless the spectrometer gives, for the motors' angles, the point that the positioner reads.

        Limits on the angles guard nothing if the two disagree: after a new alignment in only one of them, say.
        """
        selecting = (*_SELECTING, *self._stated.axes[len(AXES) :])
        if not all(axis in self._motors for axis in selecting) or inspect.iscoroutinefunction(self.positioner.read):
            return
        ours = self._stated.points([self._motors[a].position if a in selecting else 0.0 for a in self._stated.axes])[0]
        self.describe()
        reading = self.read()
        theirs = np.array([reading[axis.name]["value"] for axis in self.pseudo_positioners], dtype=float)
        if (np.abs(ours - theirs) > self._tolerance).any():  # an arm that stands straight gives NaN, and no verdict
            raise ValueError(
                f"{self.name} reads (h, k, l, en) = {theirs.round(3).tolist()}, where the spectrometer gives "
                f"{ours.round(3).tolist()} for the same angles. Check its orientation, a3_zero and senses, and that "
                "en is Ei - Ef in meV"
            )

    def stage(self) -> Any:
        self.check_geometry()
        self._held = self.positioner.position if isinstance(self.positioner, PseudoPositioner) else None
        return self._pass_on("stage", [])

    # The RunEngine looks for these on the class, and awaits what an ophyd-async device returns.

    def unstage(self) -> Any:
        self._held = None
        return self._pass_on("unstage", [])

    def read(self) -> Any:
        return self.positioner.read()

    def read_configuration(self) -> Any:
        return self._pass_on("read_configuration", {})

    def describe_configuration(self) -> Any:
        return self._pass_on("describe_configuration", {})

    def stop(self, success: bool = False) -> Any:
        return self._pass_on("stop", None, success=success)

    def pause(self) -> Any:
        return self._pass_on("pause", None)

    def resume(self) -> Any:
        return self._pass_on("resume", None)

    def _pass_on(self, method: str, otherwise: Any, **keywords: Any) -> Any:
        return getattr(self.positioner, method)(**keywords) if hasattr(self.positioner, method) else otherwise
