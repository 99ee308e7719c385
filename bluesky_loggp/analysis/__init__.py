"""The fitted map of scans or of a run, its cuts and its dispersion; and a costly model of their counts."""

from .combined import CombinedMap, difference, spin_channels
from .experiment import overview
from .fitted import FittedMap, fit_map
from .folded import FoldedModel
from .listing import Measurement, Overview

__all__ = [
    "CombinedMap",
    "FittedMap",
    "FoldedModel",
    "Measurement",
    "Overview",
    "difference",
    "fit_map",
    "overview",
    "spin_channels",
]
