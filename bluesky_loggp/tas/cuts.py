"""The two geometries that a map can have, and the keywords that state either."""

from collections.abc import Mapping
from typing import Any

from .paths import QPath
from .slices import Slice

Cut = Slice | QPath

SLICE_KEYWORDS = ("origin", "direction", "direction2", "q", "q2")
KEYWORDS = (*SLICE_KEYWORDS, "en", "path", "path_labels")


def stated_cut(keywords: Mapping[str, Any]) -> Cut:
    """The slice or the path that the keywords of `qe_map` state, or that a run has stored. None is "not given"."""
    given = {name: value for name, value in keywords.items() if value is not None}
    check_one_geometry(given)
    if "origin" not in given and "path" not in given:
        raise ValueError("give origin, the (h, k, l) from which q counts, or path, a list of corners")
    if "en" not in given:
        raise ValueError("give en, in meV: a (low, high) range, or one energy transfer")
    return QPath.from_dict(given) if "path" in given else Slice.from_dict(given)


def check_one_geometry(given: Mapping[str, Any]) -> None:
    """Refuse the keywords of a path beside those of a slice."""
    if "path" in given and (others := [name for name in SLICE_KEYWORDS if name in given]):
        raise ValueError(
            f"path and {others[0]} cannot go together: a path takes the place of origin, direction and q, and its "
            "corners set its range. Give one or the other"
        )
    if "path_labels" in given and "path" not in given:
        raise ValueError("path_labels names the corners of a path. Give path too")
