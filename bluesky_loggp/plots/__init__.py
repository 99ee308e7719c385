"""Figures of a run, live or stored, and its progress."""

from .corner import plot_corner
from .coverage import plot_coverage
from .cuts import plot_cuts
from .live import LiveMap
from .progress import BeamTimeBar
from .resolution import plot_resolution
from .stored import plot_map, plot_run

__all__ = [
    "BeamTimeBar",
    "LiveMap",
    "plot_corner",
    "plot_coverage",
    "plot_cuts",
    "plot_map",
    "plot_resolution",
    "plot_run",
]
