import datetime as dt
import json

import numpy as np
import pytest
from bluesky import RunEngine, RunEngineInterrupted
from bluesky.simulators import summarize_plan

from bluesky_loggp import RandomAgent, SearchSpace, open_catalog, qe_map, qe_maps, replay, steer
from bluesky_loggp.plans import GaveUpError
from bluesky_loggp.runs import RunRecord
from bluesky_loggp.runs.finding import Catalogs
from bluesky_loggp.runs.time_use import beam_time_used
from sim_devices import SimMotor, simulated_tas
from tests.helpers import SLICE, Documents, pause, when_counted

RICH = {"name": "rich", "origin": (1, 1, 3), "en": (2, 12)}
EMPTY = {"name": "empty", "origin": (1, 1, 3), "en": (14, 20)}
PAIR = [{**RICH, "name": "a"}, {**RICH, "name": "b", "origin": (1.2, 1.2, 3)}]
QUICK = {"agent": "random", "hours": 0.3}


def two_peaks(_h, _k, _l, en):
    return sum(5 * np.exp(-0.5 * ((en - centre) / 0.6) ** 2) for centre in (4, 9))


@pytest.fixture
def instrument():
    return simulated_tas(two_peaks, seed=0, elastic=0.0)


def runs(documents):
    records = []
    for name, document in documents:
        if name == "start":
            records.append(RunRecord())
        records[-1](name, document)
    return records


def last_runs(documents):
    return {record.night["name"]: record for record in runs(documents)}


def seconds(documents):
    """Of each map."""
    return {name: beam_time_used(record) for name, record in last_runs(documents).items()}


def counts_of(documents, name):
    return [row for record in runs(documents) if record.night["name"] == name for row in record.rows("primary")]


def cryostat(tas, velocity=0.1):
    return SimMotor(name="temperature", clock=tas.virtual_clock, position=5.0, velocity=velocity, limits=(1.5, 300))


@pytest.fixture(scope="module")
def night(loop):
    tas, detector = simulated_tas(two_peaks, seed=0, elastic=0.0)
    documents = Documents()
    RunEngine(loop=loop, context_managers=[])(qe_maps([detector], tas, [EMPTY, RICH], hours=0.6), documents)
    return documents, tas.virtual_clock()


def test_all_are_surveyed_and_the_rich_map_gets_the_time(night):
    documents, spent = night
    records = runs(documents)
    assert [(record.night["name"], record.stop["reason"][:18]) for record in records[:2]] == [
        ("empty", "its survey is over"),
        ("rich", "its survey is over"),
    ]
    assert seconds(documents)["rich"] > 3 * seconds(documents)["empty"]
    assert 2160 - 330 < spent <= 2160 + 1
    assert records[-1].stop["reason"] == "the night's 0.6 h of beam time are used"
    assert [record.night["turn"] for record in records] == list(range(len(records)))
    assert len({record.start["night_uid"] for record in records} | {record.night["uid"] for record in records}) == 1
    for name, record in last_runs(documents).items():
        assert list(replay(record).observations.counts) == [row["counts"] for row in counts_of(documents, name)]
    json.dumps(records[-1].start, allow_nan=False)


@pytest.mark.parametrize("moment", ["in a survey", "while a turn stores its earlier points", "in a turn"])
def test_a_killed_night_resumes_with_one_command(RE, documents, instrument, night, moment):
    tas, detector = instrument
    whole, _ = night
    starts = [index for index, (name, _) in enumerate(whole) if name == "start"]
    cut = {"in a survey": 12, "in a turn": len(whole) - 6}.get(moment, starts[2] + 5)
    killed = whole[:cut]
    RE(qe_maps([detector], tas, resume=killed, hours=0.3 if moment != "in a turn" else None))
    both = [*killed, *documents]
    assert {record.night["uid"] for record in runs(both)} == {whole.start["night_uid"]}
    limit = 2160 if moment == "in a turn" else 1080
    assert limit - 400 < sum(seconds(both).values()) <= limit
    for name, record in last_runs(both).items():
        assert list(replay(record).observations.counts) == [row["counts"] for row in counts_of(both, name)]
    if moment == "in a survey":
        assert [record.count("primary") for record in runs(both)[:2]] == [4, 21]


def test_a_night_is_found_in_the_catalog_and_may_grow(RE, instrument, catalog_path, capsys):
    tas, detector = instrument
    catalog = open_catalog(catalog_path, RE)
    maps = [{**one, "max_points": 1} for one in PAIR]
    answers = []
    when_counted(RE, {1: lambda: answers.append(steer(map="b", mask={"en": (2, 11)}, catalog=catalog_path))})
    first, _ = RE(qe_maps([detector], tas, maps, **QUICK))
    uid = catalog[first].start["night_uid"]
    assert answers == [f"Accepted by night {uid[:8]}: on the map 'b', en from 2 up to 11 is masked"]
    assert not (catalog_path / "steering").exists()
    assert capsys.readouterr().out.count("finished: no map needs more time") == 1
    wider = [maps[0], {**maps[1], "en": (2, 14), "max_points": 2}]
    (last,) = RE(qe_maps([detector], tas, wider, resume=first))  # not the latest
    agent = replay(catalog[-1])
    assert (agent.method, agent.space.bounds["en"], len(agent.observations)) == ("random", (2, 14), 2)
    assert agent.observations.x.min() > 11
    assert Catalogs(catalog).last_of_night(uid[:8]) == last


def test_each_map_is_counted_in_its_own_environment_and_slow_changes_are_few(RE, documents, instrument):
    tas, detector = instrument
    temperature = cryostat(tas)
    maps = [
        {**RICH, "name": "cold", "environment": [(temperature, 5)]},
        {**RICH, "name": "warm", "environment": [("temperature", 45)]},
        {
            "name": "path",
            "path": [(1, 1, 3), (1.5, 1.5, 3), (1.5, 1.5, 3.5)],
            "en": 4,
            "environment": [(temperature, 5)],
        },
    ]
    RE(qe_maps([detector], tas, maps, devices=[temperature], agent="random", hours=0.7))
    assert [record.night["name"] for record in runs(documents)[:3]] == ["cold", "path", "warm"]
    read = {one["name"]: {row["temperature"] for row in counts_of(documents, one["name"])} for one in maps}
    assert read == {"cold": {5}, "warm": {45}, "path": {5}}
    in_order = [row["temperature"] for record in runs(documents) for row in record.rows("primary")]
    assert np.count_nonzero(np.diff(in_order)) <= 2
    assert tas.virtual_clock() <= 0.7 * 3600 + 1
    with pytest.raises(ValueError, match="give that to qe_maps among devices"):
        RE(qe_maps([detector], tas, resume=list(documents), hours=1))
    with pytest.raises(ValueError, match=r"had the environment \[\('temperature', 45"):
        RE(qe_map([detector], tas, resume=last_runs(documents)["warm"], hours=1))


@pytest.mark.parametrize("kind", ["fail", "stall"])
def test_one_maps_failure_does_not_cost_the_others_their_night(RE, documents, instrument, capsys, kind):
    tas, detector = instrument
    temperature = cryostat(tas, velocity=1)
    temperature.inject(kind, times=1000, where=lambda target: target > 10)
    maps = [{**one, "environment": [(temperature, value)]} for one, value in zip(PAIR, (20, 5), strict=True)]
    RE(qe_maps([detector], tas, maps, agent="random", hours=0.5, max_failures=3, move_timeout=100))
    assert [record.night["name"] for record in runs(documents)].count("a") == 2
    assert seconds(documents)["b"] > 1000
    assert not len(replay(last_runs(documents)["a"]).failures)  # its places are not to blame
    assert "it failed: " in capsys.readouterr().out


def test_a_device_that_fails_near_its_value_is_sent_again_and_so_is_one_that_drifts(RE, documents, instrument):
    tas, detector = instrument
    temperature = cryostat(tas)
    temperature.inject("fail")
    when_counted(RE, {1: lambda: temperature.set(7)})
    RE(qe_map([detector], tas, **SLICE, agent="random", max_points=4, environment=[(temperature, 5.1)]))
    assert list(documents.table().temperature) == [5.1] * 4


def test_a_night_in_which_every_map_fails_ends_with_an_error(RE, documents, instrument):
    tas, detector = instrument
    tas.a3.inject("fail", times=1000)
    with pytest.raises(GaveUpError, match=r"every map of the night failed.*give resume="):
        RE(qe_maps([detector], tas, PAIR, **QUICK, max_failures=2))
    assert len(documents.of("start")) == 4


def test_the_deadline_holds_through_a_loss_of_the_beam(RE, documents, instrument):
    tas, detector = instrument
    detector.drop_beam(500, after=150)
    RE(qe_maps([detector], tas, PAIR, agent="random", until=dt.datetime.now() + dt.timedelta(seconds=1300)))
    assert 1180 < tas.virtual_clock() <= 1300
    assert documents.stop["reason"].startswith("the night's deadline")


def test_a_night_is_steered_and_resumes_as_it_was_left(RE, documents, instrument):
    tas, detector = instrument
    refusals = []

    def change():
        for request in ({"mask": {"en": (2, 3)}}, {"priority": 2, "map": "c"}, {"add_points": 1}):
            with pytest.raises(ValueError) as refusal:  # noqa: PT011
                steer(**request)
            refusals.append(str(refusal.value))
        steer(map="b", mask={"en": (None, 10)})
        steer(map="a", priority=0, add_hours=-0.1)
        steer(map="b", points={"en": 11, "count_time": 9})

    when_counted(RE, {1: change})
    RE(qe_maps([detector], tas, PAIR, **QUICK))
    assert [refusal[:16] for refusal in refusals] == ["say which map is", "map must be one ", "a night has no l"]
    whole = list(documents)
    second = [index for index, (name, _) in enumerate(whole) if name == "start"][1]
    RE(qe_maps([detector], tas, PAIR, **QUICK, resume=whole[:second]))
    for night in (whole, [*whole[:second], *documents[len(whole) :]]):
        counts = counts_of(night, "b")
        assert (len(counts_of(night, "a")), counts[0]["count_time"]) == (1, 9)
        assert min(row["target_en"] for row in counts) > 10
        assert 550 < sum(seconds(night).values()) <= 720
        assert replay(last_runs(night)["b"]).settings()["mask"] == [{"en": [None, 10]}]


def test_a_pause_between_turns_repeats_nothing_and_takes_changes(RE, documents, instrument):
    tas, detector = instrument
    maps = [{**one, "max_points": 1} for one in PAIR]

    def hook(message):
        if message.command == "checkpoint" and len(documents.of("stop")) == len(documents.of("start")) == 2:
            RE.msg_hook = None
            pause(RE)

    RE.msg_hook = hook
    with pytest.raises(RunEngineInterrupted):
        RE(qe_maps([detector], tas, maps, **QUICK))
    steer(map="a", points={"en": 7})
    RE.resume()
    assert [(record.night["name"], record.count("primary")) for record in runs(documents)] == [
        ("a", 1),
        ("b", 1),
        ("a", 1),
    ]
    assert counts_of(documents, "a")[-1]["target_en"] == 7


def test_a_maps_own_limits_hold_and_an_agent_that_is_done_leaves_its_time(RE, documents, instrument):
    tas, detector = instrument
    maps = [{**PAIR[0], "hours": 0.07}, {**PAIR[1], "agent": "grid", "agent_options": {"shape": 2}}, EMPTY]
    RE(qe_maps([detector], tas, maps, agent="random", hours=0.4))
    assert seconds(documents)["a"] <= 252
    assert len(counts_of(documents, "b")) == 2
    assert tas.virtual_clock() > 1440 - 100


def test_a_dry_run_shows_every_map_and_moves_nothing(RE, documents, instrument, capsys):
    tas, detector = instrument
    RE(qe_maps([detector], tas, [{**RICH, "priority": 3}, EMPTY], hours=4, dry_run=True))
    text = capsys.readouterr().out
    assert ("25 points  3.0 h" in text, text.count("First points:")) == (True, 2)
    summarize_plan(qe_maps([detector], tas, PAIR, **QUICK))
    assert (documents, tas.virtual_clock()) == ([], 0)


def test_every_map_is_checked_before_a_motor_moves(RE, documents, instrument, phonon_run, night):
    tas, detector = instrument
    temperature = cryostat(tas)
    for second, others, cause in [
        ({"origin": (1, 0, 3)}, {}, "the map 'empty': the slice leaves the scattering plane"),
        ({"origin": (9, 9, 3)}, {}, "the map 'empty': nothing in .* is reachable"),
        ({"counts_field": "neutrons"}, {}, "the map 'empty'.*neutrons"),
        ({"agent_options": {"rows": 3}}, {}, "the map 'empty'.*rows"),
        ({"earlier": ["no such file.dat"]}, {}, "no such file"),
        ({"agent": RandomAgent(SearchSpace({"en": (14, 20)}))}, {}, "no object"),
        ({"energy": 5}, {}, "a key of a map must be one of"),
        ({"until": "08:00"}, {}, "the same for the whole night"),
        ({"name": "rich"}, {}, "two maps are named 'rich'"),
        ({"priority": 0}, {}, "priority must be above zero"),
        ({"min_hours": 2}, {}, "min_hours add up to 2"),
        ({"count_time": 1000}, {}, "too short for 3 points"),
        ({"environment": [(temperature, 500)]}, {}, "outside its limits"),
        ({"environment": [(temperature, 50)]}, {}, "the map 'rich' must say where it should be"),
        ({}, {"maps": [{**RICH, "environment": [(temperature, 300)]}], "hours": 0.5}, "to get to the map 'rich'"),
        ({}, {"hours": None}, "the night has no budget"),
        ({}, {"maps": RICH}, "maps must be a list"),
        ({}, {"maps": [RICH] * 21}, "1 to 20"),
        ({}, {"resume": phonon_run}, "no part of a night"),
        ({}, {"resume": night[0]}, r"has the maps \['empty', 'rich'\]"),
        ({}, {"resume": night[0], "maps": None, "hours": 0.3}, "has used its budget"),
    ]:
        with pytest.raises((ValueError, OSError), match=cause):
            RE(qe_maps([detector], tas, **{"maps": [RICH, {**EMPTY, **second}], "hours": 1, **others}))
    assert (documents, tas.virtual_clock()) == ([], 0)
