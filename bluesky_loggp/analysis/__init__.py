"""The fitted map of scans or of a run, its cuts and its dispersion."""

from .fitted import FittedMap, fit_map

__all__ = ["FittedMap", "fit_map"]
