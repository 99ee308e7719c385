"""Generators for the RunEngine."""

from .adaptive import adaptive_plan
from .qe import qe_map

__all__ = ["adaptive_plan", "qe_map"]
