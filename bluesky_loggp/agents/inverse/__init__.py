"""Inverse problems with few calls to a costly model, after Lartaud, Humbert and Garnier."""

from ...inference.surrogate.counts import Counts
from .agent import CSQAgent, InverseAgent, IPSURAgent

__all__ = ["CSQAgent", "Counts", "IPSURAgent", "InverseAgent"]
