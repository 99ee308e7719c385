"""Plans; and for the prompt, agents and analysis."""

# ruff: noqa: F401
from bluesky.plan_stubs import mv, mvr
from bluesky.plans import count, rel_scan, scan

from bluesky_loggp import align_crystal, const_e, const_q
from bluesky_loggp.facility import in_queue_server

if in_queue_server():
    from bluesky_loggp.facility.queueing import queueable_qe_map, queueable_qe_maps, queueable_scan

    qe_map = queueable_qe_map(spectrometers=["tas"])
    qe_maps = queueable_qe_maps(spectrometers=["tas"])
    const_q = queueable_scan(const_q, spectrometers=["tas"])
    const_e = queueable_scan(const_e, spectrometers=["tas"])
    align_crystal = queueable_scan(align_crystal, spectrometers=["tas"])
else:
    from bluesky.plans import grid_scan, list_scan, rel_grid_scan, rel_list_scan
    from bluesky.simulators import check_limits, summarize_plan

    from bluesky_loggp import (
        BayesRiskAgent,
        Corrections,
        GridAgent,
        LogGPAgent,
        Mirror,
        ModelAgent,
        RandomAgent,
        SearchSpace,
        SpinWaves,
        adaptive_plan,
        align,
        difference,
        export_run,
        fit_map,
        fit_model,
        fit_peaks,
        overview,
        plot_corner,
        plot_coverage,
        plot_cuts,
        plot_fit,
        plot_map,
        plot_peaks,
        plot_resolution,
        plot_run,
        qe_map,
        qe_maps,
        read_scans,
        replay,
        spin_channels,
        steer,
        whole_plane,
        write_report,
    )
