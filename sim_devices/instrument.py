"""The simulated spectrometer, put together."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from ophyd import Component

from bluesky_loggp import checks
from bluesky_loggp.devices import TripleAxis
from bluesky_loggp.tas import AXES, Lattice, Optics, Orientation, Spectrometer
from bluesky_loggp.tas.arcs import ARC_AXES

from .clock import VirtualClock
from .detector import SimDetector
from .models import Model, UserModel
from .modes import Calculation, Modes, has_modes, lattice_of
from .motor import SimMotor
from .sample import Sample
from .samples import SAMPLES

_DEFAULT_VELOCITY = 1.0  # degrees a second, for an axis that states none


def default_spectrometer(lattice: Lattice | None = None) -> Spectrometer:
    """A thermal instrument at fixed kf, with a crystal mounted in its (h, h, l) plane.

    Parameters
    ----------
    lattice : Lattice, optional
        By default a cubic one of 6.3 Angstrom.

    Returns
    -------
    Spectrometer
        With limits and velocities for all six axes.
    """
    return Spectrometer(
        Orientation.from_vectors(lattice or Lattice(6.3, 6.3, 6.3), u=(1, 1, 0), v=(0, 0, 1)),
        fixed="kf",
        k_fixed=2.662,
        senses=(1, -1, 1),
        limits={"a1": (7, 45), "a2": (14, 90), "a3": (-180, 180), "a4": (-125, -5), "a5": (7, 60), "a6": (14, 120)},
        velocities={"a1": 0.5, "a2": 0.25, "a3": 1.5, "a4": 1.0, "a5": 1.0, "a6": 1.0},
        settle_time=2.0,
        optics=Optics(horizontal=(40, 40, 40, 80), sample_mosaic=20),
    )


class SimTripleAxis(TripleAxis):
    """A `TripleAxis` of simulated motors, which start on the elastic line.

    Parameters
    ----------
    spectrometer : Spectrometer
        The geometry. The motors get their limits and velocities from it.
    name : str
        Of the device.
    clock : VirtualClock, optional
        By default one of its own.
    **kwargs
        For Ophyd's `PseudoPositioner`.
    """

    a1 = Component(SimMotor)
    a2 = Component(SimMotor)
    a3 = Component(SimMotor)
    a4 = Component(SimMotor)
    a5 = Component(SimMotor)
    a6 = Component(SimMotor)

    def __init__(
        self, *, spectrometer: Spectrometer, name: str, clock: VirtualClock | None = None, **kwargs: Any
    ) -> None:
        # From here on the motors hold the limits, so that changing theirs is enough.
        super().__init__(spectrometer=replace(spectrometer, limits={}), name=name, **kwargs)
        self.virtual_clock = clock or VirtualClock()
        at_right_angles = spectrometer.orientation.to_hkl([np.sqrt(2) * spectrometer.k_fixed, 0, 0])
        start = np.nan_to_num(spectrometer.angles([*at_right_angles, 0])[0])
        for axis, angle in zip(spectrometer.axes, start, strict=True):
            motor = getattr(self, axis)
            motor.virtual_clock = self.virtual_clock
            motor.settling = spectrometer.settle_time
            motor.velocity.put(spectrometer.velocities.get(axis, _DEFAULT_VELOCITY))
            if axis in spectrometer.limits:
                motor.limits = spectrometer.limits[axis]
                angle = np.clip(angle, *motor.limits)
            motor.place(angle)

    def _concurrent_move(self, real_pos: Any, **kwargs: Any) -> None:
        with self.virtual_clock.together():
            super()._concurrent_move(real_pos, **kwargs)


class SimTiltingTripleAxis(SimTripleAxis):
    """The same with a goniometer, for a spectrometer that has `arcs`."""

    gl = Component(SimMotor)
    gu = Component(SimMotor)

    _axes = (*AXES, *ARC_AXES)
    _real: Any = _axes


def simulated_tas(
    sample: str | Sample | Model | Callable[..., Any] | Calculation = "phonon",
    seed: int = 0,
    *,
    spectrometer: Spectrometer | None = None,
    speedup: float | None = None,
    parameters: Mapping[str, Any] | None = None,
    **sample_settings: Any,
) -> tuple[SimTripleAxis, SimDetector]:
    """A spectrometer named "tas" and its "detector", on one virtual clock.

    Parameters
    ----------
    sample : str, Sample, Model, SpinWaves, Phonons or callable
        A name in `SAMPLES`, a `Sample`, a `Model`, a calculation that `Modes` takes, or a function (h, k, l, en) ->
        counts a second.
    seed : int
        Of the counts.
    spectrometer : Spectrometer, optional
        By default `default_spectrometer()`, with the lattice of a calculation that has one.
    speedup : float, optional
        Seconds of beam time in a real second. By default nothing is waited for.
    parameters : dict, optional
        The true values of a calculation's parameters, as for `Modes`.
    **sample_settings
        Those of `Sample`: temperature, background, elastic, spurions, currat_axe, higher_order, powder and powders.

    Returns
    -------
    tas : SimTripleAxis
    detector : SimDetector
    """
    if has_modes(sample):
        sample = Modes(sample, {} if parameters is None else parameters)
    elif parameters is not None:
        raise ValueError(f"only a calculation such as SpinWaves takes parameters, and the sample is {sample!r:.80}")
    if isinstance(sample, str):
        sample = SAMPLES[checks.one_of("sample", sample, SAMPLES)]
    elif not isinstance(sample, Sample):
        if not callable(sample):
            raise ValueError(f"sample must be a name, a Sample, a Model or a function, not {sample!r}")
        sample = Sample(sample if isinstance(sample, Model) else UserModel(sample))
    spectrometer = spectrometer or default_spectrometer(lattice_of(sample.model))
    kind = SimTripleAxis if getattr(spectrometer, "arcs", None) is None else SimTiltingTripleAxis
    tas = kind(spectrometer=spectrometer, name="tas", clock=VirtualClock(speedup))
    return tas, SimDetector(tas, replace(sample, **sample_settings), name="detector", seed=seed)
