"""The agent that fits models of S(Q, E) as it measures."""

from .agent import ModelAgent
from .builtin import BUILT_IN
from .kinds import AsMeasured, Dispersion
from .misfit import Misfit
from .models import ModelError
from .report import ModelFit, Report

__all__ = ["BUILT_IN", "AsMeasured", "Dispersion", "Misfit", "ModelAgent", "ModelError", "ModelFit", "Report"]
