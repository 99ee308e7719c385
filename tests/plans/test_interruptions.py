"""An interruption at any message of a run must not lose a count, store or use one twice, or cost beam time."""

import asyncio
import itertools
import threading

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
import numpy as np
import pytest
from bluesky import RunEngineInterrupted
from bluesky.utils import FailedStatus
from ophyd import Component, Device, DeviceStatus, Signal

from bluesky_loggp import GridAgent, SearchSpace, adaptive_plan, qe_map
from sim_devices import SimMotor, simulated_tas
from tests.helpers import SLICE, Documents, assert_all_agree, pause, sound

AWAY = 10_000  # seconds


class Counter(Device):
    """Far cheaper than the simulator's detector. Each count is its own number, so none can pass for another."""

    counts = Component(Signal, value=0)
    monitor = Component(Signal, value=0)

    def __init__(self, motor, dark_at):
        super().__init__(name="detector")
        self.motor, self.dark_at = motor, dark_at

    def trigger(self):
        self.counts.put(self.counts.get() + 1)
        self.monitor.put(0 if self.counts.get() == self.dark_at else 6000)
        self.motor.virtual_clock.spend(60)
        status = DeviceStatus(self)
        status.set_finished()
        return status


def suspend(RE, clock):
    async def outage():
        clock.spend(AWAY)
        await asyncio.sleep(0)

    RE.request_suspend(outage)


INTERRUPT = {
    "pause": lambda RE, _: pause(RE),
    "suspend": suspend,
    "abort": lambda RE, _: RE.loop.create_task(RE._abort_coro("")),
    "stop": lambda RE, _: RE.loop.create_task(RE._stop_coro()),
}


def interrupted_runs(RE, how, then=None):
    """For each message, a run that was interrupted there. It has a point, a failed move, a dark count and a point."""
    for at in itertools.count():
        motor = SimMotor(name="x", position=4, velocity=1e3)
        motor.inject("fail", where=lambda position: position == 5)
        detector, clock = Counter(motor, dark_at=2), motor.virtual_clock
        agent = GridAgent(SearchSpace({"x": (4, 6)}), shape=3, order="plain")
        documents, commands, landed = Documents(), [], []

        def hook(message, at=at, commands=commands, clock=clock):
            commands.append(message.command)
            if len(commands) == at + 1 and "close_run" not in commands:
                INTERRUPT[how](RE, clock)

        def changed(state, _, commands=commands, landed=landed):
            if state in ("pausing", "suspending", "aborting", "stopping"):
                landed.append(commands[-1])

        RE.msg_hook, RE.state_hook, token = hook, changed, RE.subscribe(documents)
        try:
            RE(adaptive_plan([detector], [motor], agent, max_points=2, retry_wait=0))
        except RunEngineInterrupted:
            if then is not None:
                clock.spend(AWAY)
                getattr(RE, then)()
        RE.unsubscribe(token)
        if "close_run" in commands[: at + 1]:
            assert at > 50
            return
        assert RE.rewindable
        if documents:
            assert_all_agree(agent, documents)
            # Only a count that is still under way may be given up.
            assert detector.counts.get() - len(documents.events()) == (landed[0] == "trigger")
            yield documents


@pytest.mark.parametrize(("how", "then"), [("pause", "resume"), ("suspend", None)])
def test_going_on_after_any_message(RE, how, then):
    for documents in interrupted_runs(RE, how, then):
        table = sound(documents)
        assert list(table.x) == [4, 6]
        assert 120 <= table.beam_time.iloc[-1] < 181
        assert list(documents.table("faults").kind).count("motor") == 1
        assert documents.stop["exit_status"] == "success"


@pytest.mark.parametrize(("how", "then"), [("pause", "abort"), ("pause", "stop"), ("abort", None), ("stop", None)])
def test_ending_after_any_message(RE, how, then):
    for documents in interrupted_runs(RE, how, then):
        assert not documents.stop["reason"]  # it did not run to its end
        assert documents.stop["exit_status"] == ("abort" if "abort" in (how, then) else "success")


def pause_at(RE, command, skip=0):
    seen = itertools.count()
    RE.msg_hook = lambda message: message.command == command and next(seen) == skip and pause(RE)


def test_a_finished_count_is_not_put_where_the_user_moved_to(RE, documents, instrument):
    tas, detector = instrument
    pause_at(RE, "create", skip=1)
    with pytest.raises(RunEngineInterrupted):
        RE(qe_map([detector], tas, **SLICE, max_points=1, agent="grid"))
    tas.move(1, 1, 3, 9)
    RE.resume()
    assert [fault.partition(":")[0] for fault in documents.table().fault] == ["moved", ""]
    np.testing.assert_allclose(sound(documents)[["q", "en"]], [[0, 2]], atol=1e-9)


def test_a_scaler_that_cannot_be_stopped_ends_its_spoilt_count_before_the_next(RE, documents):
    class Scaler:
        name, parent, statuses = "scaler", None, []
        counts = Signal(name="counts", value=3)
        read, describe = counts.read, counts.describe

        def trigger(self):
            assert all(status.done for status in self.statuses)
            self.statuses.append(DeviceStatus(self.counts))
            if len(self.statuses) > 1:
                self.statuses[-1].set_finished()
            return self.statuses[-1]

    scaler = Scaler()
    pause_at(RE, "trigger")
    with pytest.raises(RunEngineInterrupted):
        RE(adaptive_plan([scaler], [SimMotor(name="x")], GridAgent(SearchSpace({"x": (0, 1)})), max_points=1))
    RE.msg_hook = lambda m: (
        m.command == "wait_for" and not scaler.statuses[0].done and scaler.statuses[0].set_finished()
    )
    RE.resume()
    assert (len(scaler.statuses), len(documents.table()), len(documents.table("faults"))) == (2, 1, 0)


def test_a_move_that_the_pause_makes_fail_is_no_fault(RE, documents):
    motor = SimMotor(name="x", position=1)
    motor.stop = lambda success=False: SimMotor.stop(motor, success=False)
    motor.virtual_clock.speedup = 1e-3
    pause_at(RE, "set")
    with pytest.raises(RunEngineInterrupted):
        RE(adaptive_plan([Counter(motor, None)], [motor], GridAgent(SearchSpace({"x": (0, 1)})), max_points=1))
    motor.virtual_clock.speedup = None
    RE.resume()
    assert (list(documents.table().x), len(documents.table("faults"))) == ([0], 0)


def test_a_deferred_pause_comes_between_points_and_a_halt_leaves_the_engine_as_it_was(RE, documents, instrument):
    tas, detector = instrument
    RE.msg_hook = lambda m: m.command == "trigger" and RE.loop.create_task(RE._request_pause_coro(True))
    with pytest.raises(RunEngineInterrupted):
        RE(qe_map([detector], tas, **SLICE, max_points=3, agent="random"))
    assert len(documents.table()) == len(documents.table("decisions")) == 1
    RE.halt()
    assert (documents.stop["exit_status"], RE.rewindable) == ("abort", True)


def test_a_plan_around_ours_still_rewinds_and_hears_of_its_own_failures(RE, documents, instrument):
    tas, detector = instrument
    other = SimMotor(name="other")

    def night():
        yield from qe_map([detector], tas, **SLICE, max_points=1, agent="random")
        yield from bps.abs_set(other, 1)
        yield from bps.pause()

    with pytest.raises(RunEngineInterrupted):
        RE(night())
    other.place(0)
    RE.resume()
    assert other.position == 1

    other.inject("stall")
    RE.subscribe(lambda *_: other.stop(), "event")
    with pytest.raises(FailedStatus):
        RE(bpp.pchain(bps.abs_set(other, 2), qe_map([detector], tas, **SLICE, max_points=1, agent="random")))


def test_a_pause_does_not_wait_for_the_agent_or_make_it_think_twice(RE, instrument):
    tas, detector = instrument
    tas.move(0, 0, 3, 2)
    go_on, calls = threading.Event(), []

    class Slow(GridAgent):
        def suggest(self, num_points=None):
            calls.append(num_points)
            RE.request_pause()
            assert go_on.wait(30)
            return super().suggest(num_points)

    agent = Slow(SearchSpace({"e": (4, 6)}))
    with pytest.raises(RunEngineInterrupted):
        RE(adaptive_plan([detector], [tas.en], agent, max_points=1))
    go_on.set()
    RE.resume()
    assert (len(calls), len(agent.observations)) == (1, 1)


@pytest.mark.parametrize("command", ["set", "trigger"])
def test_a_point_is_counted_where_it_belongs_though_the_user_moved_meanwhile(RE, documents, command):
    tas, detector = simulated_tas(speedup=1)
    tas.virtual_clock.speedup = 1 if command == "set" else 1e5

    def hook(message):
        if message.command == command:
            tas.virtual_clock.speedup, RE.msg_hook = 1, None
            pause(RE)

    RE.msg_hook = hook
    with pytest.raises(RunEngineInterrupted):
        RE(qe_map([detector], tas, **SLICE, max_points=1, agent="grid"))
    tas.virtual_clock.speedup = None
    tas.move(1, 1, 3, 9)
    RE.resume()
    np.testing.assert_allclose(documents.table()[["q", "en", "count_time"]], [[0, 2, 60]], atol=1e-9)
