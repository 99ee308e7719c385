"""What agents do about spurions."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import qmc

from benchmarks import spurions as benchmark
from bluesky_loggp import BayesRiskAgent, LogGPAgent, ModelAgent, SearchSpace
from bluesky_loggp.agents import make_agent
from bluesky_loggp.space.slice_space import SliceSpace
from bluesky_loggp.tas import Slice
from bluesky_loggp.tas.spurions import predicted_spurions
from sim_devices import SAMPLES, default_spectrometer
from tests.helpers import coordinates, drive

SPECTROMETER = replace(default_spectrometer(), powders="Al")
SPACE = SliceSpace(SPECTROMETER, Slice((0, 0, 2.5), (1, 1, 0), (0, 1), en=(2, 12.4)))
SPOILT = replace(SAMPLES["antiferromagnet"], powder=60.0)


def counted(x, sample, seconds=20.0):
    counts = np.random.default_rng(0).poisson(seconds * sample.rate(SPECTROMETER, SPECTROMETER.angles(SPACE.hkle(x))))
    return [{"q": q, "en": en, "counts": n, "count_time": seconds} for (q, en), n in zip(x, counts, strict=True)]


def on_lines(x):
    return SPOILT.leaked(SPECTROMETER, SPECTROMETER.angles(SPACE.hkle(x))) > 1


@pytest.fixture(scope="module")
def survey():
    return counted(SPACE.from_unit(qmc.Halton(2, rng=np.random.default_rng(0)).random(300)), SPOILT)


def test_spurions_get_less_time_than_their_area_and_spoil_the_magnon_less_than_if_ignored():
    space = benchmark.SPACES["(q, q, 3)"]
    surveyed, ignored = (benchmark.cost(space, "antiferromagnet", 0, rule, hours=1.5) for rule in ("survey", "ignore"))
    assert surveyed.time < 0.6 * surveyed.area < ignored.time
    assert surveyed.error < 0.8 * ignored.error


@pytest.mark.parametrize("kind", [LogGPAgent, BayesRiskAgent])
def test_only_the_survey_counts_on_a_line_that_was_seen(kind, survey):
    shares = {}
    for rule in ("survey", "ignore"):
        agent = kind(SPACE, spurions=rule)
        agent.ingest(survey)
        steered = [
            point
            for _ in range(25)
            for point in agent.suggest(1)
            if agent.explain()["phase"] not in ("first points", "survey")
        ]
        assert len(steered) > 5
        shares[rule] = on_lines(coordinates(agent, steered)).mean()
    assert shares["survey"] == 0
    assert shares["ignore"] > 0.2


def test_a_bright_place_of_a_currat_axe_peak_earns_no_time_even_if_a_branch_runs_through_it():
    space = SliceSpace(replace(SPECTROMETER, powders=()), Slice((0, 0, 3), (1, 1, 0), (0.9, 1.4), en=(2, 8)))
    x = space.from_unit(qmc.Halton(2, rng=np.random.default_rng(0)).random(400))
    [streak] = [one for one in predicted_spurions(space.spectrometer, space.hkle(x)) if one.distances.min() < 1.5]
    centre = x[streak.distances.argmin()]
    counts = np.random.default_rng(0).poisson(4 + 200 * np.exp(-0.5 * ((x[:, 1] - centre[1]) / 0.3) ** 2))
    worth = {}
    for rule in ("survey", "ignore"):
        agent = LogGPAgent(space, spurions=rule)
        agent.ingest([{"q": q, "en": en, "counts": n, "count_time": 20} for (q, en), n in zip(x, counts, strict=True)])
        worth[rule] = agent.acquisition([centre, (1.0, centre[1])])
    assert worth["survey"][0] == 0
    assert min(worth["survey"][1], *worth["ignore"]) > 0.05


def test_the_map_still_shows_what_was_counted_on_a_line(survey):
    agent = LogGPAgent(SPACE)
    agent.ingest(survey)
    seen = agent.observations
    rates = seen.counts / seen.exposures()
    bright = rates > 40
    np.testing.assert_allclose(agent.predict(seen.x[bright])[0], rates[bright], rtol=0.15)
    assert agent.rate_map.beneath_spurions().predict(seen.x[bright])[0].max() < 10


def test_to_avoid_them_is_to_count_on_none_and_is_stored():
    agent = LogGPAgent(SPACE, spurions="avoid")
    x = coordinates(agent, make_agent("loggp", SPACE, **agent.settings()).suggest(60))
    assert not np.any(list(SPECTROMETER.spurions(SPACE.hkle(x)).values()))


def test_a_narrow_feature_earns_no_time_once_it_is_known():
    def rate(unit):
        ridge = 5 * np.exp(-0.5 * ((unit[:, 0] - 0.25) / 0.08) ** 2)
        return 0.3 + ridge + 100 * np.exp(-0.5 * (((unit - 0.75) / 0.02) ** 2).sum(axis=1))

    space = SearchSpace({"x": (0, 1), "y": (0, 1)}, resolution=lambda x: np.tile(np.eye(2) / 0.06**2, (len(x), 1, 1)))
    shares = {"survey": [], "ignore": []}
    for rule, found in shares.items():
        for seed in range(2):
            agent = LogGPAgent(space, seed=seed, spurions=rule)
            agent.ingest([{"x": 0.75, "y": 0.76, "counts": 700, "count_time": 8}])
            drive(agent, 220, rate, seed)
            seen = agent.observations
            found.append(np.mean(np.linalg.norm(seen.x[140:] - 0.75, axis=1) < 0.1))
    assert np.mean(shares["survey"]) < 0.06 < 0.15 < np.mean(shares["ignore"])


def test_a_models_fit_leaves_them_out_and_says_so(survey):
    priors = {"J": (1, 2), "gap": (2, 5), "width": 0.3, "temperature": 10}
    agent = ModelAgent(SPACE, model="antiferromagnet", priors=priors)
    agent.ingest(survey)
    report = agent.report()
    assert "counts lie on spurions, and are left out: powder line Al" in repr(report)
    assert "Optics: kf = 2.662 1/Angstrom; Cooper-Nathans; collimation 40-40-40-80" in repr(report)
    assert report.misfit is None
    low, high = report.best.samples.interval(0.999)["J"]
    assert low < SPOILT.model.exchange < high
    chosen = [point for _ in range(12) for point in agent.suggest(1) if agent.explain()["phase"] == "model"]
    assert not on_lines(coordinates(agent, chosen)).any()


def test_an_estimate_on_a_bright_line_is_doubted():
    x = np.column_stack([np.full(60, 0.1), np.linspace(2, 12.4, 60)])
    doubts = []
    for sample in (SPOILT, replace(SPOILT, powder=0)):
        agent = BayesRiskAgent(SPACE, quantity={"kind": "peak_energy", "region": {"q": 0.1}})
        agent.ingest(counted(x, sample))
        doubts.append(" ".join(agent.estimate().doubts))
    assert "a spurion: powder line Al" in doubts[0]
    assert "spurion" not in doubts[1]
