"""The models and their convolution, against the simulator, closed forms and a numerical Bogoliubov transformation."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import voigt_profile

from bluesky_loggp import SearchSpace
from bluesky_loggp.agents import SliceSpace
from bluesky_loggp.inference.model.quadratic import QuadraticSurrogate, TrustRegion
from bluesky_loggp.sampling import Normal, sample_posterior
from bluesky_loggp.scattering import BUILT_IN, Dispersion
from bluesky_loggp.scattering.convolved import ConvolvedModel, Places
from bluesky_loggp.scattering.models import read_models, read_priors
from bluesky_loggp.space.candidates import reachable_candidates
from bluesky_loggp.space.slice_space import ExtraAxis
from bluesky_loggp.tas import Slice
from bluesky_loggp.tas.lineshapes import voigt
from sim_devices import Antiferromagnet, CrystalField, Ferromagnet, Sample, UserModel, default_spectrometer
from sim_devices.models import bose_factor

SPECTROMETER = default_spectrometer()


def slice_space(en=(2, 12.4), extra=()):
    return SliceSpace(SPECTROMETER, Slice((0, 0, 2.5), (1, 1, 0), (0, 1), en=en), extra)


def prepared(model, priors, space):
    [one] = read_models(model, read_priors(priors), space)
    sample = reachable_candidates(space, 128, 0)
    return ConvolvedModel(one, space, sample), Places.of(space, sample)


def convolve(model, priors, space, row, counts=3000):
    convolved, places = prepared(model, priors, space)
    return convolved(places, np.array([row]), convolved.refinement.levels_for(np.array([counts])))[:, 0], places


def relative_error(ours, true):
    return np.sqrt(((ours - true) ** 2 / (true + 1e-3 * true.max())).sum() / true.sum())


@given(st.floats(0.01, 10), st.floats(0, 10))
def test_the_voigt_profile_is_scipys(sigma, half_width):
    offsets = np.linspace(-8, 8, 401) * (sigma + half_width)
    true = voigt_profile(offsets, sigma, half_width)
    np.testing.assert_allclose(voigt(offsets.astype(np.float32), sigma, half_width), true, atol=0.0016 * true.max())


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


def plane(h, k, l, en, height):
    return np.exp(-0.5 * ((en - height - 5 * h + 2 * (l - 2.5)) / 0.3) ** 2) / (0.3 * np.sqrt(2 * np.pi))


def branching(h, k, l, en, height):
    return plane(h, k, l, en, height) if height > 0 else 0 * en


def summing(h, k, l, en, height):
    return plane(h, k, l, en, np.mean(height))


def two_halves(h, k, l, height):
    return [(height + 5 * h - 2 * (l - 2.5), 0.5)] * 2


@pytest.mark.parametrize(
    ("model", "own_width", "takes_arrays"),
    [(plane, 0.3, True), (branching, 0.3, False), (summing, 0.3, False), (Dispersion(two_halves), 0.0, True)],
)
def test_a_plane_convolves_to_the_gaussian_of_its_closed_form(model, own_width, takes_arrays):
    convolved, places = prepared(model, {"height": (3, 6)}, slice_space())
    ours = convolved(places, np.array([[4.0], [5.0]]), convolved.refinement.levels_for(np.array([5000])))
    normal = np.array([-5, 0, 2, 1])
    variance = (
        normal @ SPECTROMETER.hkle_covariance(SPECTROMETER.angles(places.ellipsoids.centres)) @ normal + own_width**2
    )[:, None]
    offset = (places.ellipsoids.centres @ normal - 5)[:, None] - [4, 5]
    assert convolved.model.takes_arrays == takes_arrays
    assert relative_error(ours, np.exp(-0.5 * offset**2 / variance) / np.sqrt(2 * np.pi * variance)) < 0.02


def test_a_space_of_ones_own_convolves_with_its_own_resolution():
    space = SearchSpace({"x": (-3, 3)}, resolution=lambda x: np.full((len(x), 1, 1), 1 / 0.4**2))
    ours, places = convolve(
        lambda x, centre: np.exp(-0.5 * ((x - centre) / 0.3) ** 2), {"centre": (-1, 1)}, space, [0.2]
    )
    assert relative_error(ours, 0.6 * np.exp(-0.5 * ((places.x[:, 0] - 0.2) / 0.5) ** 2)) < 0.03


def test_an_extra_axis_goes_to_the_parameter_of_its_name():
    space = slice_space((4, 8), [ExtraAxis("temperature", 2, 200), ExtraAxis("field", 0, 1)])
    zeeman = Dispersion(lambda h, k, l, energy, field: (energy + field, 1.0))
    ours, places = convolve(zeeman, {"energy": (4, 7)}, space, [5.0])
    _, en, kelvin, field = places.x.T
    sigma = np.sqrt(SPECTROMETER.hkle_covariance(SPECTROMETER.angles(places.ellipsoids.centres))[:, 3, 3])
    true = voigt_profile(en - 5 - field, sigma, 0) / -np.expm1(-(5 + field) / (0.0861733 * kelvin))
    assert relative_error(ours, true) < 0.02


@pytest.mark.parametrize(("spread", "smooth"), [(0.005, (1, 1)), (0.1, (0.05, 0.9))])
def test_quadratics_stand_in_for_the_convolution_only_where_they_can(spread, smooth):
    priors = {"J": Normal(1.5, 1.5 * spread), "gap": Normal(3, 3 * spread)}
    convolved, places = prepared("antiferromagnet", priors | {"width": 0.2}, slice_space())
    population, each = sample_posterior(None, priors, 256), np.ones(len(places.x))
    surrogate = QuadraticSurrogate.over(TrustRegion(population), convolved, places, 10 * each, 20 * each, each)
    rows = np.vstack([population.x[:6], [0.7, 5.5]])  # the last lies far outside
    exact = convolved(places, rows, convolved.refinement.levels_for(np.array([3000])))
    added_variance = (20 * (surrogate(rows) - exact)) ** 2 / (20 * exact + 1)
    assert smooth[0] <= surrogate.smooth.mean() <= smooth[1]
    assert added_variance[:, :-1].mean() < 0.02
    assert added_variance[:, -1].mean() < 0.1
