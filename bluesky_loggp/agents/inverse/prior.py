"""The user's prior, cut off at a space's bounds and seen from its unit cube."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ... import checks
from ...checks import Array
from ...sampling import Priors
from ...sampling.priors import checked_logs
from ...space.search_space import SearchSpace
from ...storage import mark_own_code, own_code

_UNLIKELY = 8.0  # below the top of the log-prior


class Belief:
    """`priors` is what the sampler takes. `likely` is `spread` with what the prior all but rules out moved last."""

    def __init__(self, space: SearchSpace, prior: Any, spread: Array) -> None:
        if own_code(prior):
            raise ValueError("the prior was code of your own, which is not stored. Give it again")
        if not (prior is None or callable(prior) or isinstance(prior, Mapping | Priors | list)):
            raise ValueError(
                f"prior must be a dict such as {{{space.names[0]!r}: Normal(1, 0.1)}}, or a function that gives the "
                f"log-density of rows of parameters, not {prior!r}"
            )
        self._space, self._function = space, prior if callable(prior) else None
        self._stated = None if prior is None or callable(prior) else Priors.of(prior)
        names = self._stated.names if self._stated else ()
        self._columns = [space.names.index(checks.one_of("a name in prior", name, space.names)) for name in names]
        flat = prior is None and "reachable" not in space.functions
        self.priors = Priors(dict.fromkeys(space.names, (0.0, 1.0)), None if flat else self._log_density)
        logs = self._log_density(spread)
        if np.isneginf(logs).all():
            raise ValueError(f"the prior is zero all over {space.bounds}, or nearly. Make the space fit it")
        self.likely = spread[np.argsort(np.maximum(logs.max() - logs, _UNLIKELY), kind="stable")]

    def _log_density(self, unit: Array) -> Array:
        x = self._space.from_unit(unit)
        logs, reachable = np.full(len(x), -np.inf), self._space.reachable(x)
        if len(x := x[reachable]):
            logs[reachable] = self._stated.log_density(x[:, self._columns]) if self._stated else 0.0
            if self._function is not None:
                logs[reachable] = checked_logs("the prior", self._function(x), x)
        return logs

    def to_json(self) -> Any:
        if self._function is not None:
            return mark_own_code(self._function)
        return self._stated.to_json() if self._stated else None
