"""The fitted map of scans or of a run, its cuts and its dispersion; and a costly model of their counts."""

from .fitted import FittedMap, fit_map
from .folded import FoldedModel

__all__ = ["FittedMap", "FoldedModel", "fit_map"]
