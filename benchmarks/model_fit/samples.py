"""The slice, the priors, and each seed's own crystal."""

from dataclasses import replace

import numpy as np

from bluesky_loggp.agents import SliceSpace
from bluesky_loggp.tas import Slice
from sim_devices import Antiferromagnet, OpticPhonon, Sample, default_spectrometer

PRECISION = 0.01
PARAMETERS = ("J", "gap")
PRIORS = {"J": (0.5, 2.5), "gap": (1.0, 6.0), "width": (0.0, 1.0), "temperature": 10.0}
J2_PRIOR = (-0.3, 0.3)
NEAREST = "antiferromagnet"
NEXT_NEAREST = "antiferromagnet_j2"
# About a count a second at the zone centre, over three a minute: a sample for which a usual grid needs a night.
_STRENGTH = 0.2
_BACKGROUND = 0.05


def space(q_end: float = 1.0) -> SliceSpace:
    """Through the magnetic zone centre (1/2, 1/2, 5/2), about which it is symmetric."""
    return SliceSpace(default_spectrometer(), Slice((0, 0, 2.5), (1, 1, 0), (0, q_end), en=(2, 12.4)))


def magnon(seed: int, brightness: float, second_neighbours: bool = False) -> Antiferromagnet:
    rng = np.random.default_rng([seed, 1])
    exchange = rng.uniform(1.2, 1.8)
    gap = rng.uniform(2.5, 4.0)
    share = rng.choice([-1, 1]) * rng.uniform(0.05, 0.1)
    second = share * exchange if second_neighbours else 0.0
    return Antiferromagnet(exchange, gap=gap, strength=_STRENGTH * brightness, next_exchange=second)


def phonon(seed: int, beside: Antiferromagnet, share: float) -> OpticPhonon:
    """A branch anywhere from 4 to 12 meV, with this `share` of the magnon's intensity summed over the slice."""
    branch = OpticPhonon(*np.random.default_rng([seed, 2]).uniform(4, 12, 2), strength=1.0)
    hkl = space().hkle(np.column_stack([np.linspace(0, 1, 401), np.zeros(401)]))[:, :3]
    ours, theirs = (mode.strength * np.mean(mode.weight(hkl, mode.energy(hkl))) for mode in (branch, beside))
    return replace(branch, strength=share * theirs / ours)


def sample(model, brightness: float) -> Sample:
    return Sample(model, temperature=PRIORS["temperature"], background=_BACKGROUND * brightness)


def rates(of: Sample, where: SliceSpace, x: np.ndarray) -> np.ndarray:
    """By the simulator's own folding, which shares no code with the agent's but the resolution matrix."""
    return of.rate(where.spectrometer, where.spectrometer.angles(where.hkle(x)))
