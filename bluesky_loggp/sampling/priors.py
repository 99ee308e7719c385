"""What is believed of parameters before any data."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from .. import checks
from ..checks import Array
from ..storage import Stored, declare_kinds, mark_own_code, to_json

LogDensity = Callable[[Array], ArrayLike]

_TABLE = 4097  # nodes at which a user's density is integrated


class Prior(Stored, ABC):
    """The prior of one parameter, which lies from `low` to `high`."""

    low: float
    high: float
    logarithmic = False  # whether it is better sampled and drawn on a logarithmic scale

    def __repr__(self) -> str:
        stored = self.to_json()
        return f"{stored.pop('kind')}({', '.join(f'{name}={value!r}' for name, value in stored.items())})"

    @abstractmethod
    def quantile(self, share: Array) -> Array:
        """The values below which these shares of the prior lie."""

    @abstractmethod
    def _log_density(self, x: Array) -> Array | float:
        """Asked only from `low` to `high`."""

    def log_density(self, x: Array) -> Array:
        """The logarithm of the density at each value; minus infinity outside the ends."""
        result = np.full(len(x), -np.inf)
        inside = (x >= self.low) & (x <= self.high)
        if inside.any():
            result[inside] = self._log_density(x[inside])
        return result

    def arguments(self) -> dict[str, Any]:
        """The keywords that make it again. An infinite end is the default, and has no JSON."""
        return {name: value for name, value in super().arguments().items() if math.isfinite(value)}

    def to_json(self) -> dict[str, Any]:
        """Plain JSON. Code of the user's own cannot be stored, so it is only named."""
        return super().to_json() if type(self) in _KINDS.values() else _named(type(self))


class Uniform(Prior):
    """Every value is as likely as any other.

    Parameters
    ----------
    low, high : float
        The ends.
    """

    def __init__(self, low: float, high: float) -> None:
        self.low, self.high = checks.interval("a uniform prior", (low, high))

    def quantile(self, share: Array) -> Array:
        return self.low + share * (self.high - self.low)

    def _log_density(self, x: Array) -> float:
        return -math.log(self.high - self.low)


class LogUniform(Prior):
    """Every decade is as likely as any other.

    Parameters
    ----------
    low, high : float
        The ends, both above zero.
    """

    logarithmic = True

    def __init__(self, low: float, high: float) -> None:
        self.low, self.high = checks.interval("a log-uniform prior", (low, high))
        checks.positive("the low end of a log-uniform prior", low)

    def quantile(self, share: Array) -> Array:
        return np.asarray(self.low * (self.high / self.low) ** share)

    def _log_density(self, x: Array) -> Array:
        return np.asarray(-np.log(x * math.log(self.high / self.low)))


class Normal(Prior):
    """A normal distribution, which may be cut off.

    Parameters
    ----------
    mean, std : float
        Before it is cut.
    low, high : float
        The ends.
    """

    def __init__(self, mean: float, std: float, low: float = -math.inf, high: float = math.inf) -> None:
        self.mean = checks.finite("a normal prior's mean", mean)
        self.std = checks.positive("a normal prior's std", std)
        if not (checks.is_number(low) and checks.is_number(high) and low < high):
            raise ValueError(f"a normal prior needs low below high, not {low!r} and {high!r}")
        self.low = float(low)
        self.high = float(high)
        self._ends = (self.low - self.mean) / self.std, (self.high - self.mean) / self.std
        inside = float(np.clip(0, *self._ends))
        self._log_peak = float(stats.truncnorm.logpdf(inside, *self._ends)) + inside**2 / 2 - math.log(self.std)

    def quantile(self, share: Array) -> Array:
        return np.asarray(self.mean + self.std * stats.truncnorm.ppf(share, *self._ends))

    def _log_density(self, x: Array) -> Array:
        return self._log_peak - ((x - self.mean) / self.std) ** 2 / 2


class Density(Prior):
    """A prior of your own.

    It is tabulated in 4,096 cells, so a feature must be wider than one of those.

    Parameters
    ----------
    log_density : callable
        It takes an array of values, and gives the logarithm of the density up to a constant.
    low, high : float
        The ends.
    """

    def __init__(self, log_density: LogDensity, low: float, high: float) -> None:
        if not callable(log_density):
            raise ValueError(f"a prior's log_density must be a function, not {log_density!r}")
        self.low, self.high = checks.interval("a prior", (low, high))
        self._function = log_density
        self._edges = np.linspace(self.low, self.high, _TABLE)
        centres = (self._edges[1:] + self._edges[:-1]) / 2
        table = checked_logs("the prior's log_density", log_density(centres), centres)
        if np.isneginf(table).all():
            raise ValueError(f"the prior is zero everywhere from {self.low:g} to {self.high:g}")
        below = np.r_[0, np.cumsum(np.exp(table - table.max()))]
        self._below = below / below[-1]
        self._log_mass = table.max() + math.log(below[-1] * (self._edges[1] - self._edges[0]))

    def quantile(self, share: Array) -> Array:
        return np.asarray(np.interp(share, self._below, self._edges))

    def _log_density(self, x: Array) -> Array:
        return np.asarray(checked_logs("the prior's log_density", self._function(x), x) - self._log_mass)

    def to_json(self) -> dict[str, Any]:
        return _named(self._function)


@runtime_checkable
class FrozenDistribution(Protocol):
    """What is used of a frozen distribution of scipy.stats."""

    def ppf(self, share: Array, /) -> Array: ...

    def logpdf(self, x: Array, /) -> Array: ...

    def support(self) -> tuple[float, float]: ...


class _FromScipy(Prior):
    def __init__(self, distribution: FrozenDistribution) -> None:
        self._distribution = distribution
        self.low, self.high = map(float, distribution.support())

    def quantile(self, share: Array) -> Array:
        return np.asarray(self._distribution.ppf(share))

    def _log_density(self, x: Array) -> Array:
        return np.asarray(self._distribution.logpdf(x))

    def to_json(self) -> dict[str, Any]:
        return dict(to_json(self._distribution))


_KINDS = {"Uniform": Uniform, "LogUniform": LogUniform, "Normal": Normal}
declare_kinds(Prior, _KINDS)


def as_prior(name: str, given: object) -> Prior:
    """From a `Prior`, its JSON, (low, high) for a uniform one, or a frozen distribution of scipy.stats."""
    if isinstance(given, Prior):
        return given
    if isinstance(given, FrozenDistribution):
        return _FromScipy(given)
    if isinstance(given, Mapping):
        return Prior.from_json(given, f"prior of {name}")
    if np.iterable(given) and not isinstance(given, str):
        return Uniform(*checks.interval(name, given))
    raise ValueError(
        f"the prior of {name} must be (low, high), Uniform, LogUniform, Normal, Density or a frozen distribution of "
        f"scipy.stats, not {given!r}"
    )


class Priors:
    """Named parameters, each with its prior. Rows of values have their columns in this order.

    Parameters
    ----------
    priors : dict or Priors
        For each name, (low, high), a `Prior` or its JSON, or a frozen distribution of scipy.stats.
    joint : callable, optional
        `joint(rows)` is the logarithm of a further factor, up to a constant, for what ties parameters together.
    """

    def __init__(self, priors: "Mapping[str, object] | Priors", joint: LogDensity | None = None) -> None:
        if isinstance(priors, Priors):
            joint = joint or priors.joint
            priors = priors.each
        if not isinstance(priors, Mapping) or not priors or not all(isinstance(name, str) for name in priors):
            raise ValueError(f"priors must map names of parameters to their priors, as {{'J': (1, 5)}}: {priors!r}")
        if joint is not None and not callable(joint):
            raise ValueError(f"joint must be a function of rows of parameters, not {joint!r}")
        self.each: dict[str, Prior] = {name: as_prior(name, given) for name, given in priors.items()}
        self.names: tuple[str, ...] = tuple(self.each)
        self.joint: LogDensity | None = joint
        self.logarithmic = np.array([prior.logarithmic for prior in self.each.values()])

    def __repr__(self) -> str:
        return f"Priors({self.each})"

    def __len__(self) -> int:
        return len(self.names)

    def quantile(self, shares: Array) -> Array:
        """Rows in the unit cube as rows of parameters. Even ones give the priors, less any `joint` factor."""
        shares = np.clip(shares, 1e-15, 1 - 1e-15)
        return np.column_stack([prior.quantile(s) for prior, s in zip(self.each.values(), shares.T, strict=True)])

    def log_independent(self, x: Array) -> Array:
        """The logarithm of the density at each row, without the `joint` factor."""
        return np.asarray(sum(prior.log_density(c) for prior, c in zip(self.each.values(), x.T, strict=True)))

    def log_joint(self, x: Array) -> Array:
        """The logarithm of the `joint` factor at each row."""
        return np.zeros(len(x)) if self.joint is None else checked_logs("the prior", self.joint(x), x)

    def log_density(self, x: Array) -> Array:
        """It integrates to one, unless there is a `joint` factor."""
        result = self.log_independent(x)
        if self.joint is not None and (inside := np.isfinite(result)).any():
            result[inside] += self.log_joint(x[inside])
        return result

    def to_json(self) -> list[dict[str, Any]]:
        """A list, since not every store keeps a mapping's order."""
        stored = [{"parameter": name, "prior": prior.to_json()} for name, prior in self.each.items()]
        return stored if self.joint is None else [*stored, {"joint": _named(self.joint)}]

    @classmethod
    def of(cls, given: "GivenPriors") -> "Priors":
        """From `Priors`, what that takes, or its JSON."""
        if isinstance(given, list | tuple) and given and all(isinstance(entry, Mapping) for entry in given):
            if any("joint" in entry for entry in given):
                raise ValueError("the priors had a joint factor of your own, which is not stored. Give them again")
            return cls({entry.get("parameter"): entry.get("prior") for entry in given})
        return cls(given)  # type: ignore[arg-type]  # which refuses any other list


GivenPriors = Priors | Mapping[str, object] | Sequence[Mapping[str, Any]]  # the last is their JSON


def checked_logs(source: str, values: ArrayLike, x: Array) -> Array:
    """One logarithm for each row of `x`. Minus infinity stands for zero."""
    logs = np.asarray(values, dtype=float)
    if logs.shape != (len(x),):
        raise ValueError(f"{source} must give one number for each of {len(x)} points, but gave shape {logs.shape}")
    if not (logs < np.inf).all():
        first = int(np.argmin(logs < np.inf))
        raise ValueError(f"{source} gave {logs[first]} at {x[first].tolist()}. Where it is zero, give -inf")
    return logs


def _named(code: object) -> dict[str, Any]:
    return mark_own_code(f"the prior {getattr(code, '__qualname__', type(code).__name__)}")
