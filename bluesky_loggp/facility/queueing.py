"""`qe_map` as bluesky-queueserver needs it."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import Any

from ..agents import MAX_POINTS
from ..agents.base import MAX_SEED
from ..agents.published import PublishedSettings
from ..agents.registry import AGENTS, COUNTING_AGENTS
from ..agents.risk import QUANTITIES
from ..plans import qe
from . import submission


def queueable_qe_map(spectrometers: Sequence[str] = ("tas",)) -> Callable[..., Any]:
    """`qe_map`, annotated so that the queue server turns names into devices and refuses wrong arguments.

    `spectrometers` are the profile's names for what may be given as `tas`. The signature, the docstring and the types
    of all other arguments are read from `qe_map` itself.
    """
    from bluesky_queueserver import parameter_annotation_decorator

    if isinstance(spectrometers, str) or not spectrometers or not all(isinstance(n, str) for n in spectrometers):
        raise ValueError(f"spectrometers must be a list of names, such as ['tas'], not {spectrometers!r:.80}")
    *others, last = inspect.signature(qe.qe_map).parameters.values()
    parameters = {
        "detectors": {"annotation": "list[Detector]", "devices": {"Detector": ["__READABLE__:?.*"]}},
        "tas": {"annotation": "Spectrometer", "devices": {"Spectrometer": list(spectrometers)}},
        "extra_axes": {
            "annotation": "list[tuple[Axis, float, float] | tuple[Axis, float, float, float | None]] | None",
            "devices": {"Axis": ["__MOTOR__:?.*"]},
        },
        "channels": {
            "annotation": "tuple[Axis, list[float]] | tuple[Axis, list[float], float | None] | None",
            "devices": {"Axis": ["__MOTOR__:?.*"]},
        },
        "agent": {"annotation": "Agent", "enums": {"Agent": COUNTING_AGENTS}},
        "max_points": {"min": 1, "max": MAX_POINTS},
        "seed": {"min": 0, "max": MAX_SEED},
        "max_failures": {"min": 1},
        "retry_wait": {"min": 0},
        "min_beam": {"min": 0, "max": 1},
        "earlier": {"annotation": "list[str | int] | None"},
        "resume": {"annotation": "str | int | None"},
        "catalog": {"annotation": "str | None"},
        last.name: {"annotation": _checking_the_others(last, len(others))},
    }
    plan: Callable[..., Any] = parameter_annotation_decorator({"parameters": parameters})(qe.qe_map)
    return plan


def _options(agent: str) -> list[str] | None:
    """The keywords that an agent takes, or None where its signature does not tell."""
    _, *parameters = inspect.signature(AGENTS[agent]).parameters.values()
    named = [parameter.name for parameter in parameters if parameter.kind != parameter.VAR_KEYWORD]
    if agent == "published":
        return list(dict.fromkeys([*named, *(field.name for field in fields(PublishedSettings))]))
    return named if len(named) == len(parameters) else None


def _checking_the_others(last: inspect.Parameter, count: int) -> str:
    """An annotation for the last argument that hands those before it to `submission.check`.

    The queue server has no hook for a plan's own checks, but it evaluates annotations and validates with pydantic.
    The text holds only this package's constants, and nothing that a user submits.
    """
    agents = {name: _options(name) for name in COUNTING_AGENTS}
    kinds = QUANTITIES | {kind.__name__: kind for kind in QUANTITIES.values()}
    quantities = {name: list(inspect.signature(kind).parameters) for name, kind in kinds.items()}
    check = f"__import__({submission.__name__!r}, fromlist=['check']).check"
    call = f"{check}(info.data, count={count}, agents={agents!r}, quantities={quantities!r}, most_axes={qe._MOST_AXES})"
    return (
        f"typing.Annotated[{last.annotation!r}, __import__('pydantic').Field(validate_default=True), "
        f"__import__('pydantic').AfterValidator(lambda value, info: {call} or value)]"
    )
