"""Inverse problems with few calls to a costly model, after Lartaud, Humbert and Garnier."""

from .agent import CSQAgent, InverseAgent, IPSURAgent
from .counts import Counts

__all__ = ["CSQAgent", "Counts", "IPSURAgent", "InverseAgent"]
