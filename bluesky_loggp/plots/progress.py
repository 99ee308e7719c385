"""A progress bar that counts beam time."""

import logging
from typing import Any, TextIO

from bluesky.callbacks import CallbackBase
from tqdm import tqdm

from ..runs import RunRecord, layout

logger = logging.getLogger(__name__)


class BeamTimeBar(CallbackBase):
    """A callback that shows the hours used of a run's budget, or its points where it has no hours.

    Parameters
    ----------
    file : text stream, optional
        Where the bar is written. By default that is the standard error stream.
    """

    def __init__(self, file: TextIO | None = None) -> None:
        super().__init__()
        self._file = file
        self._bar: Any = None
        self._in_hours = False
        self._run = ""
        self._record = RunRecord()
        self._primary: set[str] = set()

    def __call__(self, name: str, doc: Any, validate: bool = False) -> Any:
        try:
            return super().__call__(name, doc)
        except Exception:  # as when the terminal has gone
            if self._run:
                logger.exception("the progress bar could not be drawn; the run goes on")
            self._run = ""
            self._primary.clear()

    def start(self, doc: Any) -> None:
        if layout.KEY not in doc:
            return
        self._run = doc["uid"]
        budget = doc[layout.KEY]["budget"]
        self._in_hours = budget["hours"] is not None
        parent = doc[layout.KEY].get("parent") or {"points": 0, "beam_time": 0.0}
        self._record = RunRecord()
        self._record("start", doc)
        amount = "{n:.2f} of {total:.2f} h" if self._in_hours else "{n:.0f} of {total:.0f} points"
        self._bar = tqdm(
            total=budget["hours"] or budget["max_points"],
            initial=parent["beam_time"] / 3600 if self._in_hours else parent["points"],
            file=self._file,
            miniters=0,
            bar_format="Beam time |{bar:30}| " + amount + "{postfix}",
        )

    def descriptor(self, doc: Any) -> None:
        self._record("descriptor", doc)
        if doc["run_start"] == self._run and doc["name"] == layout.PRIMARY:
            self._primary.add(doc["uid"])

    def event(self, doc: Any) -> Any:
        self._record("event", doc)
        if doc["descriptor"] in self._primary:
            points = self._record.points_used()
            hours = doc["data"]["beam_time"] / 3600
            self._bar.total = self._record.budget["hours" if self._in_hours else "max_points"]  # `steer` may add to it
            self._bar.set_postfix_str(f"{points} points" if self._in_hours else f"{hours:.2f} h", refresh=False)
            self._bar.update(min(hours if self._in_hours else points, self._bar.total) - self._bar.n)
        return doc

    def stop(self, doc: Any) -> None:
        if doc["run_start"] == self._run:
            self._bar.close()
            self._primary.clear()
