"""The agent in plans, through a RunEngine."""

import json

import numpy as np
import pytest

from bluesky_loggp import BayesRiskAgent, SearchSpace, adaptive_plan, qe_map, replay
from bluesky_loggp.agents.risk import Box, Maximum
from sim_devices import ModelDevice, simulated_tas
from tests.helpers import SLICE, Documents, assert_all_agree

LEVEL = {"kind": "peak_energy", "region": {"q": 0.6, "en": [2.5, 7]}}


@pytest.fixture
def plan():
    tas, detector = simulated_tas("crystal_field", seed=0)
    return lambda **options: qe_map([detector], tas, **{**SLICE, "agent": "bayes_risk", **options})


def test_a_peaks_energy_is_found_printed_stored_and_replayed(RE, documents, plan, capsys):
    RE(plan(hours=2, agent_options={"quantity": LEVEL, "precision": 0.03}))
    assert "0.03 was asked" in documents.stop["reason"]
    stored = json.loads(json.dumps(documents))
    estimate = replay(stored).estimate()
    assert str(estimate) in capsys.readouterr().out
    assert abs(estimate.value[0] - 4.5) < 3 * estimate.std[0]
    last = documents.table("decisions").iloc[-1]
    assert last.std_en > 0.03
    assert last.estimate_en == pytest.approx(
        replay(stored, n=len(documents.events()) - 1).estimate().value[0], abs=0.002
    )


@pytest.mark.parametrize(
    ("options", "printed"),
    [
        ({}, "1024 values from"),
        ({"quantity": {"kind": "integrated_intensity", "points": 64}}, "integral = "),
        ({"quantity": {"kind": "dispersion", "steps": 3, "points": 24}}, "at q = 2: "),
        ({"observe": "resolution", "modes": 8, "quantity": {"kind": "intensity", "points": 64}}, "64 values from"),
    ],
    ids=["intensity", "integrated_intensity", "dispersion", "resolution"],
)
def test_each_quantity_runs_from_json_with_its_first_points_in_the_budget(
    RE, documents, plan, capsys, options, printed
):
    RE(plan(max_points=12, agent_options=options))
    phases = list(documents.table("decisions").phase)
    assert phases[:6] == ["first points"] * 6
    assert "Bayes risk" in phases
    assert documents.events("faults") == []
    assert printed in capsys.readouterr().out


def test_a_quantity_of_ones_own_is_asked_for_on_resuming(RE, documents, plan):
    options = {"quantity": lambda rates, x: rates.max() / rates.min(), "first_points": 5}
    RE(plan(max_points=3, agent_options=options))
    first = Documents(documents)
    with pytest.raises(ValueError, match=r"quantity=\.\.\."):
        RE(plan(resume=first, max_points=4))
    RE(plan(resume=first, max_points=4, agent_options=options))
    assert (len(documents.events("earlier")), len(documents.events())) == (3, 1)


def test_a_bad_quantity_moves_nothing_and_a_failed_estimate_fails_no_plan(RE, documents, plan, capsys, monkeypatch):
    with pytest.raises(ValueError, match="Give region="):
        RE(plan(max_points=3, agent_options={"quantity": "peak_energy"}))
    assert documents == []
    monkeypatch.setattr(BayesRiskAgent, "estimate", lambda _: 1 / 0)
    RE(plan(max_points=2, agent_options={"quantity": LEVEL}))
    assert "There is no estimate" in capsys.readouterr().out
    assert_all_agree(replay(documents), documents)


def test_a_model_with_a_gradient_runs_in_adaptive_plan_and_replays(RE, documents):
    model = ModelDevice(lambda x: [np.sin(3 * x), 3 * np.cos(3 * x)], ["x"], ["height", "slope"])
    options = {"observe": ["value", "gradient"], "outputs": ["height", "slope"], "designs": Box(noise=0), "modes": 24}
    agent = BayesRiskAgent(SearchSpace({"x": (0, 1)}), quantity=Maximum(points=32), fit_after=4, **options)
    RE(adaptive_plan([model], model.parameters, agent, max_points=7))
    np.testing.assert_allclose(agent.estimate().of_mean, [1, np.pi / 6], atol=1e-3)
    assert documents.table("decisions").phase.iloc[-1] == "Bayes risk"
    assert replay(json.loads(json.dumps(documents))).suggest(1) == agent.suggest(1)
