import re

import numpy as np
import pytest
from ophyd.sim import SynSignal

from bluesky_loggp import GridAgent, SearchSpace, adaptive_plan, qe_map
from sim_devices import SimMotor
from tests.helpers import QUICK, SLICE


def test_it_moves_nothing_and_says_what_the_run_then_does(RE, documents, instrument, capsys):
    tas, detector = instrument
    tas.a4.limits = (-80, -5)
    arguments, commands = {**SLICE, "hours": 0.25, "agent": "published", "agent_options": QUICK}, set()
    RE.msg_hook = lambda message: commands.add(message.command)
    RE(qe_map([detector], tas, **arguments, dry_run=True))
    text = capsys.readouterr().out
    assert (commands, documents, tas.virtual_clock()) == ({"read", "wait_for"}, [], 0)

    q, en = np.meshgrid(np.linspace(0, 2, 200), np.linspace(2, 12.4, 200))
    share = 100 * tas.spectrometer.reachable(np.column_stack([q.flat, q.flat, np.full(q.size, 3), en.flat])).mean()
    assert float(re.search(r"Reachable: (\S+) %", text)[1]) == pytest.approx(share, abs=0.5)
    assert float(re.search(r"In (\S+) %, a4 would pass its limit of -80", text)[1]) == pytest.approx(100 - share, abs=1)

    RE(qe_map([detector], tas, **arguments))
    table = documents.table()
    moves = np.diff(table.beam_time, prepend=0) - 60
    expected = np.column_stack([table[["q", "en", "tas_h", "tas_k", "tas_l"]], moves, table.count_time])[:10]
    np.testing.assert_allclose(np.loadtxt(text.splitlines()[-10:]), expected, atol=0.051)
    assert int(re.search(r"allows about (\d+)", text)[1]) == pytest.approx(len(table), abs=2)


def test_the_agent_is_left_as_it_was_and_a_missing_monitor_is_pointed_out(RE, capsys):
    agent = GridAgent(SearchSpace({"x": (0, 1)}), shape=3, order="plain")
    RE(adaptive_plan([SynSignal(name="det")], [SimMotor(name="x")], agent, max_points=2, dry_run=True))
    text = capsys.readouterr().out
    assert "There is no monitor" in text
    assert np.loadtxt(text.splitlines()[-2:])[:, 0].tolist() == [0, 0.5]
    assert agent.suggest(1)[0]["x"] == 0
