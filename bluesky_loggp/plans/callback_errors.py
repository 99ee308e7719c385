"""Keep a finished count when a callback raises an error on its documents.

The RunEngine then skips the callbacks that come later, and after a descriptor it makes no event at all. No message
gives a plan its RunEngine or the document in hand, but both are in the error's traceback.
"""

import contextlib
import logging
import traceback
import warnings
from collections.abc import Iterator
from typing import Any, TypeVar

from bluesky import RunEngine
from bluesky.utils import CallbackRegistry

logger = logging.getLogger(__name__)

T = TypeVar("T")


def raised_within(error: BaseException, kind: type[T]) -> tuple[T, dict[str, Any]] | None:
    """The first object of a `kind` through one of whose methods `error` has passed, with that method's variables."""
    for frame, _ in traceback.walk_tb(error.__traceback__):
        if isinstance(owner := frame.f_locals.get("self"), kind):
            return owner, frame.f_locals
    return None


def pass_on(error: BaseException) -> str | None:
    """If a callback raised `error`, give the document to those that missed it, and return the document's name."""
    found = raised_within(error, CallbackRegistry)
    if found is None or not {"sig", "func", "args"} <= set(found[1]):
        return None
    registry, variables = found
    name, document = variables["args"]
    callbacks = list(registry.callbacks[variables["sig"]].values())
    failed = next((i for i, callback in enumerate(callbacks) if callback is variables["func"]), len(callbacks))
    for callback in callbacks[failed + 1 :]:
        try:
            callback(name, document)
        except Exception:
            logger.exception("another callback failed on the same %s", name)
    return str(name)


@contextlib.contextmanager
def ignoring_callback_errors(error: BaseException) -> Iterator[None]:
    """Inside this, the RunEngine through which `error` came goes on past callbacks that raise."""
    found = raised_within(error, RunEngine)
    if found is None:
        raise error
    engine, _ = found
    before = engine.ignore_callback_exceptions
    engine.ignore_callback_exceptions = True
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "(?s).*The error will be ignored")  # it is not: it ends the run
            yield
    finally:
        engine.ignore_callback_exceptions = before
