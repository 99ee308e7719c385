"""Speed and accuracy beside a peer, in one run. Each module is a command: python -m benchmarks.NAME."""

import os

os.environ.setdefault("OPHYD_CONTROL_LAYER", "dummy")  # the simulator needs no EPICS, and so no socket
