"""A user's function with its priors: reading the options, and calling it for many sets of parameters."""

import inspect
import itertools
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.stats import qmc

from .. import checks
from ..checks import Array, Mask
from ..sampling import Prior, Priors
from ..sampling.priors import as_prior
from ..space.search_space import HKLE, SearchSpace
from ..space.slice_space import SliceSpace
from ..storage import mark_own_code, own_code
from . import calling
from .builtin import BUILT_IN
from .calling import LINE_PARAMETERS, ModelError, ModelFunction
from .cubic import Value
from .spin_waves import SpinWaves
from .wrappers import AsMeasured, Dispersion, StoredDispersion

MAX_MODELS = 8
MAX_PARAMETERS = 12
NUISANCES = ("scale", "background", "elastic")
_TRIAL_SETS = 64  # from the priors, in each round of the search for a stable one
_TRIAL_ROUNDS = 16
_ALONG_AN_AXIS = 3  # values of a field at which the order must be stable

StatedPriors = Mapping[str, Prior | float]  # a number fixes a parameter
GivenModel = ModelFunction | str | Mapping[str, object]  # the last is the JSON of a SpinWaves
GivenModels = GivenModel | Sequence[GivenModel] | Mapping[str, GivenModel]


class ScatteringModel:
    """A function of a space's points and of parameters, some free and some fixed.

    Attributes
    ----------
    priors : Priors
        Of the free parameters, in the order of the function's arguments. A set of parameters is a row of these. If
        some sets may be unstable, their joint factor gives those no probability.
    coordinates, extra_axes : tuple of str
        What the function takes by position, and the axes of the space that it may take by name.
    takes_arrays : bool
        Whether one call serves many sets of parameters.
    """

    def __init__(self, name: str, given: GivenModel, stated: StatedPriors, space: SearchSpace) -> None:
        self.name = name
        given = as_model(given)
        self.stored: object = given if isinstance(given, str) else mark_own_code(given)
        if isinstance(given, StoredDispersion):
            self.stored = given.to_json()
        if isinstance(given, str):
            built_in = BUILT_IN[checks.one_of("a model's name", given, BUILT_IN)](space)
            given = built_in.function
            stated = {**read_priors(built_in.priors), **stated}
        self._function = given
        self.has_modes = isinstance(given, Dispersion)
        self.needs_resolution = not isinstance(given, AsMeasured)
        self._line_parameters = LINE_PARAMETERS if self.has_modes else {}
        self.coordinates = space.names
        self.extra_axes: tuple[str, ...] = ()
        if isinstance(space, SliceSpace) and self.needs_resolution:
            self.coordinates = ("h", "k", "l") if self.has_modes else HKLE
            self.extra_axes = tuple(axis.name for axis in space.extra_axes)
        elif self.has_modes:
            raise ValueError(
                f"the model {name!r} is a dispersion in h, k and l, which needs a spectrometer's slice: "
                "use qe_map, or a SliceSpace"
            )
        self._arguments = self._read_arguments(stated)
        taken = self._taken_priors(stated)
        self.fixed = {name: value for name, value in taken.items() if not isinstance(value, Prior)}
        self.priors = Priors({name: value for name, value in taken.items() if isinstance(value, Prior)})
        self.takes_arrays = True
        if isinstance(given, StoredDispersion):
            assert isinstance(space, SliceSpace)
            given.check_lattice(space.spectrometer.orientation.lattice)
            varied = {
                axis.name: axis.channels or np.linspace(axis.low, axis.high, _ALONG_AN_AXIS).tolist()
                for axis in space.extra_axes
                if axis.name in given.parameters
            }
            self._conditions = [dict(zip(varied, one, strict=True)) for one in itertools.product(*varied.values())]
            self.priors = Priors(self.priors, joint=self._log_possible)
            self._check_some_stable(given)

    def possible(self, rows: Array) -> Mask:
        """Which sets of parameters leave the model's ground state stable, at all the fields of the space."""
        model = self._function
        if not isinstance(model, StoredDispersion):
            return np.ones(len(rows), dtype=bool)
        values = {name: value for name, value in self.values(rows).items() if name in model.parameters}
        return np.all([np.broadcast_to(model.stable(**values, **one), len(rows)) for one in self._conditions], axis=0)

    def _log_possible(self, rows: Array) -> Array:
        return np.where(self.possible(rows), 0.0, -np.inf)

    def _check_some_stable(self, model: StoredDispersion) -> None:
        sequence = qmc.Sobol(len(self.priors), rng=0)
        if any(self.possible(self.priors.quantile(sequence.random(_TRIAL_SETS))).any() for _ in range(_TRIAL_ROUNDS)):
            return
        middle = self._parameters(self.priors.quantile(np.full((1, len(self.priors)), 0.5))[0])
        for condition in self._conditions:
            values = {name: (middle | condition)[name] for name in model.parameters}
            if (reason := model.instability(**values)) is not None:
                raise self._error_of_priors(f". For {_listed(values)}, {reason}")
        raise self._error_of_priors(". Narrow them")

    def _error_of_priors(self, remedy: str) -> ValueError:
        tried = _TRIAL_SETS * _TRIAL_ROUNDS
        return ValueError(f"the model {self.name!r} is stable for none of {tried} sets from its priors{remedy}")

    def _read_arguments(self, stated: StatedPriors) -> list[str]:
        """The keywords with which the function is called."""
        try:
            signature = inspect.signature(self._function)
            placed = signature.bind_partial(*self.coordinates).arguments
        except (TypeError, ValueError):
            raise ValueError(
                f"the model {self.name!r} must be a function of ({', '.join(self.coordinates)}) and then its "
                f"parameters, not {self._function!r}"
            ) from None
        known = [*sorted(stated), *self.extra_axes]
        arguments: list[str] = []
        for name, argument in signature.parameters.items():
            if name in placed or argument.kind is argument.VAR_POSITIONAL:
                continue
            if argument.kind is argument.VAR_KEYWORD:
                arguments += [other for other in known if other not in (*arguments, *self._line_parameters)]
            elif name in known:
                arguments.append(name)
            elif argument.default is argument.empty:
                raise ValueError(
                    f"the model {self.name!r} is called with ({', '.join(self.coordinates)}), and its parameter {name} "
                    f"has no prior. Give priors={{{name!r}: (low, high)}}, or a number to fix it"
                )
        return arguments

    def _taken_priors(self, stated: StatedPriors) -> StatedPriors:
        names = [*self._arguments, *(name for name in self._line_parameters if name in stated)]
        taken = {name: stated[name] for name in names if name not in self.extra_axes}
        free = sum(isinstance(prior, Prior) for prior in taken.values())
        if not 1 <= free <= MAX_PARAMETERS:
            raise ValueError(
                f"the model {self.name!r} has {free} free parameters, and needs 1 to {MAX_PARAMETERS}. "
                "In priors, (low, high) frees a parameter and a number fixes it"
            )
        for name in self._line_parameters:
            prior = taken.get(name, 0.0)
            if (prior.low if isinstance(prior, Prior) else prior) < 0:
                raise ValueError(f"{name} cannot be negative, and its prior is {prior!r}")
        return taken

    def values(self, rows: Array) -> dict[str, Value]:
        """Each parameter: a number if it is fixed, or else its column of `rows`."""
        columns = dict(zip(self.priors.names, np.ascontiguousarray(rows.T), strict=True))
        return {**self._line_parameters, **self.fixed, **columns}

    def __call__(self, coordinates: Sequence[Array], extras: Mapping[str, Array], rows: Array) -> list[Array]:
        """Arrays that broadcast to (places, rows): the intensity, or each branch's energy and weight in turn."""
        if self.takes_arrays and (outputs := self._all_rows(coordinates, extras, rows)) is not None:
            return outputs
        by_row = [self._one_row(coordinates, extras, row) for row in rows]
        for row, outputs in zip(rows, by_row, strict=True):
            if len(outputs) != len(by_row[0]):
                raise self._error("changed its number of branches", row)
        self.takes_arrays = False
        return [np.column_stack(output) for output in zip(*by_row, strict=True)]

    def _all_rows(self, coordinates: Sequence[Array], extras: Mapping[str, Array], rows: Array) -> list[Array] | None:
        """None if anything goes wrong. Called row by row, it then works or shows which parameters are at fault."""
        values = self.values(rows) | {name: column[:, None] for name, column in extras.items()}
        try:
            outputs = self._evaluate([column[:, None] for column in coordinates], values)
        except Exception:
            return None
        shape = (len(coordinates[0]), len(rows))
        for output in outputs:
            if not calling.broadcasts_to(output, shape) or calling.first_unphysical(output) is not None:
                return None
        return [np.atleast_2d(output) for output in outputs]

    def _one_row(self, coordinates: Sequence[Array], extras: Mapping[str, Array], row: Array) -> list[Array]:
        try:
            outputs = self._evaluate(coordinates, {**self._parameters(row), **extras})
        except Exception as error:
            raise self._error(f"raised {type(error).__name__} ({error})", row) from error
        shape = coordinates[0].shape
        for number, output in enumerate(outputs):
            what = calling.output_name(self._function, number)
            if not calling.broadcasts_to(output, shape):
                raise self._error(f"gave an {what} of shape {output.shape} for {shape[0]} places", row)
            if (first := calling.first_unphysical(output)) is not None:
                place = {name: column[first] for name, column in zip(self.coordinates, coordinates, strict=True)}
                raise self._error(f"gave the {what} {output.flat[first]:.4g} at {_listed(place)},", row)
        return [np.broadcast_to(output, shape) for output in outputs]

    def _evaluate(self, coordinates: Sequence[Array], values: Mapping[str, Value]) -> list[Array]:
        return calling.evaluate(self._function, coordinates, {name: values[name] for name in self._arguments})

    def _parameters(self, row: Array) -> dict[str, float]:
        return {**dict(zip(self.priors.names, row.tolist(), strict=True)), **self.fixed}

    def _error(self, what: str, row: Array) -> ModelError:
        parameters = self._parameters(row)
        return ModelError(f"the model {self.name!r} {what} for {_listed(parameters)}", parameters)


def _listed(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in values.items())


def read_priors(priors: object) -> dict[str, Prior | float]:
    """The option `priors`, checked."""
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
    return {
        name: checks.finite(name, prior) if checks.is_number(prior) else as_prior(name, prior)
        for name, prior in priors.items()
    }


def as_model(given: GivenModel) -> ModelFunction | str:
    """The JSON of a `SpinWaves` as that. Any other model is returned as it is."""
    return SpinWaves.from_json(given, "model") if isinstance(given, Mapping) else given


def read_models(given: GivenModels, stated: StatedPriors, space: SearchSpace) -> list[ScatteringModel]:
    """From one model, a list, or a dict by name. They are sorted by name, as a store may reorder them."""
    if missing := own_code(given):
        raise ValueError(f"the model was code of your own, which is not stored: {', '.join(missing)}. Give it again")
    named = _by_name(given)
    models = [ScatteringModel(name, named[name], stated, space) for name in sorted(named)]
    used = {name for model in models for name in (*model.priors.names, *model.fixed)}
    if unused := sorted(set(stated) - used):
        raise ValueError(f"priors has {', '.join(unused)}, which no model takes. They take {', '.join(sorted(used))}")
    return models


def _name_of(model: object) -> str:
    if isinstance(model, Mapping):
        return SpinWaves.NAME
    return model if isinstance(model, str) else getattr(model, "__name__", "model")


def _by_name(given: GivenModels) -> dict[str, GivenModel]:
    models: list[Any]
    if isinstance(given, Mapping) and given.get("kind") != "SpinWaves":
        if "sites" in given and "lattice" in given:
            raise ValueError('a model that is given by its lattice and sites needs "kind": "SpinWaves" beside them')
        names = list(given)
        models = list(given.values())
    else:
        models = list(given) if isinstance(given, Sequence) and not isinstance(given, str) else [given]
        names = [_name_of(one) for one in models]
    if not 1 <= len(models) <= MAX_MODELS:
        raise ValueError(f"give 1 to {MAX_MODELS} models, not {len(models)}")
    if not all(isinstance(name, str) and name for name in names) or len(set(names)) < len(names):
        raise ValueError(f"each model needs a name of its own, and these are {names}. Give a dict of them by name")
    if any(set(name) & set("./") for name in names):
        raise ValueError(f"a run's documents allow no . or / in a model's name, and these are {names}")
    return dict(zip(names, models, strict=True))
