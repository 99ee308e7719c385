"""The agent in plans, through a RunEngine."""

import json

import numpy as np
import pytest
from bluesky import RunEngine
from matplotlib.figure import Figure
from scipy.stats import gaussian_kde

from benchmarks.model_fit.targets import figures
from bluesky_loggp import ModelAgent, adaptive_plan, plot_run, qe_map, replay
from bluesky_loggp.agents import SliceSpace
from bluesky_loggp.plans.axes import SliceAxes
from bluesky_loggp.sampling import Normal
from bluesky_loggp.tas import Slice
from sim_devices import CrystalField, simulated_tas
from tests.helpers import Documents

WHERE = {"origin": (0, 0, 2.5), "direction": (1, 1, 0), "q": (0.25, 0.5), "en": (2, 10)}
PRIORS = {"J": (1, 2), "gap": (2, 5), "width": (0, 1), "temperature": 10}
OPTIONS = {"model": "antiferromagnet", "priors": PRIORS, "parameters": ["J", "gap"], "first_points": 25}
TO_A_PRECISION = OPTIONS | {"precision": 0.006, "faintest_branch": 2}
SCAN = {"origin": (0, 0, 2.5), "direction": (1, 1, 0), "q": 0.5, "en": (0.2, 8)}


def measure(RE, seed=0, **arguments):
    tas, detector = simulated_tas("antiferromagnet", seed=seed)
    RE(qe_map([detector], tas, **json.loads(json.dumps(arguments))), documents := Documents())
    return documents


@pytest.fixture(scope="module")
def run(loop):
    return measure(
        RunEngine(loop=loop, context_managers=[]), **WHERE, hours=3, agent="model", agent_options=TO_A_PRECISION
    )


def first_part(documents, points):
    """As if the process had been killed after so many."""
    return documents[: documents.index(("event", documents.events()[points - 1])) + 1]


def test_one_plan_maps_hands_over_and_stops_at_the_precision(run):
    decisions = run.table("decisions")
    assert set(decisions.agent[:23]) == {"loggp"}
    assert decisions.agent[25] == "model"
    assert {"loggp", "model"} == set(decisions.agent[25:])
    assert (decisions.signal_evidence[decisions.agent == "model"] > np.log(1e4)).all()
    assert set(decisions.misfit) == {""}

    fit = replay(run).report().best.samples
    assert f"the precision is reached for the model 'antiferromagnet': J = {fit.quoted('J')}" in run.stop["reason"]
    assert (fit.std[:2] <= 0.006 * fit.mean[:2]).all()


def test_its_errors_hold_the_truth(RE, run):
    others = [measure(RE, seed, **WHERE, hours=3, agent="model", agent_options=TO_A_PRECISION) for seed in (1, 2)]
    fits = [replay(one).report().best.samples for one in (run, *others)]
    misses = [np.abs(fit.mean[:2] - [1.5, 3]) / fit.std[:2] for fit in fits]
    assert (np.median(misses, axis=0) < 2.5).all()


def test_a_resumed_run_goes_on_as_the_first_would_have(RE, run):
    tas, detector = simulated_tas("antiferromagnet", seed=1)
    RE(qe_map([detector], tas, resume=first_part(run, 27), max_points=29), resumed := Documents())
    columns = ["agent", "q", "en", "count_time", "mean_J", "std_gap"]
    assert list(resumed.table("decisions")[columns].iloc[0]) == list(run.table("decisions")[columns].iloc[27])
    assert len(replay(resumed).observations) == 29


def test_after_earlier_measurements_it_hands_over_at_once(RE, run, tmp_path):
    table = run.table()[:25]
    scan = {"h": table.q, "k": table.q, "l": 2.5, **table[["en", "counts", "monitor", "count_time"]]}
    type(table)(scan).to_csv(tmp_path / "scan.csv", index=False)
    warm = measure(RE, 1, **WHERE, max_points=2, agent="model", agent_options=OPTIONS, earlier=[str(tmp_path)])
    assert list(warm.table("decisions").phase) == ["model", "model"]
    assert replay(warm).report().points == 27


def test_the_evidence_for_second_neighbours_is_that_of_savage_and_dickey(run):
    agent = replay(run, n=30, model=["antiferromagnet", "antiferromagnet_j2"], priors=PRIORS | {"J2": (-0.2, 0.2)})
    fits = agent.report().fits
    wider = fits["antiferromagnet_j2"]
    density = gaussian_kde(wider.samples["J2"], weights=wider.samples.weights)(0)[0]
    assert fits["antiferromagnet"].log_evidence - wider.log_evidence == pytest.approx(np.log(0.4 * density), abs=0.7)


def level(h, k, l, en, energy):
    return 0.2 / np.pi / ((en - energy) ** 2 + 0.2**2)


def test_a_function_of_ones_own_is_fitted_beside_the_elastic_line_and_asked_for_at_replay(RE, documents):
    tas, detector = simulated_tas(CrystalField([4.5], [4.0], 0.4), temperature=0)
    options = {"model": level, "priors": {"energy": (2, 7)}, "first_points": 20}
    RE(qe_map([detector], tas, **SCAN, max_points=26, agent="model", agent_options=options))
    with pytest.raises(ValueError, match=r"level.*replay\(run, model=\.\.\.\)"):
        replay(documents)
    report = replay(documents, model=level).report()
    fit = report.best.samples
    assert (fit.names, report.misfit) == (("energy", "scale", "background", "elastic"), None)
    assert fit.mean[0] == pytest.approx(4.5, abs=3 * fit.std[0])
    assert fit.mean[3] == pytest.approx(18, rel=0.3)


def test_a_run_with_code_of_ones_own_is_stored_reported_drawn_and_resumed(RE, documents, capsys):
    tas, detector = simulated_tas(CrystalField([4.5], [4.0], 0.4))
    options = {"model": level, "priors": {"energy": Normal(4, 1)}}
    RE(qe_map([detector], tas, **SCAN, max_points=10, agent="model", agent_options=options))
    assert json.loads(json.dumps(documents.start))["loggp"]["agent"]["settings"]["first_points"] == 5
    assert "Fit of 10 points" in capsys.readouterr().out
    assert plot_run(documents, figure=Figure()).axes
    RE(qe_map([detector], tas, resume=list(documents), max_points=11, agent_options=options), resumed := Documents())
    assert len(replay(resumed, model=level).observations) == 11


def test_a_model_that_fails_in_the_night_is_on_record_and_the_run_goes_on(RE, documents):
    def fragile(h, k, l, en, energy):
        return level(h, k, l, en, energy) * (np.nan if len(documents.of("start")) else 1)

    tas, detector = simulated_tas(CrystalField([4.5], [4.0], 0.4))
    space = SliceSpace(tas.spectrometer, Slice(**SCAN))
    agent = ModelAgent(space, model=fragile, priors={"energy": (2, 7)}, first_points=20)
    RE(adaptive_plan([detector], SliceAxes(tas, space, {}, 0.3, 0.05), agent, max_points=22))
    assert documents.table("faults").message.str.contains("'fragile' gave the intensity nan .* for energy = ").all()
    assert list(documents.table("decisions").phase[-2:]) == ["space-filling"] * 2
    mended = replay(documents, model=level)
    assert list(mended.observations.counts) == list(agent.observations.counts) == list(documents.table().counts)
    assert mended.report().best.samples.mean[0] == pytest.approx(4.5, abs=0.3)


@pytest.mark.parametrize(
    ("case", "change", "runs", "missed"),
    [
        ("precision", {}, 0, None),
        ("precision", {"beam_time": 2600}, 20, "over the best grid's"),
        ("precision", {"stopped": False}, 11, "over the best grid's"),
        ("precision", {"covered": {"J": True, "gap": False}}, 4, "interval of gap"),
        ("precision", {"first_flag": 900}, 3, "falsely"),
        ("choice", {"right_model": False}, 3, "right one"),
        ("branch", {"flagged": False}, 3, "unmodelled"),
        ("branch", {"longest_decision": 1.0}, 1, "longest"),
    ],
)
def test_the_benchmark_notices_each_missed_target(case, change, runs, missed):
    good = dict.fromkeys(["thinking", "median_decision", "longest_decision", "hand_over", "precise"], 0.5) | {
        **dict.fromkeys(["stopped", "right_model", "flagged"], True),
        **{"beam_time": 2400, "first_flag": None, "errors": {"J": 0, "gap": 0}, "covered": {"J": True, "gap": True}},
    }
    cases = {name: [good] * 20 for name in ("precision", "choice", "branch")}
    cases[case] = [good | change] * runs + [good] * (20 - runs)
    grids = {name: [{"beam_time": seconds, "thinking": 1}] for name, seconds in (("fine", 10_000), ("coarse", 20_000))}
    assert [missed in figure.name for figure in figures(cases, grids) if not figure.met] == [True] * bool(missed)
