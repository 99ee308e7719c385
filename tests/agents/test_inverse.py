import json

import numpy as np
import pytest
from scipy import stats

from benchmarks.inverse import report, trials
from benchmarks.inverse.cases import CASES, STRATEGIES
from bluesky_loggp import CSQAgent, IPSURAgent, SearchSpace
from bluesky_loggp.acquisition.call_criteria import CRITERIA
from bluesky_loggp.agents import make_agent
from bluesky_loggp.agents.checkpoints import load_checkpoint
from bluesky_loggp.agents.inverse import Counts
from bluesky_loggp.inference import PoorFitWarning
from bluesky_loggp.sampling import Normal, PoorSampleWarning

SPACE = SearchSpace({"a": (-3, 3), "b": (-3, 3)})
PROBLEM = {"outputs": ["u", "v"], "observations": [[1.0, 0.2], [0.8, 0.0]], "noise_covariance": [[0.1, 0], [0, 0.2]]}
MESH = SPACE.from_unit(np.mgrid[0:1:70j, 0:1:70j].reshape(2, -1).T)


def wavy(a, b):
    return a + np.sin(2 * b), b + np.sin(2 * a)


def linear(a, b):
    return {"v": a - b, "u": a + b}


def after_calls(kind=IPSURAgent, model=wavy, calls=10, **options):
    agent = kind(SPACE, **PROBLEM, **options)
    agent.call(model, calls)
    return agent


def place(agent):
    return np.array([[point[name] for name in agent.space.names] for point in agent.suggest(1)])


@pytest.mark.parametrize("name", ["banana", "bimodal"])
def test_samples_match_quadrature(name):
    agent = CASES[name].agent("ip_sur", 0)
    agent.call(CASES[name].model, 12)
    assert trials.against_quadrature(agent, mesh=150) < 0.04
    if name == "bimodal":
        assert 0.2 < (agent.posterior_samples(500)[:, 0] > 0.5).mean() < 0.8


def test_a_normal_prior_and_a_linear_model_give_the_closed_form():
    agent = after_calls(model=linear, prior={"b": Normal(1, 0.2)})
    jacobian = np.array([[1, 1], [1, -1]]) / np.sqrt([[0.05], [0.1]])
    covariance = np.linalg.inv(jacobian.T @ jacobian + np.diag([0, 25]))
    mean = covariance @ (jacobian.T @ ([0.9, 0.1] / np.sqrt([0.05, 0.1])) + [0, 25])
    found, measures = agent.posterior(), agent.measures(linear)
    np.testing.assert_allclose(found.mean, mean, atol=0.02)
    np.testing.assert_allclose(found.covariance, covariance, atol=0.004)
    assert measures["entropy"] == pytest.approx(stats.multivariate_normal(mean, covariance).entropy(), abs=0.2)
    assert measures["kl_divergence"] < 1e-3
    assert (np.abs(agent.observations.x[:, 1] - 1) < 0.81).all()  # the first calls keep to what the prior allows
    rebuilt = make_agent("ip_sur", SPACE, **json.loads(json.dumps(agent.settings())))
    rebuilt.ingest(agent.observations)
    np.testing.assert_array_equal(rebuilt.log_posterior(MESH), agent.log_posterior(MESH))


@pytest.mark.parametrize("h", [1.0, 3.0])
def test_csq_takes_the_largest_variance_in_its_set(h):
    agent = after_calls(CSQAgent, h=h)
    chosen, logs = place(agent), agent.log_posterior(MESH)
    variances = np.linalg.det(agent.predict_jointly(np.vstack([chosen, MESH[logs >= logs.max() - h + 0.1]]))[1])
    assert agent.log_posterior(chosen)[0] >= logs.max() - h - 1e-3
    assert variances[0] >= 0.98 * variances.max()


def test_d_optimal_takes_the_largest_variance_anywhere():
    agent = after_calls(criterion="d_optimal")
    variances = np.linalg.det(agent.predict_jointly(np.vstack([place(agent), MESH]))[1])
    assert variances[0] >= 0.98 * variances.max()


def test_calls_in_the_posterior_beat_calls_all_over():
    ends = {
        name: [after_calls(calls=18, samples=128, criterion=name, seed=seed).measures(wavy, 256) for seed in range(4)]
        for name in CRITERIA
    }
    for measure in ("integrated_variance", "kl_divergence"):
        usual = {name: stats.gmean([end[measure] for end in ends[name]]) for name in CRITERIA}
        assert max(usual["ip_sur"], usual["sinsbeck_nowak"]) < min(usual["d_optimal"], usual["i_optimal"])


def test_a_batch_is_spread_out():
    x = np.array([[point["a"], point["b"]] for point in after_calls(samples=128).suggest(3)])
    assert min(np.linalg.norm(x - np.roll(x, 1, axis=0), axis=1)) > 0.2


def test_it_stops_at_its_tolerance():
    agent = after_calls(model=linear, calls=40, tolerance=0.02, samples=128)
    assert 10 <= len(agent.observations) < 20
    assert "within the tolerance" in agent.stop_reason
    assert agent.measures()["surrogate_error"] < 0.025
    [(_, at, outputs)] = agent.get_best_points()
    assert outputs == linear(**at)
    assert agent.misfit() == (pytest.approx((outputs["u"] - 0.9) ** 2 / 0.05 + (outputs["v"] - 0.1) ** 2 / 0.1), 2)


def test_failed_calls_are_kept_and_a_checkpoint_has_them_all(tmp_path, caplog):
    def fragile(a, b):
        return (np.nan, 0) if a > 2 else wavy(a, b) if a > -2 else 1 / 0

    def ordered(x):
        return np.where(x[:, 0] > x[:, 1] - 5, 0, -np.inf)

    agent = IPSURAgent(SPACE, **PROBLEM, prior=ordered, samples=64, first_points=6)
    agent.checkpoint_path = tmp_path / "agent.json"
    agent.call(fragile, 12)
    assert len(agent.observations) + len(agent.failures) == 12
    assert "ZeroDivisionError" in caplog.text
    assert "u must be a finite number, not nan" in caplog.text
    with pytest.raises(ValueError, match=r"ordered.*load_checkpoint\(path, prior=\.\.\.\)"):
        load_checkpoint(agent.checkpoint_path)
    assert load_checkpoint(agent.checkpoint_path, prior=ordered).suggest(1) == agent.suggest(1)


def test_a_model_that_never_works_is_an_error():
    with pytest.raises(RuntimeError, match=r"5 calls in a row failed.*must give 2 numbers"):
        after_calls(model=lambda a, b: a, calls=5)


def test_poor_samples_give_a_warning():
    agent = after_calls(prior=lambda x: -1e4 * (np.sin(500 * x) ** 2).sum(axis=1))
    with pytest.warns(PoorSampleWarning, match="worth only"):
        agent.posterior(128)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"observations": np.ones((2, 5))}, r"shape \(N, 2\).*not \(2, 5\)"),
        ({"observations": np.ones((0, 2))}, r"shape \(N, 2\)"),
        ({"observations": [[1, 2], [3]]}, "rows of one length"),
        ({"observations": [[1, np.nan]]}, "observations must be finite"),
        ({"observations": np.ones((10_001, 2))}, "at most 10000"),
        ({"observations": Counts([1, 2], [1, 1])}, "leave out noise_covariance"),
        ({"observations": Counts([1, 2, 3], [1, 1, 1]), "noise_covariance": None}, "3 counts and 2 outputs"),
        ({"noise_covariance": None}, "give noise_covariance"),
        ({"noise_covariance": [1, 2]}, "numpy.diag"),
        ({"noise_covariance": [[1, 2], [2, 1]]}, "positive definite.*eigenvalue -1"),
        ({"noise_covariance": [[1, 1], [1, 1]]}, "positive definite"),
        ({"noise_covariance": [[1, 0], [0, 0]]}, "positive definite"),
        ({"noise_covariance": [[1, 0.5], [0, 1]]}, "not symmetric"),
        ({"outputs": "uv"}, "list of names"),
        ({"outputs": ["u", "A"]}, "'A' is used twice"),
        ({"outputs": ["u", "counts"]}, "cannot name an output"),
        ({"outputs": [f"y{i}" for i in range(13)]}, "at most 12 outputs"),
        ({"prior": {"c": (0, 1)}}, "a name in prior"),
        ({"prior": {"a": (5, 6)}}, "prior is zero all over"),
        ({"prior": lambda x: 0.0}, "one number for each"),
        ({"criterion": "best"}, "criterion must be one of"),
    ],
)
def test_a_bad_problem_is_refused_at_once(change, cause):
    with pytest.raises(ValueError, match=cause):
        IPSURAgent(SPACE, **{**PROBLEM, **change})


def test_the_benchmark_reports_a_miss():
    def rows(level):
        measures = {"integrated_variance": level, "kl_divergence": level, "entropy": 1.0, "effective_size": 900}
        return [{"seconds": [0.1], "measures": [measures] * 5, "quadrature": 0.01}]

    runs = {strategy: rows(2.0 if "optimal" in strategy else 1.0) for strategy in STRATEGIES}
    assert report.paper_case("banana", runs)[1] == []
    assert len(report.paper_case("banana", {**runs, "csq": rows(3.0)})[1]) == 4


def test_options_may_be_changed_between_calls():
    agent = after_calls(model=linear, calls=14, samples=128)
    agent.criterion = "d_optimal"
    agent.call(linear, 1)
    assert agent.explain()["phase"] == agent.settings()["criterion"] == "d_optimal"
    agent.tolerance = 0.5
    assert agent.suggest(1) == []


def test_a_model_that_cannot_give_the_counts_stops_with_its_prior_and_says_so(caplog):
    x = np.linspace(0, 1, 30)
    counts = Counts(np.where(np.arange(30) == 15, 2e7, 50), np.ones(30))  # a Bragg peak, where the model has a dip
    agent = IPSURAgent(SPACE, [f"y{i}" for i in range(30)], counts, tolerance=0.1, samples=128)
    agent.call(lambda a, b: (4 + a) * np.abs(x - 0.5) ** (2 + b / 3), 30)
    assert agent.goodness_of_fit().deviance > 1e8
    assert "within the tolerance. But the fit is poor" in agent.stop_reason
    assert agent.stop_reason in caplog.text
    with pytest.warns(PoorFitWarning, match="the model fits poorly") as caught:
        agent.posterior(128)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("kind", [IPSURAgent, CSQAgent])
@pytest.mark.parametrize(("prior", "least"), [(None, 0.0), ({"a": (-3, 0.4), "b": (-3, 0.3)}, 400.0)])
def test_the_goodness_is_that_of_the_best_allowed_parameters_and_not_of_the_best_call(kind, prior, least):
    agent = kind(SPACE, ["u", "v"], [[0.9, 0.1]], 1e-4 * np.eye(2), prior=prior, samples=128)
    agent.call(linear, 10)
    goodness = agent.goodness_of_fit()
    assert agent.misfit()[0] > 500
    assert goodness.deviance == pytest.approx(least, rel=0.1, abs=0.5)
    assert goodness.poor == bool(least)
