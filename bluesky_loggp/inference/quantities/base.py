"""What every quantity of interest has. With counts, the function of which it is a quantity is the rate."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ... import checks
from ...checks import Array, Mask
from ...space.regions import Extents, Region, checked_extents
from ...space.search_space import SearchSpace
from ...storage import Stored

MAX_NODES = 2500  # the covariance among them is kept whole
_FEWEST_NODES = 16


class Scope(NamedTuple):
    """Where a quantity is wanted.

    Parameters
    ----------
    domain : SearchSpace
        The function's axes. What it cannot reach is left out of the quantity.
    mean : callable, optional
        Of rows of coordinates. It rises with the function's estimate, if there is one yet.
    """

    domain: SearchSpace
    mean: Callable[[Array], Array] | None = None

    def reached(self, nodes: Array, region: Extents | None) -> Mask:
        """Which of the `nodes` of a `region` are within reach. Some must be."""
        reached = self.domain.reachable(nodes)
        if not reached.any():
            raise ValueError(f"all of the region {region or self.domain.bounds} is masked or out of reach")
        return reached


@dataclass(frozen=True)
class Target:
    """A quantity as numbers. Its loss is the sum of its outputs' squared errors, each times a share.

    Parameters
    ----------
    nodes : array of shape (n, d)
        The points at which it depends on the function.
    evaluate : callable
        Takes rows of the function's values at the nodes to rows of outputs.
    loss : array
        Each output's share.
    names : tuple of str
        Of the outputs, if they are few.
    at : dict
        Or else their coordinates.
    exponent : float, optional
        Given if the outputs are exp(exponent f) at the nodes, or f for 0. The risk then has a closed form.
    areas : array of shape (n,), optional
        With an `exponent`: the one output is the sum of those, with these weights.
    doubts : callable
        What to warn of, given the estimate at the nodes.
    """

    nodes: Array
    evaluate: Callable[[Array], Array]
    loss: Array
    names: tuple[str, ...] = ()
    at: dict[str, Array] = field(default_factory=dict)
    exponent: float | None = None
    areas: Array | None = None
    doubts: Callable[[Array], list[str]] = lambda _: []


def even_shares(count: int) -> Array:
    """The loss of `count` outputs that matter alike."""
    return np.full(count, 1 / count)


class Quantity(Stored, ABC):
    """Something that depends on the function, and that `BayesRiskAgent` is to find.

    Parameters
    ----------
    region : dict, optional
        Where it depends on the function, such as ``{"q": 1.0, "en": (None, 5)}``; by default everywhere.
    points : int
        About how many nodes stand for the region.
    """

    follows_the_mean = False  # whether its nodes do

    def __init__(self, region: Extents | None = None, points: int = 1024) -> None:
        self.region = None if region is None else checked_extents(region)
        self.points = checks.whole("points", points, _FEWEST_NODES, MAX_NODES)

    @abstractmethod
    def target(self, scene: Scope) -> Target:
        """Lay the quantity out on a domain.

        Parameters
        ----------
        scene : Scope
            The domain, and the function's estimate so far.

        Returns
        -------
        Target
            The nodes, and how to get the outputs from the function's values there.
        """

    def _nodes(self, scope: Scope, faces: bool = False) -> tuple[Region, Array, float]:
        """The region, its reachable nodes, and the volume that each stands for."""
        region = Region.of_quantity(scope.domain, self.region)
        nodes = region.nodes(self.points, faces)
        return region, nodes[scope.reached(nodes, self.region)], float(np.prod(region.sides)) / len(nodes)
