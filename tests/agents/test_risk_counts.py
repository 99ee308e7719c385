"""The agent with Poisson counts, and the quantities of a spectrometer."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.bayes_risk import gap as gap_benchmark
from benchmarks.bayes_risk import spectrometer as spectrometer_benchmark
from bluesky_loggp import BayesRiskAgent, SearchSpace
from bluesky_loggp.agents import make_agent
from bluesky_loggp.agents.risk import Dispersion, Function, Integral, Maximum, PeakEnergy
from bluesky_loggp.inference.quantities import Scope
from sim_devices import SAMPLES
from tests.helpers import BOUNDS

SPACE, SCAN = SearchSpace(BOUNDS), SearchSpace({"en": (2, 12.4)})


def peak(en, centre, width=0.5):
    return np.exp(-0.5 * ((en - centre) / width) ** 2)


def branch(q, en):
    return 0.2 + 5 * peak(en, 5 + 2 * q)


def counter(rate=branch, seed=0):
    rng = np.random.default_rng(seed)
    return lambda *x, count_time: rng.poisson(rate(*x) * count_time)


@given(st.floats(4, 7), st.floats(0.2, 0.7), st.floats(0, 0.9), st.floats(0, 100))
def test_a_peaks_centre_ignores_the_background_and_a_lower_peak(centre, width, lower, background):
    target = PeakEnergy().target(Scope(SCAN))
    en = target.nodes[:, 0]
    rate = background + peak(en, centre, width) + lower * peak(en, 11, 0.3)
    assert target.evaluate(rate[None])[0, 0] == pytest.approx(centre, abs=0.004)


def test_a_peaks_energy_is_measured_on_its_flanks_until_it_is_known():
    agent = BayesRiskAgent(SPACE, quantity={"kind": "peak_energy", "region": {"q": 0.5}}, precision=0.008)
    estimate, seen = agent.run(counter(), 150).estimate(), agent.observations
    assert "0.008 was asked" in agent.stop_reason
    assert estimate.std[0] == pytest.approx(agent.precision, rel=0.05)
    assert abs(estimate.value[0] - 6) < 3 * estimate.std[0] < 0.026
    assert not estimate.doubts
    assert (seen.x[:, 0] == 0.5).all()
    assert seen.count_times[np.abs(np.abs(seen.x[:, 1] - 6) - 0.55) < 0.3].sum() > 0.6 * seen.count_times.sum()


def test_the_errors_of_an_integral_are_as_stated_and_unbiased_at_low_counts():
    en, misses = np.linspace(2, 12.4, 80), []
    for seed in range(16):
        counts = np.random.default_rng(seed).poisson(4 * (0.3 + 2 * peak(en, 4, 0.25) + peak(en, 9, 0.25)))
        agent = BayesRiskAgent(SCAN, quantity=Integral(background=0.3, points=100))
        agent.ingest([{"en": at, "counts": n, "count_time": 4} for at, n in zip(en, counts, strict=True)])
        estimate = agent.estimate()
        misses.append((estimate.value[0] - 0.75 * np.sqrt(2 * np.pi)) / estimate.std[0])
    assert abs(np.mean(misses)) < 0.5
    assert 0.6 < np.std(misses) < 1.4


def test_a_dispersion_is_followed_where_it_can_be_reached():
    space = SearchSpace(BOUNDS, reachable=lambda x: (x[:, 0] < 1.8) & (x[:, 1] < 11))
    agent = BayesRiskAgent(space, quantity=Dispersion(steps=5, points=40), first_points=40).run(counter(), 75)
    estimate = agent.estimate()
    np.testing.assert_array_equal(estimate.at["q"], [0, 0.5, 1, 1.5])
    assert (np.abs(estimate.value - 5 - 2 * estimate.at["q"]) < 3 * estimate.std).all()
    assert estimate.std.max() < 0.1
    assert space.reachable(agent.observations.x).all()
    assert "at q = 0.5: " in str(estimate)


def test_the_brightest_place_is_found():
    counters = [counter(lambda en: 1 + 9 * peak(en, 7.3), seed) for seed in range(3)]
    estimates = [BayesRiskAgent(SCAN, quantity=Maximum(points=32)).run(count, 60).estimate() for count in counters]
    misses = [np.abs(estimate.value - [10, 7.3]) / estimate.std for estimate in estimates]
    assert (np.mean(misses, axis=0) < 3).all()
    assert (np.mean([estimate.std for estimate in estimates], axis=0) < [0.4, 0.1]).all()


@pytest.mark.parametrize(
    ("rate", "doubt"), [(lambda en: 1.0, "no clear peak"), (lambda en: 0.2 + 9 * peak(en, 2.1), "cut off")]
)
def test_a_peak_that_is_absent_or_cut_off_is_doubted(rate, doubt):
    assert doubt in str(BayesRiskAgent(SCAN, quantity="peak_energy").run(counter(rate), 32).estimate())


def test_an_estimate_can_be_had_early_but_not_without_data():
    agent = BayesRiskAgent(SCAN, quantity="integrated_intensity", mask={"en": (2, 3)})
    with pytest.raises(ValueError, match="no measurements"):
        agent.estimate()
    doubts = agent.run(counter(lambda en: 2.0), 6).estimate().doubts
    assert doubts == (
        "not all of the first points are measured",
        "only 90.4% of the region is reachable and unmasked, and the rest is left out",
    )


def test_the_map_gives_its_time_to_the_signal_and_not_to_glare():
    def rate(en):
        return 0.2 + 5 * peak(en, 8) + 1e5 * peak(en, 2, 0.15)

    on_signal = []
    covered = []
    for seed in range(8):
        agent = BayesRiskAgent(SCAN).run(counter(rate, seed), 70)
        en = agent.observations.x[:, 0]
        shares = agent.observations.count_times / agent.observations.count_times.sum()
        assert shares[en < 3].sum() < 0.4
        on_signal.append(shares[np.abs(en - 8) < 1].sum())
        estimate = agent.estimate()
        true = rate(estimate.at["en"])
        covered.append(np.mean((estimate.low < true) & (true < estimate.high)))
    assert np.mean(on_signal) > 0.4
    assert np.mean(covered) > 0.85


def test_a_quantity_is_of_one_channel():
    space = SearchSpace(SCAN.bounds, channels={"flipper": [0, 1]})
    with pytest.raises(ValueError, match="must fix flipper"):
        BayesRiskAgent(space, quantity="peak_energy")
    agent = BayesRiskAgent(space, quantity=PeakEnergy({"flipper": 1}))
    agent.run(counter(lambda en, flipper: 0.2 + 5 * peak(en, 5 + 3 * flipper)), 30)
    assert agent.estimate().value[0] == pytest.approx(8, abs=0.1)


def test_a_motor_that_misses_the_line_does_not_trap_it():
    agent, count = BayesRiskAgent(SPACE, quantity=PeakEnergy({"q": 0.5}), first_points=12), counter()
    for _ in range(24):
        [point] = agent.suggest(1)
        agent.ingest([{**point, "q": 0.7, "counts": count(0.7, point["en"], count_time=point["count_time"])}])
    assert len(np.unique(agent.observations.targets[14:], axis=0)) > 6


@pytest.mark.parametrize("quantity", [Function(), PeakEnergy({"q": 1}), Integral({"en": (4, 9)}, points=64)], ids=repr)
def test_its_settings_and_its_data_rebuild_it_while_it_steers(quantity):
    agent = BayesRiskAgent(SPACE, seed=2, quantity=quantity, first_points=20).run(counter(), 22)
    keys, _ = set(agent.explain()), agent.acquisition([[1, 7]])
    agent.run(counter(seed=1), 4)
    rebuilt = make_agent("bayes_risk", SPACE, **json.loads(json.dumps(agent.settings())))
    assert set(rebuilt.explain()) == keys
    for point in agent.observations:
        rebuilt.ingest([point])
    batch = agent.suggest(3)
    assert rebuilt.suggest(3) == batch
    assert len({(point["q"], point["en"]) for point in batch}) == 3


def test_averaging_over_the_resolution_takes_it_out_of_the_function():
    space = SearchSpace(SCAN.bounds, resolution=lambda x: np.full((len(x), 1, 1), 0.6**-2))
    agent = BayesRiskAgent(space, observe="resolution", quantity=Function(points=64), modes=48)
    agent.run(counter(lambda en: 1 + 40 * peak(en, 7, 1.0)), 40)
    assert agent.predict([7])[0] == pytest.approx(41, rel=0.03)
    assert agent.function([7])[0] == pytest.approx(1 + 40 / 0.8, rel=0.04)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"quantity": "gap"}, "must be one of 'intensity', 'integrated_intensity', 'peak_energy', 'dispersion'"),
        ({"quantity": "peak_energy"}, "a value of each other axis.*Give region="),
        ({"quantity": {"kind": "peak_energy", "q": 1}}, "unexpected keyword argument 'q'; it takes region"),
        ({"quantity": PeakEnergy({"q": 3})}, "outside the range"),
        ({"quantity": PeakEnergy({"h": 1})}, "an axis of a region"),
        ({"quantity": PeakEnergy({"q": 1, "en": 4})}, "one point"),
        ({"quantity": Dispersion({"q": 1})}, "and of one more axis"),
        ({"quantity": {"kind": "dispersion", "steps": 100}}, "at most 2500"),
        ({"quantity": PeakEnergy({"q": 1}), "mask": {"q": (0.9, 1.1)}}, "masked or out of reach"),
        ({"quantity": "integral", "weights": [({"q": (0, 1)}, 2)]}, "only for the whole intensity map"),
        ({"precision": 0}, "precision must be above zero"),
    ],
)
def test_what_cannot_work_is_refused_at_once(options, cause):
    with pytest.raises(ValueError, match=cause):
        BayesRiskAgent(SPACE, **options)


def test_a_scan_that_is_counted_for_long_gives_a_bright_peaks_energy_ever_better():
    """Its points are 0.2 meV apart, and the peak is forty times the background."""
    space = spectrometer_benchmark.SPACE
    x = np.column_stack([np.full(53, gap_benchmark.ZONE_CENTRE), np.linspace(2, 12.4, 53)])
    rates = SAMPLES[spectrometer_benchmark.SAMPLE].rate(space.spectrometer, space.spectrometer.angles(space.hkle(x)))
    estimates = []
    for seed in range(5):
        agent = BayesRiskAgent(space, quantity=gap_benchmark.GAP)
        counts = np.random.default_rng(seed).poisson(300 * rates)
        agent.ingest([{"q": q, "en": en, "counts": n, "count_time": 300} for (q, en), n in zip(x, counts, strict=True)])
        estimates.append(agent.estimate())
    assert np.median([estimate.std[0] for estimate in estimates]) < 0.02
    assert np.median([estimate.value[0] for estimate in estimates]) == pytest.approx(3.175, abs=0.03)
