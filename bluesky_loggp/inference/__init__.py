"""What the counts say: the rate map, a model's posterior, a surrogate's."""

from .rate_map import RateMap

__all__ = ["RateMap"]
