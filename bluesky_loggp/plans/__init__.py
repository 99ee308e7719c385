"""Generators for the RunEngine."""

from .adaptive import adaptive_plan
from .alignment import align_crystal
from .attempts import GaveUpError
from .night import qe_maps
from .qe import qe_map
from .scans import const_e, const_q
from .steering import steer

__all__ = ["GaveUpError", "adaptive_plan", "align_crystal", "const_e", "const_q", "qe_map", "qe_maps", "steer"]
