"""Constant-Q and constant-energy scans, through a RunEngine."""

import numpy as np
import pytest
from bluesky import RunEngineInterrupted
from bluesky.simulators import summarize_plan

from bluesky_loggp import const_e, const_q, earlier_points, export_run, fit_peaks, read_header, read_scans
from bluesky_loggp.agents import SliceSpace
from bluesky_loggp.devices.adapter import TripleAxisAdapter
from bluesky_loggp.plans.attempts import GaveUpError
from bluesky_loggp.runs.points import Record, run_table
from bluesky_loggp.tas import Slice, UnreachableError
from sim_devices import simulated_tas
from tests.helpers import SLICE, pause, sound

Q = (1.2, 1.2, 3)


def test_a_constant_q_scan_finds_a_mode_and_is_read_by_export_and_warm_start(RE, documents, tmp_path):
    tas, detector = simulated_tas(lambda h, k, l, en: 20 * np.exp(-0.5 * ((en - 6) / 0.4) ** 2))
    RE(const_q([detector], tas, Q, (8, 3.9), step=0.25, monitor=50_000))
    table = documents.table()
    np.testing.assert_allclose(table.tas_en, np.arange(8, 3.99, -0.25))
    np.testing.assert_allclose(table[["tas_h", "tas_k", "tas_l"]], [Q] * 17)
    assert set(table.monitor) == {50_000}
    assert table.count_time.nunique() == 17

    (peak,) = fit_peaks(documents).itertuples()
    assert abs(peak.centre - 6) < 4 * peak.centre_error < 0.1
    assert (peak.h, peak.k, peak.l) == pytest.approx(Q)

    path = export_run(documents, tmp_path / "scan.ill")
    assert list(read_scans(path).counts) == list(table.counts)
    assert read_header(path).lattice == pytest.approx((6.3, 6.3, 6.3, 90, 90, 90))
    points = earlier_points(documents, SliceSpace(tas.spectrometer, Slice(**SLICE))).points
    assert [point["q"] for point in points] == pytest.approx([1.2] * 17)


def test_a_constant_energy_scan_steps_along_its_line_also_through_an_adapter(RE, documents, instrument):
    tas, detector = instrument
    adapter = TripleAxisAdapter(tas, spectrometer=tas.spectrometer)
    RE(const_e([detector], adapter, (1, 1, 3), (1.1, 1.1, 2.6), 4, 3, count_time=7, md={"sample": "SnTe"}))
    record = Record.read(documents)
    expected = [(1, 1, 3, 4, 7), (1.05, 1.05, 2.8, 4, 7), (1.1, 1.1, 2.6, 4, 7)]
    np.testing.assert_allclose(run_table(record)[["h", "k", "l", "en", "count_time"]], expected)
    assert (record.start["motors"], record.start["sample"]) == (["tas_l", "tas_h", "tas_k"], "SnTe")
    assert record.spectrometer.orientation == tas.spectrometer.orientation


@pytest.mark.parametrize(
    ("plan", "arguments", "options", "message"),
    [
        (const_q, (Q, (2, 200), 5), {}, r"3 of the 5 points cannot be counted.* en\) = \(1.2, 1.2, 3, 101\)"),
        (const_e, ((-1, -1, 0), (1, 1, 0), 0, 5), {}, "1 of the 5 points"),
        (const_e, ((1, 1, 3), (1, 0, 3), 4, 5), {}, "out of the scattering plane"),
        (const_e, (Q, Q, 4, 5), {}, "nothing to scan"),
        (const_q, (Q, (2, 2), 5), {}, "nothing to scan"),
        (const_q, (Q, 5, 5), {}, r"\(first, last\)"),
        (const_q, (Q, (2, 4)), {}, "either num"),
        (const_q, (Q, (2, 4)), {"step": 1e-9}, "2 to 5000 points"),
        (const_q, (Q, (2, 4), 5), {"count_time": 1, "monitor": 1}, "not both"),
        (const_q, (Q, (2, 4), 5), {"counts_field": "nope"}, "numeric fields are"),
    ],
)
def test_a_scan_that_cannot_be_made_moves_nothing(RE, documents, instrument, plan, arguments, options, message):
    tas, detector = instrument
    before = tas.real_position
    with pytest.raises(UnreachableError if "points cannot" in message else ValueError, match=message):
        RE(plan([detector], tas, *arguments, **options))
    assert (tas.real_position, documents) == (before, [])


@pytest.mark.parametrize("trouble", ["beam", "nan", "short", "pause"])
def test_each_point_gets_one_sound_count_whatever_happens(RE, documents, instrument, trouble):
    tas, detector = instrument

    def after_first_point(name, document):
        if name == "event" and len(documents.of("event")) == 1:
            actions = {
                "beam": lambda: detector.drop_beam(400),
                "nan": lambda: detector.inject("nan"),
                "short": lambda: tas.a2.inject("short"),
                "pause": lambda: pause(RE),
            }
            actions[trouble]()

    try:
        RE(const_q([detector], tas, Q, (2, 8), 3), after_first_point)
    except RunEngineInterrupted:
        tas.a3.move(0)
        RE.resume()
    assert documents.stop["exit_status"] == "success"
    assert bool(documents.events("faults")) == (trouble != "pause")
    np.testing.assert_allclose(sound(documents)[["tas_h", "tas_en"]], [(1.2, 2), (1.2, 5), (1.2, 8)])
    assert list(run_table(Record.read(documents)).counts) == list(sound(documents).counts)


def test_a_scan_gives_up_on_a_monitor_that_never_counts_and_on_a_beam_that_stays_away(RE, documents, instrument):
    tas, detector = instrument
    detector.beam = 0
    with pytest.raises(GaveUpError, match="give monitor_field=None"):
        RE(const_q([detector], tas, Q, (2, 8), 3))
    detector.beam = 1
    detector.drop_beam(1e6, after=100)
    with pytest.raises(GaveUpError, match="no beam for 7 min"):
        RE(const_q([detector], tas, Q, (2, 8), 3, max_hours_without_beam=0.11))
    assert documents.stop["exit_status"] == "fail"


def test_a_scan_can_be_listed_without_a_run_engine(instrument, capsys):
    tas, detector = instrument
    summarize_plan(const_q([detector], tas, Q, (2, 3), 2, monitor=500))
    listed = capsys.readouterr().out
    assert "tas -> (1.2, 1.2, 3.0, 3.0)" in listed
    assert listed.count("detector_monitor_preset -> 500") == 2
