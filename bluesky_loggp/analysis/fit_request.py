"""What a fit is asked for: by its arguments, by a model file, or by the run that a `ModelAgent` steered."""

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from .. import checks
from ..runs import layout
from ..runs.points import Record
from ..scattering.model_file import read_model_file
from ..scattering.models import read_priors
from ..storage import own_code
from ..tas import Spectrometer

_FILE_KEYS = ("instrument", "where", "axis", "mask", "background")


def fit_request(model: Any, priors: object, given: Mapping[str, Any], sources: Sequence[Any]) -> dict[str, Any]:
    """The keywords of `fit_model`, with `model` and `priors`. Those that are `given`, and not None, prevail."""
    if isinstance(model, os.PathLike) or (isinstance(model, str) and set(model) & set("./")):
        stated = _of_file(Path(model).expanduser())
    else:
        stated = _of_run(sources) if model is None else {"model": model}
    request = stated | {name: value for name, value in given.items() if value is not None}
    return request | {"priors": read_priors(stated.get("priors")) | read_priors(priors)}


def _of_file(path: Path) -> dict[str, Any]:
    file = read_model_file(path)
    for key in file.other:
        checks.one_of(f"a table in {path}", key, ("model", "models", "priors", "fixed", "fit"))
    options = file.other.get("fit", {})
    if not isinstance(options, Mapping):
        raise ValueError(f"fit in {path} must be a table, which begins with the line [fit]")
    options = {checks.one_of(f"a key of [fit] in {path}", key, _FILE_KEYS): value for key, value in options.items()}
    if (instrument := options.pop("instrument", None)) is not None:
        if not isinstance(instrument, str):
            raise ValueError(
                f"instrument in {path} must be the name of the spectrometer's file, not {instrument!r:.80}"
            )
        options["spectrometer"] = Spectrometer.load(path.parent / instrument)
    return {"model": file.model, "priors": file.priors, **options, "mask": _with_open_ends(options.get("mask"))}


def _with_open_ends(mask: Any) -> Any:
    """TOML has no None, so an open end is written inf or -inf."""
    if isinstance(mask, Mapping):
        return {name: _with_open_ends(value) for name, value in mask.items()}
    if isinstance(mask, list):
        return [_with_open_ends(value) for value in mask]
    return None if isinstance(mask, float) and math.isinf(mask) else mask


def _of_run(sources: Sequence[Any]) -> dict[str, Any]:
    for source in sources:
        settings = layout.known_settings(source.description) if isinstance(source, Record) else {}
        if "model" in settings and "priors" in settings:
            stated = {name: settings.get(name) for name in ("model", "priors", "background", "mask")}
            # A run that was resumed with a mask has counts in it.
            return stated | ({"mask": None} if own_code(stated["mask"]) or len(sources) > 1 else {})
    raise ValueError("no source is a run of the model agent, which would bring its own model. Give a model")
