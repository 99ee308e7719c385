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
    )
    from .analysis import difference, fit_map, overview, spin_channels
    from .devices import TiltingTripleAxis, TripleAxis
    from .kernels import CrystalSymmetry, Mirror, Periodic, Rotation
    from .plans import adaptive_plan, qe_map
    from .plots import BeamTimeBar, LiveMap, plot_corner, plot_coverage, plot_cuts, plot_map, plot_resolution, plot_run
    from .runs import earlier_points, export_run, open_catalog, replay
    from .scans import read_header, read_scans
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
    "LogGPAgent",
    "Mirror",
    "ModelAgent",
    "Optics",
    "Orientation",
    "Periodic",
    "RandomAgent",
    "Rotation",
    "SearchSpace",
    "Spectrometer",
    "TiltingTripleAxis",
    "TripleAxis",
    "adaptive_plan",
    "align",
    "difference",
    "earlier_points",
    "export_run",
    "fit_map",
    "open_catalog",
    "overview",
    "plot_corner",
    "plot_coverage",
    "plot_cuts",
    "plot_map",
    "plot_resolution",
    "plot_run",
    "qe_map",
    "read_header",
    "read_scans",
    "register_agent",
    "replay",
    "spin_channels",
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
    ),
    "analysis": ("difference", "fit_map", "overview", "spin_channels"),
    "devices": ("TiltingTripleAxis", "TripleAxis"),
    "kernels": ("CrystalSymmetry", "Mirror", "Periodic", "Rotation"),
    "plans": ("adaptive_plan", "qe_map"),
    "plots": (
        "BeamTimeBar",
        "LiveMap",
        "plot_corner",
        "plot_coverage",
        "plot_cuts",
        "plot_map",
        "plot_resolution",
        "plot_run",
    ),
    "analysis.peak_fit": ("fit_peaks",),
    "analysis.model_fit": ("fit_model",),
    "plans.scans": ("const_e", "const_q"),
    "plans.alignment": ("align_crystal",),
    "plans.night": ("qe_maps",),
    "plans.steering": ("steer",),
    "plots.model_fit": ("plot_fit",),
    "plots.peaks": ("plot_peaks",),
    "plots.report": ("write_report",),
    "scattering.phonons": ("Phonons",),
    "scattering.spin_waves": ("SpinWaves",),
    "runs": ("earlier_points", "export_run", "open_catalog", "replay"),
    "scans": ("read_header", "read_scans"),
    "tas": ("Arcs", "Corrections", "Lattice", "Optics", "Orientation", "Spectrometer", "align"),
}


def __getattr__(name: str) -> Any:
    for module, names in _EXPORTS.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
