"""`fit_model`, its figure and its command. The counts are the simulator's, which has a convolution of its own."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from bluesky import RunEngine
from matplotlib.figure import Figure
from matplotlib.image import imread
from scipy import stats

from bluesky_loggp import Corrections, Spectrometer, fit_model, plot_fit, qe_map
from bluesky_loggp.cli import main
from bluesky_loggp.inference import PoorFitWarning
from bluesky_loggp.scattering import Dispersion
from bluesky_loggp.scattering.model_file import read_model_file
from bluesky_loggp.tas.units import MEV_PER_KELVIN
from sim_devices import Antiferromagnet, OpticPhonon, Sample, default_spectrometer, simulated_tas
from tests.helpers import ROOT, SHARED, Documents, shared_physics

SPECTROMETER = replace(default_spectrometer(), powders=())
MAGNON = Antiferromagnet(1.5, gap=3.0, strength=1.0)
PRIORS = {"J": (1, 2), "gap": (2, 4), "width": MAGNON.width}
QUICK = {"spectrometer": SPECTROMETER, "samples": 128}
MNTE = SHARED / "data" / "maps" / "mnte_hb3_5K_long.csv"


def counted(model, hkl, en, seed=0, **columns):
    hkle = np.array([(*q, energy) for q in hkl for energy in en])
    rates = Sample(model, columns.get("temperature", 10.0)).rate(SPECTROMETER, SPECTROMETER.angles(hkle))
    counts = np.random.default_rng(seed).poisson(30 * rates)
    return pd.DataFrame(hkle, columns=["h", "k", "l", "en"]).assign(counts=counts, count_time=30.0, **columns)


@pytest.fixture(scope="module")
def two_slices():
    hkl = [(q, q, 2.5) for q in (0.5, 0.6, 0.7, 0.8)] + [(1.5, 1.5, l) for l in (0.6, 0.75, 0.9)]
    return counted(MAGNON, hkl, np.linspace(2, 12, 16), temperature=10.0)


@pytest.fixture(scope="module")
def fit(two_slices):
    return fit_model(two_slices, "antiferromagnet", PRIORS, mask={"l": (0.85, 0.95), "en": (None, 3)}, **QUICK)


@Dispersion
def level(h, k, l, energy):
    return energy, 1.0


@pytest.fixture(scope="module")
def scan():
    return counted(OpticPhonon(5, 5, strength=5), [(1, 1, 3)], np.linspace(3, 7, 25), temperature=10.0)


LEVEL = {"energy": (4, 6), "width": OpticPhonon(5, 5).width}


def test_points_on_two_slices_give_the_truth_and_say_what_they_rest_on(fit):
    for name, true in {"J": 1.5, "gap": 3.0, "background": 0.2}.items():
        row = fit.parameters.loc[name]
        assert row["mean"] == pytest.approx(true, abs=4 * row["std"])
    assert fit.parameters.loc["J", "std"] < 0.03
    assert (fit.widened, fit.misfit, fit.signal_found, fit.cautions) == (False, None, True, [])
    assert fit.goodness.reduced_deviance == pytest.approx(1, abs=0.4)
    assert fit.correlations.loc["J", "gap"] == pytest.approx(np.corrcoef(fit.samples.x[:, :2].T)[0, 1])
    for words in (
        "110 points on 2 slices",
        "2 that lie in the mask",
        "recorded 10 K",
        "describes the counts",
        "Optics:",
    ):
        assert words in repr(fit)


def test_the_table_of_points_has_the_fit_that_predict_gives(fit):
    points = fit.points
    assert points["slice"].value_counts().tolist() == [64, 48]
    assert points["fit"].isna().equals(points["left_out"].eq("mask"))
    assert (points["residual"] ** 2).sum() == pytest.approx(fit.goodness.deviance)
    some = points.dropna().iloc[::9]
    assert fit.predict(some[["h", "k", "l", "en"]])[0] == pytest.approx(some["fit"], rel=0.1)
    hkl = np.array([(0.5, 0.5, 2.5), (0.7, 0.7, 2.5)])
    assert fit.modes(hkl)[0][:, 0] == pytest.approx(MAGNON.energy(hkl), rel=0.05)


def test_the_figure_has_each_slice_with_its_modes_and_scans(fit):
    first, second = plot_fit(fit, figure=Figure()).subfigs
    maps, scans = first.subfigs
    q, en = maps.axes[0].lines[-1].get_data()
    assert en == pytest.approx(MAGNON.energy(np.column_stack([q, q, 0 * q + 2.5])), rel=0.05)
    assert [panel.get_title() for panel in scans.axes[:4]] == [f"({q}, {q}, 2.5)" for q in (0.5, 0.6, 0.7, 0.8)]
    assert "(1.5, 1.5, q)" in second.get_suptitle()
    with pytest.raises(ValueError, match="each of slices"):
        plot_fit(fit, [3])


def test_a_wrong_model_is_said_to_be_so_and_its_interval_spans_the_disagreement():
    """The level lies at another energy in each scan, and each has it to about 0.01 meV."""
    energies = [4.8, 5.2, 4.9, 5.1, 5.3, 4.7]
    tables = [
        counted(OpticPhonon(energy, energy, strength=20), [(1 + 0.1 * n, 1 + 0.1 * n, 3)], np.linspace(3, 7, 13), n)
        for n, energy in enumerate(energies)
    ]
    with pytest.warns(PoorFitWarning, match="does not describe the counts"):
        fit = fit_model(pd.concat(tables), level, LEVEL, **QUICK)
    low, high = fit.samples.interval()["energy"]
    assert high - low == pytest.approx(np.ptp(stats.ttest_1samp(energies, 5).confidence_interval()), rel=0.35)
    assert fit.scatter > 0.1
    for words in ("POOR FIT", "MISFIT", "WIDENED", "0 K"):
        assert words in repr(fit)


def test_a_spike_is_left_out_and_corrections_change_only_what_is_shown(scan):
    spike = scan.iloc[[2]].assign(counts=5000)
    fit = fit_model(pd.concat([scan, spike]), level, LEVEL, corrections=Corrections("S"), **QUICK | _fixed_ki())
    assert fit.points["left_out"].tolist() == [""] * 25 + ["spike"]
    points = fit.points
    efficiency = fit.spectrometer.efficiency(points["en"])
    assert points["intensity"].to_numpy() == pytest.approx(points["counts"] / 30 / efficiency)
    assert "S(Q, E)" in fit.unit


def _fixed_ki():
    return {"spectrometer": replace(SPECTROMETER, fixed="ki", k_fixed=3.1)}


def test_conditions_are_said_to_be_mixed_or_selected_or_given_to_the_model(caplog):
    mode = OpticPhonon(5, 5, strength=5)
    both = pd.concat(
        [counted(mode, [(1, 1, 3)], np.linspace(3, 7, 13), n, temperature=T) for n, T in enumerate([10, 150])]
    )
    assert 1 / -np.expm1(-5 / (MEV_PER_KELVIN * 150)) > 3
    with pytest.warns(PoorFitWarning):
        assert "MIXED in temperature" in fit_model(both, level, LEVEL, **QUICK).title
    assert "mixes points" in caplog.text
    assert len(fit_model(both, level, LEVEL, where="temperature < 20", **QUICK).points) == 13
    fit = fit_model(both, level, LEVEL, axis="temperature", **QUICK)
    assert (fit.widened, fit.mixed) == (False, ())
    assert "Residual" in [panel.get_title() for panel in plot_fit(fit, figure=Figure()).axes]


def test_rivals_are_ranked_and_optics_that_were_assumed_are_tested(scan):
    optics = SPECTROMETER.optics
    guessed = replace(SPECTROMETER, assumed=[f"horizontal = {optics.horizontal}"])
    models = {"one": level, "two": Dispersion(lambda h, k, l, energy: [(energy - 0.7, 1.0), (energy + 0.7, 1.0)])}
    fit = fit_model(scan, models, LEVEL | {"width": (0, 1)}, **QUICK | {"spectrometer": guessed})
    assert list(fit.fits) == ["one", "two"]
    assert fit.best.probability > 0.99
    assert "The horizontal collimation was ASSUMED, and matters. Were it a third narrower, width would" in repr(fit)


def test_a_run_brings_its_own_model_and_instrument(loop):
    tas, detector = simulated_tas(OpticPhonon(5, 5, strength=5))
    options = {"model": "level", "priors": LEVEL}
    run = Documents()
    plan = qe_map([detector], tas, (1, 1, 3), en=(3, 7), max_points=14, agent="model", agent_options=options)
    RunEngine(loop=loop, context_managers=[])(plan, run)
    fit = fit_model(run, samples=128)
    assert fit.parameters.loc["energy", "mean"] == pytest.approx(5, abs=0.1)
    assert fit.spectrometer.optics == tas.spectrometer.optics
    assert len(plot_fit(fit, figure=Figure()).axes) == 2


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"spectrometer": None}, "Give a spectrometer"),
        ({"model": None}, "Give a model"),
        ({"mask": {"en": (0, 9)}}, "covers all of the 25 points"),
        ({"where": "en < 3.4"}, "too few"),
        ({"where": "en > 99"}, "none of the 25 points is left"),
        ({"background": "steep"}, "background must be one of"),
        ({"corrections": Corrections(monitor=1e5)}, "need points that all have one"),
        ({"samples": 3}, "samples must be"),
    ],
)
def test_bad_arguments_are_named(scan, change, cause):
    with pytest.raises(ValueError, match=cause):
        fit_model(scan, **{"model": level, "priors": LEVEL, **QUICK, **change})


def test_points_of_two_final_energies_are_refused(scan):
    with pytest.raises(ValueError, match=r'differ in kf.*"kf == 2.662"'):
        fit_model(pd.concat([scan.assign(kf=2.662), scan[:9].assign(kf=4.1, counts=1)]), level, LEVEL, **QUICK)


def test_the_command_takes_all_from_a_model_file_and_saves_what_is_asked(scan, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    scan.to_csv("scan.csv", index=False)
    (tmp_path / "models").mkdir()
    SPECTROMETER.save("models/tas.toml")
    text = 'model = "level"\n[priors]\nenergy = [4, 6]\nwidth = [0, 1]\n[fit]\ninstrument = "tas.toml"\n'
    (tmp_path / "models/level.toml").write_text(text + "mask = [{en = [6.6, inf]}]")
    command = ["fit", "scan.csv", "--model", "models/level.toml", "--samples", "128"]
    saving = ["--parameters", "values.csv", "--points", "points.csv", "--pairs", "pairs.png"]
    assert main([*command, *saving]) == 0
    assert "Left out: 3 that lie in the mask" in capsys.readouterr().out
    assert pd.read_csv("values.csv", index_col=0).loc["energy", "mean"] == pytest.approx(5, abs=0.05)
    assert pd.read_csv("points.csv")["fit"].count() == 22
    assert min(imread(name).std() for name in ("fit.png", "pairs.png")) > 0.05

    assert main([*command, "--points", "scan.csv"]) == 2
    assert "must name a new file" in capsys.readouterr().err
    (tmp_path / "models/level.toml").write_text(text + "masks = []")
    assert main(command) == 2
    assert "a key of [fit]" in capsys.readouterr().err


@pytest.mark.skipif(not MNTE.exists(), reason="../shared/data/maps is absent")
def test_the_example_for_mnte_follows_the_measured_magnon_and_admits_its_misfit():
    """Four scans and two parameters, which is quicker. The peaks are those that the counts show by themselves."""
    table = pd.read_csv(MNTE)
    table = table[table["h"].round(3).isin([1.1, 1.15, 1.2, 1.25])]
    example = read_model_file(ROOT / "examples" / "mnte.toml")
    priors = example.priors | {"J2": -0.1, "D": 0.04, "width": 2.0}
    spectrometer = Spectrometer.load(ROOT / "examples" / example.other["fit"]["instrument"])
    with pytest.warns(PoorFitWarning):
        fit = fit_model(table, example.model, priors, spectrometer=spectrometer, samples=128)
    energies, _ = fit.modes([(1.1, 0, 1.1), (1.2, 0, 1.2)])
    assert energies.mean(axis=1) == pytest.approx([17, 28], abs=1.2)
    assert any("cannot tell J1 and J3 apart" in caution for caution in fit.cautions)


def test_the_example_for_nitio3_has_the_gap_and_the_flat_band_with_the_published_constants():
    published = shared_physics("exchange_constants")["NiTiO3"]["published"]
    model = read_model_file(ROOT / "examples" / "nitio3.toml").model
    energies, weights = model.modes([(0, 0, 3)], **published)
    assert np.unique(energies[weights > 0.01].round(3)) == pytest.approx([0.95, 3.7], abs=0.15)
