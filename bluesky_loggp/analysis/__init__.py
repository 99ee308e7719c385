"""The fitted map of scans or of a run, its cuts and its dispersion; and a costly model of their counts."""

from .experiment import overview
from .fitted import FittedMap, fit_map
from .folded import FoldedModel
from .listing import Measurement, Overview

__all__ = ["FittedMap", "FoldedModel", "Measurement", "Overview", "fit_map", "overview"]
