"""The RunEngine `RE`, and the catalog `db` at $BLUESKY_LOGGP_CATALOG: a folder or a Tiled server's URL."""

import contextlib
import os

from bluesky import RunEngine

from bluesky_loggp import open_catalog
from bluesky_loggp.facility import in_queue_server

_catalog = os.environ.get("BLUESKY_LOGGP_CATALOG", "runs")
if in_queue_server():  # which has no screen: a follower shows the figure
    RE = RunEngine()
    db = open_catalog(_catalog, RE)
else:
    from bluesky_loggp import BeamTimeBar, LiveMap
    from bluesky_loggp.plots.live_scan import LiveScan

    live = LiveMap()  # for runs that an agent steers
    live_scan = LiveScan(live)  # for all others
    RE = RunEngine(during_task=live_scan)
    db = open_catalog(_catalog, RE)
    RE.subscribe(live)
    RE.subscribe(live_scan)
    RE.subscribe(BeamTimeBar())

with contextlib.suppress(IndexError):  # after a restart, go on numbering from the catalog's last run, if it has one
    RE.md["scan_id"] = db[-1].start.get("scan_id", 0)

if "BLUESKY_LOGGP_PROXY" in os.environ:
    from bluesky_loggp.facility.stream import JSONPublisher

    RE.subscribe(JSONPublisher(os.environ["BLUESKY_LOGGP_PROXY"]))
