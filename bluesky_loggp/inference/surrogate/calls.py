"""One call to the user's model."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ..observations import check_output_name


def checked_outputs(outputs: object, parameters: Sequence[str]) -> tuple[str, ...]:
    """The names of a model's outputs, if a run can store them beside those of its `parameters`."""
    if not isinstance(outputs, list | tuple) or not outputs:
        raise ValueError(f"outputs must be a list of names, such as ['y1', 'y2'], not {outputs!r:.80}")
    for name in outputs:
        check_output_name(name)
    # The catalog's tables do not tell capitals from small letters.
    uses = Counter(name.lower() for name in (*parameters, *outputs))
    if repeated := [name for name in outputs if uses[name.lower()] > 1]:
        raise ValueError(f"each output and parameter needs a name of its own, and {repeated[0]!r} is used twice")
    return tuple(outputs)


def call_model(model: Callable[..., object], at: Mapping[str, float], outputs: Sequence[str]) -> dict[str, float]:
    """The outputs by name. They may be NaN."""
    result = model(**at)
    if isinstance(result, Mapping):
        if missing := [name for name in outputs if name not in result]:
            raise ValueError(f"the model gave no {', '.join(missing):.200}, but {list(result)!s:.200}")
        result = [result[name] for name in outputs]
    values = np.atleast_1d(np.asarray(result, dtype=float))
    if values.shape != (len(outputs),):
        raise ValueError(f"the model must give {len(outputs)} numbers, one for each output, not shape {values.shape}")
    return dict(zip(outputs, values.tolist(), strict=True))
