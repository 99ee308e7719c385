import bluesky.plans as bp
import numpy as np
import pandas as pd
import pytest
from bluesky.preprocessors import baseline_wrapper

from bluesky_loggp.agents import GridAgent, SliceSpace
from bluesky_loggp.runs import earlier_points
from bluesky_loggp.space.slice_space import ExtraAxis
from bluesky_loggp.tas import Slice
from sim_devices import default_spectrometer
from tests.helpers import SLICE, Documents
from tests.scans import files

SPACE = SliceSpace(default_spectrometer(), Slice(**SLICE))


def scan(q=0.5, l=3.0, en=(3, 4, 5), monitor=6e4, count_time=30.0, counts=20, **more):
    columns = {"h": q, "k": q, "l": l, "en": en, "counts": counts, "monitor": monitor, "count_time": count_time}
    return pd.DataFrame({name: value for name, value in {**columns, **more}.items() if value is not None})


def rates(points):
    agent = GridAgent(SPACE)
    agent.ingest(points)
    return agent.observations.counts / agent.observations.exposures()


def test_points_near_the_slice_are_used_and_the_rest_are_counted():
    # c* is 0.997 1/Angstrom.
    sources = [scan(l=3.019), scan(l=3.021), scan(q=2.5), scan(q=1, en=(1.95, 1.0)), scan(q=1.5, monitor=(6e4, 0, 6e4))]
    earlier = earlier_points(sources, SPACE)
    places = [(point["q"], point["en"]) for point in earlier.points]
    np.testing.assert_allclose(places, [(0.5, 3), (0.5, 4), (0.5, 5), (1, 1.95), (1.5, 3), (1.5, 5)])
    for said in ("6 of 14 points", "3 that lie more than 0.02 1/Angstrom", "4 that lie beyond", "1 that had no beam"):
        assert said in earlier.summary
    assert len(earlier_points(sources, SPACE, tolerance=0.03).points) == 9
    assert len(earlier_points(sources, SPACE, tolerance=(0.02, 0.01)).points) == 5


def test_a_plane_at_one_energy_takes_only_that_energy():
    space = SliceSpace(SPACE.spectrometer, Slice((0, 0, 0), (1, 1, 0), (0, 2), direction2=(0, 0, 1), q2=(2, 4), en=4))
    earlier = earlier_points(scan(l=2.5), space)
    assert [(point["q"], point["q2"]) for point in earlier.points] == [pytest.approx((0.5, 2.5))]
    assert "2 that lie more than 0.1 meV off" in earlier.summary


@pytest.mark.parametrize("monitor_rate", [None, 2000, 50_000])
def test_presets_and_monitors_are_reconciled_with_the_run_to_come(monitor_rate):
    # Half a count for each 1,000 of the monitor throughout: at four times the preset, and at half the reactor's power.
    sources = [
        scan(counts=30),
        scan(1.0, monitor=24e4, count_time=120, counts=120),
        scan(1.5, count_time=60, counts=30),
    ]
    points = earlier_points(sources, SPACE, monitor_rate=monitor_rate).points
    new = {"q": 1, "en": 9, "counts": 60, "count_time": 60, "monitor": 60 * (monitor_rate or 777)}
    np.testing.assert_allclose(rates(points + 20 * [new]), 1.0)


def test_the_same_monitor_keeps_its_counts_so_that_a_change_of_power_is_corrected():
    points = earlier_points(scan(counts=30, count_time=40), SPACE, monitor_rate=2000).points
    new = {"q": 1, "en": 9, "counts": 60, "count_time": 60, "monitor": 12e4}
    np.testing.assert_allclose(rates(points + 20 * [new]), 1.0)


def test_scans_without_times_or_with_a_dead_monitor_are_used_aloud():
    untimed = earlier_points([scan(count_time=None), scan(1.0, count_time=None, monitor=12e4)], SPACE, monitor_rate=1e3)
    assert [point["count_time"] for point in untimed.points] == 3 * [60] + 3 * [120]
    assert "have no times" in untimed.summary
    dead = earlier_points(scan(monitor=(0, 1, 0)), SPACE)
    np.testing.assert_allclose(rates(dead.points), 3 * [20 / 30])
    assert "the monitor was dead" in dead.summary


def test_channels_are_never_mixed(tmp_path):
    earlier = earlier_points([scan(channel=["SF", "NSF", "SF"], counts=(1, 2, 3)), scan(1.0, en=[3])], SPACE)
    assert [point["counts"] for point in earlier.points] == [1, 3]
    assert "1 of channel NSF, which is not mixed with channel SF" in earlier.summary

    for guide, energies in (("parq", (3, 4)), ("perpq", (5,))):
        points = [(1, 1, 3, en, 5, 1e4, 9) for en in energies]
        text = files.spice(points, "h k l e detector_1 monitor_1 time_1", f"# countfile = guide {guide}\n")
        files.saved(tmp_path, text, guide)
    assert [point["en"] for point in earlier_points(tmp_path, SPACE).points] == pytest.approx([3, 4])


def test_a_source_given_twice_counts_once_and_differences_are_pointed_out(tmp_path):
    points = [(1, 1, 3, en, 5, 1e4, 9) for en in (3, 4)]
    paths = [files.saved(tmp_path, write(points), write.__name__) for write in (files.ill, files.spice)]
    earlier = earlier_points([*paths, tmp_path, scan(temperature=300)], SPACE)
    assert len(earlier.points) == 5
    for said in ("the same 2 points as", "4.2 to 300 K", "cell edges 4, 5, 6"):
        assert said in earlier.summary


def test_a_temperature_axis_is_filled_from_the_scans():
    space = SliceSpace(SPACE.spectrometer, SPACE.slice, [ExtraAxis("cryostat", 2, 100, unit="K")])
    earlier = earlier_points([scan(temperature=(5, 50, 300)), scan(1.0)], space)
    assert [point["cryostat"] for point in earlier.points] == [5, 50]
    assert "3 that have no value of cryostat" in earlier.summary


def test_ordinary_scans_are_placed_by_whatever_says_where_the_spectrometer_stood(RE, instrument):
    tas, detector = instrument
    tas.move(0.7, 0.7, 3, 5)

    def run(plan):
        RE(plan, documents := Documents())
        return documents

    def energy_scan(**options):
        return bp.scan([detector], tas.en, 4, 6, 3, **options)

    for documents in (run(energy_scan(md={"hkl": (0.7, 0.7, 3)})), run(baseline_wrapper(energy_scan(), [tas]))):
        documents.of("descriptor")[-1]["configuration"].pop("tas_en")
        points = pd.DataFrame(earlier_points([documents], SPACE).points)
        np.testing.assert_allclose(points[["q", "en"]], [(0.7, 4), (0.7, 5), (0.7, 6)])
        measured = documents.table()[["detector_counts", "detector_monitor", "detector_elapsed"]]
        np.testing.assert_array_equal(points[["counts", "monitor", "count_time"]], measured)

    # Our axes give their siblings' positions as their configuration.
    points = pd.DataFrame(earlier_points(run(energy_scan()), SPACE).points)
    np.testing.assert_allclose(points[["q", "en"]], [(0.7, 4), (0.7, 5), (0.7, 6)])

    bare = run(energy_scan())
    bare.of("descriptor")[0]["configuration"].clear()
    with pytest.raises(ValueError, match="does not record h, k, l and E"):
        earlier_points([bare], SPACE)
    assert len(earlier_points(bare.table().assign(h=0.7, k=0.7, l=3), SPACE).points) == 3
    with pytest.raises(ValueError, match="does not record h, k, l and E"):
        earlier_points(run(baseline_wrapper(bp.rel_scan([detector], tas.a3, -1, 1, 2), [tas])), SPACE)

    along_q = run(bp.scan([detector], tas.h, 0.2, 0.4, tas.k, 0.2, 0.4, 3))
    assert [point["q"] for point in earlier_points(along_q, SPACE).points] == pytest.approx([0.2, 0.3, 0.4])


def test_our_runs_are_found_by_uid_and_placed_on_another_slice(phonon_run):
    uid, table = phonon_run.start["uid"], phonon_run.table()
    backwards = SliceSpace(SPACE.spectrometer, Slice((1, 1, 3), (-2, -2, 0), (-0.5, 0.5), en=(2, 12.4)))
    points = pd.DataFrame(earlier_points([uid, phonon_run], backwards, catalog={uid: phonon_run}).points)
    np.testing.assert_allclose(points["q"], (1 - table["q"]) / 2, atol=1e-9)
    np.testing.assert_array_equal(points[["counts", "monitor"]], table[["counts", "monitor"]])


@pytest.mark.parametrize(
    ("sources", "options", "cause"),
    [
        (["0123abcd"], {}, "there is no catalog"),
        (["0123abcd"], {"catalog": {}}, "no single run in the catalog"),
        ([], {}, "no scan files"),
        ([scan().drop(columns="l")], {}, "table 1: there is no column for l"),
        ([scan(counts=(1, np.nan, 2))], {}, "table 1, row 1: counts has no value"),
        ([scan()], {"tolerance": -1}, "tolerance must be above zero"),
        ([scan(en=np.linspace(3, 9, 10_001))], {}, "at most 10000"),
    ],
)
def test_bad_sources_are_named(sources, options, cause):
    with pytest.raises(ValueError, match=cause):
        earlier_points(sources, SPACE, **options)
