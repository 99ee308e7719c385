"""The RunEngine `RE`, and the catalog `db` in the folder $BLUESKY_LOGGP_CATALOG, or ./runs."""

import os

from bluesky import RunEngine

from bluesky_loggp import BeamTimeBar, LiveMap, open_catalog

live = LiveMap()
RE = RunEngine(during_task=live)
db = open_catalog(os.environ.get("BLUESKY_LOGGP_CATALOG", "runs"), RE)
RE.subscribe(live)
RE.subscribe(BeamTimeBar())
