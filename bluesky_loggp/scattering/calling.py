"""One call to a user's function, and the checks of what it gives."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ..checks import Array
from .cubic import Value
from .wrappers import Dispersion

ModelFunction = Callable[..., object]

LINE_PARAMETERS = {"width": 0.0, "temperature": 0.0}  # which every Dispersion has, with their defaults


class ModelError(ValueError):
    """A model raised, or gave what cannot be an intensity.

    Parameters
    ----------
    message : str
    parameters : dict, optional
        The values at which it did. They are kept under this name.
    """

    def __init__(self, message: str, parameters: Mapping[str, float] | None = None) -> None:
        super().__init__(message)
        self.parameters = dict(parameters or {})


def evaluate(function: ModelFunction, coordinates: Sequence[Array], arguments: Mapping[str, Value]) -> list[Array]:
    """The intensity as a list of one array, or for a `Dispersion` each branch's energy and weight in turn."""
    with np.errstate(all="ignore"):
        result = function(*map(_read_only, coordinates), **{name: _read_only(v) for name, v in arguments.items()})
    outputs = _energies_and_weights(result) if isinstance(function, Dispersion) else [result]
    if any(output is None or np.iscomplexobj(np.asarray(output)) for output in outputs):
        raise TypeError("it must return real numbers")
    return [np.asarray(output, dtype=float) for output in outputs]


def branches(outputs: Sequence[Array]) -> list[tuple[Array, Array]]:
    """The (energy, weight) of each branch, from what `evaluate` gave for a `Dispersion`."""
    return list(zip(outputs[::2], outputs[1::2], strict=True))


def output_name(function: ModelFunction, number: int) -> str:
    """What that one of the outputs of `evaluate` is."""
    return ("energy", "weight")[number % 2] if isinstance(function, Dispersion) else "intensity"


def broadcasts_to(output: Array, shape: tuple[int, ...]) -> bool:
    lengths = zip(reversed(output.shape), reversed(shape), strict=False)
    return output.ndim <= len(shape) and all(length in (1, wanted) for length, wanted in lengths)


def first_unphysical(output: Array) -> int | None:
    """The flat index of the first value that is negative, infinite or NaN; None if there is none."""
    if output.min() >= 0 and output.max() < np.inf:
        return None
    return int(np.argmin((output >= 0) & (output < np.inf)))


def _energies_and_weights(result: object) -> list[object]:
    several = isinstance(result, list | tuple) and result and isinstance(result[0], list | tuple)
    outputs: list[object] = []
    for branch in result if several and isinstance(result, list | tuple) else [result]:
        if not isinstance(branch, list | tuple) or len(branch) != 2:
            raise TypeError("a Dispersion must return (energy, weight), or a list of those")
        outputs += branch
    return outputs


def _read_only(value: Value) -> Value:
    """A function that writes to its arguments must not spoil the samples or the nodes."""
    if isinstance(value, np.ndarray):
        value = value.view()
        value.flags.writeable = False
    return value
