"""The spectral process, against exact processes, quadrature and finite differences."""

import numpy as np
import pytest
from scipy.integrate import simpson
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from bluesky_loggp import BayesRiskAgent, SearchSpace
from bluesky_loggp.agents.risk import Anova, Box, Isotropic, LineIntegrals, SpectralProcess
from bluesky_loggp.kernels import RBF, Additive, Constant, Exponential, Matern, Mirror, Multiplicative, Symmetric

BOX = SearchSpace({"x": (-1, 3), "y": (10, 12)})
POINTS = BOX.from_unit(np.random.default_rng(0).random((12, 2)))
PROCESS = SpectralProcess(BOX, Anova(RBF(0.2)) + Constant(), modes=[9, 6])


@pytest.mark.parametrize(
    "kernel",
    [
        RBF([0.08, 0.15], 2.0),
        Matern(0.15, nu=1.5),
        Matern([0.2, 0.1], nu=3.2),
        Exponential(0.15, axes="y") + Constant(0.5),
        3 * Multiplicative(Matern(0.15)),
        Additive(Matern(0.1)),
        Anova(Matern([0.1, 0.2])),
        Isotropic(RBF(0.1)),
    ],
    ids=repr,
)
def test_the_covariance_converges_to_the_kernels(kernel):
    exact = kernel.on(BOX)(BOX.to_unit(POINTS), BOX.to_unit(POINTS))
    errors = [
        np.abs(SpectralProcess(BOX, kernel, m, padding=0.5).covariance(POINTS, POINTS) - exact).max()
        for m in (5, 15, 45)
    ]
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 0.05 * exact.max()


@pytest.mark.parametrize(("ours", "theirs"), [(RBF(0.1), kernels.RBF(0.1)), (Matern(0.1), kernels.Matern(0.1, nu=2.5))])
def test_the_posterior_converges_to_scikit_learns(ours, theirs):
    x, grid = np.random.default_rng(1).random((70, 1)), np.linspace(0, 1, 50)[:, None]
    exact = GaussianProcessRegressor(theirs, alpha=0.01, optimizer=None).fit(x, np.sin(9 * x[:, 0]))
    errors = []
    for modes in (6, 20, 400):
        options = {"kernel": ours, "modes": modes, "padding": 0.5, "fit_after": False, "designs": Box(noise=0.1)}
        agent = BayesRiskAgent(SearchSpace({"x": (0, 1)}), observe="value", **options)
        agent.ingest([{"x": at, "y": np.sin(9 * at)} for at in x[:, 0]])
        errors.append(np.abs(np.subtract(agent.predict(grid), exact.predict(grid, return_std=True))).max())
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 1e-5


def test_only_a_dirichlet_process_vanishes_on_the_boundary():
    edge = [[-1, 11], [3, 10.4], [0.3, 12]]
    assert np.abs(SpectralProcess(BOX, Matern(0.1), boundary="dirichlet").covariance(edge, edge)).max() < 1e-20
    np.testing.assert_allclose(SpectralProcess(BOX, Matern(0.1)).covariance(edge, edge).diagonal(), 1, atol=0.03)


def test_derivatives_are_those_of_finite_differences():
    dx, dy, f = np.array([1e-4, 0]), np.array([0, 1e-4]), PROCESS
    for orders, differences in [
        ({"x": 1}, (f(POINTS + dx) - f(POINTS - dx)) / 2e-4),
        ({"y": 2}, (f(POINTS + dy) - 2 * f(POINTS) + f(POINTS - dy)) / 1e-8),
        ({"x": 1, "y": 1}, sum(a * b * f(POINTS + a * dx + b * dy) for a in (1, -1) for b in (1, -1)) / 4e-8),
    ]:
        np.testing.assert_allclose(f.derivative(POINTS, orders), differences, atol=1e-4)


def test_line_integrals_are_those_of_quadrature():
    starts, ends, t = POINTS[:6], POINTS[6:], np.linspace(0, 1, 401)
    summed = [
        np.linalg.norm(b - a) * simpson(PROCESS(a + t[:, None] * (b - a)), x=t, axis=0)
        for a, b in zip(starts, ends, strict=True)
    ]
    np.testing.assert_allclose(PROCESS.line_integral(starts, ends), summed, atol=1e-7)


def test_a_bundle_of_lines_is_cut_at_the_domains_faces():
    space, one = SearchSpace({"angle": (0, 180), "offset": (-3, 3)}), SpectralProcess(BOX, Constant())
    rows = LineIntegrals(3, spacing=1.5).rows(one, space, np.array([[0, 1], [90, 0], [45, 0]]))
    corner = 3 * np.sqrt(2) - 3
    np.testing.assert_allclose(np.hstack(rows), [[2, 2, 0], [0, 4, 0], [corner, np.sqrt(8), corner]], atol=1e-12)


def test_gaussian_averages_are_those_of_quadrature():
    covariance = np.array([[0.09, 0.03], [0.03, 0.02]])
    nodes, weights = np.polynomial.hermite_e.hermegauss(25)
    cloud = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2) @ np.linalg.cholesky(covariance).T
    summed = [np.outer(weights, weights).ravel() @ PROCESS(point + cloud) / (2 * np.pi) for point in POINTS]
    np.testing.assert_allclose(PROCESS.average(POINTS, covariance), summed, atol=1e-9)


@pytest.mark.parametrize("size", [1e-6, 1e6])
def test_hyperparameters_are_fitted_after_the_first_points_in_any_units(size):
    rng, x = np.random.default_rng(3), np.linspace(0, 1, 200)[:, None]
    y = size * rng.multivariate_normal(np.zeros(200), kernels.Matern(0.05, nu=2.5)(x) + 0.1**2 * np.eye(200))
    agent = BayesRiskAgent(SearchSpace({"x": (0, 1)}), observe="value", kernel=Matern(0.2), fit_after=200)
    points = [{"x": at, "y": value} for at, value in zip(x[:, 0], y, strict=True)]
    agent.ingest(points[:-1])
    agent.suggest(1)
    assert agent.explain()["kernel_length_x"] == pytest.approx(0.2)
    assert "too few points" in str(agent.estimate())
    agent.ingest(points[-1:])
    agent.suggest(1)
    assert agent.explain()["kernel_length_x"] == pytest.approx(0.05, rel=0.3)
    assert agent.explain()["noise_y"] == pytest.approx(0.1 * size, rel=0.2)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"kernel": Symmetric(RBF(), Mirror(x=1.0))}, "no known spectral density"),
        ({"kernel": kernels.RBF()}, "no known spectral density"),
        ({"kernel": RBF() * Matern()}, "product of kernels on the same axis"),
        ({"kernel": RBF(metric=[[9, 1], [1, 9]])}, "metric"),
        ({"kernel": RBF() + 1, "boundary": "dirichlet"}, "act on all axes"),
        ({"kernel": RBF(), "boundary": "dirichlet", "padding": 0.1}, "has no padding"),
        ({"kernel": RBF(), "modes": 10**6}, "at most 2500 functions"),
        ({"kernel": RBF(), "modes": [20, 30]}, "For one number an axis"),
        ({"kernel": RBF(), "modes": {"x": 20}}, "each of the axes"),
    ],
)
def test_what_sines_cannot_stand_for_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        SpectralProcess(BOX, **options)
