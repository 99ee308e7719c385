"""Polarisation analysis: a spin flipper chooses between two scattering functions."""

from dataclasses import dataclass
from typing import Any

from bluesky_loggp import checks
from bluesky_loggp.checks import Array

from .detector import SimDetector
from .instrument import SimTripleAxis, simulated_tas
from .models import AcousticPhonon, Ferromagnet, Model
from .motor import SimMotor


@dataclass
class Polarised(Model):
    """`non_flip` with the flipper at 0, and `spin_flip` at 1. One part in `flipping_ratio` + 1 is the other's."""

    non_flip: Model
    spin_flip: Model
    flipper: SimMotor
    flipping_ratio: float

    def __post_init__(self) -> None:
        for name in ("non_flip", "spin_flip"):
            if not isinstance(model := getattr(self, name), Model):
                raise ValueError(f"{name} must be a Model, not {model!r}. Wrap a function in UserModel")
        if checks.finite("flipping_ratio", self.flipping_ratio) < 1:
            raise ValueError(f"flipping_ratio must be at least 1, not {self.flipping_ratio!r}")

    def __call__(self, points: Array, temperature: float) -> Array:
        leak = 1 / (self.flipping_ratio + 1)
        flipped = leak + (1 - 2 * leak) * float(self.flipper.position)
        return (1 - flipped) * self.non_flip(points, temperature) + flipped * self.spin_flip(points, temperature)


def polarised_tas(
    non_flip: Model | None = None,
    spin_flip: Model | None = None,
    seed: int = 0,
    *,
    flipping_ratio: float = 20.0,
    **settings: Any,
) -> tuple[SimTripleAxis, SimDetector, SimMotor]:
    """As `simulated_tas`, and a "flipper" that takes a second to switch between 0 and 1.

    By default a phonon scatters without a flip of the spin, and a magnon with one.
    """
    flipper = SimMotor(name="flipper", limits=(0, 1), egu="")
    models = AcousticPhonon(top=9.0) if non_flip is None else non_flip, spin_flip or Ferromagnet(gap=2.5)
    tas, detector = simulated_tas(Polarised(*models, flipper, flipping_ratio), seed, **settings)
    flipper.virtual_clock = tas.virtual_clock
    return tas, detector, flipper
