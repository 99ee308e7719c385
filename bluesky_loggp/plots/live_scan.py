"""The table and the figure of an ordinary scan, while it runs."""

import logging
import threading
import time
from collections.abc import Callable, Mapping
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
from bluesky.callbacks import LiveTable
from bluesky.utils import DuringTask
from matplotlib.figure import Figure

from ..analysis.one_axis import read_one_axis
from ..analysis.peak_fit import describe_points
from ..runs import layout
from ..runs.points import Record
from ..scans import names
from .live import _in_notebook, has_windows
from .peaks import SCAN_FIGURE_SIZE, draw_scan, plot_peaks

logger = logging.getLogger(__name__)

_POLL_SECONDS = 0.05
_REST = 3.0  # times the last drawing's duration, so that drawing leaves the processor to the run
_COLUMN_WIDTH = 12


class LiveScan(DuringTask):
    """A callback that prints a table of every run that no agent steers, and draws each that scans one axis.

    When the scan ends, the figure gets its fitted peaks. Windows belong to the main thread, so let it also be what
    that thread does during a run. A RunEngine takes only one such task, so a `LiveMap` goes inside it::

        live = LiveMap()
        live_scan = LiveScan(live)
        RE = RunEngine(during_task=live_scan)
        RE.subscribe(live)
        RE.subscribe(live_scan)

    A failure to print or to draw is logged, and the run goes on.

    Parameters
    ----------
    during_task : LiveMap, optional
        What else the main thread does during a run.
    figure : matplotlib.figure.Figure, optional
        The figure to draw in. By default one is made for the first scan.
    out : callable
        It is given each line of the table.
    """

    def __init__(
        self, during_task: DuringTask | None = None, figure: Figure | None = None, out: Callable[[str], Any] = print
    ) -> None:
        self.figure = figure
        self._other = during_task
        self._own_figure = figure is None
        self._out = out
        self._lock = threading.Lock()
        self._record: Record | None = None
        self._table: LiveTable | None = None
        self._following = False  # whether the documents that now come are of a run to show
        self._undrawn: Record | None = None  # the last scan of one axis, if it has changed since it was drawn
        self._blocking = False
        self._complained = False
        self._rest_until = 0.0
        self._shown: tuple[str, Any] = ("", None)  # the uid that was last drawn, and its place in a notebook

    def __call__(self, name: str, doc: Any) -> None:
        try:
            self._take(name, doc)
        except Exception:
            self._complain()

    def _complain(self) -> None:
        if not self._complained:
            logger.exception("the scan could not be shown; the run goes on")
        self._complained = True

    def _take(self, name: str, doc: Any) -> None:
        if name == "start":
            self._table = None
            self._complained = False
            self._following = layout.KEY not in doc
        if not self._following:
            return
        with self._lock:
            record = Record() if name == "start" or self._record is None else self._record
            self._record = record
            record(name, doc)
            dimensions = (record.start.get("hints") or {}).get("dimensions") or ()
            if record.count(layout.PRIMARY) and record.start.get("motors") and len(dimensions) < 2:
                self._undrawn = record
        if name == "descriptor" and doc.get("name") == layout.PRIMARY and self._table is None:
            self._table = self._new_table(record.start, doc)
        if self._table is not None:
            self._table(name, doc)
        if name == "stop" and not self._blocking and not has_windows():
            self.refresh()

    def _new_table(self, start: Mapping[str, Any], descriptor: Mapping[str, Any]) -> LiveTable:
        """Of what is scanned, what the detectors hint at, and their monitors and times."""
        dimensions = (start.get("hints") or {}).get("dimensions") or ()
        columns = [field for fields, _ in dimensions for field in fields]
        for detector in start.get("detectors") or ():
            fields = descriptor["object_keys"].get(detector, [])
            columns += descriptor.get("hints", {}).get(detector, {}).get("fields") or fields
            columns += [field for field in fields if names.hint(field) in ("monitor", "count_time")]
        columns = [field for field in dict.fromkeys([*columns, "fault"]) if field in descriptor["data_keys"]]
        self._out(f"Scan {start.get('scan_id', '')}: {start.get('plan_name', '')}, run {start['uid'][:8]}")
        table = LiveTable(columns, min_width=_COLUMN_WIDTH, out=self._out)
        table("start", dict(start))
        return table

    def block(self, blocking_event: threading.Event) -> None:
        """The RunEngine calls this on the main thread, and sets the event when it pauses or ends."""
        self._blocking = True
        try:
            if self._other is not None:
                self._other.block(_PollingEvent(blocking_event, self._poll))
            while not blocking_event.wait(_POLL_SECONDS):
                self._poll()
        finally:
            self._blocking = False
        self.refresh()

    def _poll(self) -> None:
        try:
            if (has_windows() or _in_notebook()) and time.monotonic() >= self._rest_until:
                self.refresh()
            if self.figure is not None and has_windows() and not self._closed():
                self.figure.canvas.flush_events()
        except Exception:  # raised from here, it would halt the RunEngine
            self._complain()

    def _closed(self) -> bool:
        return self._own_figure and has_windows() and not plt.fignum_exists(getattr(self.figure, "number", -1))

    def refresh(self) -> None:
        """Draw what has come since the last drawing, if anything."""
        with self._lock:
            if self._undrawn is None:
                return
            record = self._undrawn.copy()
            self._undrawn = None
        began = time.monotonic()
        try:
            self._draw(record)
        except ValueError as error:  # its detectors give no counts, say. The table has what they give
            logger.debug("the scan is not drawn: %s", error)
        except Exception:
            self._complain()
        self._rest_until = time.monotonic() + _REST * (time.monotonic() - began)

    def _draw(self, record: Record) -> None:
        uid, output = self._shown
        is_new = uid != record.start["uid"]
        scan = read_one_axis(record)
        if self.figure is None or (is_new and self._closed()):
            self.figure = plt.figure(figsize=SCAN_FIGURE_SIZE) if has_windows() else Figure(figsize=SCAN_FIGURE_SIZE)
            if has_windows():
                self.figure.show()
        elif self._closed():
            return  # it opens again with the next scan
        if record.stop:
            plot_peaks(record, figure=self.figure)
        else:
            points = pd.DataFrame()
            points.attrs = describe_points(scan)
            draw_scan(self.figure, points)
        if _in_notebook() and is_new:
            from IPython.display import display

            output = display(self.figure, display_id=True)
        elif _in_notebook():
            output.update(self.figure)
        elif has_windows():
            self.figure.canvas.draw()
        self._shown = (record.start["uid"], output)


class _PollingEvent(threading.Event):
    """Stands for the RunEngine's event before another task, and does our own work whenever that task waits."""

    def __init__(self, event: threading.Event, poll: Callable[[], None]) -> None:
        super().__init__()
        self._event = event
        self._poll = poll

    def is_set(self) -> bool:
        return self._event.is_set()

    def wait(self, timeout: float | None = None) -> bool:
        self._poll()
        while timeout is None and not self._event.wait(_POLL_SECONDS):
            self._poll()
        return self._event.wait(timeout)
