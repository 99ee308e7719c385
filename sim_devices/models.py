"""Scattering functions S(Q, E).

They are shaped like the real thing, and are not fits to any material. S is in counts a second, at the
detector's nominal flux; a mode's `strength` is its integral over energy loss at zero temperature, in meV counts/s.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bluesky_loggp import checks
from bluesky_loggp.checks import Array
from bluesky_loggp.tas.units import MEV_PER_KELVIN

_NEAR_ZERO = 1e-9  # meV


class Model(ABC):
    @abstractmethod
    def __call__(self, points: Array, temperature: float) -> Array:
        """S at rows of (h, k, l, en), at a temperature in kelvin."""

    def __add__(self, other: "Model") -> "Sum":
        return Sum([self, other])


@dataclass
class Sum(Model):
    parts: Sequence[Model]

    def __post_init__(self) -> None:
        for part in self.parts:
            if not isinstance(part, Model):
                raise ValueError(f"only models can be added, not {part!r}. Wrap a function in UserModel")

    def __call__(self, points: Array, temperature: float) -> Array:
        return sum((part(points, temperature) for part in self.parts), np.zeros(len(points)))


def bose_factor(en: Array, temperature: float) -> Array:
    """n + 1 for neutron energy loss, and n for gain."""
    if checks.non_negative("temperature", temperature) == 0:
        return (en > 0).astype(float)
    ratio = np.maximum(np.abs(en), _NEAR_ZERO) / (MEV_PER_KELVIN * temperature)
    return np.where(en >= 0, 1.0, np.exp(-ratio)) / -np.expm1(-ratio)


class Excitation(Model):
    """A response at positive energies, which the Bose factor turns into S on both sides."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if checks.is_number(value):
                (checks.positive if name == "width" else checks.finite)(name, value)
        checks.non_negative("strength", getattr(self, "strength", 0.0))

    @abstractmethod
    def response(self, hkl: Array, en: Array, temperature: float) -> Array: ...

    def __call__(self, points: Array, temperature: float) -> Array:
        en = points[:, 3]
        response = self.response(points[:, :3], np.maximum(np.abs(en), _NEAR_ZERO), temperature)
        return response * bose_factor(en, temperature)


def line(en: Array, centre: Array | float, width: float) -> Array:
    """A damped oscillator: Lorentzians of full `width` at plus and minus `centre`, the second subtracted."""
    half = width / 2
    return 4 * half * en * centre / np.pi / (((en - centre) ** 2 + half**2) * ((en + centre) ** 2 + half**2))


def _structure(hkl: Array, lattice: str) -> Array:
    """The mean of cos(Q r) over the nearest neighbours: 1 at a zone centre."""
    if checks.one_of("lattice", lattice, ("sc", "fcc")) == "sc":
        return np.asarray(np.cos(2 * np.pi * hkl).mean(axis=1))
    c = np.cos(np.pi * hkl)
    return np.asarray((c * np.roll(c, 1, axis=1)).mean(axis=1))


def _across_zone(hkl: Array, lattice: str) -> Array:
    """0 at a zone centre, rising quadratically, to 1 at the top of the band."""
    return np.maximum(1 - _structure(hkl, lattice), 0) * (0.5 if lattice == "sc" else 0.75)


class Mode(Excitation):
    """One sharp branch."""

    strength: float
    width: float

    @abstractmethod
    def energy(self, hkl: Array) -> Array:
        """The dispersion, in meV."""

    def weight(self, hkl: Array, energy: Array) -> Array | float:
        return 1.0

    def response(self, hkl: Array, en: Array, temperature: float) -> Array:
        energy = np.maximum(self.energy(hkl), _NEAR_ZERO)
        return self.strength * self.weight(hkl, energy) * line(en, energy, self.width)


@dataclass
class AcousticPhonon(Mode):
    """Rises linearly from each zone centre to `top`; the intensity falls as 1 / E."""

    top: float = 8.0
    strength: float = 2.0
    width: float = 0.3
    lattice: str = "sc"  # or "fcc"

    def energy(self, hkl: Array) -> Array:
        return self.top * np.sqrt(_across_zone(hkl, self.lattice))

    def weight(self, hkl: Array, energy: Array) -> Array:
        return self.top / energy


@dataclass
class OpticPhonon(Mode):
    """From `centre` at each zone centre to `boundary`; the intensity falls as 1 / E."""

    centre: float = 11.0
    boundary: float = 9.0
    strength: float = 2.0
    width: float = 0.3
    lattice: str = "sc"  # or "fcc"

    def energy(self, hkl: Array) -> Array:
        return np.sqrt(self.centre**2 + (self.boundary**2 - self.centre**2) * _across_zone(hkl, self.lattice))

    def weight(self, hkl: Array, energy: Array) -> Array:
        return self.boundary / energy


@dataclass
class Ferromagnet(Mode):
    """The magnon of a simple cubic Heisenberg ferromagnet, with `exchange` for each bond."""

    exchange: float = 1.0
    spin: float = 1.0
    gap: float = 0.5
    strength: float = 3.0
    width: float = 0.2

    def energy(self, hkl: Array) -> Array:
        return self.gap + 6 * self.exchange * self.spin * (1 - _structure(hkl, "sc"))


@dataclass
class Antiferromagnet(Mode):
    """The magnon of a simple cubic antiferromagnet with an easy axis; brightest at (1/2, 1/2, 1/2).

    `next_exchange` couples the twelve second neighbours, and is antiferromagnetic too where it is positive.
    """

    exchange: float = 1.5
    spin: float = 1.0
    gap: float = 3.0
    strength: float = 2.0
    width: float = 0.2
    next_exchange: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.next_exchange > 0 and self.next_exchange >= self.exchange / 4:
            raise ValueError(f"next_exchange must be below a quarter of exchange, not {self.next_exchange!r}")

    def _couplings(self, hkl: Array) -> tuple[Array, Array]:
        """Within a sublattice, and between the two."""
        field = 6 * self.exchange * self.spin
        c = np.cos(2 * np.pi * hkl)
        second = 12 * self.next_exchange * self.spin * (1 - (c * np.roll(c, 1, axis=1)).mean(axis=1))
        return np.hypot(field, self.gap) - second, field * c.mean(axis=1)

    def energy(self, hkl: Array) -> Array:
        within, between = self._couplings(hkl)
        return np.sqrt(np.maximum(within**2 - between**2, 0))

    def weight(self, hkl: Array, energy: Array) -> Array:
        within, between = self._couplings(hkl)
        return (within - between) / energy


@dataclass
class CrystalField(Excitation):
    """Transitions between the ground state and `levels`, which fade as those fill. They do not depend on Q."""

    levels: Sequence[float] = (4.5, 9.0)
    strengths: Sequence[float] = (4.0, 2.0)
    width: float = 0.2

    def __post_init__(self) -> None:
        super().__post_init__()
        for level, strength in zip(
            self.levels, checks.vector("strengths", self.strengths, len(self.levels)), strict=True
        ):
            checks.positive("a level", level)
            checks.non_negative("a strength", strength)

    def response(self, hkl: Array, en: Array, temperature: float) -> Array:
        levels = np.array(self.levels)
        filled = np.exp(-levels / max(MEV_PER_KELVIN * temperature, _NEAR_ZERO))
        weights = np.array(self.strengths) * (1 - filled) / (1 + filled.sum())
        return np.asarray(line(en[:, None], levels, self.width) @ weights)


@dataclass
class Continuum(Excitation):
    """Spinon pairs in a chain along h, between `(pi J / 2) |sin 2 pi h|` and `pi J |sin pi h|`, edges softened."""

    exchange: float = 3.5
    strength: float = 6.0
    width: float = 0.5

    def response(self, hkl: Array, en: Array, temperature: float) -> Array:
        top = np.pi * self.exchange
        lower = top / 2 * np.abs(np.sin(2 * np.pi * hkl[:, 0]))
        upper = top * np.abs(np.sin(np.pi * hkl[:, 0]))
        inside = (np.tanh((en - lower) / self.width) - np.tanh((en - upper) / self.width)) / 2
        edge = np.sqrt(np.abs(en**2 - lower**2) + top * self.width)
        return np.asarray(self.strength * np.maximum(inside, 0) * np.tanh(en / self.width) / edge)


@dataclass
class UserModel(Model):
    """`function(h, k, l, en)`, on arrays, gives S. With `bose`, it gives the response at positive `en` instead."""

    function: Callable[[Array, Array, Array, Array], ArrayLike]
    bose: bool = False

    def __call__(self, points: Array, temperature: float) -> Array:
        h, k, l, en = points.T
        values = np.asarray(self.function(h, k, l, np.maximum(np.abs(en), _NEAR_ZERO) if self.bose else en), float)
        if values.shape not in ((), en.shape):
            raise ValueError(f"the model must give one value for each of {len(en)} points, not shape {values.shape}")
        values = np.broadcast_to(values, en.shape)
        bad = ~(np.isfinite(values) & (values >= 0))
        if bad.any():
            raise ValueError(f"the model gave {values[bad][0]} at (h, k, l, en) = {points[bad][0].round(4).tolist()}")
        return values * bose_factor(en, temperature) if self.bose else values
