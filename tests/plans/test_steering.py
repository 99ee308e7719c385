import json
import time

import numpy as np
import pytest
from bluesky import RunEngineInterrupted

from bluesky_loggp import RandomAgent, SearchSpace, adaptive_plan, qe_map, replay, steer
from bluesky_loggp.cli import main
from bluesky_loggp.plans import request_folder
from bluesky_loggp.runs import RunRecord
from sim_devices import SimMotor
from sim_devices.faults import faulty_agent
from tests.helpers import SLICE, Documents, assert_all_agree, pause, sound, when_counted

RANDOM = {**SLICE, "agent": "random"}
LOW = {"en": (None, 9)}


def paused(RE, plan, moves=3):
    """As a move begins."""
    seen = []

    def hook(message):
        if message.command == "set" and message.obj.name == "tas":
            seen.append(message)
            if len(seen) == moves:
                pause(RE)

    RE.msg_hook = hook
    with pytest.raises(RunEngineInterrupted):
        RE(plan)
    RE.msg_hook = None


def test_replay_and_resume_have_the_agent_that_was_steered(RE, documents, instrument):
    tas, detector = instrument
    when_counted(RE, {8: lambda: steer(mask={"q": (None, 1)}), 11: lambda: steer(weights=[({"en": (9, None)}, 50)])})
    options = {"first_points": 6, "mask": {"en": (2, 3)}}
    RE(qe_map([detector], tas, **SLICE, max_points=16, agent_options=options))
    whole = Documents(documents)
    targets = whole.table()[["target_q", "target_en"]].to_numpy()
    assert (targets[:8, 0] < 1).any()
    assert (targets[8:] > [1, 3]).all()
    assert list(whole.table("changes").message) == ["q up to 1 is masked", "en from 9 has the weight 50"]
    assert replay(whole).settings()["mask"] == [{"en": [2, 3]}, {"q": [None, 1]}]
    for n in (7, 8, 15):
        [point] = replay(whole, n=n).suggest(1)
        assert [point["q"], point["en"]] == pytest.approx(targets[n])

    killed = whole[: whole.index(("event", whole.events()[14])) + 1]
    RE(qe_map([detector], tas, **SLICE, max_points=16, agent_options=options, resume=killed))
    child = Documents(documents[len(whole) :])
    assert child.table()[["target_q", "target_en"]].to_numpy()[0] == pytest.approx(targets[15])
    assert replay(child).settings() == replay(whole).settings()
    with pytest.raises(ValueError, match=r"given mask and weights in mid-run.*takes no weights"):
        RE(qe_map([detector], tas, resume=killed, agent="random"))


def test_a_change_in_a_pause_holds_for_the_point_that_was_under_way(RE, documents, instrument):
    tas, detector = instrument
    paused(RE, qe_map([detector], tas, **RANDOM, max_points=4))
    q = documents.table("decisions").q.iloc[-1]
    answer = steer(mask={"q": (q - 0.01, q + 0.01)}, add_points=2, points={"h": 1, "k": 1, "l": 3, "en": 5})
    assert answer.startswith(f"Accepted by run {documents.start['uid'][:8]}: q from")
    RE.resume()
    table = documents.table()
    assert (len(table), table.target_q[2], table.target_en[2]) == (6, 1, 5)
    assert (abs(table.target_q - q) > 0.01).all()
    assert list(documents.table("decisions").phase[2:5]) == ["random", "requested", "random"]


def test_what_was_asked_before_a_stop_is_done_after_resuming(RE, documents, instrument):
    tas, detector = instrument
    command = {**RANDOM, "hours": 0.1}
    paused(RE, qe_map([detector], tas, **command))
    asked = [{"q": 1, "en": 5, "count_time": 7}] * 2 + [{"q": 0.5, "en": 3, "count_time": 3000}, {"q": 2, "en": 11}]
    steer(points=asked, add_hours=0.05)
    steer(mask={"en": (10, None)})
    RE.stop()
    RE(qe_map([detector], tas, **command, resume=list(documents)))
    table = documents.table()
    assert list(table.count_time[:3]) == [7, 7, 60]  # the third does not fit, and the fourth is masked
    assert table.target_en.max() < 10
    assert documents.stop["reason"] == "the 0.15 h of beam time are used"


def test_time_that_is_added_at_the_last_count_is_used(RE, documents, instrument):
    tas, detector = instrument
    when_counted(RE, {2: lambda: steer(add_points=1), 3: lambda: steer(clear=True)})
    RE(qe_map([detector], tas, **RANDOM, max_points=2))
    assert (len(documents.table()), len(documents.table("changes"))) == (3, 2)
    with pytest.raises(ValueError, match="no run is under way"):
        steer(add_points=1)


def test_a_deadline_can_be_set_while_there_is_no_beam(RE, documents, instrument):
    tas, detector = instrument
    detector.drop_beam(1e5, after=200)
    when_counted(RE, {5: lambda: steer(until=time.strftime("%H:%M:%S", time.localtime(time.time() + 700)))})
    RE(qe_map([detector], tas, **RANDOM, max_points=50))
    assert 600 < tas.virtual_clock() < 760
    assert documents.stop["reason"].startswith("the deadline")


def test_the_users_own_agent_is_changed_in_place_and_can_be_cleared(RE, documents, instrument):
    _, detector = instrument
    agent = RandomAgent(SearchSpace({"x": (0, 1)}))
    when_counted(RE, {2: lambda: steer(mask={"x": (0, 0.9)}), 5: lambda: steer(clear=True, mask={"x": (0.1, 1)})})
    RE(adaptive_plan([detector], [SimMotor(name="x")], agent, max_points=8))
    x = documents.table().target_x
    assert x[2:5].min() > 0.9 > 0.1 > x[5:].max()
    assert agent.settings()["mask"] == [{"x": [0.1, 1]}]
    assert_all_agree(agent, documents)


def test_a_mask_holds_when_the_agent_fails_and_when_counts_are_taken_back(RE, documents, instrument):
    tas, detector = instrument
    detector.inject("stuck", after=7, times=4)
    when_counted(RE, {2: lambda: steer(mask=LOW)})
    with faulty_agent(RandomAgent) as faults:
        faults.inject("raise", after=3, times=2)
        RE(qe_map([detector], tas, **RANDOM, max_points=12))
    assert {"agent", "doubtful"} <= set(documents.table("faults").kind)
    assert documents.table().target_en[2:].min() > 9


BAD = [
    ({}, "nothing to change"),
    ({"mask": {"en": (20, 30)}}, "covers nothing"),
    ({"mask": {"energy": (2, 3)}}, "an axis in mask"),
    ({"mask": {"q": (-1, 3)}}, "reachable"),
    ({"mask": "en < 3"}, "a box of mask"),
    ({"mask": lambda en: en < 3}, "cannot be. Give a box or a polygon"),
    ({"mask": [{"polygon": [(0.1234567890123, 2.1234567890123)] * 1000}] * 4}, "at most 100000 characters"),
    ({"weights": (LOW, 2)}, "takes no weights"),
    ({"points": {"q": 1}}, "the point's en"),
    ({"points": {"q": 3, "en": 5}}, "unreachable or outside"),
    ({"points": {"q": 1, "en": 5, "seconds": 5}}, "a key of a point"),
    ({"points": {"q": 1, "en": 5, "count_time": 1e6}}, "at most 3600 s"),
    ({"points": {"h": 1, "k": 1, "l": 2, "en": 5}}, "off the map"),
    ({"points": {"q": 1, "en": 5}, "mask": LOW}, "lies in the mask"),
    ({"mask": LOW, "add_hours": 1}, "no limit of time"),
    ({"add_hours": float("nan")}, "only finite numbers"),
    ({"add_points": 1e6}, "max_points, with add_points"),
    ({"until": "soon"}, "a time of day"),
    ({"priority": 2}, "for a night"),
    ({"add_points": 1, "run": "no such"}, "no run or night 'no such'"),
]


def test_a_bad_request_is_refused_whole_and_the_run_goes_on(RE, documents, instrument):
    tas, detector = instrument
    paused(RE, qe_map([detector], tas, **RANDOM, max_points=4))
    for request, cause in BAD:
        with pytest.raises(ValueError, match=cause):
            steer(**request)
    RE.resume()
    assert (len(sound(documents)), documents.events("changes")) == (4, [])


def test_the_command_steers_through_a_folder(RE, documents, instrument, tmp_path, capsys, monkeypatch):
    tas, detector = instrument
    monkeypatch.setenv("BLUESKY_LOGGP_STEERING", str(tmp_path / "steering"))
    command = ["steer", "--catalog", str(tmp_path)]
    dead = tmp_path / "steering" / ("0" * 32)
    dead.mkdir(parents=True)
    (dead / "running.json").write_text(json.dumps({"name": "run 0", "uids": ["0"], "time": 0}))
    (dead / "stale.request").write_text(json.dumps({"add_points": 100}))
    monkeypatch.setattr(request_folder, "_OTHERS_WAIT", 0.0)
    paused(RE, qe_map([detector], tas, **RANDOM, max_points=3))

    assert main([*command, "--mask", "en=:9", "--point", "q=1,en=10,count_time=5", "--add-points", "1"]) == 0
    assert "en up to 9 is masked" in capsys.readouterr().out
    assert main([*command, "--weight", "en=:9", "2"]) == main([*command, "--point", "q=1,q=2"]) == 2
    assert "takes no weights" in capsys.readouterr().err
    [live] = set(dead.parent.glob("*/")) - {dead}
    for name, content in {"cut": b'{"mask": ', "list": b"[1]", "deep": b"[" * 50_000, "large": b" " * 200_000}.items():
        (live / name).write_bytes(content)
        (live / name).rename(live / f"{name}.request")
    while len(answers := list(dead.parent.glob("*.answer"))) < 4:
        time.sleep(0.02)
    assert [json.loads(answer.read_text())["accepted"] for answer in answers] == [False] * 4
    RE.resume()

    record = RunRecord.read(documents)
    assert (record.budget["max_points"], record.count("primary"), record.rows("primary")[2]["count_time"]) == (4, 4, 5)
    assert replay(documents).settings()["mask"] == [{"en": [None, 9]}]
    assert not live.exists()
    monkeypatch.setattr(request_folder, "_PULSE_WAIT", 0.1)
    assert main(["steer", "--add-points", "1"]) == 2
    assert "has ended, or was killed" in capsys.readouterr().err


def test_a_folder_that_cannot_be_made_does_not_end_the_run(RE, documents, instrument, tmp_path, monkeypatch, caplog):
    tas, detector = instrument
    (tmp_path / "file").touch()
    monkeypatch.setenv("BLUESKY_LOGGP_STEERING", str(tmp_path / "file" / "steering"))
    RE(qe_map([detector], tas, **RANDOM, max_points=2))
    assert len(documents.table()) == 2
    assert "cannot be steered from another process" in caplog.text


def test_a_resumed_map_may_be_wider_and_surveys_what_is_new(RE, documents, instrument):
    tas, detector = instrument
    RE(qe_map([detector], tas, **{**SLICE, "q": (0, 1)}, max_points=20, agent_options={"first_points": 20}))
    first = Documents(documents)
    RE(qe_map([detector], tas, resume=first, q=(0, 2), max_points=28))
    assert np.mean(documents.table().target_q > 1) > 0.7
    agent = replay(documents[len(first) :])
    assert (agent.space.bounds["q"], len(agent.observations)) == ((0, 2), 28)
    with pytest.raises(ValueError, match="or with wider ranges"):
        RE(qe_map([detector], tas, resume=first, q=(0.5, 2), max_points=28))


def test_a_resumed_path_may_gain_corners_only_at_its_end(RE, documents, instrument):
    tas, detector = instrument
    path = [(1, 1, 3), (1.5, 1.5, 3)]
    RE(qe_map([detector], tas, path=path, en=(2, 12), agent="random", max_points=2))
    first = Documents(documents)
    RE(qe_map([detector], tas, resume=first, path=[*path, (1.5, 1.5, 3.5)], max_points=3))
    assert len(replay(documents[len(first) :]).observations) == 3
    with pytest.raises(ValueError, match="mapped another slice"):
        RE(qe_map([detector], tas, resume=first, path=[(1, 1, 2.5), *path], max_points=3))
