"""The fitted map of scans or of a run, its cuts and its dispersion; and a costly model of their counts."""

from .combined import CombinedMap, difference, spin_channels
from .experiment import overview
from .fitted import FittedMap, fit_map
from .fitted_model import FittedModel
from .folded import FoldedModel
from .listing import Measurement, Overview
from .model_fit import fit_model
from .peak_fit import DoubtfulPeakWarning, fit_peaks

__all__ = [
    "CombinedMap",
    "DoubtfulPeakWarning",
    "FittedMap",
    "FittedModel",
    "FoldedModel",
    "Measurement",
    "Overview",
    "difference",
    "fit_map",
    "fit_model",
    "fit_peaks",
    "overview",
    "spin_channels",
]
