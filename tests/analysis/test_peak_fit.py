"""Peaks of scans along one axis. The counts come from benchmarks/peaks.py, which has formulae of its own."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from bluesky import plans
from scipy import optimize, stats

from benchmarks.peaks import ENERGIES, MONITOR, NO_PEAK, PEAKS, counted, false_peaks, gaussian, pulls, quietly
from bluesky_loggp import fit_peaks
from bluesky_loggp.analysis.peak_fit import DoubtfulPeakWarning
from bluesky_loggp.inference.goodness import PoorFitWarning
from bluesky_loggp.scans import ScanWarning
from tests.helpers import SHARED

ONE = 10 + gaussian(5.3, 1.2, 300)


def table_of(rate, seed=0):
    return counted(rate, np.random.default_rng(seed))


def test_the_errors_cover_the_truth_for_every_shape():
    found = {name: pulls(name, seeds=2) for name in PEAKS}
    assert {name: len(each) for name, each in found.items()} == dict.fromkeys(PEAKS, 2)
    every = np.concatenate([each.reshape(-1, 3) for each in found.values()])
    assert np.abs(every).max() < 4
    assert 0.7 < np.sqrt(np.mean(every**2)) < 1.3


def test_at_few_counts_it_finds_the_maximum_of_the_poisson_likelihood():
    table = table_of(0.5 + gaussian(5.3, 1.2, 15))

    def cost(values):
        return -stats.poisson.logpmf(table.counts, (values[3] + gaussian(*values[:3])) * table.monitor / MONITOR).sum()

    best = optimize.minimize(cost, [5.3, 1.2, 15, 0.5], method="Nelder-Mead", tol=1e-7).x
    peak = fit_peaks(table, background="flat", monitor=MONITOR).iloc[0]
    np.testing.assert_allclose(peak[["centre", "fwhm", "area", "background"]].astype(float), best, rtol=3e-3)
    assert peak.height == pytest.approx(best[2] * stats.norm.pdf(0, 0, best[1] / 2.35482), rel=5e-3)


@pytest.mark.parametrize("name", NO_PEAK)
def test_noise_a_slope_a_spike_and_a_tail_are_no_peaks(name):
    assert false_peaks(name, seeds=2) == 0


@pytest.mark.parametrize(
    ("rate", "doubt"),
    [
        (np.full(41, 30.0), "not significant"),
        (30 + 900.0 * (ENERGIES == 6), "not significant"),
        (30 + 900.0 * np.isin(ENERGIES, (6, 6.25)), "narrower than the step"),
        (30 + gaussian(10.9, 1.5, 900), "cut off by the end"),
    ],
)
def test_a_peak_that_was_asked_for_has_its_doubt_and_no_finite_error(rate, doubt):
    with pytest.warns(DoubtfulPeakWarning, match=doubt):
        (peak,) = fit_peaks(table_of(rate), 1).itertuples()
    assert doubt in peak.doubt
    assert peak.centre_error == peak.area_error == np.inf


@pytest.mark.parametrize("peaks", [None, [5]])
def test_a_spike_beside_a_peak_is_left_out(peaks):
    with pytest.warns(DoubtfulPeakWarning, match="The count at en = 6.5 stands far off"):
        (peak,) = fit_peaks(table_of(ONE + 3000 * (ENERGIES == 6.5)), peaks, monitor=MONITOR).itertuples()
    assert abs(peak.centre - 5.3) < 3 * peak.centre_error < 0.1
    assert abs(peak.area - 300) < 3 * peak.area_error


def test_a_wrong_shape_gives_one_peak_a_warning_and_spares_a_weak_neighbour():
    bright = 30000 * stats.laplace.pdf(ENERGIES, 3.5, 0.35)
    with pytest.warns(PoorFitWarning), pytest.warns(DoubtfulPeakWarning, match="another shape"):
        peaks = fit_peaks(table_of(10 + bright + gaussian(9, 1, 200)))
    np.testing.assert_allclose(peaks.centre, [3.5, 9], atol=0.1)
    assert peaks.reduced_deviance[0] > 10
    assert peaks.centre_error[0] > 3 * 0.5 / np.sqrt(4 * 30000)  # what the counts alone would allow


def test_the_ground_beside_a_dip_is_no_peak():
    assert quietly(table_of(500 - gaussian(7, 1, 300))).empty


def test_a_shoulder_is_a_peak_only_if_its_place_is_given():
    table = table_of(10 + gaussian(0, 6, 40000) + gaussian(4, 0.8, 400))
    assert quietly(table).empty
    peak = quietly(table, peaks=[0, 4]).iloc[1]
    assert abs(peak.centre - 4) < 3 * peak.centre_error < 0.3


def test_each_place_may_have_its_own_shape():
    rate = 5 + gaussian(2.5, 0.8, 900) + 600 * stats.cauchy.pdf(ENERGIES, 7, 0.6)
    peaks = fit_peaks(table_of(rate), [7.3, 2.4], ["lorentzian", "gaussian"])
    assert list(peaks["shape"]) == ["gaussian", "lorentzian"]
    assert (np.abs(peaks.fwhm - [0.8, 1.2]) < 3 * peaks.fwhm_error).all()


def test_a_voigt_profile_gives_its_parts_and_a_stated_resolution_is_taken_out():
    table = table_of(PEAKS["Voigt"].rate)
    (free,) = fit_peaks(table, 1, "voigt").itertuples()
    (held,) = fit_peaks(table, 1, "lorentzian", resolution=0.4 * 2.35482).itertuples()
    assert abs(free.gaussian_fwhm - 0.4 * 2.35482) < 3 * free.gaussian_fwhm_error
    assert abs(free.lorentzian_fwhm - 0.6) < 3 * free.lorentzian_fwhm_error
    assert abs(held.fwhm - 0.6) < 3 * held.fwhm_error < 3 * free.lorentzian_fwhm_error


def test_an_oscillator_takes_the_scans_temperature_or_says_that_it_has_none():
    table = table_of(PEAKS["Oscillator through a resolution"].rate)
    (warm,) = fit_peaks(table.assign(temperature=100.0), 1, "dho", resolution=0.8).itertuples()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        (cold,) = fit_peaks(table, 1, "dho", resolution=0.8).itertuples()
    assert "Give temperature" in str(caught[0].message)
    assert abs(warm.centre - 5.3) < 3 * warm.centre_error
    assert cold.centre < warm.centre - 0.04


def test_times_and_monitors_weigh_alike_and_a_point_without_beam_is_left_out():
    table = table_of(ONE)
    seconds = table.monitor / MONITOR
    by_monitor = fit_peaks(table, monitor=MONITOR)
    by_time = fit_peaks(table.drop(columns="monitor").assign(count_time=seconds)[::-1])
    assert by_time.attrs["unit"] == "counts / s"
    assert by_time.area[0] == pytest.approx(by_monitor.area[0], rel=1e-3)
    table.loc[17, ["counts", "monitor"]] = 0
    with pytest.warns(ScanWarning, match="1 points had no beam"):
        assert fit_peaks(table.assign(count_time=seconds)).area[0] == pytest.approx(300, rel=0.1)


def test_a_steady_monitor_that_is_noisier_than_the_counts_does_not_spoil_the_fit():
    rng = np.random.default_rng(0)
    counts = rng.poisson(100 + gaussian(5.3, 1.2, 2e5))
    peaks = fit_peaks(pd.DataFrame({"en": ENERGIES, "counts": counts, "monitor": rng.poisson(500, 41), "time": 1.0}))
    assert peaks.p_value[0] > 1e-3
    assert abs(peaks.centre[0] - 5.3) < 3 * peaks.centre_error[0] < 0.003


def test_files_of_one_axis_are_read_joined_and_cut(tmp_path):
    table = table_of(ONE + gaussian(9, 1, 300))
    table[::2].to_csv(tmp_path / "even.csv", index=False)
    table[1::2].to_csv(tmp_path / "odd.csv", index=False)
    table.rename(columns={"en": "x"}).to_csv(tmp_path / "slit.csv", index=False)
    whole = fit_peaks(table, within=(1, 7.5))
    parts = fit_peaks([tmp_path / "even.csv", tmp_path / "odd.csv"], within=(1, 7.5))
    slit = fit_peaks(tmp_path / "slit.csv", axis="x", within=(1, 7.5))
    assert list(parts.centre) == list(slit.centre) == pytest.approx(list(whole.centre))
    assert json.loads(json.dumps(slit.attrs))["axis"] == "x"
    with pytest.raises(ValueError, match="Name it with axis="):
        fit_peaks(tmp_path / "slit.csv")


def test_one_polarisation_channel_is_fitted():
    both = pd.concat([table_of(ONE).assign(channel=1), table_of(10 + gaussian(8, 1, 300)).assign(channel=2)])
    with pytest.warns(ScanWarning, match="channel 1 is fitted"):
        assert list(fit_peaks(both).centre) == pytest.approx([5.3], abs=0.1)
    assert list(fit_peaks(both, channel=2).centre) == pytest.approx([8], abs=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"peaks": 0}, "from 1 to 8"),
        ({"peaks": [40]}, "far from the scan"),
        ({"shape": "box"}, "shape must be one of"),
        ({"shape": ["gaussian", "voigt"]}, "needs a place for each"),
        ({"resolution": 0.5}, "resolution is for"),
        ({"within": (5, 5.8)}, "needs counts at 5 values"),
        ({"within": (20, 30)}, "no points with en within"),
        ({"axis": "a3"}, "no column 'a3'"),
        ({"axis": "monitor", "shape": "oscillator"}, "scan of the energy"),
        ({"channel": 2}, "not polarised"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fit_peaks(table_of(ONE), **options)


def test_what_is_no_scan_of_one_axis_is_refused(RE, documents, instrument, phonon_run):
    with pytest.raises(ValueError, match="has 2 axes"):
        fit_peaks(phonon_run)
    with pytest.raises(ValueError, match="do not lie on one line"):
        fit_peaks(pd.concat([table_of(ONE).assign(h=h, k=0, l=0) for h in (1.0, 1.1)]))
    RE(plans.count([instrument[1]]))
    with pytest.raises(ValueError, match="moved nothing"):
        fit_peaks(documents)


@pytest.mark.parametrize(
    ("file", "centres", "within"),
    [
        ("nicos/p10394_00134304.dat", [140.28], 0.03),  # the centroid of its counts
        ("nitio3_00l/CG4C_exp0424_scan0031.dat", [1.0, 3.65], 0.1),  # beside a Bragg tail of 4.7 million
        ("taipan/TAIPAN_exp1240_scan79819.dat", [47.6, 51.4], 0.1),  # its two highest counts
        ("icp/scan0003.ng5", [-0.7, 0.7], 0.1),  # a broad pair that a slope would hide
        ("spice/HB1_exp0815_scan0004.dat", [], 0),  # one count in all
    ],
)
def test_real_scans(file, centres, within):
    path = SHARED / "data" / "scans" / file
    if not path.exists():
        pytest.skip("../shared/data/scans is absent")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        assert list(fit_peaks(path).centre) == pytest.approx(centres, abs=within)


def test_the_result_does_not_depend_on_the_units_of_the_axis():
    table = table_of(ONE)
    plain = quietly(table)
    scaled = quietly(table.drop(columns="en").assign(gap=1000 + 1e-4 * table.en))
    assert 1e4 * (scaled.centre[0] - 1000) == pytest.approx(plain.centre[0], abs=1e-3)
    assert 1e4 * scaled.centre_error[0] == pytest.approx(plain.centre_error[0], rel=0.02)
