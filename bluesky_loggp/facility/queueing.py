"""`qe_map` as bluesky-queueserver needs it."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

from ..agents import MAX_POINTS
from ..agents.base import MAX_SEED
from ..agents.registry import AGENTS, AgentSpec, counting_agents
from ..plans import qe
from ..plans.map_space import MOST_AXES
from . import submission

_MASK = "list[dict[str, typing.Any]] | dict[str, typing.Any] | None"


def queueable_qe_map(spectrometers: Sequence[str] = ("tas",)) -> Callable[..., Any]:
    """`qe_map`, annotated so that the queue server turns names into devices and refuses wrong arguments.

    The signature, the docstring and the types of most arguments are read from `qe_map` itself. It offers the agents
    that are registered by now.

    Parameters
    ----------
    spectrometers : list of str
        The profile's names for what may be given as `tas`.

    Returns
    -------
    callable
        The plan, to be put in the profile under the name `qe_map`.
    """
    from bluesky_queueserver import parameter_annotation_decorator  # an optional dependency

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
        "agent": {"annotation": "Agent", "enums": {"Agent": counting_agents()}},
        "max_points": {"min": 1, "max": MAX_POINTS},
        "seed": {"min": 0, "max": MAX_SEED},
        "max_failures": {"min": 1},
        "retry_wait": {"min": 0},
        "min_beam": {"min": 0, "max": 1},
        "earlier": {"annotation": "list[str | int] | None"},
        "resume": {"annotation": "str | int | None"},
        "catalog": {"annotation": "str | None"},
        last.name: {"annotation": _checking_the_others(len(others))},
    }
    plan: Callable[..., Any] = parameter_annotation_decorator({"parameters": parameters})(qe.qe_map)
    return plan


def _rules(spec: AgentSpec) -> submission.OptionRules:
    """What the manager can check of an agent's options, as plain text and lists."""
    kinds = {
        str(option): {str(kind): [str(keyword) for keyword in keywords] for kind, keywords in choices.items()}
        for option, choices in spec.kinds.items()
    }
    return {"names": spec.option_names(), "kinds": kinds, "axes_option": spec.axes_option}


def _checking_the_others(count: int) -> str:
    """An annotation for the last argument, the mask, that hands those before it to `submission.check`.

    The queue server has no hook for a plan's own checks, but it evaluates annotations and validates with pydantic.
    The text holds only this package's constants and what the profile has registered, and nothing that a user submits.
    """
    agents = {name: _rules(AGENTS[name]) for name in counting_agents()}
    check = f"__import__({submission.__name__!r}, fromlist=['check']).check"
    call = f"{check}(info.data, count={count}, agents={agents!r}, most_axes={MOST_AXES})"
    return (
        f"typing.Annotated[{_MASK}, __import__('pydantic').Field(validate_default=True), "
        f"__import__('pydantic').AfterValidator(lambda value, info: {call} or value)]"
    )
