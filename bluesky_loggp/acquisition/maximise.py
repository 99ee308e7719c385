"""The maximum of a score over the unit cube, asked for in batches."""

from collections.abc import Callable

import numpy as np

from ..checks import Array
from ..inference.surrogate.tuning import SearchEffort

Score = Callable[[Array], Array]


def maximise(score: Score, starts: Array, effort: SearchEffort, rng: np.random.Generator) -> tuple[Array, float]:
    """The best place and its score. Children of the best so far step by ever smaller differences between others.

    Differences between `starts` that lie on a ridge lie along it, and no gradient is needed at the edge of a set.
    """
    children = effort.children
    x = starts
    scores = score(starts)
    for number in range(effort.rounds):
        ranked = np.argsort(-scores, kind="stable")
        ranks = (effort.parents * rng.random(children) ** 2).astype(int) % len(x)
        one, other = ranked[rng.integers(min(4 * effort.parents, len(x)), size=(2, children))]
        steps = (x[one] - x[other]) * 0.05 ** rng.random((children, 1))
        # A quarter step in any direction, lest the search never leave the span of its starts.
        free = children // 4
        steps[:free] = 0.2 * 0.6**number * 0.03 ** rng.random((free, 1)) * rng.standard_normal((free, x.shape[1]))
        new = np.clip(x[ranked[ranks]] + steps, 0, 1)
        x = np.vstack([x, new])
        scores = np.r_[scores, score(new)]
    best = int(np.argmax(scores))
    return x[best], float(scores[best])
