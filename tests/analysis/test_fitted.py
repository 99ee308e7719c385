import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.stats import qmc

from bluesky_loggp import fit_map, plot_map
from bluesky_loggp.analysis.slicing import find_slice
from bluesky_loggp.tas import Lattice
from sim_devices import SAMPLES
from tests.scans import files

REACH = (0.02, 0.1)


def branches(q):
    return np.array([3 + 2.5 * np.sin(np.pi * q / 2) ** 2, 9.5 - 1.5 * q])


def truth(q, en):
    return 0.2 + sum(2 * np.exp(-0.5 * ((en - centre) / 0.4) ** 2) for centre in branches(q))


def measured(q, en, rate=truth, seed=0):
    counts = np.random.default_rng(seed).poisson(60 * rate(q, en))
    return pd.DataFrame({"h": 2.0, "k": q, "l": 0.0, "en": en, "counts": counts, "count_time": 60.0})


def scans(places=11, energies=31):
    return (axis.ravel() for axis in np.meshgrid(np.linspace(0, 1, places), np.linspace(2, 11, energies)))


@pytest.fixture(scope="module")
def fitted():
    return fit_map(measured(*scans()))


def test_the_dataset_is_the_true_map_within_its_uncertainty(fitted):
    data = fitted.dataset((21, 31))
    assert data["rate"].dims == ("q", "en")
    true = truth(*np.meshgrid(data["q"], data["en"], indexing="ij"))
    assert np.median(np.abs(data["rate"] / true - 1)) < 0.15
    assert (np.abs(data["rate"] - true) < 2 * data["std"]).mean() > 0.8
    np.testing.assert_allclose(data["k"], data["q"].broadcast_like(data["rate"]))
    assert data.sizes["point"] == 11 * 31


@pytest.fixture(scope="module")
def repeated(fitted):
    return [fitted, *(fit_map(measured(*scans(), seed=seed)) for seed in range(1, 4))]


@pytest.mark.parametrize(("fixed", "along", "points"), [({"q": 0.5}, "en", 31), ({"en": 4.1}, "q", 11)])
def test_a_cuts_band_holds_the_truth_about_as_often_as_it_should(repeated, fixed, along, points):
    cuts = [fitted.cut(**fixed) for fitted in repeated]
    true = truth(**fixed, **{along: cuts[0][along].to_numpy()})
    lower = np.array([cut["lower"] for cut in cuts])
    upper = np.array([cut["upper"] for cut in cuts])
    assert (lower > 0).all()
    assert 0.55 < ((lower < true) & (true < upper)).mean() < 0.9
    assert np.median((upper - lower) / true) < 0.6
    assert cuts[0].sizes["point"] == points


@pytest.mark.parametrize("scattered", [False, True], ids=["scans", "scattered"])
def test_the_dispersion_is_true_and_its_errors_are_the_scatter(fitted, scattered):
    if scattered:
        unit = qmc.Halton(2, rng=np.random.default_rng(0)).random(450)
        peaks = fit_map(measured(unit[:, 0], 2 + 9 * unit[:, 1]), q=(0, 1)).dispersion(np.linspace(0, 1, 11))
    else:
        peaks = fitted.dispersion()
    np.testing.assert_allclose(peaks["q"], np.linspace(0, 1, 11), atol=1e-9)
    assert peaks.sizes["peak"] == 2
    misses = peaks["energy"].to_numpy() - branches(peaks["q"].to_numpy()).T
    assert np.abs(misses).max() < 0.25
    assert 0.5 < np.sqrt(np.mean((misses / peaks["error"].to_numpy()) ** 2)) < 1.5
    assert float(peaks["width"].median()) == pytest.approx(0.4 * 2.355, rel=0.15)


def test_background_alone_has_no_dispersion_and_a_range_picks_a_branch(fitted):
    flat = fit_map(measured(*scans(6), rate=lambda q, en: 0.3 + 0 * q))
    assert flat.dispersion()["energy"].isnull().all()
    assert fitted.dispersion([0.2], en=(7, 11))["energy"].item() == pytest.approx(9.2, abs=0.1)


def test_a_runs_dispersion_is_the_simulated_phonons(phonon_run):
    fitted = fit_map(phonon_run)
    assert (fitted.space.bounds, len(fitted.agent.observations)) == ({"q": (0, 2), "en": (2, 12.4)}, 45)
    spectrometer, sample = fitted.space.spectrometer, SAMPLES["phonon"]
    hkle = np.array([(q, q, 3, en) for q in (1.3, 1.4, 1.5) for en in np.linspace(2, 12, 41)])
    counts = np.random.default_rng(0).poisson(200 * sample.rate(spectrometer, spectrometer.angles(hkle)))
    table = pd.DataFrame(hkle, columns=["h", "k", "l", "en"]).assign(counts=counts, count_time=200)
    modes = np.transpose([mode.energy(hkle[::41, :3]) for mode in sample.model.parts])
    np.testing.assert_allclose(fit_map(table).dispersion()["energy"], modes, atol=0.15)


@pytest.mark.parametrize(
    ("place", "expected"),
    [
        (lambda a, b: (a, a, 3, 10 * b), "Q = (q, q, 3), q from 0 to 1, and 0 to 10 meV"),
        (lambda a, b: (1 + a, 2 - 2 * a, 0, 10 * b), "Q = (q, 4-2q, 0), q from 1 to 2, and 0 to 10 meV"),
        (lambda a, b: (0.5, 0, 2 + a, 4), "Q = (0.5, 0, q), q from 2 to 3, at 4 meV"),
        (lambda a, b: (1, 0, 0.25, 10 * b), "Q = (1, 0, 0.25), and 0 to 10 meV"),
        (lambda a, b: (a, a, 1 + b, 4), "Q = (q2, q2, q), q from 1 to 2, q2 from 0 to 1, at 4 meV"),
    ],
)
def test_the_slice_is_found_among_other_scans(place, expected):
    rng = np.random.default_rng(0)
    hkle = np.array([place(a, b) for a in np.linspace(0, 1, 9) for b in np.linspace(0, 1, 11)])
    others = np.column_stack([rng.uniform(3, 5, (20, 3)), np.full(20, 20)])
    hkle = np.vstack([others, hkle + rng.normal(0, 1e-4, hkle.shape)])
    assert str(find_slice(hkle, Lattice(5, 5, 13, gamma=120).b_matrix, REACH, {})) == expected


def test_a_stated_slice_overrules_the_found_one():
    fitted = fit_map(measured(*scans(5, 10)), origin=(2, 1, 0), direction=(0, -1, 0), en=(2, 6))
    assert str(fitted.slice) == "Q = (2, 1-q, 0), q from 0 to 1, and 2 to 6 meV"
    assert "Using 25 of 50 points" in fitted.summary


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda m: m.cut(), "fixes all but one"),
        (lambda m: m.cut(q=3), "outside the map"),
        (lambda m: m.cut(h=1), "an axis must be one of"),
        (lambda m: m.dataset(5000), "at most 2000000 nodes"),
        (lambda m: m.dispersion([7]), "q must be"),
        (lambda m: fit_map(measured(np.zeros(3), np.ones(3))), "make no map"),
        (lambda m: fit_map(measured(*scans()), origin=(5, 5, 5)), "none of the 341 points"),
        (lambda m: fit_map(measured(np.zeros(9), np.arange(9))).dispersion(), "needs a map of one axis against en"),
    ],
)
def test_bad_requests_are_named(fitted, call, cause):
    with pytest.raises(ValueError, match=cause):
        call(fitted)


@files.needs_real
def test_the_real_scans_show_the_magnon_and_the_flat_band_despite_the_bragg_tail():
    fitted = fit_map(files.REAL / "nitio3_00l")
    assert str(fitted.slice) == "Q = (0, 0, q), q from 2.5 to 3.9, and 0.1 to 4 meV"
    peaks = fitted.dispersion([2.5, 3.5], en=(0.6, 4))
    # Where the raw counts of those scans are highest.
    np.testing.assert_allclose(peaks["energy"], [[2.2, 3.65], [2.2, 3.65]], atol=0.12)
    image = plot_map(fitted, dispersion=peaks, figure=Figure()).axes[1].collections[0]
    magnon, band, between = image.norm(fitted.agent.predict([(3.5, 2.2), (3.5, 3.65), (3.5, 3.0)])[0])
    assert min(magnon, band) > between + 0.25  # of the colour scale
