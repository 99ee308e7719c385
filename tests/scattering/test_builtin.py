"""The built-in models, against the simulator and a numerical Bogoliubov transformation."""

import itertools

import numpy as np
import pytest
from scipy.special import voigt_profile

from bluesky_loggp.scattering import BUILT_IN
from sim_devices import Antiferromagnet, CrystalField, Ferromagnet, Sample, UserModel
from sim_devices.models import bose_factor
from tests.scattering.examples import SPECTROMETER, convolve, relative_error, slice_space


def warm_ferromagnet(h, k, l, en):
    """The simulator's own lines are damped oscillators, which are no Lorentzians at energies below kT."""
    energy = Ferromagnet(0.5, gap=1.5).energy(np.column_stack([h, k, l]))
    return sum(bose_factor(side * energy, 80) * voigt_profile(en - side * energy, 0, 0.2) for side in (1, -1))


@pytest.mark.parametrize(
    ("name", "priors", "row", "simulated", "en"),
    [
        (
            "antiferromagnet_j2",
            {"J": (1, 2), "J2": 0.1, "gap": (2, 4), "temperature": 10},
            [1.5, 3.0],
            Antiferromagnet(strength=1, next_exchange=0.1, width=0.4),
            (2, 12.4),
        ),
        (
            "ferromagnet",
            {"J": (0.3, 0.8), "gap": 1.5, "temperature": 80},
            [0.5],
            UserModel(warm_ferromagnet),
            (-8, 8),
        ),
        ("level", {"energy": (3, 9), "temperature": 0}, [6.0], CrystalField([6.0], [1.0], 0.4), (4, 8)),
    ],
)
def test_built_in_models_convolve_as_the_simulator_does(name, priors, row, simulated, en):
    ours, places = convolve(name, priors | {"width": 0.4}, slice_space(en), row)
    sample = Sample(simulated, priors["temperature"], background=0, elastic=0)
    true = sample.rate(SPECTROMETER, SPECTROMETER.angles(places.ellipsoids.centres))
    lit = true > 0.05 * true.max()  # the far tails of a damped oscillator are not a Lorentzian's
    assert relative_error(ours[lit], true[lit]) < 0.025


@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_the_antiferromagnets_magnon_diagonalises_its_hamiltonian(dimensions):
    exchange, second, spin, anisotropy = 1.3, 0.15, 2.5, 0.4
    steps = np.array(list(itertools.product(range(-2, 3), repeat=dimensions)))
    lengths = (steps**2).sum(axis=1)
    nearest, further = steps[lengths == 1], steps[lengths == (4 if dimensions == 1 else 2)]

    def bogoliubov(q):
        within = spin * (exchange * len(nearest) - second * (1 - np.cos(2 * np.pi * further @ q)).sum()) + anisotropy
        between = spin * exchange * np.cos(2 * np.pi * nearest @ q).sum()
        energies, vectors = np.linalg.eig([[within, between], [-between, -within]])
        u, v = vectors[:, energies.argmax()]
        return energies.max(), spin * (u + v) ** 2 / (u**2 - v**2)

    hkl, gap = np.random.default_rng(0).random((9, 3)), bogoliubov(np.full(dimensions, 0.5))[0]
    magnon = BUILT_IN["antiferromagnet_j2"](slice_space()).function
    ours = magnon(*hkl.T, J=exchange, J2=second, gap=gap, spin=spin, dimensions=dimensions)
    np.testing.assert_allclose(np.transpose(ours), [bogoliubov(q[:dimensions]) for q in hkl], rtol=1e-9)


def test_the_form_factor_falls_with_q_in_reciprocal_angstrom():
    _, weight = BUILT_IN["level"](slice_space()).function(*np.array([[1.0], [1.0], [2.0]]), energy=5.0, falloff=0.1)
    assert weight == pytest.approx(np.exp(-0.1 * 6 * (2 * np.pi / 6.3) ** 2))
