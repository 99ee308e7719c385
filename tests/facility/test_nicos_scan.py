"""What the service makes of NICOS's requests. test_nicos_server.py has the socket."""

import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bluesky_loggp import LogGPAgent, export_run, fit_map, replay, write_report
from bluesky_loggp.facility.nicos.options import ServiceOptions
from bluesky_loggp.facility.nicos.protocol import ResetRequest, ResultRequest
from bluesky_loggp.facility.nicos.rectangle import ScanRectangle
from bluesky_loggp.facility.nicos.service import NicosClient, NicosService
from bluesky_loggp.facility.nicos.travel import ClientTravel
from bluesky_loggp.runs import RunRecord
from bluesky_loggp.runs.rescue import CatalogError
from bluesky_loggp.runs.time_use import TimeUse
from bluesky_loggp.space.designs import checkerboard
from sim_devices import default_spectrometer
from tests.facility.nicos_requests import RESET, SIDES, MemoryStore, ellipse, result
from tests.helpers import QUICK

FIRST = NicosClient(b"first", "127.0.0.1")
SECOND = NicosClient(b"second", "127.0.0.1")
SMALL = {name: value for name, value in QUICK.items() if name != "rows"}
PUBLISHED = {"agent": "published", "agent_options": SMALL}
MEV_PER_THZ = 4.135667696


class Session:
    def __init__(self, folder, runs=None, **options):
        self.store = MemoryStore(folder, runs=runs)
        self.connected = {FIRST, SECOND}
        self.now = 0.0
        options = ServiceOptions(**options)
        self.service = NicosService(options, self.store, self.connected.__contains__, lambda: self.now)

    def __call__(self, action, client=FIRST, **data):
        reply = self.service.answer(client, action, data)
        assert reply["success"], reply
        return reply

    def refusal(self, action, client=FIRST, **data):
        reply = self.service.answer(client, action, data)
        assert not reply["success"]
        return reply["error"]

    def begin(self, rows=7, costs=None, **reset):
        self("reset", **RESET | reset)
        for loc in checkerboard(rows, 2) * SIDES:
            self("result", **result(loc, costs=costs))
        return self

    def follow(self, steps, **stated):
        locs = []
        for _ in range(steps):
            locs.append(self("next_loc")["loc"])
            self("result", **result(locs[-1], **stated))
        return np.array(locs)

    @property
    def run(self):
        return self.store.runs[-1]


@pytest.fixture
def session(tmp_path):
    return lambda **options: Session(tmp_path, **options)


@pytest.mark.parametrize(
    ("axes", "offset", "names"),
    [
        ([[1, 1, 0, 0], [0, 0, 0, 1]], [0, 0, 3, 0.5], ("q", "en")),
        ([[0, 0, 0, -1], [-1, -1, 0, 0]], [2, 2, 3, 3], ("q", "en")),
        ([[1, 1, 0, 0], [0, 0, 1, 0]], [0, 0, 2, 1.5], ("q", "q2")),
        ([[1, 1, 0, 0.5], [0, 0, 0, 1]], [0, 0, 3, 0.5], ("a", "b")),
    ],
    ids=["usual", "energy first and backwards", "plane", "tilted"],
)
@pytest.mark.parametrize("spectrometer", [None, default_spectrometer()], ids=["bare", "described"])
def test_any_rectangle_in_terahertz_is_exported_where_it_was_counted(
    session, tmp_path, axes, offset, names, spectrometer
):
    nicos = session(energy_unit="THz", spectrometer=spectrometer)
    nicos("reset", **RESET | {"axes": axes, "offset": offset, "limits": [[0, 1], [0.25, 2]]})
    locs = [[0.1, 0.3], [0.9, 1.2], [0.5, 2.0]]
    for loc in locs:
        nicos("result", **result(loc))
    a, b = nicos("next_loc")["loc"]
    assert 0 <= a <= 1
    assert 0.25 <= b <= 2
    nicos("result", **result([a, b]))
    nicos("stop")

    table = pd.read_csv(export_run(nicos.run, tmp_path / "run.csv"))
    expected = (offset + np.array([*locs, [a, b]]) @ axes) * [1, 1, 1, MEV_PER_THZ]
    np.testing.assert_allclose(table[["h", "k", "l", "en"]], expected, atol=1e-6)
    assert ("a3" in table) == (spectrometer is not None)
    assert replay(nicos.run).space.names == names
    assert list(nicos.run.table("decisions").phase) == ["first points"] * 4
    assert TimeUse.of(RunRecord.read(nicos.run)) == TimeUse(counting=240, moving=20)


@pytest.mark.parametrize("options", [{}, PUBLISHED], ids=["loggp", "published"])
def test_the_agent_goes_on_from_the_clients_first_points_and_keeps_out_of_what_is_closed(session, options):
    nicos = session(**options).begin(9)
    nicos.follow(2)
    nicos("problem_locs", locs=[[0.5, 2.5]], matrices_ellipses=[ellipse(0.3)])
    # Only now, when the agent has drawn its candidates, does the right of the map go out of reach.
    costs = lambda locs: np.where(locs[:, 0] > 1.5, math.inf, 5.0)  # noqa: E731
    nicos.follow(1, costs=costs)
    locs = nicos.follow(12, costs=costs)
    assert locs[:, 0].max() < 1.5
    assert np.linalg.norm((locs - [0.5, 2.5]) / SIDES, axis=1).min() > 0.3

    decisions = nicos.run.table("decisions")[41:]
    assert "log-GP" in set(decisions.phase)
    assert (decisions.phase == "first points").sum() <= 2  # in the widest gaps of this coarse checkerboard
    assert set(decisions.count_time) == {60}
    assert [failure.x for failure in replay(nicos.run).failures] == [(0.5, 4.5)]


@pytest.mark.parametrize("options", [{}, PUBLISHED], ids=["loggp", "published"])
def test_the_agent_prefers_the_side_that_the_client_says_is_cheap_to_reach(session, options):
    def middle(cheap):
        costs = lambda locs: np.where(cheap(locs[:, 0]), 2.0, 2000.0)  # noqa: E731
        return np.median(session(**options).begin(9, costs).follow(5, costs=costs)[:, 0])

    assert middle(lambda a: a < 0.7) + 0.2 < middle(lambda a: a > 1.3)


def test_travel_times_are_the_clients_and_its_stand_ins_for_unknown_costs_are_ignored():
    travel = ClientTravel(ScanRectangle(ResetRequest.parse(RESET), 1.0, None), longest_move=100)
    corner = np.array([0.0, 2.0])
    assert travel.space.move_time(corner, np.array([[2.0, 12.0]])) == pytest.approx(100)
    travel.note(ResultRequest.parse(result([0, 0], costs=lambda locs: 3 + 10 * locs[:, 0] + locs[:, 1])))
    for unknown in (1.0, math.inf):
        travel.note(ResultRequest.parse(result([0, 0], costs=lambda locs, cost=unknown: np.full(len(locs), cost))))
    x = np.random.default_rng(0).uniform([0, 2], [2, 12], (50, 2))
    np.testing.assert_allclose(travel.space.move_time(corner, x), 1 + 10 * x[:, 0] + x[:, 1], atol=0.7)
    assert travel.space.reachable(x).all()


def test_the_published_method_takes_the_clients_levels_and_ellipses(session):
    nicos = session(**PUBLISHED)
    nicos("reset", **RESET | {"level_backgr": 20, "thresh_intens": 150})
    for loc in checkerboard(7, 2) * SIDES:
        nicos("result", **result(loc) | {"matrices_ellipses": [ellipse(0.07)]})
    locs = np.vstack([checkerboard(7, 2), nicos.follow(4) / SIDES])
    assert min(np.linalg.norm(locs[:row] - locs[row], axis=1).min() for row in range(25, 29)) > 0.07
    assert nicos.run.table("decisions")[["background", "threshold"]].iloc[-1].tolist() == [20, 150]
    assert replay(nicos.run).settings()["threshold"] == 150


def test_beyond_the_levels_no_count_steers_the_default_agent_but_all_are_stored(session):
    def after(lowest, highest):
        nicos = session()
        nicos("reset", **RESET | {"level_backgr": 20, "thresh_intens": 150})
        for loc in checkerboard(9, 2) * SIDES:
            [[counts, _]] = result(loc)["counts"]
            nicos("result", **result(loc, lowest if counts < 20 else highest if counts > 150 else counts))
        assert nicos.run.table().counts.agg(["min", "max"]).tolist() == [lowest, highest]
        return nicos("next_loc")["loc"]

    assert after(0, 100_000) == after(19, 151)


def test_the_recommended_levels_are_counts_at_the_preset_or_null(session):
    nicos = session()
    nicos("reset", **RESET)
    assert nicos("heuris_experi_param") == {"success": True, "level_backgr": None, "thresh_intens": None}
    for number, loc in enumerate(checkerboard(9, 2)[:40] * SIDES):
        nicos("result", **result(loc, 10 if number < 32 else 210))
        if number == 30:
            assert nicos("heuris_experi_param")["thresh_intens"] is None
    # Eq. 47 of the paper: half way from the background to the top decile.
    assert nicos("heuris_experi_param") == {"success": True, "level_backgr": 10, "thresh_intens": 110}


def test_earlier_points_get_their_times_from_the_monitor_even_if_the_agent_is_asked_first(session):
    nicos = session()
    nicos("reset", **RESET)
    for loc in checkerboard(9, 2) * SIDES:
        nicos("result", **result(loc, 40, monitor=40_000, seconds=0, travel=0))
    nicos("result", **result([1, 1], 0, monitor=0, seconds=0, travel=0))
    nicos.follow(4, counts=20, monitor=20_000, seconds=10)
    assert nicos.run.start["loggp"]["earlier_points"] == len(nicos.run.table("earlier")) == 42
    assert list(nicos.run.table().decision) == [1, 2, 3, 4]
    agent = replay(nicos.run)
    assert len(agent.observations) == 45
    assert agent.predict([1, 7])[0] == pytest.approx(2, rel=0.05)
    assert nicos.run.table("decisions").background_rate.iloc[-1] == pytest.approx(2, rel=0.2)


def test_a_request_that_is_sent_again_is_counted_once(session):
    nicos = session()
    for action, data in [
        ("reset", RESET),
        ("result", result([0.5, 5], seconds=0, travel=0)),
        ("result", result([1, 5])),
        ("problem_locs", {"locs": [[2, 0]], "matrices_ellipses": [ellipse(0.05)]}),
        ("next_loc", {}),
        ("result", result([1, 5])),
        ("stop", {}),
    ]:
        assert nicos(action, **data) == nicos(action, **data)
    [run] = nicos.store.runs
    assert [len(run.table(stream)) for stream in ("earlier", "primary", "faults", "decisions")] == [1, 1, 1, 2]


def test_counts_without_beam_are_stored_and_not_used(session):
    nicos = session()
    nicos("reset", **RESET)
    for b in (1, 2):  # these pass for counts without a monitor, until there is one
        nicos("result", **result([0, b], 0, monitor=0))
    for b in (3, 4, 5):
        nicos("result", **result([0, b]))
    lost = np.vstack([nicos.follow(1, counts=0, monitor=monitor) for monitor in (0, 3, 5000)])
    assert len(np.unique(lost, axis=0)) == 3
    nicos("result", **result([0, 6], seconds=3000))  # to a monitor preset, a loss of beam only takes time
    nicos("result", **result(lost[0], 0, monitor=0, travel=7))

    faults = [row["fault"].partition(":")[0] for row in RunRecord.read(nicos.run).rows("primary")]
    assert faults == ["no beam"] * 2 + [""] * 3 + ["no beam"] * 3 + ["", "no beam"]
    agent = replay(nicos.run)
    assert list(agent.observations.x[:, 1]) == [5, 6, 7, 8]
    np.testing.assert_allclose([failure.x for failure in agent.failures], [lost[0] + [0, 2]])


def test_a_scan_with_neither_monitor_nor_instrument_is_mapped_and_reported(session, tmp_path):
    nicos = session()
    nicos("reset", **RESET)
    for loc in checkerboard(5, 2) * SIDES:
        nicos("result", **result(loc, 300, monitor=0, seconds=30))
    nicos("stop")
    fitted = fit_map(nicos.run)
    assert fitted.rate_map.predict([1, 7])[0] == pytest.approx(10, rel=0.05)
    assert str(fitted.slice) == "Q = (q, q, 3), q from 0 to 2, and 2 to 12 meV"
    assert fit_map(nicos.run, spectrometer=default_spectrometer()).space.has_reliable_resolution
    write_report(nicos.run, tmp_path / "report.html")
    assert "NICOS ended the scan" in (tmp_path / "report.html").read_text()


def test_an_agent_that_fails_costs_no_beam_time_and_one_that_is_done_stops_the_scan(session, monkeypatch):
    nicos = session(agent_options={"precision": 0.9, "mask": [{"q": [0, 1.5]}, {"q": [5, 6]}]}).begin(9)
    with monkeypatch.context() as broken:
        broken.setattr(LogGPAgent, "suggest", lambda *_: 1 / 0)
        assert nicos.follow(1)[0, 0] > 1.5
    assert "ZeroDivisionError" in nicos.run.table("faults").message[0]
    for _ in range(20):
        if "loc" in (reply := nicos("next_loc")):
            nicos("result", **result(reply["loc"]))
    assert reply == {"success": True, "stop": True}
    nicos("stop")
    assert "estimated error" in nicos.run.stop["reason"]


@pytest.mark.parametrize(
    ("options", "changed", "words"),
    [
        ({}, {"mode": "multi"}, "mode must be"),
        ({}, {"axes": [[1, 1, 0, 0], [2, 2, 0, 0]]}, "span no plane"),
        ({}, {"limits": [[2, 0], [0, 1]]}, "is empty"),
        ({}, {"level_backgr": 50, "thresh_intens": 40}, "must exceed the background"),
        ({"agent_options": {"mask": [{"qq": [0, 1]}]}}, {}, "an axis in mask"),
        ({"spectrometer": default_spectrometer()}, {"axes": [[1, 0, 0, 0], [0, 0, 0, 1]]}, "scattering plane"),
        ({"spectrometer": default_spectrometer()}, {"offset": [0, 0, 30, 2]}, "nothing in"),
    ],
)
def test_a_scan_that_cannot_be_steered_is_refused_at_its_reset(session, options, changed, words):
    nicos = session(**options)
    assert words in nicos.refusal("reset", **RESET | changed)
    assert words in nicos.refusal("stop")  # which NICOS sends next, and whose error it shows
    assert nicos.store.runs == []


def test_a_bad_result_changes_nothing(session):
    nicos = session().begin(3)
    good = result([1, 1], costs=lambda locs: locs[:, 0])
    for changed, words in [
        ({"locs": [[1, 11]]}, "outside this scan's limits"),
        ({"locs": [[1, math.nan]]}, "must be finite"),
        ({"locs": []}, "locs must be numbers"),
        ({"counts": [[-1, 5]]}, "must not be negative"),
        ({"counts": [[True, 5]]}, "counts must be numbers"),
        ({"counts": [[1, 5], [1, 5]]}, "for each of locs"),
        ({"counting_time": "60"}, "counting_time must be numbers"),
        ({"travel_cost_values": [1, 2]}, "one for each"),
        ({"matrices_ellipses": [[[1, 0], [0, -1]]]}, "positive definite"),
    ]:
        assert words in nicos.refusal("result", **good | changed)
    assert len(nicos.run.table()) == 5


JSON = st.recursive(st.none() | st.booleans() | st.floats() | st.text(max_size=2), st.lists, max_leaves=6)


@given(st.sampled_from([*RESET, *result([1, 1], costs=np.ravel)]), JSON)
def test_any_value_in_a_request_is_taken_or_refused_by_its_name(key, value):
    for kind, data in [(ResetRequest, RESET), (ResultRequest, result([1, 1], costs=lambda locs: locs[:, 0]))]:
        try:
            kind.parse(data | {key: value})
        except ValueError as error:
            named = str(error)
        else:
            named = key
        assert key in named or "threshold" in named or "travel_cost" in named


def test_a_silent_client_loses_its_scan_in_the_end_and_is_told(session, monkeypatch):
    monkeypatch.setattr("bluesky_loggp.facility.nicos.service._CLOSING_SECONDS", 0)
    nicos = session().begin(3)
    nicos.now = 1700
    assert "last heard 28 min ago" in nicos.refusal("reset", SECOND, **RESET)
    nicos.now = 1900
    nicos("reset", SECOND, **RESET)
    assert "sent no stop" in nicos.run.stop["reason"]
    nicos.connected.remove(SECOND)
    assert "its scan was closed" in nicos.refusal("result", **result([1, 1]))
    assert "another client" in nicos.refusal("next_loc", NicosClient(b"third", "another computer"))
    nicos("next_loc", NicosClient(b"second, after a break in the network", SECOND.host))


def test_a_scan_goes_on_after_each_restart_with_all_that_it_knew(session):
    nicos = session().begin(5)
    nicos("problem_locs", locs=[[0.5, 5]], matrices_ellipses=[ellipse(0.45)])
    last = result([1.9, 9])
    nicos("result", **last)
    for _ in range(2):
        nicos = session(runs=nicos.store.runs)  # the last server was killed
        nicos("result", **last)
        locs = nicos.follow(3)
        assert np.linalg.norm((locs - [0.5, 5]) / SIDES, axis=1).min() > 0.45
        last = result(locs[-1])
    nicos("stop")
    runs = nicos.store.runs
    assert [run.start.get("parent_uid") for run in runs] == [None, runs[0].start["uid"], runs[1].start["uid"]]
    assert len(replay(nicos.run).observations) == 20
    assert nicos.run.table().beam_time.iloc[-1] == 20 * 65
    assert "no scan is running" in session(runs=runs).refusal("next_loc")


def test_after_a_restart_no_count_joins_a_run_of_another_scan(session):
    nicos = session().begin(3)
    assert "it was in meV" in session(runs=nicos.store.runs, energy_unit="THz").refusal("next_loc")
    session(runs=nicos.store.runs)("reset", **RESET | {"offset": [0, 0, 2, 2]})
    assert "cannot go on" in session(runs=nicos.store.runs).refusal("result", **result([1, 1]))


def test_a_catalog_that_fails_ends_a_scan_only_before_it_has_begun(session, caplog):
    def fail(name, document):
        raise CatalogError("the disk is full")

    nicos = session().begin(3)
    nicos.store.subscribe(fail)
    nicos.follow(1)
    assert "the disk is full. The scan goes on" in caplog.text
    nicos("reset", **RESET)
    assert "the disk is full" in nicos.refusal("result", **result([1, 1]))


@pytest.mark.parametrize(
    ("options", "words"),
    [({"count_time": 5}, "give it to qaiscan"), ({"precison": 0.1}, "must be one of")],
)
def test_a_wrong_option_of_the_agent_is_refused_at_the_start(options, words):
    with pytest.raises(ValueError, match=words):
        ServiceOptions(agent_options=options)
