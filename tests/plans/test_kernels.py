import json

import numpy as np
import pytest
from matplotlib.figure import Figure
from sklearn.gaussian_process import kernels as sk

from bluesky_loggp import LogGPAgent, Mirror, SearchSpace, adaptive_plan, plot_cuts, plot_run, qe_map, replay
from bluesky_loggp.kernels import Matern
from sim_devices import AcousticPhonon, Ferromagnet, SimMotor, polarised_tas, simulated_tas
from tests.helpers import SLICE, Documents, assert_all_agree

PLAIN_JSON = {
    "first_points": 8,
    "kernel": {"kind": "Sum", "parts": [{"kind": "Matern", "nu": 1.5}, 0.3]},
    "symmetry": {"kind": "CrystalSymmetry", "group": "Fm-3m", "zones": True},
}


def test_json_reaches_qe_map_and_the_documents_rebuild_the_agent(RE, documents, instrument):
    tas, detector = instrument
    RE(qe_map([detector], tas, **SLICE, max_points=10, agent_options=PLAIN_JSON))
    stored = json.loads(json.dumps(documents.start))
    assert stored["loggp"]["agent"]["settings"]["kernel"]["parts"][0]["nu"] == 1.5
    assert documents.table("decisions").kernel_0_length_en.iloc[-1] > 0
    assert replay(documents, n=9).suggest(1)[0]["q"] == documents.table().target_q.iloc[9]
    np.testing.assert_allclose(*replay(documents).predict([[0.3, 5], [1.7, 5]])[0], rtol=1e-6)


def test_replay_and_resuming_ask_for_code_of_the_users_own(RE, documents, instrument):
    tas, detector = instrument
    options = {"kernel": Matern() + sk.DotProduct(), "symmetry": Mirror(q=1.0), "first_points": 5}
    RE(qe_map([detector], tas, **SLICE, max_points=7, agent_options=options))
    run = Documents(documents)
    json.dumps(run.start)
    with pytest.raises(ValueError, match=r"scikit-learn's DotProduct.*replay\(run, kernel="):
        replay(run)
    assert replay(run, n=6, kernel=options["kernel"]).suggest(1)[0]["en"] == run.table().target_en.iloc[6]
    assert "without the run's own kernel" in plot_run(run, figure=Figure()).get_suptitle()
    with pytest.raises(ValueError, match="code of your own"):
        RE(qe_map([detector], tas, resume=run, max_points=8))
    RE(qe_map([detector], tas, resume=run, max_points=8, agent_options=options))
    assert len(documents.table()) == 1


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"agent_options": {"kernel": {"kind": "RBF", "lengths": [1, 1, 1]}}}, "3 lengths"),
        ({"agent_options": {"symmetry": {"kind": "Mirror", "h": 1}}, "agent": "published"}, "an axis of Mirror"),
        ({"channels": ("flipper", [0, 1])}, r"channels is \(movable, values\)"),
        ({"channels": (SimMotor(name="flipper", limits=(0, 1)), [0, 2])}, "passes its limits"),
    ],
)
def test_bad_input_is_refused_before_anything_moves(RE, documents, instrument, arguments, cause):
    tas, detector = instrument
    with pytest.raises(ValueError, match=cause):
        RE(qe_map([detector], tas, **SLICE, max_points=3, **arguments))
    assert not documents
    assert tas.virtual_clock() == 0


def test_a_polarised_scan_finds_each_mode_in_its_own_channel(RE, documents):
    phonon, magnon = AcousticPhonon(top=6.0, width=1.0), Ferromagnet(gap=2.0, width=1.0)
    tas, detector, flipper = polarised_tas(phonon, magnon)
    scan = {"origin": (0.5, 0.5, 3), "en": (2, 12.4), "channels": (flipper, [0, 1])}
    RE(qe_map([detector], tas, **scan, max_points=36, agent_options={"first_points": 28}))
    table, agent, en = documents.table(), replay(documents), np.linspace(2, 12.4, 100)
    assert list(table.flipper) == list(table.target_flipper)
    for channel, model in enumerate((phonon, magnon)):
        rates = agent.predict(np.column_stack([en, np.full(100, channel)]))[0]
        assert en[rates.argmax()] == pytest.approx(model.energy(np.array([scan["origin"]]))[0], abs=0.5)
    labels = plot_run(documents, figure=Figure()).axes[0].get_legend_handles_labels()[1]
    assert [label for label in labels if label != "possible spurion"] == ["flipper = 0", "flipper = 1"]
    with pytest.raises(ValueError, match=r"another slice.*channels=\('flipper', \(0.0, 1.0\)\)"):
        RE(qe_map([detector], tas, resume=Documents(documents), max_points=40))


def test_adaptive_plan_switches_channels_and_a_stuck_switch_is_a_fault(RE, documents):
    tas, detector = simulated_tas("phonon")
    tas.move((1, 1, 3, 5))
    kelvin = SimMotor(name="kelvin", clock=tas.virtual_clock, position=5)
    kelvin.inject("short", where=lambda target: target == 10, times=1)
    agent = LogGPAgent(SearchSpace({"en": (2, 12)}, channels={"kelvin": [5, 10, 300]}), first_points=9)
    RE(adaptive_plan([detector], [tas.en, kelvin], agent, max_points=9, position_tolerance=0.6))
    assert set(agent.observations.x[:, 1]) == {5, 10, 300}
    assert "not 10" in str(documents.table("faults").to_dict())
    assert_all_agree(agent, documents)
    assert replay(documents).space.channels == (5, 10, 300)


def test_a_map_of_four_axes_ramps_the_temperature_once_and_is_drawn_in_cuts(RE, documents):
    tas, detector = simulated_tas("ferromagnet")
    detector.thermometer = SimMotor(name="kelvin", clock=tas.virtual_clock, position=10, velocity=0.02, egu="K")
    plane = {**SLICE, "q": (0.5, 1.5), "direction2": (0, 0, 1), "q2": (-0.5, 0.5)}
    extra = [(detector.thermometer, 10, 100)]
    RE(qe_map([detector], tas, **plane, extra_axes=extra, max_points=22, agent_options={"first_points": 20}))
    first = documents.table().kelvin[:20]
    assert np.abs(np.diff(first)).sum() < 1.1 * np.ptp(first)
    assert np.ptp(first) > 80

    agent = replay(documents)
    figure = plot_cuts(documents, plane=("q2", "kelvin"), at={"q": 1.0, "en": [3, 6]}, figure=Figure())
    assert [panel.get_title() for panel in figure.axes[:-1]] == ["q = 1, en = 3", "q = 1, en = 6"]
    corner = figure.axes[1].collections[0].get_array()[0, -1]
    assert corner == pytest.approx(agent.predict([[1.0, 0.5, 6, 10]])[0][0])
    for bad, cause in (
        ({"plane": ("q", "q")}, "two different axes"),
        ({"at": {"q": 1}}, "not in the plane"),
        ({"at": {"kelvin": 500}}, "from 10 to 100"),
        ({"at": {"kelvin": range(10, 30)}}, "at most 36 cuts"),
    ):
        with pytest.raises(ValueError, match=cause):
            plot_cuts(agent, **bad)
