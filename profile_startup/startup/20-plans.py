"""Plans; and for the prompt, agents and analysis."""

# ruff: noqa: F401
from bluesky.plan_stubs import mv
from bluesky.plans import count, scan

from bluesky_loggp.facility import in_queue_server

if in_queue_server():
    from bluesky_loggp.facility.queueing import queueable_qe_map

    qe_map = queueable_qe_map(spectrometers=["tas"])
else:
    from bluesky_loggp import (
        BayesRiskAgent,
        GridAgent,
        LogGPAgent,
        Mirror,
        ModelAgent,
        RandomAgent,
        SearchSpace,
        adaptive_plan,
        plot_corner,
        plot_cuts,
        plot_run,
        qe_map,
        replay,
    )
