"""The convolution and its rules, against closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bluesky_loggp.tas.convolution import Convolution, Ellipsoids
from bluesky_loggp.tas.quadrature import CellRule, CommonSobolRule, SobolRule
from sim_devices import default_spectrometer

SPECTROMETER = default_spectrometer()
HKLE = np.array([[0.4, 0.4, 2.5, 3.0], [1.2, 1.2, 0.5, 9.0], [1.0, 1.0, 1.0, -2.0]])
COVARIANCES = SPECTROMETER.hkle_covariance(SPECTROMETER.angles(HKLE))
ELLIPSOIDS = [Ellipsoids.at(SPECTROMETER, HKLE), Ellipsoids.along_principal_axes(HKLE, COVARIANCES)]


@pytest.mark.parametrize("ellipsoids", ELLIPSOIDS)
@pytest.mark.parametrize("rule", [SobolRule(4, 16), CommonSobolRule(4, 21)])
def test_even_the_coarsest_rules_are_exact_for_a_quadratic(ellipsoids, rule):
    directions = np.random.default_rng(0).normal(size=(4, 5))
    convolution = Convolution(ellipsoids, rule)
    ours = convolution.of_intensity((convolution.nodes.T @ directions) ** 2, sets=5)
    true = (HKLE @ directions) ** 2 + np.einsum("is,nij,js->ns", directions, COVARIANCES, directions)
    np.testing.assert_allclose(ours, true)


@pytest.mark.parametrize("ellipsoids", ELLIPSOIDS)
@pytest.mark.parametrize("rule", [SobolRule(4, 1024), CommonSobolRule(4, 1024)])
def test_a_wave_is_damped_by_the_characteristic_function(ellipsoids, rule):
    wave = np.array([30, -10, 20, 2.0])
    convolution = Convolution(ellipsoids, rule)
    damping = np.exp(-wave @ COVARIANCES @ wave / 2)
    assert damping.max() < 0.8
    ours = convolution.of_intensity(np.cos(wave @ convolution.nodes)[:, None])[:, 0]
    np.testing.assert_allclose(ours, damping * np.cos(HKLE @ wave), atol=0.015)


def test_a_point_without_angles_is_marked():
    assert list(Ellipsoids.at(SPECTROMETER, np.array([HKLE[0], [9, 9, 9, 3]])).possible) == [True, False]


@given(st.tuples(*[st.sampled_from([1, 3, 5, 8])] * 3))
def test_a_rule_of_cells_has_the_normals_moments(sides):
    rule = CellRule(sides)
    nodes = rule.nodes(np.arange(1))
    weights = np.repeat(rule.weights, 6) / 6
    assert len(nodes) == rule.size
    np.testing.assert_allclose(weights @ nodes, 0, atol=1e-12)
    np.testing.assert_allclose((nodes.T * weights) @ nodes, np.eye(3), atol=1e-12)
