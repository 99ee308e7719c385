"""A user's function with its priors: reading the options, and calling it safely."""

import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ... import checks
from ...checks import Array
from ...sampling import Prior, Priors
from ...sampling.priors import as_prior
from ...space.search_space import SearchSpace
from ...space.slice_space import SliceSpace
from ...storage import mark_own_code, own_code
from .builtin import BUILT_IN
from .kinds import AsMeasured, Dispersion

MAX_MODELS, MAX_PARAMETERS = 8, 12
NUISANCES = ("scale", "background", "elastic")
_LINE = {"width": 0.0, "temperature": 0.0}  # parameters that every Dispersion has
_HKLE = ("h", "k", "l", "en")

Stated = Mapping[str, Prior | float]


class ModelError(ValueError):
    """A model raised, or gave what cannot be an intensity. `parameters` are the values at which it did."""

    def __init__(self, message: str, parameters: Mapping[str, float] | None = None) -> None:
        super().__init__(message)
        self.parameters = dict(parameters or {})


class Model:
    """`priors` are those of its free parameters, in the order of the function's arguments."""

    def __init__(self, name: str, given: Any, stated: Stated, space: SearchSpace) -> None:
        self.name, self.stored = name, given if isinstance(given, str) else mark_own_code(given)
        if isinstance(given, str):
            given, defaults = BUILT_IN[checks.one_of("a model's name", given, BUILT_IN)](space)
            stated = {**read_priors(defaults), **stated}
        self._function: Callable[..., Any] = given
        self.has_modes, self.folds = isinstance(given, Dispersion), not isinstance(given, AsMeasured)
        self.coordinates = space.names
        self.extra_axes: tuple[str, ...] = ()
        if isinstance(space, SliceSpace) and self.folds:
            self.coordinates = _HKLE[: 3 if self.has_modes else 4]
            self.extra_axes = tuple(axis.name for axis in space.extra_axes)
        elif self.has_modes:
            raise ValueError(
                f"the model {name!r} is a dispersion in h, k and l, which needs a spectrometer's slice: "
                "use qe_map, or a SliceSpace"
            )
        self._arguments = self._read_arguments(stated)
        names = [*self._arguments, *(n for n in _LINE if self.has_modes and n in stated and n not in self._arguments)]
        taken = {n: stated[n] for n in names if n not in self.extra_axes}
        self.fixed = {n: value for n, value in taken.items() if not isinstance(value, Prior)}
        free = {n: value for n, value in taken.items() if isinstance(value, Prior)}
        if not 1 <= len(free) <= MAX_PARAMETERS:
            raise ValueError(
                f"the model {name!r} has {len(free)} free parameters, and needs 1 to {MAX_PARAMETERS}. "
                "In priors, (low, high) frees a parameter and a number fixes it"
            )
        for n in _LINE:
            if self.has_modes and n in taken and (free[n].low if n in free else self.fixed[n]) < 0:
                raise ValueError(f"{n} cannot be negative, and its prior is {taken[n]!r}")
        self.priors = Priors(free)
        self.takes_arrays = True

    def _read_arguments(self, stated: Stated) -> list[str]:
        """The keywords with which the function is called."""
        try:
            signature = inspect.signature(self._function)
            placed = signature.bind_partial(*self.coordinates).arguments
        except (TypeError, ValueError):
            raise ValueError(
                f"the model {self.name!r} must be a function of ({', '.join(self.coordinates)}) and then its "
                f"parameters, not {self._function!r}"
            ) from None
        known, arguments = [*sorted(stated), *self.extra_axes], []
        for name, argument in signature.parameters.items():
            if name in placed or argument.kind is argument.VAR_POSITIONAL:
                continue
            if argument.kind is argument.VAR_KEYWORD:
                arguments += [n for n in known if n not in arguments and not (self.has_modes and n in _LINE)]
            elif name in known:
                arguments.append(name)
            elif argument.default is argument.empty:
                raise ValueError(
                    f"the model {self.name!r} is called with ({', '.join(self.coordinates)}), and its parameter {name} "
                    f"has no prior. Give priors={{{name!r}: (low, high)}}, or a number to fix it"
                )
        return arguments

    def values(self, rows: Array) -> dict[str, Any]:
        """Each parameter: a number if it is fixed, or else its column of `rows`."""
        line = _LINE if self.has_modes else {}
        return {**line, **self.fixed, **dict(zip(self.priors.names, np.ascontiguousarray(rows.T), strict=True))}

    def __call__(self, places: Sequence[Array], extras: Mapping[str, Array], rows: Array) -> list[Array]:
        """Arrays that broadcast to (places, rows): the intensity, or each branch's energy and weight in turn."""
        if self.takes_arrays:
            axes = {name: column[:, None] for name, column in extras.items()}
            try:
                outputs = self._outputs([c[:, None] for c in places], {**self.values(rows), **axes})
                if all(_fits(output, (len(places[0]), len(rows))) and _sound(output) for output in outputs):
                    return [np.atleast_2d(output) for output in outputs]
            except Exception:
                pass  # called row by row, it either works or shows which parameters are at fault
        columns = [self._one_row(places, extras, row) for row in rows]
        for row, outputs in zip(rows, columns, strict=True):
            if len(outputs) != len(columns[0]):
                raise self._error("changed its number of branches", row)
        self.takes_arrays = False
        return [np.column_stack(output) for output in zip(*columns, strict=True)]

    def _one_row(self, places: Sequence[Array], extras: Mapping[str, Array], row: Array) -> list[Array]:
        values = {**self.fixed, **dict(zip(self.priors.names, row.tolist(), strict=True)), **extras}
        try:
            outputs = self._outputs(places, values)
        except Exception as error:
            raise self._error(f"raised {type(error).__name__} ({error})", row) from error
        for number, output in enumerate(outputs):
            what = ("energy", "weight")[number % 2] if self.has_modes else "intensity"
            if not _fits(output, places[0].shape):
                raise self._error(f"gave an {what} of shape {output.shape} for {len(places[0])} places", row)
            if not _sound(output):
                first = int(np.argmin((output >= 0) & (output < np.inf)))
                place = _listed({name: column[first] for name, column in zip(self.coordinates, places, strict=True)})
                raise self._error(f"gave the {what} {output.flat[first]:.4g} at {place},", row)
        return [np.broadcast_to(output, places[0].shape) for output in outputs]

    def _outputs(self, places: Sequence[Array], values: Mapping[str, Any]) -> list[Array]:
        arguments = {name: _frozen(values[name]) for name in self._arguments}
        with np.errstate(all="ignore"):
            result = self._function(*map(_frozen, places), **arguments)
        outputs = [result]
        if self.has_modes:
            nested = isinstance(result, list | tuple) and len(result) and isinstance(result[0], list | tuple)
            branches = result if nested else [result]
            if not all(isinstance(branch, list | tuple) and len(branch) == 2 for branch in branches):
                raise TypeError("a Dispersion must return (energy, weight), or a list of those")
            outputs = [part for branch in branches for part in branch]
        if any(output is None or np.iscomplexobj(output) for output in outputs):
            raise TypeError("it must return real numbers")
        return [np.asarray(output, dtype=float) for output in outputs]

    def _error(self, what: str, row: Array) -> ModelError:
        parameters = {**dict(zip(self.priors.names, row.tolist(), strict=True)), **self.fixed}
        return ModelError(f"the model {self.name!r} {what} for {_listed(parameters)}", parameters)


def _frozen(value: Any) -> Any:
    """A function that writes to its arguments must not spoil the samples."""
    if isinstance(value, np.ndarray):
        value = value.view()
        value.flags.writeable = False
    return value


def _fits(output: Array, shape: tuple[int, ...]) -> bool:
    lengths = zip(reversed(output.shape), reversed(shape), strict=False)
    return output.ndim <= len(shape) and all(length in (1, wanted) for length, wanted in lengths)


def _sound(output: Array) -> bool:
    return bool(output.min() >= 0 and output.max() < np.inf)


def _listed(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in values.items())


def read_priors(priors: Any) -> dict[str, Prior | float]:
    if priors is None:
        return {}
    if not isinstance(priors, Mapping):
        raise ValueError(f"priors must map parameters to (low, high), a prior or a fixed number, not {priors!r}")
    for name in priors:
        # They name fields of the stored decisions.
        if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", name):
            raise ValueError(f"a parameter's name is a letter and up to 39 more letters, digits or _, not {name!r}")
        if name in NUISANCES:
            raise ValueError(f"the agent fits the {name} itself. Leave it out of the model and its priors")
    if len({name.lower() for name in priors}) < len(priors):
        raise ValueError(f"names of parameters must differ by more than their case, and {list(priors)} do not")
    return {n: checks.finite(n, p) if checks.is_number(p) else as_prior(n, p) for n, p in priors.items()}


def read_models(given: Any, stated: Stated, space: SearchSpace) -> list[Model]:
    """From one model, a list, or a dict by name. They are sorted by name, as a store may reorder them."""
    if missing := own_code(given):
        raise ValueError(f"the model was code of your own, which is not stored: {', '.join(missing)}. Give it again")
    if isinstance(given, Mapping):
        named = list(given.items())
    else:
        listed = given if isinstance(given, list | tuple) else [given]
        named = [(one if isinstance(one, str) else getattr(one, "__name__", "model"), one) for one in listed]
    if not 1 <= len(named) <= MAX_MODELS:
        raise ValueError(f"give 1 to {MAX_MODELS} models, not {len(named)}")
    names = [name for name, _ in named]
    if not all(isinstance(name, str) and name for name in names) or len(set(names)) < len(names):
        raise ValueError(f"each model needs a name of its own, and these are {names}. Give a dict of them by name")
    if any(set(name) & set("./") for name in names):
        raise ValueError(f"a run's documents allow no . or / in a model's name, and these are {names}")
    models = [Model(name, one, stated, space) for name, one in sorted(named, key=lambda pair: pair[0])]
    used = {name for model in models for name in (*model.priors.names, *model.fixed)}
    if unused := sorted(set(stated) - used):
        raise ValueError(f"priors has {', '.join(unused)}, which no model takes. They take {', '.join(sorted(used))}")
    return models
