"""The user's prior, cut off at a space's bounds and seen from its unit cube."""

from collections.abc import Mapping

import numpy as np

from ... import checks
from ...checks import Array
from ...sampling import Priors
from ...sampling.priors import GivenPriors, LogDensity, checked_logs
from ...space.search_space import SearchSpace
from ...storage import mark_own_code, own_code
from . import tuning

GivenPrior = GivenPriors | LogDensity | None


class CubePrior:
    """`priors` is what the sampler takes. `likely_first` is `places` with what the prior all but rules out last."""

    def __init__(self, space: SearchSpace, prior: GivenPrior, places: Array) -> None:
        if own_code(prior):
            raise ValueError("the prior was code of your own, which is not stored. Give it again")
        if not (prior is None or callable(prior) or isinstance(prior, Mapping | Priors | list)):
            raise ValueError(
                f"prior must be a dict such as {{{space.names[0]!r}: Normal(1, 0.1)}}, or a function that gives the "
                f"log-density of rows of parameters, not {prior!r}"
            )
        self._space = space
        self._function = prior if callable(prior) else None
        self._stated = None if prior is None or callable(prior) else Priors.of(prior)
        names = self._stated.names if self._stated else ()
        self._columns = [space.names.index(checks.one_of("a name in prior", name, space.names)) for name in names]
        flat = prior is None and "reachable" not in space.functions
        self.priors = Priors(dict.fromkeys(space.names, (0.0, 1.0)), None if flat else self._log_density)
        logs = self._log_density(places)
        if np.isneginf(logs).all():
            raise ValueError(f"the prior is zero all over {space.bounds}, or nearly. Make the space fit it")
        self.likely_first = places[np.argsort(np.maximum(logs.max() - logs, tuning.UNLIKELY_PRIOR), kind="stable")]

    def _log_density(self, unit: Array) -> Array:
        x = self._space.from_unit(unit)
        logs = np.full(len(x), -np.inf)
        reachable = self._space.reachable(x)
        if not reachable.any():
            return logs
        x = x[reachable]
        if self._function is not None:
            logs[reachable] = checked_logs("the prior", self._function(x), x)
        else:
            logs[reachable] = self._stated.log_density(x[:, self._columns]) if self._stated else 0.0
        return logs

    def to_json(self) -> object:
        if self._function is not None:
            return mark_own_code(self._function)
        return self._stated.to_json() if self._stated else None
