import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as sk

from bluesky_loggp import SearchSpace
from bluesky_loggp import kernels as k
from bluesky_loggp.gp.cosine_basis import cosine_basis
from bluesky_loggp.gp.linked import Link, LinkedKernel
from bluesky_loggp.kernels.base import as_kernel
from tests.kernels.examples import ALL, OWN, SPACE, STORED

PLANE = SearchSpace({"x": (0, 1), "y": (0, 1)})
METRIC = [[30.0, -12.0], [-12.0, 9.0]]


def drawn(kernel, seed, n=14):
    rng, bound = np.random.default_rng(seed), kernel.on(SPACE)
    x = SPACE.to_unit(SPACE.from_unit(rng.random((n, 4))))
    return bound.with_theta(0.5 * bound.form.spread * rng.normal(size=len(bound.theta))), x


@pytest.mark.parametrize("name", ALL)
@settings(max_examples=4)
@given(seed=st.integers(0, 10**6))
def test_every_kernel_is_positive_semi_definite(name, seed):
    kernel, x = drawn(ALL[name], seed, n=40)
    matrix = kernel(x, x)
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-10 * matrix.max())
    assert np.linalg.eigvalsh(matrix).min() > -1e-9 * matrix.max()
    np.testing.assert_allclose(kernel.diagonal(x), matrix.diagonal())
    np.testing.assert_allclose(kernel(x[:5], x[3:]), matrix[:5, 3:], atol=1e-10 * matrix.max())


@pytest.mark.parametrize("name", ALL)
def test_every_gradient_matches_finite_differences(name):
    kernel, x = drawn(ALL[name], seed=1)
    for step, slope in zip(1e-5 * np.eye(len(kernel.theta)), kernel.slopes(x), strict=True):
        change = kernel.with_theta(kernel.theta + step)(x, x) - kernel.with_theta(kernel.theta - step)(x, x)
        assert np.abs(slope).max() > 0
        np.testing.assert_allclose(slope, change / 2e-5, atol=1e-6 * kernel(x, x).max())


@pytest.mark.parametrize("name", STORED)
def test_json_rebuilds_every_kernel_of_ours(name):
    rebuilt = as_kernel(json.loads(json.dumps(STORED[name].to_json(), allow_nan=False)))
    (one, x), (other, _) = drawn(STORED[name], 2), drawn(rebuilt, 2)
    np.testing.assert_array_equal(one(x, x), other(x, x))


@pytest.mark.parametrize("name", OWN)
def test_json_names_code_of_the_users_own_and_refuses_to_do_without(name):
    with pytest.raises(ValueError, match=r"code of your own.*(RationalQuadratic|lambda)"):
        as_kernel(json.loads(json.dumps(OWN[name].to_json())))


def test_a_subclass_does_not_pass_for_its_parent():
    class Mine(k.RBF):
        pass

    assert Mine().to_json()["kind"] == "own_code"


@pytest.mark.parametrize("nu", [0.3, 0.5, 1.0, 1.5, 2.5, 3.5, 4.2, 12.5, np.inf])
def test_matern_of_any_order_agrees_with_scikit_learn(nu):
    x, lengths = np.random.default_rng(0).random((30, 2)), [0.2, 0.7]
    ours = k.RBF(lengths, 3.0) if nu == np.inf else k.Matern(lengths, 3.0, nu=nu)
    np.testing.assert_allclose(ours.on(PLANE)(x, x[:9] + 1e-3), 3 * sk.Matern(lengths, nu=nu)(x, x[:9] + 1e-3))


def test_the_metric_and_the_additive_and_multiplicative_forms_are_the_papers():
    x = np.random.default_rng(0).random((12, 2))
    gaps = x[:, None] - x
    each = np.exp(-np.abs(gaps) / [0.5, 0.2])
    np.testing.assert_allclose(k.Additive(k.Exponential([0.5, 0.2])).on(PLANE)(x, x), each.sum(-1))  # Eq. 18
    np.testing.assert_allclose(k.Multiplicative(k.Exponential([0.5, 0.2], 3)).on(PLANE)(x, x), 3 * each.prod(-1))
    squared = np.einsum("abi,ij,abj->ab", gaps, METRIC, gaps)  # Eq. 20
    np.testing.assert_allclose(k.RBF(metric=METRIC).on(PLANE)(x, x), np.exp(-squared / 2))


def test_the_non_stationary_kernel_is_equations_30_and_31():
    rng = np.random.default_rng(0)
    x, theta, lengths = rng.random((6, 2)), 0.5 * rng.normal(size=16), np.diag([0.3, 0.6])
    amplitude, *stretch, shear = theta.reshape(4, 4) @ np.column_stack([np.ones(6), cosine_basis(x, 3)]).T
    roots = [lengths @ [[1, 0], [s, 1]] * np.exp([a, b]) for a, b, s in zip(*stretch, shear, strict=True)]
    sigmas = [root @ root.T for root in roots]
    scale = np.exp(amplitude) * np.linalg.det(sigmas) ** 0.25
    ours = k.NonStationary([0.3, 0.6], nu=0.5, modes=3).on(PLANE).with_theta(theta)(x, x)
    for i, j in np.ndindex(6, 6):
        mean, gap = (sigmas[i] + sigmas[j]) / 2, x[i] - x[j]
        profile = np.exp(-np.sqrt(gap @ np.linalg.solve(mean, gap)))
        assert ours[i, j] == pytest.approx(scale[i] * scale[j] / np.sqrt(np.linalg.det(mean)) * profile)


def test_a_kernel_of_scikit_learn_keeps_its_values_and_gradients():
    theirs, x = 2.0 * sk.Matern([0.3, 0.5], nu=1.5) + sk.DotProduct(), np.random.default_rng(0).random((10, 2))
    matrix, slopes = theirs(x, eval_gradient=True)
    ours = as_kernel(theirs).on(PLANE)
    np.testing.assert_allclose(ours(x, x), matrix)
    np.testing.assert_allclose(np.stack(list(ours.slopes(x)), axis=-1), slopes, atol=1e-7)


def test_regression_learns_a_tilted_metric_and_predicts_as_scikit_learn_does_with_it():
    rng = np.random.default_rng(0)
    x, test = rng.random((80, 2)), rng.random((20, 2))
    y = np.sin(9 * (x[:, 0] - x[:, 1])) + 0.05 * rng.normal(size=80)
    fitted = k.Regression(k.RBF(metric=25 * np.eye(2)), PLANE, x, y, 0.05, restarts=0)
    variance, along_x, along_y, cross = fitted.kernel.learnt().values()
    assert cross * along_x * along_y < -0.98
    root = np.linalg.cholesky([[along_x**-2, cross], [cross, along_y**-2]])
    peer = GaussianProcessRegressor(variance * sk.RBF(1.0), alpha=0.05**2, optimizer=None).fit(x @ root, y)
    np.testing.assert_allclose(fitted.predict(test), peer.predict(test @ root, return_std=True), atol=1e-6)


def test_the_linked_kernel_is_positive_and_its_derivatives_match_differences():
    rng = np.random.default_rng(0)
    link = Link(2, channels=3, fold=lambda x: np.abs(x - (0.5, 0, 0)), moved=(0,))
    kernel = LinkedKernel.of(link, modes=4).bending((0, 1))
    kernel = kernel.with_theta(0.3 * rng.normal(size=len(kernel.theta)) * kernel.spread + (kernel.spread >= 1))
    x = np.column_stack([rng.random((20, 2)), rng.integers(3, size=20) / 2])
    alpha, (matrix, derivatives) = rng.normal(size=20), kernel.with_gradient(x)
    assert np.linalg.eigvalsh(matrix).min() > -1e-9
    steps = 1e-6 * np.eye(len(kernel.theta))
    changes = np.array(
        [kernel.with_theta(kernel.theta + h)(x, x) - kernel.with_theta(kernel.theta - h)(x, x) for h in steps]
    )
    sums, products = derivatives.with_products(np.outer(alpha, alpha), alpha)
    np.testing.assert_allclose(products, (changes @ alpha).T / 2e-6, atol=1e-4)
    np.testing.assert_allclose(sums, changes @ alpha @ alpha / 2e-6, atol=1e-4)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: k.RBF(metric=[[1, 2], [2, 4]]), "is singular"),
        (lambda: k.RBF(metric=[[1, 3], [3, 4]]), "not positive definite"),
        (lambda: k.RBF(metric=[[1, 0], [1, 4]]), "must be symmetric"),
        (lambda: k.RBF(metric=np.eye(3)), "3 rows, but acts on the 2 axes"),
        (lambda: k.RBF(0.1, metric=METRIC), "not both"),
        (lambda: k.RBF([0.1, 0.2, 0.3]), "3 lengths, but acts on the 2 axes"),
        (lambda: k.RBF([]), "0 lengths"),
        (lambda: k.RBF(-1), "above zero"),
        (lambda: k.RBF(axes=["z"]), "must be one of 'x', 'y'"),
        (lambda: k.RBF, "must be an instance"),
        (lambda: k.Matern(nu=100), "at most 30"),
        (lambda: k.Additive(k.NonStationary()), "takes RBF"),
        (lambda: k.NonStationary(modes=60), "at most 200 hyperparameters"),
        (lambda: k.NonStationary(vary=["colour"]), "each of vary"),
        (lambda: k.Scaled(k.RBF(), lambda x: x), "one finite number for each"),
        (k.Channels, "needs a space that has some"),
        (lambda: sk.RBF([1.0, 1.0, 1.0]), "no kernel on rows of the axes"),
        (lambda: sk.RBF() + sk.WhiteKernel(), "leave WhiteKernel out"),
        (lambda: lambda a, b: -a @ b.T, "positive semi-definite"),
        (lambda: lambda a, b: a.sum(), "a row for each"),
        (lambda: {"kind": "Gauss"}, "must be one of .*'RBF'"),
        (lambda: {"kind": "RBF", "length": 1}, "it takes lengths, variance"),
        (lambda: [1, 2], "must be a kernel"),
    ],
)
def test_a_bad_kernel_is_refused_with_its_cause(make, cause):
    with pytest.raises(ValueError, match=cause):
        as_kernel(make()).on(PLANE)
