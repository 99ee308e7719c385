"""Kernels and symmetries as plain JSON. Reading it back runs no code but this package's."""

import inspect
from collections.abc import Iterator, Mapping
from typing import Any, Self

import numpy as np

from .. import checks
from ..sampling.priors import Prior, as_prior

OWN_CODE = "own_code"


class Stored:
    """Its JSON is {"kind": the name of its class, **the arguments}. It keeps each argument under that name."""

    def __repr__(self) -> str:
        if not _ours(type(self)):
            return f"<{type(self).__module__}.{type(self).__qualname__}>"
        given = ", ".join(f"{name}={value!r}" for name, value in self.arguments().items() if value is not None)
        return f"{type(self).__name__}({given})"

    def arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def to_json(self) -> dict[str, Any]:
        """Code of the user's own cannot be stored, so it is only named."""
        if not _ours(type(self)):
            return {"kind": OWN_CODE, "name": repr(self)}
        return {"kind": type(self).__name__, **{k: to_json(v) for k, v in self.arguments().items() if v is not None}}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any] | str, option: str) -> Self:
        """A name alone stands for that kind with its defaults."""
        arguments = {"kind": stored} if isinstance(stored, str) else dict(stored)
        if missing := own_code(arguments):
            raise ValueError(f"the {option} had code of your own, which is not stored: {missing[0]}. Give it again")
        kinds = {kind.__name__: kind for kind in _descendants(cls)}
        kind = kinds[checks.one_of(f'the "kind" of a {option}', str(arguments.pop("kind", None)), sorted(kinds))]
        signature = inspect.signature(kind)
        try:
            signature.bind(**arguments)
        except TypeError as error:
            raise ValueError(f"{kind.__name__} {error}; it takes {', '.join(signature.parameters)}") from None
        made: Self = kind(**arguments)
        return made


def to_json(value: Any) -> Any:
    """`value` with every kernel, symmetry, array and function in it replaced by plain JSON."""
    if isinstance(value, Stored):
        return value.to_json()
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: to_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json(item) for item in value]
    if isinstance(value, Prior) or hasattr(value, "ppf"):
        return as_prior("a parameter", value).to_json()
    if hasattr(value, "clone_with_theta"):
        return {"kind": OWN_CODE, "name": f"scikit-learn's {value!r}"}
    if callable(value):
        return {"kind": OWN_CODE, "name": f"the function {getattr(value, '__qualname__', type(value).__name__)}"}
    return value


def own_code(stored: Any) -> list[str]:
    """The names of the user's own code in some JSON."""
    if isinstance(stored, Mapping):
        return [str(stored.get("name"))] if stored.get("kind") == OWN_CODE else own_code(list(stored.values()))
    return [name for item in stored for name in own_code(item)] if isinstance(stored, list | tuple) else []


def _ours(kind: type) -> bool:
    return kind.__module__.startswith("bluesky_loggp.")


def _descendants(kind: type[Any]) -> Iterator[type]:
    for child in kind.__subclasses__():
        if _ours(child) and not inspect.isabstract(child) and not child.__module__.endswith(".foreign"):
            yield child
        yield from _descendants(child)
