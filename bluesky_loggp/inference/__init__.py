"""What the counts say: the rate map, a model's posterior, a surrogate's."""

from .detection import DetectionLimit
from .goodness import GoodnessOfFit, PoorFitWarning
from .rate_map import RateMap

__all__ = ["DetectionLimit", "GoodnessOfFit", "PoorFitWarning", "RateMap"]
