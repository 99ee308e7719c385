"""One panel, its labels and its marks, and vector files."""

import io
from xml.etree import ElementTree

import bluesky.plans as bp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from bluesky_loggp import (
    BeamTimeBar,
    difference,
    fit_map,
    plot_cuts,
    plot_map,
    plot_resolution,
    plot_run,
    qe_map,
    steer,
)
from bluesky_loggp.cli import main
from bluesky_loggp.plots.labels import axis_label, place_in_words
from bluesky_loggp.space.measured_space import MeasuredSpace
from bluesky_loggp.tas import Slice
from sim_devices import default_spectrometer
from tests.helpers import SLICE, Documents

CORNERS = [(1, 1, 3), (1.5, 1.5, 3), (1.5, 1.5, 3.5)]
PATH = {"path": CORNERS, "path_labels": ["Gamma", r"$\broken{$", "R"]}
XI, ETA, MINUS = "\N{GREEK SMALL LETTER XI}\N{GREEK SMALL LETTER ETA}\N{MINUS SIGN}"


def scans(seed=0):
    places = [(h, h, 3) for h in (1, 1.2, 1.4, 1.5)] + [(1.5, 1.5, 3.25), (1.5, 1.5, 3.5)]
    table = pd.DataFrame([(*hkl, en) for hkl in places for en in (2, 4, 6, 8)], columns=["h", "k", "l", "en"])
    return table.assign(counts=np.random.default_rng(seed).poisson(100 * (table.en == 4)) + 9 * seed, count_time=60)


@pytest.fixture(scope="module")
def fitted():
    return fit_map(scans(), mask={"en": (6.5, 7.5), "h": (1.1, 1.3)})


def panel_of(plot, source, **options):
    ax = Figure().add_subplot()
    assert plot(source, ax=ax, **{"pixels": 20, **options}) is ax.figure
    return ax


def texts(legend):
    return [text.get_text() for text in legend.get_texts()]


def is_masked(ax, place):
    covers = [one for one in ax.collections if getattr(one, "hatches", None) == [".."]]
    return any(cover.get_paths()[0].contains_point(place) for cover in covers)


def test_one_panel_leaves_the_rest_of_the_user_s_figure_alone(fitted):
    figure = Figure()
    own, ax = figure.subplots(1, 2)
    own.plot([1, 2])
    plot_map(fitted, ax=ax, limits=(0.1, 0.9), scale="linear", cmap="inferno", pixels=20)
    assert (len(own.lines), figure.get_suptitle(), figure.get_layout_engine(), len(figure.axes)) == (1, "", None, 3)
    image = ax.collections[0]
    assert (image.norm(0.3), image.cmap.name, image.colorbar.extend) == (pytest.approx(0.25), "inferno", "max")
    assert (ax.get_xlabel(), ax.get_xlim(), ax.get_ylim()) == ("(h, h, 3) (r.l.u.)", (1, 1.5), (2, 8))
    np.testing.assert_allclose(image.get_array().ravel()[19], fitted.rate_map.predict([1.5, 2])[0], rtol=1e-5)
    bare = panel_of(plot_map, fitted, panel="uncertainty", colorbar=False, legend=False)
    assert (len(bare.figure.axes), bare.get_legend()) == (1, None)
    np.testing.assert_allclose(
        bare.collections[0].get_array().ravel()[19], fitted.rate_map.predict([1.5, 2])[1], rtol=1e-4
    )


def test_a_count_of_zero_stays_visible_on_a_log_scale(fitted):
    points = panel_of(plot_map, fitted, panel="measured", scale="log").collections[0]
    assert (fitted.rate_map.observations.counts == 0).any()
    assert (points.to_rgba(points.get_array())[:, 3] == 1).all()


def test_a_curve_takes_limits_and_a_log_scale_and_says_its_q():
    ax = panel_of(plot_map, fit_map(scans()[:4]), scale="log", limits=(0.01, None))
    assert (ax.get_yscale(), ax.get_ylim()[0], ax.get_title()) == ("log", 0.01, "Q = (1, 1, 3)")
    assert ax.get_ylim()[1] > 1.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scale": "cubic"}, "scale must be one of"),
        ({"limits": (2, 1)}, "is empty"),
        ({"limits": 5}, "two numbers"),
        ({"limits": (0, 1), "scale": "log"}, "above zero"),
        ({"cmap": "nothing"}, "colour maps"),
        ({"panel": "all"}, "panel must be one of"),
        ({"ax": [1, 2]}, "one matplotlib Axes"),
        ({"ax": Figure().add_subplot()}, "not both"),
        ({"at": {"q": 1}}, "not in the plane"),
        ({"pixels": 10**5}, "pixels must be"),
    ],
)
def test_bad_options_are_refused_before_the_figure_is_cleared(fitted, options, message):
    figure = Figure()
    own = figure.add_subplot()
    with pytest.raises(ValueError, match=message):
        plot_map(fitted, figure=figure, **options)
    assert figure.axes == [own]


@pytest.mark.parametrize(
    ("cut", "labels"),
    [
        (((2, 0, 0), (0, 1, 0)), ["(2, k, 0)"]),
        (((0, 0, 1 / 3), (1, -2, 0)), [f"(h, {MINUS}2h, 1/3)"]),
        (((1, 1, 3), (1, 1, 0)), [f"(1+{XI}, 1+{XI}, 3)"]),
        (((0, 0, 0), (1, 1, 0), (0, 0, 1)), ["h in (h, h, l)", "l in (h, h, l)"]),
        (((0, 0, 0), (1, 1, 0), (1, -1, 0)), [f"{x} in ({XI}+{ETA}, {XI}{MINUS}{ETA}, 0)" for x in (XI, ETA)]),
    ],
)
def test_an_axis_is_called_h_only_where_it_is_h(cut, labels):
    second = {"direction2": cut[2], "q2": (0, 1)} if cut[2:] else {}
    plane = Slice(cut[0], cut[1], (0, 1), en=4, **second)
    space = MeasuredSpace(plane.bounds, {name: plane.label(name) for name in plane.bounds}, plane, None)
    assert [axis_label(space, name) for name in space.names] == [f"{label} (r.l.u.)" for label in labels]


def test_a_path_has_its_corners_as_ticks_which_stack_where_they_are_crowded():
    along = fit_map(scans(), **PATH)
    for width, indices in ((8, "(1, 1, 3)"), (2, "1\n1\n3")):
        ax = Figure(figsize=(width, 3), dpi=20).add_subplot()
        plot_map(along, ax=ax, pixels=20).savefig(io.BytesIO())
        np.testing.assert_allclose(ax.get_xticks(), [0, 0.5**0.5, 0.5**0.5 + 0.5])
        assert ax.get_xticklabels()[0].get_text() == f"\N{GREEK CAPITAL LETTER GAMMA}\n{indices}"
    assert ax.format_xdata(0.5**0.5 + 0.25) == place_in_words(along.space, 0.5**0.5 + 0.25) == "(1.5, 1.5, 3.25)"
    assert place_in_words(along.space, 0) == "Gamma (1, 1, 3)"
    for figure in (
        plot_resolution(default_spectrometer(), **PATH, en=(2, 8), side=2, spurions=False, figure=Figure()),
        plot_cuts(along, figure=Figure()),
    ):
        assert figure.axes[0].get_xticklabels()[-1].get_text() == "R\n(1.5, 1.5, 3.5)"


def test_a_plane_of_q_says_its_energy(RE, documents, instrument):
    tas, detector = instrument
    plane = {"direction2": (0, 0, 1), "q2": (2.5, 3.5), "en": 4.5}
    RE(qe_map([detector], tas, (0, 0, 0), (1, 1, 0), (0.5, 1.5), **plane, max_points=3, agent="random"))
    assert plot_run(documents, figure=Figure(), pixels=10).axes[1].get_title() == "Predicted at E = 4.5 meV"
    ax = panel_of(plot_run, documents)
    assert (ax.get_title(), ax.get_ylabel()) == ("E = 4.5 meV", "l in (h, h, l) (r.l.u.)")


def test_a_lone_panel_keeps_the_title_s_warning():
    mixed = fit_map(scans().assign(temperature=np.repeat([2.0, 200.0], 12)))
    assert "MIXED in temperature" in panel_of(plot_map, mixed).get_title()


def test_the_mask_of_a_fit_is_drawn_and_is_not_called_unreachable(fitted):
    ax = panel_of(plot_map, fitted)
    assert [is_masked(ax, place) for place in ((1.2, 7), (1.4, 7), (1.2, 5))] == [True, False, False]
    assert {"masked", "unreachable"} & set(texts(ax.get_legend())) == {"masked"}
    signed = panel_of(plot_map, difference(fit_map(scans(1)), fitted), limits=(None, 2))
    assert (is_masked(signed, (1.2, 7)), signed.collections[0].norm.vmin) == (True, -2)


def test_a_run_s_masks_are_drawn_from_when_they_were_given(RE, documents, instrument):
    tas, detector = instrument

    def mask_after_two(_, event):
        if "counts" in event["data"] and event["seq_num"] == 2:
            steer(mask={"en": (10, None)}, add_points=1)

    RE.subscribe(mask_after_two, "event")
    RE(
        qe_map([detector], tas, **SLICE, mask={"h": (0.9, 1.1)}, max_points=3, agent="random"),
        BeamTimeBar(bar := io.StringIO()),
    )
    assert "4 of 4 points" in bar.getvalue().split("\r")[-1]
    for ax in (panel_of(plot_run, documents), panel_of(plot_map, fit_map(documents))):
        assert [is_masked(ax, place) for place in ((1, 5), (0.5, 11), (0.5, 5))] == [True, True, False]
    assert not is_masked(panel_of(plot_run, documents, n=1), (0.5, 11))


def test_a_title_counts_all_that_is_drawn(RE, instrument):
    tas, detector = instrument
    RE(qe_map([detector], tas, **SLICE, earlier=[scans()], max_points=2, agent="random"), first := Documents())
    RE(qe_map([detector], tas, resume=first, max_points=5), second := Documents())
    hours = [run.table().beam_time.iloc[-1] / 3600 for run in (first, second)]
    for run, n, drawn, title in (
        (first, None, 18, f"18 points, of which 16 are earlier ones and 2 took {hours[0]:.2f} h"),
        (second, None, 21, f"21 points in {hours[1]:.2f} h, 18 of them from before it was resumed"),
        (second, 0, 18, f"18 points in {hours[0]:.2f} h"),
    ):
        figure = plot_run(run, n=n, figure=Figure(), pixels=10)
        assert title in figure.get_suptitle()
        assert len(figure.axes[0].collections[0].get_offsets()) == drawn


def test_an_ordinary_scan_is_drawn_with_its_peak(RE, documents, instrument):
    tas, detector = instrument
    tas.move(1, 1, 3, 0)
    RE(bp.rel_scan([detector], tas.a3, -1.5, 1.5, 15))
    ax = plot_run(documents, figure=Figure(), scale="log", limits=(0.5, None)).axes[0]
    assert (ax.get_yscale(), ax.get_ylim()[0]) == ("log", 0.5)
    assert texts(ax.get_legend())[0].startswith("centre")
    with pytest.raises(ValueError, match="ax is for maps"):
        panel_of(plot_run, documents)


def test_the_command_maps_a_path_over_files_into_vector_files(tmp_path, capsys):
    scans().to_csv(file := tmp_path / "scans.csv")
    corners = "--corner 1 1 3 G --corner 3/2 3/2 3 --corner 1.5 1.5 3.5 R"
    look = "--panel map --scale log --limits 0.01 auto --size 3.5 3 --dpi 50"
    for name in ("map.pdf", "map.svg"):
        assert main(["map", str(file), *corners.split(), *look.split(), "--plot", str(tmp_path / name)]) == 0
    assert "24 points on Q from G (1, 1, 3) by (1.5, 1.5, 3) to R (1.5, 1.5, 3.5)" in capsys.readouterr().out
    pdf = (tmp_path / "map.pdf").read_bytes()
    assert (b"/FontFile2" in pdf, b"/Type3" in pdf) == (True, False)
    svg = ElementTree.parse(tmp_path / "map.svg").getroot()
    assert svg.get("width") == "252pt"
    assert len(svg.findall(".//{*}path")) < 500  # the image is one picture, and no path for each pixel


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--corner 1 1 3", "twice or more"),
        ("--corner 1 1 --corner 1 1 4", "takes H K L"),
        ("--corner 1/0 1 3 --corner 1 1 4", "takes H K L"),
        ("--corner 1 1 3 --corner 1 1 3", "has no length"),
        ("--corner 1 1 3 --corner 1 1 4 --origin 0 0 3", "cannot go together"),
        ("--corner 5 5 3 --corner 5 5 4", "none of the 24 points lies within"),
        ("--limits low 3", "a number or 'auto'"),
        ("--limits 0 3 --scale log", "above zero"),
        ("--size 500 500", "inches"),
        ("--dpi 100000", "--dpi must be"),
    ],
)
def test_the_command_refuses_bad_paths_and_looks(tmp_path, capsys, flags, message):
    scans().to_csv(file := tmp_path / "scans.csv")
    assert main(["map", str(file), *flags.split(), "--plot", str(tmp_path / "map.pdf")]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "map.pdf").exists()
