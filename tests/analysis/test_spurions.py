"""Spurions and masks in fitted maps, their peaks and their figures."""

import logging
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from bluesky_loggp import Lattice, Optics, Orientation, Spectrometer, fit_map, plot_map, plot_resolution, read_header
from bluesky_loggp.analysis import FoldedModel
from bluesky_loggp.cli import main
from bluesky_loggp.scans import ScanWarning
from bluesky_loggp.tas.units import MEV_PER_K2
from sim_devices import Sample, UserModel, default_spectrometer
from tests.helpers import SHARED, SLICE
from tests.scans import files

SPECTROMETER = replace(default_spectrometer(), powders=())
MNTE = SHARED / "data" / "maps" / "mnte_hb3_5K_long.csv"


def mode(h, k, l, en):
    return 4 * np.exp(-0.5 * ((en - 7 - 4 * (l - 1.5)) / 0.6) ** 2)


@pytest.fixture(scope="module")
def points():
    """Scans of one mode, with the higher order at 18.4 meV."""
    l, en = (axis.ravel() for axis in np.meshgrid(np.linspace(1.5, 2, 6), np.linspace(4, 22, 37)))
    hkle = np.column_stack([np.ones_like(l), np.ones_like(l), l, en])
    rates = Sample(UserModel(mode), higher_order=20).rate(SPECTROMETER, SPECTROMETER.angles(hkle))
    return pd.DataFrame(hkle, columns=["h", "k", "l", "en"]).assign(
        counts=np.random.default_rng(0).poisson(60 * rates), time=60
    )


@pytest.fixture(scope="module")
def fitted(points):
    return fit_map(points, spectrometer=SPECTROMETER)


def test_a_spurions_peaks_say_so_and_the_modes_do_not(fitted):
    peaks = fitted.dispersion().to_dataframe().dropna()
    assert len(peaks) == 12
    assert peaks["spurion"].tolist() == ["", "higher order 2 ki = 3 kf"] * 6
    np.testing.assert_allclose(peaks["energy"][1::2], 1.25 * MEV_PER_K2 * 2.662**2, atol=0.1)


def test_the_dataset_and_the_figure_mark_it(fitted, tmp_path):
    data = fitted.dataset((6, 37))
    assert data["spurion"].sel(en=18.5).all()
    assert not data["spurion"].sel(en=slice(6, 10)).any()
    assert "higher order 2 ki = 3 kf" in data.attrs["spurions"]
    assert "collimation 40-40-40-80" in data.attrs["optics"]
    data.to_netcdf(tmp_path / "map.nc")
    figure = plot_map(fitted, figure=Figure())
    [hatched] = [one for one in figure.axes[1].collections if getattr(one, "hatches", [None])[0]]
    assert [hatched.get_paths()[0].contains_point((1.7, en)) for en in (18.4, 8)] == [True, False]
    assert "possible spurion" in [text.get_text() for text in figure.legends[0].texts]


def test_a_mask_takes_counts_peaks_and_the_map_away(points):
    masked = fit_map(points, spectrometer=SPECTROMETER, mask=lambda en: en > 14)
    assert f"Left out: {(points['en'] > 14).sum()} that lie in the mask" in masked.summary
    assert float(masked.dispersion()["energy"].max()) < 10
    assert masked.cut(q=1.7)["rate"].sel(en=slice(14.1, None)).isnull().all()
    with pytest.raises(ValueError, match="covers all of the 222 points"):
        fit_map(points, mask={"l": (1, 3)})
    with pytest.raises(ValueError, match="not 'a4'"):
        fit_map(points, mask={"a4": (-50, -40)})


def test_a_folded_model_warns_of_them_unless_they_are_masked(points, caplog):
    with caplog.at_level(logging.WARNING):
        assert "higher order 2 ki = 3 kf" in FoldedModel(points, mode, spectrometer=SPECTROMETER, rays=16).spurions
    assert "lie on higher order 2 ki = 3 kf" in caplog.text
    masked = FoldedModel(points, mode, spectrometer=SPECTROMETER, rays=16, mask={"a2": (None, 31)})
    assert not masked.spurions
    assert masked.counts.counts.sum() == points["counts"][SPECTROMETER.angles(points.iloc[:, :4])[:, 1] > 31].sum()


def test_a_spectrometer_that_cannot_have_counted_the_points_is_refused(points):
    with pytest.raises(ValueError, match="has angles for only 0% of the points"):
        fit_map(points.assign(k=0), spectrometer=SPECTROMETER)


def test_the_command_takes_an_instrument_a_mask_and_corrections(points, tmp_path, capsys):
    points.assign(monitor=1e5).to_csv(tmp_path / "points.csv", index=False)
    common = ["map", tmp_path / "points.csv", "--plot", tmp_path / "map.png"]
    instrument = ["--instrument", SPECTROMETER.save(tmp_path / "tas.toml")]
    options = ["--dispersion", "--mask", "l=1.95:,en=:10", "--quantity", "chi", "--temperature", 20, "--monitor", 1e4]
    assert main([*map(str, [*common, *instrument, *options])]) == 0
    printed = capsys.readouterr().out
    assert "Left out: 13 that lie in the mask" in printed
    assert "chi''(Q, E) (counts / 10000 monitor)" in printed
    assert printed.count("SPURION? [1]") == 6
    assert "[1] It touches: higher order 2 ki = 3 kf" in printed
    for wrong, message in [(["--quantity", "S"], "Give --instrument FILE"), (["--mask", "l=a:b"], "--mask takes")]:
        assert main([*map(str, common), *wrong]) == 2
        assert message in capsys.readouterr().err


def test_a_header_names_each_value_that_it_assumed_until_it_is_stated(tmp_path):
    path = tmp_path / "scan.dat"
    path.write_text(files.ill())
    with pytest.warns(ScanWarning, match=r"vertical = \(120.0, 120.0, 120.0, 120.0\), monochromator_mosaic = 30.0"):
        spectrometer = read_header(path).spectrometer()
    assert "ASSUMED, since no file says: " in spectrometer.describe()
    assert "vertical = " in fit_map(path).dataset(5).attrs["optics"]
    stated = replace(spectrometer, optics=replace(spectrometer.optics, vertical=(150,) * 4))
    assert "vertical = " not in stated.describe()
    assert "analyser_mosaic = 30" in stated.describe()


def test_the_ellipses_are_the_resolution_at_half_maximum():
    panel = plot_resolution(SPECTROMETER, **SLICE, side=1, figure=Figure()).axes[0]
    widths = SPECTROMETER.widths([1, 1, 3, 7.2])
    assert np.ptp(panel.lines[0].get_ydata()) == pytest.approx(widths["vanadium"].item(), rel=2e-3)
    section = panel.patches[0].get_path()
    for share, inside in ((0.98, True), (1.02, False)):
        assert section.contains_point((1, 7.2 + share * widths["bragg_en"].item() / 2)) == inside
    with pytest.raises(ValueError, match="a slice of two axes"):
        plot_resolution(SPECTROMETER, origin=(1, 1, 3), en=(2, 5))


@pytest.mark.skipif(not MNTE.exists(), reason="../shared/data/maps is absent")
@pytest.mark.parametrize("senses", [(1, -1, 1), (-1, 1, -1)])
def test_on_mnte_the_line_at_one_angle_is_flagged_and_the_magnon_is_found(senses):
    """With the second senses no rule predicts the line. Only the upper end of the map is fitted, which is quicker."""
    crystal = Orientation.from_vectors(Lattice(4.128, 4.128, 6.652, gamma=120), (1, 0, 0), (0, 0, 1))
    hb3 = Spectrometer(crystal, k_fixed=np.sqrt(14.7 / MEV_PER_K2), senses=senses, optics=Optics((48, 40, 40, 120)))
    table = pd.read_csv(MNTE).query("h > 1.29 and en > 25")
    peaks = fit_map(table, spectrometer=hb3).dispersion().to_dataframe().dropna().reset_index()
    a4 = hb3.angles(np.column_stack([peaks["q"], 0 * peaks["q"], peaks["q"], peaks["energy"]]))[:, 3]
    on_line = (np.abs(np.abs(a4) - 20.5) < 1) & (peaks["width"] < 2.5)
    assert on_line.sum() >= 4
    assert peaks["spurion"][on_line].ne("").all()
    assert peaks["spurion"][peaks["energy"] > 39.5].ne("").all()
    magnon = peaks[peaks["spurion"].eq("") & peaks["q"].gt(1.34) & peaks["width"].gt(3)]
    assert len(magnon) >= 2
    assert magnon["energy"].between(35.5, 39.5).all()  # its top is flat from 35 to 40 meV
    assert magnon["energy"].median() == pytest.approx(37, abs=1.2)
