"""The figure of an ordinary scan, stored and live."""

import logging

import numpy as np
import pandas as pd
import pytest
from bluesky import RunEngine, plans
from matplotlib.figure import Figure

from bluesky_loggp import LiveMap, fit_peaks, plot_peaks, plot_run, qe_map
from bluesky_loggp.plots import live_scan
from bluesky_loggp.plots.live_scan import LiveScan
from sim_devices.mounted import misaligned_tas
from tests.helpers import SLICE, Documents


@pytest.fixture(scope="module")
def rocked(loop):
    """A rocking scan and then a map, with the live callbacks of the profile."""
    tas, detector = misaligned_tas(lambda h, k, l, en: 0 * en, turn=0.2)
    tas.move((2, 2, 0, 0))
    detector.count_time.put(1)
    lines = []
    live = LiveScan(LiveMap(), out=lines.append)
    RE = RunEngine(loop=loop, context_managers=[], during_task=live)
    RE.subscribe(live)
    documents = Documents()
    RE(plans.rel_scan([detector], tas.a3, -1.2, 1.2, 13), documents)
    RE(qe_map([detector], tas, **SLICE, max_points=1, agent="random"))
    return documents, live, lines


def legend(figure):
    return figure.axes[0].get_legend_handles_labels()[1]


def drawn_points(figure):
    return figure.axes[0].containers[0].lines[0].get_xydata()


def test_a_rocking_scan_is_drawn_with_its_fit(rocked):
    documents, *_ = rocked
    table = documents.table()
    peaks = fit_peaks(documents)
    assert peaks.centre[0] == pytest.approx(58.005 - 0.2, abs=0.01)
    for figure in (plot_run(documents, figure=Figure()), plot_peaks(peaks, log=True, figure=Figure())):
        np.testing.assert_allclose(drawn_points(figure), table[["tas_a3", "detector_counts"]], rtol=1e-6)
        assert legend(figure)[0].startswith(f"centre {peaks.centre[0]:.4f} ± 0.00")
        assert figure.axes[1].get_xlabel() == "tas_a3 (degrees)"
    with pytest.raises(ValueError, match="fitted already"):
        plot_peaks(peaks, shape="voigt")
    with pytest.raises(ValueError, match="a keyword of plot_peaks"):
        plot_peaks(documents, widht=1)


def test_the_start_of_a_scan_is_drawn_without_a_fit(rocked):
    figure = plot_peaks(rocked[0], n=3, figure=Figure())
    assert (len(drawn_points(figure)), len(figure.axes)) == (3, 1)


def test_doubts_are_written_on_the_figure_and_a_users_text_stays_text():
    counts = np.where(np.arange(21) == 9, 500, 20)
    figure = plot_peaks(pd.DataFrame({r"$\nope$": np.arange(21.0), "counts": counts}), axis=r"$\nope$", figure=Figure())
    assert "No peak is found" in figure.axes[0].get_title("left")
    assert legend(figure) == ["spike, left out"]
    figure.draw_without_rendering()


def test_the_live_table_and_figure_show_the_scan_and_leave_the_map_alone(rocked):
    documents, live, lines = rocked
    rows = [[cell.strip() for cell in line.split("|")[3:-1]] for line in lines if line.startswith("|")]
    assert rows[0] == ["tas_a3", "detector_counts", "detector_monitor", "detector_elapsed"]
    assert [int(row[1]) for row in rows[1:]] == list(documents.table().detector_counts)
    assert legend(live.figure)[0].startswith("centre 57.8")


def test_the_figure_grows_while_another_task_holds_the_main_thread(rocked, monkeypatch):
    monkeypatch.setattr(live_scan, "has_windows", lambda: True)
    documents = iter(rocked[0])
    seen = []

    class Waiting:
        def block(self, event):
            for count in (4, 3):
                for _ in range(count):
                    live(*next(documents))
                live._rest_until = 0
                event.wait(0)
                seen.append(len(drawn_points(live.figure)))

    class Ended:
        def wait(self, timeout):
            return True

    live = LiveScan(Waiting(), Figure(), out=lambda line: None)
    monkeypatch.setattr(live.figure.canvas, "draw", lambda: None)
    live.block(Ended())
    assert seen == [2, 5]


def test_a_table_that_cannot_be_printed_does_not_end_the_run(rocked, caplog):
    def closed(line):
        raise OSError("the terminal has gone")

    live = LiveScan(out=closed)
    with caplog.at_level(logging.ERROR):
        for item in rocked[0][:-1]:
            live(*item)
    assert caplog.text.count("the run goes on") == 1
