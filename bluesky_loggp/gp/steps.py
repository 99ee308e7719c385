"""Long computations as generators, so that a caller can spread one over several turns."""

from collections.abc import Generator
from typing import TypeVar

T = TypeVar("T")
Steps = Generator[None, None, T]


def finish(steps: Steps[T]) -> T:
    while True:
        try:
            next(steps)
        except StopIteration as end:
            result: T = end.value
            return result


def one_step(steps: Steps[T]) -> Steps[T]:
    """Take a step, if one is left, and return what remains."""
    try:
        next(steps)
    except StopIteration as end:
        return _finished(end.value)
    return steps


def _finished(result: T) -> Steps[T]:
    yield
    return result
