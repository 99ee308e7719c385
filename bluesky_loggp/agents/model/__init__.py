"""The agent that fits models of S(Q, E) as it measures."""

from ...inference.model.misfit import Misfit
from ...inference.model.report import ModelFit, Report
from ...scattering.builtin import BUILT_IN
from ...scattering.models import ModelError
from ...scattering.wrappers import AsMeasured, Dispersion
from .agent import ModelAgent

__all__ = ["BUILT_IN", "AsMeasured", "Dispersion", "Misfit", "ModelAgent", "ModelError", "ModelFit", "Report"]
