"""MnF2 in its (h, 0, l) plane, on the simulator's own spectrometer."""

import functools
from dataclasses import replace

import numpy as np

from bluesky_loggp import SpinWaves
from bluesky_loggp.tas import Lattice, Orientation, Spectrometer
from sim_devices import Modes, Sample, default_spectrometer

LATTICE = Lattice(4.873, 4.873, 3.31)
TRUTH = {"J1": -0.0677, "J2": 0.3022, "D": -0.0184}  # meV. That D gives a gap of 1.06 meV
WIDTH = 0.1
PRIORS = {"J1": (-0.2, 0.1), "J2": (0.15, 0.5), "D": (-0.06, 0.0), "width": (0.0, 0.5), "temperature": 2.0}
J3_PRIOR = (-0.03, 0.03)
PRECISION = 0.02
# As in benchmarks.model_fit: a count a second at the zone centre, over three a minute.
_PEAK = 1.0
BACKGROUND = 0.05


def magnet(third_neighbours: bool = False) -> SpinWaves:
    sites = [
        {"position": (0, 0, 0), "spin": 2.5, "direction": (0, 0, 1), "ion": "Mn2+"},
        {"position": (0.5, 0.5, 0.5), "spin": 2.5, "direction": (0, 0, -1), "ion": "Mn2+"},
    ]
    exchanges = {f"J{shell}": {"shell": shell} for shell in range(1, 3 + third_neighbours)}
    return SpinWaves(LATTICE, sites, exchanges, {"D": (0, 0, 1)})


def spectrometer(kf: float) -> Spectrometer:
    return replace(
        default_spectrometer(), orientation=Orientation.from_vectors(LATTICE, (1, 0, 0), (0, 0, 1)), k_fixed=kf
    )


@functools.cache
def strength(kf: float) -> float:
    tas = spectrometer(kf)
    scan = np.array([(1, 0, 0, en) for en in np.linspace(1, 2.5, 16)])
    alone = Sample(Modes(magnet(), TRUTH, 1.0, WIDTH), PRIORS["temperature"], background=0.0, elastic=0.0)
    return _PEAK / alone.rate(tas, tas.angles(scan)).max()


def sample(kf: float) -> Sample:
    return Sample(Modes(magnet(), TRUTH, strength(kf), WIDTH), PRIORS["temperature"], BACKGROUND)
