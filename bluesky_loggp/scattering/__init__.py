"""Models of S(Q, E; parameters): the kinds that users may give, the built-in ones, and calling them safely."""

from .builtin import BUILT_IN
from .calling import ModelError
from .phonons import Phonons
from .spin_waves import SpinWaves
from .wrappers import AsMeasured, Dispersion

__all__ = ["BUILT_IN", "AsMeasured", "Dispersion", "ModelError", "Phonons", "SpinWaves"]
