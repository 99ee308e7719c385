"""What a fitted map, its figures and the command say of its support, spikes and goodness."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray
from matplotlib.figure import Figure

from bluesky_loggp import BayesRiskAgent, RandomAgent, SearchSpace, fit_map, plot_cuts, plot_map
from bluesky_loggp.analysis import FittedMap
from bluesky_loggp.cli import main
from bluesky_loggp.inference import PoorFitWarning

SPIKE = (0.1, 5.5)  # on the flank of the branch
SPIKE_COUNTS = 60_000


def counted(q, en, seed=0):
    """A flat branch at 5 meV, whose top is 2.3 counts a second."""
    q, en = (axis.ravel() for axis in np.meshgrid(q, en))
    counts = np.random.default_rng(seed).poisson(60 * (0.3 + 2 * np.exp(-0.5 * ((en - 5) / 0.5) ** 2)))
    return pd.DataFrame({"h": 2.0, "k": q, "l": 0.0, "en": en, "counts": counts, "count_time": 60.0})


def with_spike(table):
    repeats = counted([SPIKE[0]], [SPIKE[1]] * 2)
    repeats.loc[1, "counts"] = SPIKE_COUNTS
    return pd.concat([table, repeats], ignore_index=True)


ENERGIES = np.linspace(2, 8, 25)
TABLE = with_spike(counted([0, 0.1, 0.2, 1.0], ENERGIES))  # nothing is known round q = 0.6


def two_states():
    """Each point twice, with rates that differ sevenfold."""
    cold = counted([0.1], ENERGIES)
    return pd.concat([cold, cold.assign(counts=7 * cold["counts"])], ignore_index=True)


def legend_of(drawn):
    return [text.get_text() for text in drawn.get_texts()]


def rendered(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return figure


def fitted_to(agent):
    return FittedMap(agent, None, "", "")


@pytest.fixture(scope="module")
def fitted():
    return fit_map(TABLE, q=(0, 1))


def test_the_dataset_says_where_it_is_supported_and_keeps_its_numbers_elsewhere(fitted):
    data = fitted.dataset((11, 7))
    assert data["supported"].dtype == bool
    assert data["supported"].sel(q=[0, 0.1, 0.2, 1], method="nearest").all()
    assert not data["supported"].sel(q=0.6, method="nearest").any()
    assert np.isfinite(data["rate"]).all()
    assert not fitted.cut(q=0.6)["supported"].any()


def test_the_spike_is_marked_among_the_points_of_the_map_and_of_a_cut(fitted):
    for data in (fitted.dataset(3), fitted.cut(q=0.1)):
        assert data["point_counts"][data["point_spike"]].to_numpy().tolist() == [SPIKE_COUNTS]


def test_the_attributes_hold_the_quality_and_survive_netcdf(fitted, tmp_path):
    data = fitted.dataset(5)
    limit = fitted.rate_map.detection_limit()
    assert (data.attrs["goodness"], data.attrs["detection_limit"]) == ("good", str(limit))
    assert data.attrs["reduced_deviance"] == fitted.goodness.reduced_deviance == pytest.approx(1, abs=0.5)
    assert data.attrs["scatter"] < 0.1
    assert data.attrs["detection_width_en"] == pytest.approx(6 / 20)
    data.to_netcdf(tmp_path / "map.nc", engine="scipy")
    xarray.testing.assert_identical(xarray.load_dataset(tmp_path / "map.nc", engine="scipy"), data)


def test_the_dispersion_is_not_moved_by_the_spike(fitted):
    peak = fitted.dispersion([0.1])
    assert peak["energy"].item() == pytest.approx(5, abs=0.1)
    assert peak["height"].item() == pytest.approx(2, rel=0.2)


def test_the_dispersion_has_no_peak_where_the_map_is_unsupported(fitted, monkeypatch):
    assert fitted.dispersion([0.6])["energy"].isnull().all()
    monkeypatch.setattr(fitted.rate_map, "supported", lambda x: x[:, 0] < 0.15)
    assert fitted.dispersion([0.1, 0.2])["energy"].notnull().to_numpy().ravel().tolist() == [True, False]


@pytest.mark.parametrize(
    "use",
    [lambda m: m.dataset(5), lambda m: m.cut(n=5), lambda m: plot_map(m, figure=Figure())],
    ids=["dataset", "cut", "plot_map"],
)
def test_a_poor_fit_warns_once_at_the_users_line(use):
    poor = fit_map(two_states())
    assert poor.goodness.poor
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        use(poor)
        assert [(warning.category, warning.filename) for warning in caught] == [(PoorFitWarning, __file__)]
        assert poor.dataset(5).attrs["goodness"] == "poor"
        assert "POOR FIT" in plot_map(poor, figure=Figure()).get_suptitle()
    assert len(caught) == 1


def test_an_agent_that_predicts_in_its_own_way_is_not_judged_by_the_rate_map():
    agent = BayesRiskAgent(SearchSpace({"x": (0, 1)}), observe="value", outputs="counts", modes=8)
    agent.ingest([{"x": x, "counts": 50, "count_time": 10} for x in (0, 0.02, 0.04)])
    own = fitted_to(agent)
    data = own.dataset(9)
    np.testing.assert_allclose(data["rate"], agent.predict(data["x"].to_numpy())[0])
    assert own.goodness is None
    assert data["supported"].all()
    assert "goodness" not in data.attrs
    assert "no count nearby" not in legend_of(plot_map(own, figure=Figure()).axes[0].get_legend())


def test_the_figure_greys_the_gap_and_keeps_the_spike_off_the_colour_scale(fitted):
    figure = rendered(plot_map(fitted, figure=Figure()))
    measured, predicted, uncertainty = figure.axes[:3]
    for panel in (predicted, uncertainty):
        grey = ~panel.collections[1].get_array().mask.reshape(90, 90)
        assert grey[:, 54].all()
        assert not grey[:, :18].any()
    assert 2 < predicted.collections[0].norm.vmax < 3.5
    np.testing.assert_allclose(measured.lines[1].get_xydata(), [SPIKE])
    assert legend_of(figure.legends[0]) == ["no count nearby", "spike, left out"]


def test_a_curve_has_a_gap_where_it_is_unsupported_and_a_scale_that_ignores_the_spike():
    scan = fit_map(with_spike(counted([0.1], ENERGIES)), en=(2, 14))
    axes = rendered(plot_map(scan, figure=Figure())).axes[0]
    en, rate = axes.lines[0].get_data()
    assert np.isfinite(rate[en < 8]).all()
    assert np.isnan(rate[en > 11]).all()
    assert axes.get_ylim()[1] < 4
    assert {"no count nearby", "spike, left out (off the scale, up to 1e+03)"} < set(legend_of(axes.get_legend()))


def test_cuts_tell_the_unsupported_from_the_unreachable():
    space = SearchSpace(dict.fromkeys("xyz", (0, 1)), reachable=lambda x: x[:, 0] < 0.8)
    agent = RandomAgent(space)
    places = [(x, y, 0) for x in np.linspace(0, 0.75, 5) for y in np.linspace(0, 1, 5)] + [(0, 0, 0)] * 2
    counts = [100] * 26 + [SPIKE_COUNTS]
    agent.ingest([dict(zip("xyz", place, strict=True), counts=n) for place, n in zip(places, counts, strict=True)])
    figure = rendered(plot_cuts(agent, at={"z": [0, 1]}, figure=Figure()))
    near, far = (~panel.collections[1].get_array().mask.reshape(60, 60) for panel in figure.axes[:2])
    assert not near.any()
    assert far[:, :47].all()
    assert not far[:, 48:].any()
    assert [len(panel.lines[1].get_xdata()) for panel in figure.axes[:2]] == [1, 0]
    assert legend_of(figure.legends[0]) == ["no count nearby", "unreachable", "spike, left out"]


@pytest.mark.parametrize(
    ("table", "phrases"),
    [
        (TABLE, ["The map fits the counts", "spike. It is at q = 0.1, en = 5.5.", "too far from any", "could hide"]),
        (two_states(), ["POOR FIT", "one sample in one state"]),
    ],
    ids=["spike", "poor"],
)
def test_the_command_says_it_in_sentences_and_gives_no_warning(table, phrases, tmp_path, capsys):
    table.to_csv(tmp_path / "scans.csv", index=False)
    assert main(["map", str(tmp_path / "scans.csv"), "--plot", str(tmp_path / "map.png")]) == 0
    printed = capsys.readouterr()
    assert [phrase for phrase in phrases if phrase not in printed.out] == []
    assert printed.err == ""
