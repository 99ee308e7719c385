"""How far two results of a case lie apart."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

TOPICS = ("decisions", "explanations", "predictions", "settings")
_NEGLIGIBLE = 1e-9  # numbers below this, such as a variance that has cancelled, are compared as if they were this


class Difference(NamedTuple):
    size: float  # relative; infinite for what is no number
    where: str
    old: Any
    new: Any

    def __str__(self) -> str:
        return f"{self.where} was {self.old!r:.100}, and is {self.new!r:.100}"


def differences(old: Any, new: Any, where: str) -> Iterator[Difference]:
    """Every place at which the JSON `new` differs from `old`. A mapping may gain keys."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old:
            yield from differences(old[key], new.get(key, "<absent>"), f"{where}.{key}")
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for place, pair in enumerate(zip(old, new, strict=True)):
            yield from differences(*pair, f"{where}[{place}]")
    elif isinstance(old, int | float) and isinstance(new, int | float) and math.isfinite(old) and math.isfinite(new):
        if old != new:
            yield Difference(abs(old - new) / max(abs(old), abs(new), _NEGLIGIBLE), where, old, new)
    elif repr(old) != repr(new):  # so that NaN is NaN
        yield Difference(math.inf, where, old, new)
