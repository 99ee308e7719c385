"""Wrappers that say what a user's function gives, where that is not S(Q, E)."""

import functools
import logging
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import astuple
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..checks import Mask
from ..storage import Stored
from ..tas import Lattice

logger = logging.getLogger(__name__)

_SAME_CELL = 0.04  # the share by which edges and angles may differ


class Wrapped:
    """A function that is called as before, and whose type says what it gives."""

    def __init__(self, function: Callable[..., Any]) -> None:
        if not callable(function) or isinstance(function, Wrapped):
            raise ValueError(f"{type(self).__name__} takes a function, not {function!r}")
        self.function = function
        functools.update_wrapper(self, function, updated=())

    def __call__(self, *coordinates: Any, **parameters: Any) -> Any:
        return self.function(*coordinates, **parameters)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.function!r})"


class Dispersion(Wrapped):
    """A model that gives the energies and weights of its modes.

    Each mode is a Lorentzian of the full `width` in meV, with the Bose factor at `temperature` in K. Both are
    parameters like any other, and 0 unless `priors` has them. The integral over energy is analytic, so this is
    convolved faster than the same model written as S(Q, E), and the lines may be as sharp as you like.

    Parameters
    ----------
    function : callable
        `function(h, k, l, **parameters)` gives (energy, weight), or a list of those for several branches.
    """


class StoredDispersion(Stored, Dispersion, ABC):
    """A dispersion that is plain data, and so is stored with a run. Not every set of its `parameters` need be stable.

    Called with a set that is not, it gives modes of no weight.
    """

    parameters: tuple[str, ...]
    lattice: Lattice  # to which its (h, k, l) refer

    def check_lattice(self, lattice: Lattice) -> None:
        """Log a warning if the instrument's cell is not the model's.

        Parameters
        ----------
        lattice : Lattice
            The one to which the instrument's (h, k, l) refer.
        """
        own = np.array(astuple(self.lattice))
        other = np.array(astuple(lattice))
        if not np.allclose(own, other, rtol=_SAME_CELL):
            logger.warning(
                "The model's lattice is %s, and the spectrometer's is %s. The model is wrong unless (h, k, l) means "
                "the same in both. If its cell is a multiple of the spectrometer's, give it supercell=",
                own.round(3).tolist(),
                other.round(3).tolist(),
            )

    @abstractmethod
    def stable(self, **parameters: ArrayLike) -> Mask:
        """For each set of parameters."""

    @abstractmethod
    def instability(self, **parameters: float) -> str | None:
        """Why one set is not stable, or None."""


class AsMeasured(Wrapped):
    """A model that has the resolution in it already, and so is not convolved.

    Parameters
    ----------
    function : callable
        `function(*coordinates, **parameters)` gives the intensity. The coordinates are the space's own axes.
    """
