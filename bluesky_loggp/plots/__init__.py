"""Figures of a run, live or stored, and its progress."""

from .live import LiveMap
from .progress import BeamTimeBar
from .stored import plot_map, plot_run

__all__ = ["BeamTimeBar", "LiveMap", "plot_map", "plot_run"]
