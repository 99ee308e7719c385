"""What the user's changes of mind in mid-run add up to, and the agent's options under them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

Request = Mapping[str, Any]  # the keywords of `steer`, checked, as plain JSON


@dataclass(frozen=True)
class Steered:
    """What was added to a map after it began.

    Attributes
    ----------
    mask : list of shapes
    weights : list of [shape, weight]
    points : list of dict
        Those that were asked for and are not yet counted. Each has its coordinates and a `count_time`.
    """

    mask: Sequence[Any] = field(default_factory=list)
    weights: Sequence[Any] = field(default_factory=list)
    points: Sequence[Mapping[str, Any]] = field(default_factory=list)

    def after(self, request: Request) -> Self:
        """With one more request. It clears before it adds."""
        before = type(self)() if request.get("clear") else self
        return replace(
            before,
            mask=[*before.mask, *request.get("mask", ())],
            weights=[*before.weights, *request.get("weights", ())],
            points=[*before.points, *request.get("points", ())],
        )

    def having_tried(self, row: Mapping[str, Any], names: Sequence[str]) -> Self:
        """Without the first of its points at which this row of counts or of faults was aimed."""
        for index, point in enumerate(self.points):
            if all(point[name] == row.get(f"target_{name}") for name in names):
                return replace(self, points=[*self.points[:index], *self.points[index + 1 :]])
        return self

    @property
    def regions(self) -> dict[str, Sequence[Any]]:
        """What the agent needs to know, by the names of its options."""
        return {name: shapes for name, shapes in (("mask", self.mask), ("weights", self.weights)) if shapes}

    def added_to(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """An agent's options, with these masks and weights after its own."""
        changed = dict(options)
        for name, shapes in self.regions.items():
            changed[name] = [*listed(options.get(name)), *shapes]
        return changed


def listed(given: Any) -> list[Any]:
    """One shape or point, or several, or None, as a list."""
    if given is None:
        return []
    return list(given) if isinstance(given, list | tuple) else [given]
