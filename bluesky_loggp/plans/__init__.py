"""Generators for the RunEngine."""

from .adaptive import adaptive_plan
from .attempts import GaveUpError
from .qe import qe_map

__all__ = ["GaveUpError", "adaptive_plan", "qe_map"]
