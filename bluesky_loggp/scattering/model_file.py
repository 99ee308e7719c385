"""A model with its priors and fixed values as one TOML file. Reading it runs no code."""

import inspect
import os
from pathlib import Path
from typing import Any, NamedTuple

from .. import checks
from ..sampling import Prior
from ..tas.instrument_file import read_toml
from .builtin import BUILT_IN
from .models import MAX_MODELS, read_priors
from .spin_waves import SpinWaves

FileModel = SpinWaves | str

_FROM_CIF = ("cif", "spins", "directions")


class ModelFile(NamedTuple):
    """What a model file says.

    Attributes
    ----------
    model : SpinWaves, str or dict
        The model, the name of a built-in one, or rivals by their names.
    priors : dict
        For each parameter its prior, or the number at which it is fixed.
    other : dict
        All else in the file, as it stands there.
    """

    model: FileModel | dict[str, FileModel]
    priors: dict[str, Prior | float]
    other: dict[str, Any]


def read_model_file(path: str | os.PathLike[str]) -> ModelFile:
    """Read a model, its priors and its fixed values.

    Parameters
    ----------
    path : str or Path
        A TOML file. A CIF that it names is looked for beside it.

    Returns
    -------
    ModelFile
        Its `model` and `priors` are what `ModelAgent` takes under those names.
    """
    try:
        content = read_toml(path, "a model file")
        return ModelFile(_models(content, Path(path).expanduser().parent), _priors(content), content)
    except ValueError as error:
        raise ValueError(f"in the model file {path}, {error}") from None


def _table(content: dict[str, Any], name: str) -> dict[str, Any]:
    """It is taken out of the content."""
    table = content.pop(name, {})
    if not isinstance(table, dict):
        raise ValueError(f"{name} must be a table, which begins with the line [{name}]")
    return table


def _models(content: dict[str, Any], folder: Path) -> FileModel | dict[str, FileModel]:
    if ("model" in content) == ("models" in content):
        raise ValueError(
            'give one of these: a table [model], a line such as model = "ferromagnet" above all tables, or rivals as '
            "tables [models.NAME]"
        )
    if "model" in content:
        return _model(content.pop("model"), folder)
    rivals = _table(content, "models")
    checks.whole("the number of rival models", len(rivals), 1, MAX_MODELS)
    return {name: _model(given, folder) for name, given in rivals.items()}


def _model(given: object, folder: Path) -> FileModel:
    if isinstance(given, str):
        return checks.one_of("a model's name", given, BUILT_IN)
    if not isinstance(given, dict):
        raise ValueError(f"a model must be a table or the name of a built-in one, not {given!r:.80}")
    settings = dict(given)
    kind = checks.one_of("a model's kind", settings.pop("kind", "SpinWaves"), ["SpinWaves", *BUILT_IN])
    if kind != "SpinWaves":
        if settings:
            raise ValueError(
                f"the built-in model {kind} takes no {next(iter(settings))}. Put it in [priors] or [fixed]"
            )
        return str(kind)
    known = [*inspect.signature(SpinWaves).parameters, *(_FROM_CIF if "cif" in settings else _FROM_CIF[:1])]
    for key in settings:
        checks.one_of("a key of a model", key, known)
    if "cif" not in settings:
        return SpinWaves.from_dict(settings)
    if not isinstance(name := settings.pop("cif"), str):
        raise ValueError(f"cif must be the name of a file, not {name!r:.80}")
    return SpinWaves.from_cif(folder / Path(name).expanduser(), settings.pop("spins", {}), **settings)


def _priors(content: dict[str, Any]) -> dict[str, Prior | float]:
    free = _table(content, "priors")
    fixed = {name: checks.finite(f"the fixed {name}", value) for name, value in _table(content, "fixed").items()}
    if twice := sorted(set(free) & set(fixed)):
        raise ValueError(f"{twice[0]} is in both [priors] and [fixed]")
    return read_priors(free | fixed)
