"""A pause or a suspension at every message of a run must not lose a point, or store or use one twice."""

import asyncio
import itertools
import threading

import numpy as np
import pytest
from bluesky import RunEngineInterrupted

from bluesky_loggp import GridAgent, SearchSpace, adaptive_plan, qe_map, replay
from sim_devices import simulated_tas
from tests.helpers import SLICE, Documents


def pause(RE):
    # request_pause() would wait for the loop on which this is called.
    return RE.loop.create_task(RE._request_pause_coro(False))


def suspend(RE):
    RE.request_suspend(lambda: asyncio.sleep(0))


def interrupted_runs(RE, interrupt, carry_on):
    """For each message of a two-point run, the agent and documents of a run that was interrupted there."""
    for at in itertools.count():
        tas, detector = simulated_tas(seed=at)
        tas.move(0, 0, 3, 2)
        agent, documents, commands = GridAgent(SearchSpace({"e": (4, 6)}), shape=3), Documents(), []

        def hook(message, at=at, commands=commands):
            commands.append(message.command)
            if len(commands) == at + 1 and "close_run" not in commands:
                interrupt(RE)

        RE.msg_hook, token = hook, RE.subscribe(documents)
        try:
            RE(adaptive_plan([detector], [tas.en], agent, max_points=2))
        except RunEngineInterrupted:
            carry_on()
        RE.unsubscribe(token)
        if "close_run" in commands[: at + 1]:
            assert at > 40
            return
        yield agent, documents


def assert_all_agree(agent, documents):
    events = documents.events()
    assert [event["seq_num"] for event in events] == list(range(1, len(events) + 1))
    assert list(agent.observations.counts) == [event["data"]["detector_counts"] for event in events]
    assert list(agent.observations.counts) == list(replay(documents).observations.counts)


@pytest.mark.parametrize("interrupt", [pause, suspend])
def test_going_on_after_any_message(RE, interrupt):
    for agent, documents in interrupted_runs(RE, interrupt, RE.resume):
        assert_all_agree(agent, documents)
        np.testing.assert_allclose(documents.table().e, [4, 6])
        assert [event["seq_num"] for event in documents.events("decisions")] == [1, 2]
        assert documents.stop["exit_status"] == "success"
        assert RE.rewindable


@pytest.mark.parametrize(("ending", "status"), [("abort", "abort"), ("stop", "success")])
def test_ending_after_any_message(RE, ending, status):
    for agent, documents in interrupted_runs(RE, pause, getattr(RE, ending)):
        if documents:
            assert_all_agree(agent, documents)
            assert documents.stop["exit_status"] == status
        assert RE.rewindable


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
        RE(qe_map([detector], tas, **SLICE, max_points=1))
    tas.virtual_clock.speedup = None
    tas.move(1, 1, 3, 9)
    RE.resume()
    np.testing.assert_allclose(documents.table()[["q", "en", "count_time"]], [[0, 2, 60]], atol=1e-9)
