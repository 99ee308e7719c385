"""Keep a report up to date with a run that is being followed."""

import logging
import math
import os
import time
from collections.abc import Callable
from typing import Any

from .. import checks
from ..plots.report.writing import checked_path, write_report
from ..runs import RunRecord

logger = logging.getLogger(__name__)

USUAL_INTERVAL = 120.0  # seconds
_WITHOUT_NEWS = 600.0  # seconds after which the page is written anyway, so that it shows a run that has fallen silent
_REST = 3.0  # times the last writing's duration, so that the follower still keeps up with its messages


class ReportKeeper:
    """Writes the report when a run ends, and in between when there is news and the last page is `interval` old."""

    def __init__(
        self, path: str | os.PathLike[str], interval: float, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._path = checked_path(path)
        self._interval = checks.positive("--report-every", interval)
        self._clock = clock
        self._runs: list[RunRecord] = []  # those that the page is made of, so that no catalog need have them
        self._shown: tuple[str, float, bool] | None = None  # the run, the time of its last document, and its end
        self._written = -math.inf
        self._rest = 0.0

    def update(self, record: RunRecord, catalog: Any = None) -> bool:
        """Call it often, with the present run. Returns whether the page was written. A failure is only logged."""
        if not record.start:
            return False
        self._note(record)
        state = (str(record.start["uid"]), record.last_time, bool(record.stop))
        if not self._is_due(record, has_news=state != self._shown):
            return False
        began = self._clock()
        try:
            write_report(self._runs, self._path, catalog=catalog, refresh=max(self._interval, 30.0))
        except Exception as error:
            logger.warning("%s could not be written, and will be tried again: %r", self._path, error)
            self._rest = max(self._interval, self._rest)
            return False
        else:
            self._shown = state
            self._rest = _REST * (self._clock() - began)
            return True
        finally:
            self._written = self._clock()

    def _note(self, record: RunRecord) -> None:
        if self._runs and self._runs[-1] is record:
            return
        known = {run.start["uid"] for run in self._runs}
        nights = {run.night["uid"] for run in self._runs if run.night}
        goes_on = record.start.get("parent_uid") in known or (record.night and record.night["uid"] in nights)
        self._runs = [*self._runs, record] if goes_on else [record]

    def _is_due(self, record: RunRecord, *, has_news: bool) -> bool:
        age = self._clock() - self._written
        if age < self._rest:
            return False
        if has_news:
            return bool(record.stop) or age >= self._interval
        may_go_on = not record.stop or record.night is not None
        return may_go_on and age >= max(_WITHOUT_NEWS, self._interval)
