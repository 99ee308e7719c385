"""Figures of a run, live or stored, and its progress."""

from .corner import plot_corner
from .coverage import plot_coverage
from .cuts import plot_cuts
from .live import LiveMap
from .live_scan import LiveScan
from .model_fit import plot_fit
from .peaks import plot_peaks
from .progress import BeamTimeBar
from .report import write_report
from .resolution import plot_resolution
from .stored import plot_map, plot_run

__all__ = [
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
]
