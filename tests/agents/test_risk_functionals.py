"""The agent with the spectral process, as a user meets it."""

import json

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from bluesky_loggp import BayesRiskAgent, SearchSpace
from bluesky_loggp.agents import make_agent
from bluesky_loggp.agents.checkpoints import load_checkpoint
from bluesky_loggp.agents.risk import Anova, Box, Derivative, Function, Integral, LineIntegrals, Listed, Maximum, Warp
from bluesky_loggp.kernels import RBF, Exponential, Matern, Multiplicative

LINE, SQUARE = SearchSpace({"x": (0, 1)}), SearchSpace({"a": (-1, 1), "b": (-1, 1)})
FIXED = {"observe": "value", "kernel": Matern(0.2), "modes": 30, "fit_after": False, "quantity": Function(points=64)}


def bump(a, b):
    """Its value, and its gradient."""
    gap = np.array([a - 0.3123, b + 0.4321])
    return 7 * np.exp(-2 * gap @ gap) * np.r_[1, -4 * gap]


def test_the_laplacian_solves_poissons_equation():
    def solution(a, b):
        return np.sin(np.pi * a) * np.cos(np.pi * b / 2)

    options = {"boundary": "dirichlet", "modes": 10, "designs": Box(noise=0), "quantity": Function(points=100)}
    agent = BayesRiskAgent(SQUARE, observe="laplacian", **options).run(
        lambda a, b: -1.25 * np.pi**2 * solution(a, b), 25
    )
    estimate = agent.estimate()
    errors = estimate.value - solution(estimate.at["a"], estimate.at["b"])
    assert np.abs(errors).max() < 0.05
    assert np.mean(np.abs(errors) < 2 * estimate.std) > 0.9
    assert agent.predict([[0.5, 0]])[0] == pytest.approx(-1.25 * np.pi**2, rel=0.03)
    assert agent.function([[0.5, 0]])[0] == pytest.approx(1, rel=0.02)


@pytest.mark.parametrize("rule", ["bayes_risk", "expected_improvement"])
def test_a_maximum_is_placed_between_the_nodes(rule):
    options = {"modes": 14, "designs": Box(noise=0), "acquisition_rule": rule, "first_points": 5, "fit_after": 5}
    agent = BayesRiskAgent(SQUARE, quantity=Maximum(points=64), observe=["value", "gradient"], **options).run(bump, 10)
    estimate = agent.estimate()
    assert estimate.names == ("maximum", "a", "b")
    np.testing.assert_allclose(estimate.of_mean, [7, 0.3123, -0.4321], atol=0.005)
    assert agent.get_best_points()[0][2]["y1"] > 6.9


def test_an_integral_is_found_to_the_precision_that_was_asked():
    rng = np.random.default_rng(0)
    agent = BayesRiskAgent(
        LINE, quantity=Integral({"x": (0.5, 1)}, points=64), observe="value", modes=30, precision=0.004
    )
    estimate = agent.run(lambda x: rng.normal(np.exp(2 * x), 0.05), 200).estimate()
    assert "0.004 was asked" in agent.stop_reason
    assert estimate.std[0] == pytest.approx(0.004, rel=0.15)
    assert estimate.low[0] < (np.e**2 - np.e) / 2 < estimate.high[0]
    assert (agent.observations.x[10:] > 0.45).all()


def test_a_warp_draws_the_designs_to_where_the_function_is_high():
    def designs(quantity):
        return BayesRiskAgent(LINE, **FIXED | {"quantity": quantity}).run(lambda x: 3 * x, 16).observations.x

    assert np.median(designs(Warp("exp", 2, points=64))) > 0.7 > np.median(designs(Function(points=64)))


@pytest.mark.parametrize("setting", ["noise", "cost"])
def test_it_prefers_experiments_that_are_quiet_or_cheap(setting):
    pair, quantity = [[0.25], [0.75]], Integral(points=64)
    for levels, best in (([1, 2], 0.25), ([2, 1], 0.75), (lambda x: 2 - x[:, 0], 0.75)):
        options = {"designs": Listed(pair, **{setting: levels}), "quantity": quantity, "first_points": 0}
        assert BayesRiskAgent(LINE, **FIXED | options).suggest(1)[0]["x"] == best


def test_slow_moves_keep_it_near():
    space = SearchSpace(LINE.bounds, move_time=lambda start, targets: 1e4 * np.abs(targets - start)[:, 0])
    slow, free = (BayesRiskAgent(own, **FIXED).run(np.sin, 6).observations.x for own in (space, LINE))
    assert np.abs(np.diff(slow[:, 0])).sum() < 0.5 * np.abs(np.diff(free[:, 0])).sum()


def test_listed_designs_are_used_once_unless_they_may_repeat():
    rows = np.linspace(0, 1, 5)[:, None]
    agent = BayesRiskAgent(LINE, designs=rows, **FIXED).run(np.sin, 9)
    np.testing.assert_array_equal(np.sort(agent.observations.x, axis=0), rows)
    assert "every design has been used" in agent.stop_reason
    assert len(BayesRiskAgent(LINE, designs=Listed(rows, 0.1, repeat=True), **FIXED).run(np.sin, 9).observations) == 9


def test_it_keeps_to_its_box_and_out_of_masks_failures_and_what_is_unreachable():
    space = SearchSpace(LINE.bounds, reachable=lambda x: x[:, 0] < 0.9)
    agent = BayesRiskAgent(space, designs=Box({"x": (0.2, 1)}), mask={"x": (0.4, 0.5)}, **FIXED)
    agent.register_failures([{"x": 0.7}])
    x = agent.run(np.sin, 12).observations.x
    assert ((x >= 0.2) & (x < 0.9) & (np.abs(x - 0.45) > 0.05) & (np.abs(x - 0.7) > 0.02)).all()


def test_a_batch_is_what_one_by_one_would_have_been():
    together, single = (BayesRiskAgent(LINE, designs=Box(noise=0.01), **FIXED) for _ in range(2))
    batch = [point["x"] for point in together.suggest(6)]
    np.testing.assert_allclose(batch, single.run(np.sin, 6).observations.x[:, 0])
    assert pdist(np.c_[batch]).min() > 0.05


def test_more_exact_data_than_sines_count_as_noisy():
    agent = BayesRiskAgent(LINE, observe="value", modes=8, designs=Box(noise=0))
    agent.ingest([{"x": x, "y": abs(x - 0.5)} for x in np.random.default_rng(0).random(60)])
    mean, std = agent.predict(grid := np.linspace(0, 1, 30))
    assert np.abs(mean - np.abs(grid - 0.5)).max() < 0.06
    assert std.min() > 1e-3


@pytest.mark.parametrize("level", [0.0, 3.0])
def test_a_flat_function_does_not_stop_it(level):
    agent = BayesRiskAgent(LINE, observe="value", quantity=Maximum(points=32), modes=16).run(lambda x: level, 13)
    assert len(agent.observations) == 13
    np.testing.assert_allclose(agent.predict([0.2, 0.9])[0], level, atol=0.01)


@pytest.mark.parametrize(
    ("space", "options", "experiment"),
    [
        (
            LINE,
            {"quantity": Maximum(aim="place", points=32), "observe": ["value", Derivative("x")]},
            lambda x: [x * (1 - x), 1 - 2 * x],
        ),
        (
            SQUARE,
            {"observe": "value", "kernel": Anova(RBF(0.3)), "designs": np.indices((5, 5)).reshape(2, -1).T / 2 - 1},
            np.hypot,
        ),
        (
            SQUARE,
            {"observe": LineIntegrals(2, 0.1), "domain": {"v": (0, 1), "u": (0, 3)}, "quantity": Warp(points=36)},
            lambda a, b: [a, b],
        ),
    ],
    ids=["maximum", "list", "lines"],
)
def test_its_settings_and_its_data_rebuild_it_whoever_looked_on(space, options, experiment):
    agent = BayesRiskAgent(space, **{"modes": 6, "fit_after": 4, "seed": 3, "quantity": Function(points=36)} | options)
    for _ in range(8):
        agent.run(experiment, 1).estimate()
    rebuilt = make_agent("bayes_risk", space, **json.loads(json.dumps(agent.settings(), sort_keys=True)))
    rebuilt.ingest(agent.observations)
    assert rebuilt.suggest(2) == agent.suggest(2)
    np.testing.assert_array_equal(rebuilt.estimate().value, agent.estimate().value)


def test_code_of_ones_own_is_asked_for_again(tmp_path):
    own = {"observe": lambda f, x: f(x) - f(0 * x), "quantity": lambda values, x: values[-1] - values[0]}
    agent = BayesRiskAgent(LINE, **FIXED | own).run(lambda x: x**2, 4)
    assert agent.estimate().value[0] == pytest.approx(1, abs=0.05)
    agent.checkpoint_path = tmp_path / "agent.json"
    agent.checkpoint()
    with pytest.raises(ValueError, match=r"observe=\.\.\., quantity=\.\.\."):
        load_checkpoint(agent.checkpoint_path)
    assert load_checkpoint(agent.checkpoint_path, **own).suggest(1) == agent.suggest(1)


def test_an_experiment_that_fails_leaves_nothing_pending():
    agent = BayesRiskAgent(LINE, **FIXED).run(np.sin, 2)
    with pytest.raises(ValueError, match="must give 1 numbers"):
        agent.run(lambda x: [x, x], 1)
    assert (len(agent.observations), len(agent.pending)) == (2, 0)


def test_many_outputs_on_a_large_basis_lower_its_capacity():
    agent = BayesRiskAgent(SQUARE, observe=["value"] * 25, modes=11, designs=[[0, 0]])
    with pytest.raises(ValueError, match="at most 100 points"):
        agent.ingest([{"a": 0, "b": 0} | dict.fromkeys(agent.observations.outputs, 1)] * 101)


def test_a_kernel_has_the_derivatives_of_its_order():
    BayesRiskAgent(SQUARE, observe=Derivative({"a": 1, "b": 1}), kernel=Multiplicative(Matern(nu=1.5)), modes=4)
    assert BayesRiskAgent(SQUARE, observe=Derivative({"a": 3}), modes=4).settings()["kernel"]["parts"][0]["nu"] == 4.5
    for observe, kernel in [
        ("gradient", Exponential()),
        ("laplacian", Matern(nu=2)),
        (Derivative({"a": 1, "b": 1}), Matern(nu=1.5)),
        (lambda f, x: f.derivative(x, {"b": 3}), RBF() + Matern(axes="b")),
    ]:
        with pytest.raises(ValueError, match="does not exist under the kernel"):
            BayesRiskAgent(SQUARE, observe=observe, kernel=kernel, modes=4)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"observe": "values"}, "must be one of 'value'"),
        ({"observe": []}, "at least one"),
        ({"observe": Derivative("z")}, "axis of a derivative"),
        ({"observe": LineIntegrals()}, "an angle and an offset"),
        ({"observe": "resolution"}, "has no resolution"),
        ({"observe": lambda f, x: x}, "shape"),
        ({"observe": lambda f, x: 0 * f(x)}, "observes nothing"),
        ({"observe": None}, "modes needs observe"),
        ({"domain": {"z": (0, 1)}}, "must be among the space's"),
        ({"outputs": ["p", "r"]}, "a name for each"),
        ({"outputs": "a"}, "differ from each other and from the axes"),
        ({"outputs": "counts", "designs": Box(noise=1)}, "Poisson"),
        ({"designs": [[0, 0], [0, 2]]}, r"\[0.0, 2.0\] is outside"),
        ({"designs": Listed([[0, 0]], cost=[1, 2])}, "each of the 1 designs"),
        ({"designs": Box(noise=-1)}, "noise must not be negative"),
        ({"designs": Box(noise={"z": 1})}, "an entry for each"),
        ({"designs": Box(cost=0)}, "cost must be above zero"),
        ({"designs": np.zeros((20_000, 2)), "quantity": Function(points=2500)}, "List fewer designs"),
        ({"mask": {"a": (None, None)}}, "none of the designs"),
        ({"quantity": Maximum}, r"write Maximum\(\)"),
        ({"quantity": lambda values, x: np.nan}, "finite numbers"),
        ({"quantity": {"kind": "warp", "warp": lambda f: f.sum()}}, "your warp"),
        ({"acquisition_rule": "expected_improvement"}, "quantity='maximum'"),
        ({"monte_carlo": {"inner": 1}}, "inner must be"),
        ({"symmetry": "Mirror"}, "does not go with observe"),
    ],
)
def test_what_cannot_work_is_refused_at_once(options, cause):
    with pytest.raises(ValueError, match=cause):
        BayesRiskAgent(SQUARE, **{"observe": "value", "modes": 4} | options)
