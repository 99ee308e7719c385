"""Parts of an agent from their JSON, in which a kind may also go by a plain name."""

from collections.abc import Mapping
from typing import Any, TypeVar

from ... import checks
from ...kernels.storage import Stored, own_code

S = TypeVar("S", bound=Stored)


def from_json(base: type[S], given: Any, option: str, kinds: Mapping[str, type[S]]) -> S:
    """`given` is an instance of `base`, a name in `kinds`, or {"kind": such a name or its class's, **arguments}."""
    if isinstance(given, base):
        return given
    if isinstance(given, type):
        raise ValueError(f"{option} must be an instance: write {given.__name__}(), not {given.__name__}")
    if not isinstance(given, str | Mapping):
        raise ValueError(f"{option} must be a {base.__name__}, its name or its JSON, not {given!r:.80}")
    stored = {"kind": given} if isinstance(given, str) else dict(given)
    if not own_code(stored) and stored.get("kind") not in [kind.__name__ for kind in kinds.values()]:
        stored["kind"] = kinds[checks.one_of(f"the kind of {option}", stored.get("kind"), kinds)].__name__  # type: ignore[index]
    return base.from_json(stored, option)
