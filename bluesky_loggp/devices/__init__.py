"""Ophyd devices."""

from .triple_axis import TripleAxis

__all__ = ["TripleAxis"]
