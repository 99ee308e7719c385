"""Several maps that share one budget."""

from .plan import qe_maps

__all__ = ["qe_maps"]
