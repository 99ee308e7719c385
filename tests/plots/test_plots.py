import io
from types import SimpleNamespace

import bluesky.plans as bp
import numpy as np
import pytest
from bluesky import RunEngine
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from ophyd.sim import SynAxis, SynSignal

from bluesky_loggp import BeamTimeBar, LiveMap, RandomAgent, SearchSpace, adaptive_plan, plot_run, qe_map, replay
from bluesky_loggp.plots import figure as drawing
from bluesky_loggp.runs import RunRecord
from sim_devices.faults import broken_figure
from tests.helpers import SLICE, Documents


def drawn(run, **options):
    figure = plot_run(run, figure=Figure(), **options)
    figure.savefig(io.BytesIO(), format="png", dpi=40)
    return figure


def test_the_figure_shows_points_map_uncertainty_and_next_point(phonon_run):
    measured, predicted, uncertainty = drawn(phonon_run, n=30).axes[:3]
    table, agent = phonon_run.table(), replay(phonon_run, n=30)
    assert (measured.get_xlabel(), measured.get_ylabel()) == ("(h, h, 3) (r.l.u.)", "E (meV)")
    assert sorted(measured.collections[0].get_offsets().tolist()) == sorted(table[["q", "en"]][:30].values.tolist())
    np.testing.assert_allclose(measured.lines[0].get_xydata(), table[["q", "en"]][30:31])
    for panel, expected in zip((predicted, uncertainty), agent.predict([[2, 2], [0, 12.4]]), strict=True):
        image = panel.collections[0].get_array().reshape(90, 90)
        np.testing.assert_allclose([image[0, -1], image[-1, 0]], expected)


def test_the_live_figure_is_the_stored_one(phonon_run):
    live = LiveMap()
    for name, document in phonon_run:
        live(name, document)
    for ours, theirs in zip(live.figure.axes[:3], drawn(phonon_run).axes[:3], strict=True):
        np.testing.assert_array_equal(ours.collections[0].get_array(), theirs.collections[0].get_array())
    assert live.figure.get_suptitle() == drawn(phonon_run).get_suptitle()


def test_documents_that_qt_carries_to_the_main_thread_are_drawn(phonon_run, monkeypatch):
    carried = []
    teleporter = SimpleNamespace(name_doc_escape=SimpleNamespace(emit=lambda *item: carried.append(item)))
    with monkeypatch.context() as patch:
        patch.setattr("bluesky.callbacks.mpl_plotting._get_teleporter", lambda: teleporter)
        patch.setattr("matplotlib.get_backend", lambda: "qtagg")
        live = LiveMap()
    for name, document in phonon_run:
        live(name, document)
    assert live.figure is None
    for name, document, callback in carried[: len(phonon_run)]:
        callback(name, document, escape=True)  # as bluesky's slot does
    assert "45 points" in live.figure.get_suptitle()


def test_a_window_shows_each_next_point_and_stays_resizable(phonon_run, monkeypatch):
    monkeypatch.setattr("bluesky_loggp.plots.live.has_windows", lambda: True)
    monkeypatch.setattr("bluesky_loggp.plots.live._REST", 0)
    figure, marked = Figure(dpi=30, figsize=drawing.FIGURE_SIZE), []
    FigureCanvasAgg(figure).mpl_connect("draw_event", lambda _: marked.extend(figure.axes[0].lines[0].get_xydata()))
    live = LiveMap(figure)
    for name, document in phonon_run:
        if len(marked) < 3:
            live(name, document)
    np.testing.assert_allclose(marked, phonon_run.table()[["q", "en"]][:3], atol=1e-9)
    assert isinstance(figure.get_layout_engine(), ConstrainedLayoutEngine)


def test_it_follows_one_run_after_another_and_ignores_other_plans(loop, instrument):
    tas, detector = instrument
    live = LiveMap()
    RE = RunEngine(loop=loop, context_managers=[], during_task=live)
    RE.subscribe(live)
    RE(qe_map([detector], tas, **SLICE, max_points=4, agent="published"))
    RE(bp.count([detector]))
    assert "4 points" in live.figure.get_suptitle()
    RE(qe_map([detector], tas, (0, 0, 3), en=(2, 8), max_points=3, agent="published"))
    assert [axes.get_xlabel() for axes in live.figure.axes] == ["E (meV)"]


def test_a_broken_figure_does_not_end_the_run(RE, documents, instrument, monkeypatch, caplog):
    tas, detector = instrument
    monkeypatch.setattr(drawing.MapFigure, "show", lambda *_: 1 / 0)
    RE(qe_map([detector], tas, **SLICE, max_points=2, agent="published"), LiveMap())
    assert documents.stop["exit_status"] == "success"
    assert "could not be drawn" in caplog.text


def test_nor_does_a_figure_or_a_terminal_that_fails_on_the_main_thread(loop, instrument, monkeypatch, caplog):
    tas, detector = instrument
    terminal, live = io.StringIO(), LiveMap(broken_figure())
    RE = RunEngine(loop=loop, context_managers=[], during_task=live)
    for has_windows in (lambda: True, lambda: 1 / 0):
        monkeypatch.setattr("bluesky_loggp.plots.live.has_windows", has_windows)
        bar = BeamTimeBar(terminal)
        bar.event = lambda _: 1 / 0
        RE(qe_map([detector], tas, **SLICE, max_points=3, agent="random"), [live, bar, documents := Documents()])
        assert (documents.stop["exit_status"], len(documents.table())) == ("success", 3)
    assert "simulated fault" in caplog.text
    assert caplog.text.count("the progress bar could not be drawn") == 2


def test_the_next_point_and_the_bar_allow_for_faults(RE, documents, instrument):
    tas, detector = instrument
    tas.a4.inject("fail", after=1)
    detector.drop_beam(130, after=250)
    RE(qe_map([detector], tas, **SLICE, max_points=4, agent="random"), BeamTimeBar(text := io.StringIO()))
    table, live = documents.table(), LiveMap()
    assert len(table) > 4
    assert "4 of 4 points" in text.getvalue().split("\r")[-1]
    for name, document in documents[: documents.index(("event", documents.events()[2]))]:
        live(name, document)
    live.refresh()
    np.testing.assert_allclose(live.figure.axes[0].lines[0].get_xydata(), table[["q", "en"]][2:3])
    assert RunRecord.read(documents).upcoming(1)["q"] == table.target_q[1]
    assert RunRecord.read(documents).upcoming() is None


def test_what_is_unreachable_is_left_blank(RE, documents, instrument):
    tas, detector = instrument
    tas.a4.limits = (-80, -5)
    RE(qe_map([detector], tas, **SLICE, max_points=5, agent="published"))
    image = drawn(documents).axes[1].collections[0].get_array().reshape(90, 90)
    assert (image.mask[0, 0], image.mask[0, -1]) == (False, True)


@pytest.mark.parametrize("counts", [0.0, 5e6])
@pytest.mark.parametrize("n", [0, 1, None])
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_any_axes_counts_and_labels_can_be_drawn(RE, documents, dimension, n, counts):
    names, label = "xyz"[:dimension], r"cost in $\broken{ and $"
    agent = RandomAgent(SearchSpace(dict.fromkeys(names, (0, 1)), labels={"x": label}))
    readings = iter([0, counts, 0, 0, counts > 0])
    detector = SynSignal(lambda: float(next(readings)), name="det")
    RE(adaptive_plan([detector], [SynAxis(name=name) for name in names], agent, max_points=4))
    figure = drawn(documents, n=n)
    assert figure.axes[0].get_xlabel() == label
    assert ("map at z =" in figure.get_suptitle()) == (dimension == 3 and n != 0)


@pytest.mark.parametrize(
    ("budget", "last"),
    [({"hours": 0.1}, "{hours:.2f} of 0.10 h, {points} points"), ({"max_points": 3}, "3 of 3 points")],
)
def test_the_bar_counts_beam_time(RE, documents, instrument, budget, last):
    tas, detector = instrument
    RE.subscribe(BeamTimeBar(text := io.StringIO()))
    RE(bp.count([detector]))
    assert text.getvalue() == ""
    RE(qe_map([detector], tas, **SLICE, **budget, agent="published"))
    table = documents.table()
    assert last.format(hours=table.beam_time.iloc[-1] / 3600, points=len(table)) in text.getvalue().split("\r")[-1]
