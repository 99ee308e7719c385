"""Let a neutron triple-axis spectrometer steer itself.

Names are imported on first use, so that an agent loads neither bluesky, ophyd, tiled nor matplotlib.
"""

import importlib
from importlib.metadata import PackageNotFoundError, version
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .agents import (
        AgentSpec,
        BayesRiskAgent,
        CSQAgent,
        GridAgent,
        IPSURAgent,
        LogGPAgent,
        ModelAgent,
        RandomAgent,
        SearchSpace,
        register_agent,
        whole_plane,
    )
    from .analysis import difference, fit_map, fit_model, fit_peaks, overview, spin_channels
    from .devices import TiltingTripleAxis, TripleAxis
    from .kernels import CrystalSymmetry, Mirror, Periodic, Rotation
    from .plans import adaptive_plan, align_crystal, const_e, const_q, qe_map, qe_maps, steer
    from .plots import (
        BeamTimeBar,
        LiveMap,
        LiveScan,
        plot_corner,
        plot_coverage,
        plot_cuts,
        plot_fit,
        plot_map,
        plot_peaks,
        plot_resolution,
        plot_run,
        write_report,
    )
    from .runs import earlier_points, export_run, open_catalog, replay
    from .scans import read_header, read_scans
    from .scattering import Phonons, SpinWaves
    from .tas import Arcs, Corrections, Lattice, Optics, Orientation, Spectrometer, align

try:
    __version__ = version("bluesky-loggp")
except PackageNotFoundError:  # a checkout that was never installed
    __version__ = "unknown"

__all__ = [
    "AgentSpec",
    "Arcs",
    "BayesRiskAgent",
    "BeamTimeBar",
    "CSQAgent",
    "Corrections",
    "CrystalSymmetry",
    "GridAgent",
    "IPSURAgent",
    "Lattice",
    "LiveMap",
    "LiveScan",
    "LogGPAgent",
    "Mirror",
    "ModelAgent",
    "Optics",
    "Orientation",
    "Periodic",
    "Phonons",
    "RandomAgent",
    "Rotation",
    "SearchSpace",
    "Spectrometer",
    "SpinWaves",
    "TiltingTripleAxis",
    "TripleAxis",
    "adaptive_plan",
    "align",
    "align_crystal",
    "const_e",
    "const_q",
    "difference",
    "earlier_points",
    "export_run",
    "fit_map",
    "fit_model",
    "fit_peaks",
    "open_catalog",
    "overview",
    "plot_corner",
    "plot_coverage",
    "plot_cuts",
    "plot_fit",
    "plot_map",
    "plot_peaks",
    "plot_resolution",
    "plot_run",
    "qe_map",
    "qe_maps",
    "read_header",
    "read_scans",
    "register_agent",
    "replay",
    "spin_channels",
    "steer",
    "whole_plane",
    "write_report",
]

_EXPORTS = {
    "agents": (
        "AgentSpec",
        "BayesRiskAgent",
        "CSQAgent",
        "GridAgent",
        "IPSURAgent",
        "LogGPAgent",
        "ModelAgent",
        "RandomAgent",
        "SearchSpace",
        "register_agent",
        "whole_plane",
    ),
    "analysis": ("difference", "fit_map", "fit_model", "fit_peaks", "overview", "spin_channels"),
    "devices": ("TiltingTripleAxis", "TripleAxis"),
    "kernels": ("CrystalSymmetry", "Mirror", "Periodic", "Rotation"),
    "plans": ("adaptive_plan", "align_crystal", "const_e", "const_q", "qe_map", "qe_maps", "steer"),
    "plots": (
        "BeamTimeBar",
        "LiveMap",
        "LiveScan",
        "plot_corner",
        "plot_coverage",
        "plot_cuts",
        "plot_fit",
        "plot_map",
        "plot_peaks",
        "plot_resolution",
        "plot_run",
        "write_report",
    ),
    "runs": ("earlier_points", "export_run", "open_catalog", "replay"),
    "scans": ("read_header", "read_scans"),
    "scattering": ("Phonons", "SpinWaves"),
    "tas": ("Arcs", "Corrections", "Lattice", "Optics", "Orientation", "Spectrometer", "align"),
}


def __getattr__(name: str) -> Any:
    for module, names in _EXPORTS.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
