"""The test maps: the simulator's models, seen through its resolution. They are ours, not the paper's."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from bluesky_loggp.agents import SliceSpace
from bluesky_loggp.checks import Array
from bluesky_loggp.tas import Slice
from sim_devices import SAMPLES, Sample, Spurion, default_spectrometer
from sim_devices.models import (
    AcousticPhonon,
    Antiferromagnet,
    Continuum,
    CrystalField,
    Ferromagnet,
    Model,
    OpticPhonon,
    UserModel,
)

SIDE = 81


def mesh(side: int = SIDE) -> Array:
    axis = np.linspace(0, 1, side)
    return np.stack(np.meshgrid(axis, axis, indexing="ij"), -1).reshape(-1, 2)


def _along(q: tuple[float, float], en: tuple[float, float], origin: tuple[float, ...] = (0, 0, 3)) -> Slice:
    return Slice(origin, (1, 1, 0), q, en=en)


def _plane(en: float) -> Slice:
    return Slice((0, 0, 3), (1, 1, 0), (0.4, 1.6), direction2=(0, 0, 1), q2=(-0.6, 0.6), en=en)


def _sample(model: Model, background: float = 0.2, **more: object) -> Sample:
    return replace(Sample(model, background=background, elastic=0.0), **more)  # type: ignore[arg-type]


def _paramagnet(h: Array, _k: Array, _l: Array, en: Array) -> Array:
    width = 2.5 + 6 * np.cos(np.pi * h) ** 2
    return 25 * en / (en**2 + width**2) / (1 + 3 * np.cos(np.pi * h) ** 2) / width


_NOTHING = CrystalField(levels=(1.0,), strengths=(0.0,))
_SPOTS = [
    Spurion((q, q, 3), en, rate, (0.04, 0.04, 0.04, 0.3))
    for q, en, rate in [(0.35, 9.5, 4.0), (1.1, 4.2, 6.0), (1.6, 10.4, 2.0), (0.7, 6.1, 1.5)]
]
_WIDE = _along((0, 2), (2, 12.4))
_HALF = _along((0, 1), (2, 12.4))
_MANY_PHONONS = (
    AcousticPhonon(top=6.0, strength=0.8)
    + AcousticPhonon(top=10.5, strength=0.4)
    + OpticPhonon(centre=8.0, boundary=13.0, strength=1.0)
    + OpticPhonon(centre=16.0, boundary=14.5, strength=0.3)
)
_MAGNON_AMONG_LEVELS = (
    Ferromagnet(exchange=1.2, gap=2.5, strength=6.0)
    + CrystalField(levels=(5.5, 11.0), strengths=(0.5, 1.2))
    + OpticPhonon(centre=14.5, boundary=8.0, strength=0.4)
)

# Roughly from sharp to broad, and then those that test the faint score.
MAPS: dict[str, tuple[Sample, Slice]] = {
    "spots": (_sample(_NOTHING, spurions=_SPOTS), _WIDE),
    "cone": (_sample(AcousticPhonon(top=16.0, strength=0.6)), _along((0.4, 1.6), (2, 12.4))),
    "ring": (_sample(AcousticPhonon(top=10.0, strength=1.5)), _plane(5.0)),
    "acoustic": (_sample(AcousticPhonon(top=12.0)), _WIDE),
    "ferromagnet": (_sample(Ferromagnet(gap=2.5)), _WIDE),
    "bright_magnon": (_sample(Ferromagnet(gap=2.5, strength=40.0), 0.5), _HALF),
    "dim_magnon": (_sample(Ferromagnet(gap=3.0, exchange=0.8, strength=0.4), 0.05), _HALF),
    "antiferromagnet": (_sample(Antiferromagnet(exchange=1.8, strength=0.8)), _along((0, 1), (2, 14), (0, 0, 2.5))),
    "crystal_field": (_sample(CrystalField()), _WIDE),
    "three_levels": (_sample(CrystalField((3.5, 8.0, 14.5), (3.0, 0.8, 1.6)), 0.4), _along((0, 2), (2, 17))),
    "optic": (_sample(OpticPhonon()), _WIDE),
    "phonon": (replace(SAMPLES["phonon"], elastic=0.0), _WIDE),
    "crossing": (_sample(Ferromagnet(gap=2.5) + CrystalField((7.0,), (2.0,))), _HALF),
    "weak_by_strong": (_sample(AcousticPhonon(top=7.0, strength=3.0) + OpticPhonon(11.5, 10.0, 0.5)), _HALF),
    "high_background": (_sample(OpticPhonon(centre=10.0, boundary=4.0, strength=2.0), 2.0), _HALF),
    "damped_ring": (_sample(Ferromagnet(gap=2.0, strength=6.0, width=1.5)), _plane(6.0)),
    "damped_phonon": (_sample(AcousticPhonon(top=11.0, strength=3.0, width=2.0)), _HALF),
    "continuum": (_sample(Continuum()), _WIDE),
    "overdamped": (_sample(OpticPhonon(centre=4.0, boundary=9.0, strength=8.0, width=5.0)), _HALF),
    "paramagnet": (_sample(UserModel(_paramagnet, bose=True), 0.3), _HALF),
    # Many branches, of unlike strengths.
    "four_phonons": (_sample(_MANY_PHONONS, 0.1), _along((0, 1), (2, 17))),
    "magnon_among_levels": (_sample(_MAGNON_AMONG_LEVELS, 0.15), _along((0, 1), (2, 17))),
    # One branch, whose foot is tens of times as bright as its top.
    "phonon_foot": (
        _sample(AcousticPhonon(top=14.0, strength=0.15), 0.05, temperature=300.0),
        _along((0.45, 1.15), (1, 13)),
    ),
    "magnon_foot": (
        _sample(Antiferromagnet(exchange=2.0, gap=1.5, strength=0.5), 0.05),
        _along((0.15, 0.65), (1, 14), (0, 0, 2.5)),
    ),
}


@dataclass(frozen=True)
class Truth:
    """A map's signal on the square mesh over which errors are summed."""

    name: str
    table: Array

    @classmethod
    def folded(cls, name: str, side: int = SIDE) -> "Truth":
        return cls(name, signal(name, mesh(side)).reshape(side, side))

    @property
    def background(self) -> float:
        return MAPS[self.name][0].background


def signal(name: str, unit: Array) -> Array:
    """In counts a second, at rows of the unit square."""
    sample = replace(MAPS[name][0], background=0.0)
    space = space_of(name)
    return sample.rate(space.spectrometer, space.spectrometer.angles(space.hkle(space.from_unit(unit))))


@functools.cache
def space_of(name: str) -> SliceSpace:
    return SliceSpace(default_spectrometer(), MAPS[name][1])
