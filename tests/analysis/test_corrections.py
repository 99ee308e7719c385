"""Corrected intensities and sums of maps. The truths are closed forms, or the simulator's own scattering."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from bluesky_loggp import Corrections, difference, export_run, fit_map, plot_map, qe_map, read_scans, spin_channels
from bluesky_loggp.analysis import FoldedModel
from bluesky_loggp.tas.response import checked_monitor_table, monitor_excess
from sim_devices import default_spectrometer, polarised_tas, simulated_tas
from tests.helpers import shared_physics

USUAL = replace(default_spectrometer(), limits={}, powders=(), max_order=1)
FIXED_KI = replace(USUAL, fixed="ki", k_fixed=3.6)
WITH_ORDERS = replace(USUAL, monitor_orders={2.6: 2.0, 3.0: 1.5, 3.4: 1.2, 3.8: 1.1})
SCAN = {"origin": (1, 1, 2), "en": (2, 12), "agent": "grid", "max_points": 21}


def flat(h, k, l, en):
    return np.full_like(en, 200.0)


def scanned(RE, documents, spectrometer):
    tas, detector = simulated_tas(flat, spectrometer=spectrometer, background=0, elastic=0)
    RE(qe_map([detector], tas, **SCAN, md={"temperature": 100.0}))
    return documents


def table(rate, monitor=1e5, q=(0, 1), seed=0, **columns):
    k, en = (axis.ravel() for axis in np.meshgrid(np.linspace(*q, 7), np.linspace(2, 11, 19)))
    counts = np.random.default_rng(seed).poisson(monitor / 1e3 * rate(k, en))
    return pd.DataFrame({"h": k, "k": k, "l": 3, "en": en, "counts": counts, "monitor": monitor, "time": 60, **columns})


def branch(q, en):
    return 4 * np.exp(-0.5 * ((en - 5 - 2 * q) / 1.2) ** 2)


def test_the_monitors_table_is_read_as_nicos_reads_it():
    reference = shared_physics("spurions_and_monitor")["monitor"]["nicos"]
    ours = checked_monitor_table({float(ki): factor for ki, factor in reference["panda_table"].items()})
    ki = np.array([float(ki) for ki in reference["checks"]])
    np.testing.assert_allclose(monitor_excess(ours, ki), list(reference["checks"].values()), atol=2e-4)


def test_the_analysers_efficiency_is_kf_cubed_cot_theta():
    _, kf = FIXED_KI.wave_numbers(np.array([0.0, 10.0]))
    volume = kf**3 / np.tan(np.radians(FIXED_KI.angles([[1, 1, 2, 0], [1, 1, 2, 10]])[:, 4]))
    np.testing.assert_allclose(FIXED_KI.efficiency([0, 10]), volume / volume[0])
    np.testing.assert_allclose(USUAL.efficiency([0, 10]), 1)


@pytest.mark.parametrize("spectrometer", [FIXED_KI, WITH_ORDERS], ids=["analyser", "monitor"])
def test_a_flat_s_is_flat_again_in_cuts_exports_and_fits(RE, documents, spectrometer, tmp_path):
    run = scanned(RE, documents, spectrometer)
    raw = fit_map(run)
    assert np.ptp(np.log(raw.cut()["rate"].to_numpy())) > 0.4
    corrections = Corrections("S", monitor=2000)  # the simulator's monitor has that in a second
    cut = raw.corrected(corrections).cut()
    np.testing.assert_allclose(cut["rate"], 200, rtol=0.03)
    assert cut["rate"].units == "S(Q, E) (counts / 2000 monitor)"
    assert ("kf^3" if spectrometer is FIXED_KI else "monitor's higher orders") in cut.attrs["corrections"]

    path = export_run(run, tmp_path / "run.csv", corrections=corrections)
    exported = pd.read_csv(path)
    np.testing.assert_allclose(exported["corrected"], cut["point_rate"])
    np.testing.assert_allclose(exported["corrected_error"], cut["point_error"])
    assert exported["corrections"][0] == cut.attrs["corrections"]
    assert read_scans(path)["counts"].tolist() == run.table()["counts"].tolist() == cut["point_counts"].values.tolist()
    assert not fit_map(path).mixed

    model = FoldedModel(run, flat, rays=16)
    assert np.ptp(np.log(model.counts.counts / model.counts.exposures / model())) < 0.08


def test_chi_is_s_without_the_bose_factor_in_the_map_and_in_its_peaks():
    def s(q, en):
        return (0.3 + branch(q, en)) / (1 - np.exp(-en / (0.0861733 * 200)))

    fitted = fit_map(table(s, 3e5, temperature=200.0), spectrometer=USUAL, corrections=Corrections("chi", monitor=1e3))
    cut = fitted.cut(q=0.5)
    assert np.median(np.abs(cut["rate"] / (0.3 + branch(0.5, cut["en"])) - 1)) < 0.04
    assert "at 200 K" in repr(fitted)
    peaks = [one.dispersion(q=[0.0]).isel(q=0, peak=0) for one in (fitted, fitted.corrected(None))]
    assert float(peaks[0]["energy"]) == pytest.approx(5, abs=0.08)
    assert float(peaks[0]["height"]) == pytest.approx(4, rel=0.1)
    assert float(peaks[1]["energy"]) < 4.9
    assert "chi''" in plot_map(fitted, figure=Figure()).axes[4].get_ylabel()


def test_a_correction_that_cannot_be_made_is_refused(RE, documents, tmp_path):
    points = table(branch)
    known = fit_map(points, spectrometer=USUAL)
    for fitted, corrections, message in [
        (fit_map(points), Corrections("S"), "Give a spectrometer"),
        (known, Corrections("chi"), "needs a temperature"),
        (known, "chi", "must be such as Corrections"),
        (fit_map(points.drop(columns="monitor")), Corrections(monitor=1e5), "all have one"),
        (fit_map(points.drop(columns="monitor"), spectrometer=USUAL), Corrections("S"), "need a monitor"),
        (fit_map(points.assign(en=points["en"] - 2), spectrometer=USUAL), Corrections("chi", None, 5), "zero at E = 0"),
        (fit_map(points.assign(en=2 * points["en"]), spectrometer=WITH_ORDERS), Corrections("S"), "covers ki from 2.6"),
    ]:
        with pytest.raises(ValueError, match=message):
            fitted.corrected(corrections)
    with pytest.raises(ValueError, match="raw counts alone"):
        export_run(scanned(RE, documents, USUAL), tmp_path / "run.nxs", corrections=Corrections("S"))
    assert not (tmp_path / "run.nxs").exists()


def test_a_difference_is_true_within_its_errors_whatever_the_monitors():
    def holder(q, en):
        return 3 + q + 0 * en

    pulls = []
    for seed in range(3):
        sample = fit_map(table(lambda q, en: 0.8 * holder(q, en) + branch(q, en), 1e5, seed=seed))
        empty = fit_map(table(holder, 3e5, q=(0.25, 1.25), seed=10 + seed))
        signal = difference(sample, empty, scale=0.8)
        data = signal.dataset((7, 19))
        true = branch(data["q"], data["en"]) * 1e2 / 60
        pulls.append(((data["rate"] - true) / data["std"]).to_numpy())
        assert float(data["std"].median()) < 0.1 * float(true.max())
    assert signal.space.bounds["q"] == pytest.approx((0.25, 1))
    assert 0.25 < np.sqrt(np.mean(np.square(pulls))) < 1.3  # a map allows for structure that so smooth a one lacks
    assert (signal.cut(q=0.5)["lower"] < 0).any()
    assert [axes.get_title() for axes in plot_map(signal, figure=Figure()).axes[:3]][-1] == "Significance"


def test_maps_that_cannot_be_subtracted_are_refused():
    points = table(branch)
    first = fit_map(points, spectrometer=USUAL)
    other = table(branch, seed=1)
    for second, message in [
        (fit_map(points), "share counts"),
        (fit_map(other.assign(l=2)), "different slices"),
        (fit_map(other.assign(en=other["en"] + 20)), "do not overlap in en"),
        (fit_map(other[other["h"] == 0]), "different axes"),
        (fit_map(other, spectrometer=USUAL, corrections=Corrections("S")), "Correct both alike"),
        (other, "what fit_map gives"),
    ]:
        with pytest.raises(ValueError, match=message):
            difference(first, second)


def test_the_flipping_ratio_is_undone(RE, documents):
    from sim_devices import UserModel

    def peak(centre):
        return UserModel(lambda h, k, l, en: 100 * np.exp(-0.5 * ((en - centre) / 0.8) ** 2))

    tas, detector, flipper = polarised_tas(peak(4), peak(10), flipping_ratio=5, background=1, elastic=0)
    RE(qe_map([detector], tas, **SCAN | {"max_points": 82}, channels=(flipper, [0, 1])))
    fitted = fit_map(documents)
    with pytest.raises(ValueError, match=r"fitted.channel\(0\)"):
        spin_channels(fitted, fitted, 5)
    channels = [fitted.channel(0), fitted.channel(1)]
    assert channels[1].rate_map.predict([4.0])[0] > 10
    for result, own, others in zip(spin_channels(*channels, 5), (4.0, 10.0), (10.0, 4.0), strict=True):
        (top, leak), (_, error) = result.predict([own, others])
        assert top > 70
        assert abs(leak - 1) < 3 * error < 5
    unsure = spin_channels(*channels, 5, ratio_error=1)[1].predict([4.0])[1]
    shifted = [spin_channels(*channels, ratio)[1].predict([4.0])[0] for ratio in (4.9, 5.1)]
    assert unsure == pytest.approx(abs(shifted[1] - shifted[0]) / 0.2, rel=0.1)
    assert plot_map(result, figure=Figure()).axes[0].get_xlabel() == "E (meV)"
