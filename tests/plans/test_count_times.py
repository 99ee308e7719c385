"""Agents that choose how long to count at each point."""

import numpy as np
import pytest
from ophyd import Component, Device, Signal
from ophyd.sim import SynSignal

from bluesky_loggp import RandomAgent, SearchSpace, adaptive_plan, replay
from sim_devices import SimMotor
from tests.helpers import sound

SECONDS = [2.0, 600.0, 15.0, 240.0]


class Varying(RandomAgent):
    def suggest(self, num_points=None):
        points = super().suggest(num_points)
        for point in points:
            seconds = SECONDS[len(self.observations) % len(SECONDS)]
            point["count_time"] = self._pending[point["_id"]]["count_time"] = seconds
        return points


def varying():
    return Varying(SearchSpace({"e": (2, 8)}))


@pytest.mark.parametrize("monitor_rate", [None, 2000])
def test_each_point_gets_its_time_also_when_it_is_counted_again(RE, documents, instrument, monitor_rate):
    tas, detector = instrument
    tas.move(0, 0, 3, 2)
    RE.msg_hook = lambda m: m.command == "trigger" and setattr(detector, "beam", float(len(documents.events()) != 1))
    RE(adaptive_plan([detector], [tas.en], varying(), max_points=4, monitor_rate=monitor_rate))
    assert list(documents.table("faults").kind) == ["no beam"]
    assert list(documents.table("decisions").count_time) == [2, 600, 600, 15, 240]
    counted = sound(documents).monitor / monitor_rate if monitor_rate else sound(documents).count_time
    assert list(counted) == SECONDS


@pytest.mark.parametrize(("seconds", "points"), [(500, 1), (780, 3)])
def test_the_budget_goes_by_the_points_own_time(RE, documents, instrument, seconds, points):
    tas, detector = instrument
    tas.move(0, 0, 3, 2)
    RE(adaptive_plan([detector], [tas.en], varying(), hours=seconds / 3600))
    assert list(documents.table().count_time) == SECONDS[:points]


def test_a_detector_without_a_preset_is_not_said_to_have_counted_as_asked(RE, documents, caplog, capsys):
    devices, agent = ([SynSignal(lambda: 120, name="det")], [SimMotor(name="e")]), varying()
    RE(adaptive_plan(*devices, agent, max_points=3, dry_run=True))
    assert np.loadtxt(capsys.readouterr().out.splitlines()[-3:])[:, -1].tolist() == [60] * 3
    RE(adaptive_plan(*devices, agent, max_points=3))
    assert list(agent.observations.count_times) == list(documents.table().count_time) == [60] * 3
    assert caplog.text.count("no detector has a preset") == 1


def test_the_time_that_was_set_stands_in_for_an_unreadable_one(RE, documents):
    class Scaler(Device):
        counts = Component(Signal, value=12)
        elapsed = Component(Signal, value=np.nan)
        count_time = Component(Signal, value=1.0, kind="omitted")

    RE(adaptive_plan([Scaler(name="detector")], [SimMotor(name="e")], agent := varying(), max_points=4))
    assert list(replay(documents, varying()).observations.count_times) == SECONDS
    assert list(agent.observations.count_times) == SECONDS
