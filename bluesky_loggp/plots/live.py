"""The figure of a run, while it runs."""

import importlib
import logging
import threading
import time
from typing import Any

import matplotlib
import matplotlib.pyplot as plt
from bluesky.callbacks.mpl_plotting import QtAwareCallback
from bluesky.utils import DuringTask
from matplotlib.backends import backend_registry
from matplotlib.colors import Colormap
from matplotlib.figure import Figure

from ..runs import RunRecord, layout
from .colours import Limits
from .figure import FIGURE_SIZE, MapFigure
from .snapshot import Snapshot
from .style import Style

logger = logging.getLogger(__name__)

_POLL_SECONDS = 0.05
_REST = 2.0  # times the last drawing's duration, so that drawing leaves the processor to the run
_LAYOUT_SECONDS = 10.0  # laying the panels out is most of a drawing's cost, and seldom changes anything


def has_windows() -> bool:
    """Whether matplotlib's backend opens windows."""
    return backend_registry.resolve_backend(matplotlib.get_backend())[1] is not None


class LiveMap(QtAwareCallback, DuringTask):
    """A callback that shows the measured points, the map, its uncertainty and the next point.

    Windows belong to the main thread, and callbacks run on another. With a Qt backend, subscribing is enough.
    With any backend, notebooks included, let it also be what the main thread does during a run::

        live = LiveMap()
        RE = RunEngine(during_task=live)
        RE.subscribe(live)

    A failure to draw is logged, and the run goes on.

    Parameters
    ----------
    figure : matplotlib.figure.Figure, optional
        The figure to draw in. By default one is made when the first run begins.
    scale, limits, cmap : optional
        As for `plot_map`.
    """

    def __init__(
        self,
        figure: Figure | None = None,
        *,
        scale: str = "sqrt",
        limits: Limits = None,
        cmap: str | Colormap | None = None,
    ) -> None:
        super().__init__()
        self._style = Style.of(scale, limits, cmap)
        self.figure = figure
        self._own_figure = figure is None
        self._lock = threading.Lock()
        self._record: RunRecord | None = None
        self._drawn_record: RunRecord | None = None
        self._complained_of: RunRecord | None = None
        self._panels: MapFigure | None = None
        self._stale = self._blocking = self._decided = False
        self._rest_until = self._layout_due = 0.0
        self._notebook_output: Any = None

    def __call__(self, name: str, doc: Any, validate: bool = False, *, escape: bool = False) -> Any:
        try:
            return super().__call__(name, doc, escape=escape)  # Qt calls again with it, on the main thread
        except Exception:
            self._complain()

    def _complain(self) -> None:
        """Once for a run: a night of tracebacks would bury what matters."""
        if self._complained_of is not self._record or self._record is None:
            logger.exception("the live figure could not be drawn; the run goes on")
        self._complained_of = self._record

    def start(self, doc: Any) -> None:
        if layout.KEY in doc and "outputs" not in doc[layout.KEY]:  # calls to a model make no map
            with self._lock:
                self._record = RunRecord()
            self._take("start", doc)

    def descriptor(self, doc: Any) -> None:
        self._take("descriptor", doc)

    def event(self, doc: Any) -> Any:
        self._take("event", doc)
        return doc

    def stop(self, doc: Any) -> None:
        self._take("stop", doc)

    def _take(self, name: str, doc: Any) -> None:
        record = self._record
        if record is None or record.stop:
            return
        with self._lock:
            decisions = record.count(layout.DECISIONS)
            record(name, doc)
            if name != "descriptor":
                self._stale = True
                self._decided = record.count(layout.DECISIONS) > decisions
        if self._blocking:
            return
        on_main_thread = threading.current_thread() is threading.main_thread()
        if record.stop and (on_main_thread or not has_windows()):
            self.refresh()
        elif on_main_thread:
            self._refresh_if_due()
        elif name == "start" and has_windows():
            logger.warning("LiveMap cannot draw in this backend unless the RunEngine was made with during_task=live")

    def block(self, blocking_event: threading.Event) -> None:
        """The RunEngine calls this on the main thread, and sets the event when it pauses or ends."""
        self._blocking = True
        try:
            watched = has_windows() or _in_notebook()
            while not blocking_event.wait(_POLL_SECONDS):
                self._serve_windows()
                if watched:
                    self._refresh_if_due()
            self._serve_windows()
        except Exception:  # raised from here, it would halt the RunEngine
            self._complain()
            blocking_event.wait()
        finally:
            self._blocking = False
        self.refresh()

    def _refresh_if_due(self) -> None:
        record = self._record
        if record is None or time.monotonic() < self._rest_until:
            return
        # A decision soon follows each point, so drawing then shows both.
        if record.stop or self._decided:
            self.refresh()

    def _serve_windows(self) -> None:
        try:
            if "qt" in matplotlib.get_backend().lower():  # Qt carries the documents here, even with no window open
                importlib.import_module("matplotlib.backends.qt_compat").QtCore.QCoreApplication.processEvents()
            elif self.figure is not None and not self._closed():
                self.figure.canvas.flush_events()
        except Exception:
            logger.debug("the window did not answer", exc_info=True)

    def _closed(self) -> bool:
        return self._own_figure and has_windows() and not plt.fignum_exists(getattr(self.figure, "number", -1))

    def refresh(self) -> None:
        """Draw what has come since the last drawing, if anything."""
        with self._lock:
            record = self._record
            stale = self._stale
            self._stale = False
            if record is None or not stale:
                return
            frozen = record.copy()
        began = time.monotonic()
        try:
            self._draw(Snapshot.of(frozen), new_run=record is not self._drawn_record)
            self._drawn_record = record
        except Exception:
            self._complain()
        self._rest_until = time.monotonic() + _REST * (time.monotonic() - began)

    def _draw(self, snapshot: Snapshot, new_run: bool) -> None:
        if self.figure is None or (new_run and self._closed()):
            self.figure = self._new_figure()
        elif self._closed():
            return  # it opens again with the next run
        if new_run or self._panels is None or not self._panels.covers(snapshot.rate_map.space):
            self._panels = MapFigure(self.figure, snapshot.rate_map.space, self._style)
            self._layout_due = 0.0
        self._panels.show(snapshot)
        if _in_notebook():
            self._display(new_run)
        elif has_windows():
            self._paint(self.figure, has_scales=len(snapshot.rate_map.observations) > 0)

    def _paint(self, figure: Figure, has_scales: bool) -> None:
        engine = figure.get_layout_engine()
        if time.monotonic() < self._layout_due:
            figure.set_layout_engine("none")
        elif has_scales:
            self._layout_due = time.monotonic() + _LAYOUT_SECONDS
        try:
            figure.canvas.draw()
        finally:
            figure.set_layout_engine(engine)  # for when the window is resized or saved

    def _new_figure(self) -> Figure:
        if not has_windows():
            return Figure(figsize=FIGURE_SIZE)
        figure = plt.figure(figsize=FIGURE_SIZE)
        figure.show()
        return figure

    def _display(self, new_run: bool) -> None:
        from IPython.display import display

        if new_run or self._notebook_output is None:
            self._notebook_output = display(self.figure, display_id=True)
        else:
            self._notebook_output.update(self.figure)


def _in_notebook() -> bool:
    return "inline" in matplotlib.get_backend()
