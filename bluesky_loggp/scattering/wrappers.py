"""Wrappers that say what a user's function gives, where that is not S(Q, E)."""

import functools
from collections.abc import Callable
from typing import Any


class Wrapped:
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
    """Sharp modes: `function(h, k, l, **parameters)` gives (energy, weight), or a list of those for several branches.

    Each is a Lorentzian of the full `width` in meV, with the Bose factor at `temperature` in K. Both are parameters
    like any other, and 0 unless `priors` has them. The integral over energy is analytic, so this folds faster than
    the same model written as S(Q, E), and the lines may be as sharp as you like.
    """


class AsMeasured(Wrapped):
    """`function(*coordinates, **parameters)` of the space's own axes, with the resolution in it already."""
