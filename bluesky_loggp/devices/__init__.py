"""Ophyd devices. Those for ophyd-async, which is optional, are in `asynchronous`."""

from .adapter import TripleAxisAdapter
from .scaler import Scaler
from .triple_axis import TripleAxis

__all__ = ["Scaler", "TripleAxis", "TripleAxisAdapter"]
