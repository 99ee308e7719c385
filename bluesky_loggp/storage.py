"""Kernels, priors and other settings as plain JSON. Reading it back runs no code but this package's."""

import inspect
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from . import checks

OWN_CODE = "own_code"

_KINDS: dict[type, dict[str, type]] = {}  # for each family, such as Kernel, the class of each kind
_STORED_AS: dict[type, str] = {}


def declare_kinds(family: type, kinds: Mapping[str, type], aliases: Mapping[str, type] | None = None) -> None:
    """State the names under which the classes of a family stand in stored runs.

    These names are part of the format: a class may be renamed, but its kind may not. Users may also write `aliases`.
    """
    _KINDS[family] = {**(aliases or {}), **kinds}
    _STORED_AS.update({made: kind for kind, made in kinds.items()})


def kinds_of(family: type) -> dict[str, type]:
    """The class of each name that `from_json` takes."""
    return {
        kind: made
        for declared in family.__mro__
        for kind, made in _KINDS.get(declared, {}).items()
        if issubclass(made, family)
    }


class Stored:
    """Its JSON is {"kind": its declared kind, **the arguments}. It keeps each argument under that name."""

    def __repr__(self) -> str:
        if not type(self).__module__.startswith("bluesky_loggp."):
            return f"<{type(self).__module__}.{type(self).__qualname__}>"
        given = ", ".join(f"{name}={value!r}" for name, value in self.arguments().items() if value is not None)
        return f"{type(self).__name__}({given})"

    def arguments(self) -> dict[str, Any]:
        """The keywords that make it again."""
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def to_json(self) -> dict[str, Any]:
        """Plain JSON. Code of the user's own cannot be stored, so it is only named."""
        if type(self) not in _STORED_AS:
            return mark_own_code(repr(self))
        given = {name: to_json(value) for name, value in self.arguments().items() if value is not None}
        return {"kind": _STORED_AS[type(self)], **given}

    @classmethod
    def from_json(cls, stored: "Mapping[str, Any] | str | Self", option: str) -> Self:
        """Make one from its JSON.

        Parameters
        ----------
        stored : dict, str or instance
            A name alone stands for that kind with its defaults. An instance is returned as it is.
        option : str
            What errors call it.

        Returns
        -------
        Stored
            An instance of the stated kind.
        """
        if isinstance(stored, cls):
            return stored
        if isinstance(stored, type):
            raise ValueError(f"{option} must be an instance: write {stored.__name__}(), not {stored.__name__}")
        if not isinstance(stored, str | Mapping):
            raise ValueError(f"{option} must be a {cls.__name__}, its name or its JSON, not {stored!r:.80}")
        arguments = {"kind": stored} if isinstance(stored, str) else dict(stored)
        if missing := own_code(arguments):
            raise ValueError(f"the {option} had code of your own, which is not stored: {missing[0]}. Give it again")
        kinds = kinds_of(cls)
        kind = checks.one_of(f"the kind of {option}", str(arguments.pop("kind", None)), kinds)
        signature = inspect.signature(kinds[kind])
        try:
            signature.bind(**arguments)
        except TypeError as error:
            known = ", ".join(signature.parameters)
            raise ValueError(f"the {option}, a {kind}, {error}; it takes {known}") from None
        made: Self = kinds[kind](**arguments)
        return made


def to_json(value: Any) -> Any:
    """`value` with every kernel, symmetry, prior, array and function in it replaced by plain JSON."""
    if isinstance(value, Stored):
        return value.to_json()
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: to_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json(item) for item in value]
    if hasattr(value, "ppf"):
        return mark_own_code(f"scipy's {getattr(value, 'dist', value).name}")
    if hasattr(value, "clone_with_theta"):
        return mark_own_code(f"scikit-learn's {value!r}")
    if callable(value):
        return mark_own_code(f"the function {getattr(value, '__qualname__', type(value).__name__)}")
    return value


def mark_own_code(code: object) -> dict[str, str]:
    """What stands in JSON for code that cannot be stored. Give the function or object, or the words for it."""
    name = code if isinstance(code, str) else getattr(code, "__qualname__", f"a {type(code).__qualname__}")
    return {"kind": OWN_CODE, "name": name}


def own_code(stored: object) -> list[str]:
    """The names of the user's own code in some JSON."""
    if isinstance(stored, Mapping):
        return [str(stored.get("name"))] if stored.get("kind") == OWN_CODE else own_code(list(stored.values()))
    return [name for item in stored for name in own_code(item)] if isinstance(stored, list | tuple) else []
