"""Requests of NICOS made by hand, and a store of scans that needs no catalog."""

import numpy as np

from bluesky_loggp.facility.nicos.store import ScanStore
from bluesky_loggp.runs import RunRecord
from bluesky_loggp.space.designs import plain_grid
from tests.helpers import Documents, ridge

SIDES = np.array([2, 10.0])
RESET = {
    "mode": "single",
    "axes": [[1, 1, 0, 0], [0, 0, 0, 1]],
    "offset": [0, 0, 3, 2],
    "limits": [[0, 2], [0, 10]],
    "level_backgr": None,
    "thresh_intens": None,
    "travel_cost_max": 100,
}
NODES = plain_grid([11, 11]) * SIDES


def ellipse(radius):
    return np.diag((radius * SIDES) ** -2.0).tolist()


def result(loc, counts=None, monitor=120_000, seconds=60.0, travel=5.0, costs=None):
    """By default with the counts of one branch, without noise. `costs` is a function of rows of locs."""
    counts = round(60 * ridge(np.array(loc) / SIDES)[0]) if counts is None else counts
    table = {} if costs is None else {"travel_cost_grid": NODES.tolist(), "travel_cost_values": costs(NODES).tolist()}
    return {
        "locs": [[float(value) for value in loc]],
        "counts": [[counts, monitor]],
        "matrices_ellipses": [ellipse(0.02)],
        "travel_time": travel,
        "counting_time": seconds,
        **table,
    }


class MemoryStore(ScanStore):
    """`runs` has the `Documents` of each run."""

    def __init__(self, folder, port=0, runs=None):
        self.runs = [] if runs is None else runs
        super().__init__(folder, port)

    def _open(self, folder):
        self.subscribe(self._keep)

    def _keep(self, name, document):
        if name == "start":
            self.runs.append(Documents())
        self.runs[-1](name, document)

    def read(self, uid):
        return RunRecord.read(next(run for run in self.runs if run.start["uid"] == uid))

    def next_scan_id(self):
        return len(self.runs) + 1
