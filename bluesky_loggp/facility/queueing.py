"""The plans as bluesky-queueserver needs them."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ..agents import MAX_POINTS
from ..agents.base import MAX_SEED
from ..agents.registry import AGENTS, AgentSpec, counting_agents
from ..plans import night, qe
from ..plans.alignment import align_crystal
from ..plans.centring import LEAST_POINTS
from ..plans.map_space import MOST_AXES
from ..plans.night.listing import MAP_KEYS, MOST_MAPS
from ..plans.scans import const_e, const_q
from ..plans.stepping import MAX_STEPS
from . import submission

_AXES = {"Axis": ["__MOTOR__:?.*"]}
_HKL = "tuple[float, float, float]"
_NUM = {"min": 2, "max": MAX_STEPS}
_OF_SCANS: dict[Callable[..., Any], dict[str, dict[str, Any]]] = {
    const_q: {"hkl": {"annotation": _HKL}, "en": {"annotation": "tuple[float, float]"}, "num": _NUM},
    const_e: {"start": {"annotation": _HKL}, "stop": {"annotation": _HKL}, "num": _NUM},
    align_crystal: {
        "reflections": {"annotation": f"list[{_HKL}] | {_HKL}"},
        "num": {"min": LEAST_POINTS, "max": MAX_STEPS},
    },
}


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
    parameters = {
        "extra_axes": {
            "annotation": "list[tuple[Axis, float, float] | tuple[Axis, float, float, float | None]] | None",
            "devices": _AXES,
        },
        "channels": {
            "annotation": "tuple[Axis, list[float]] | tuple[Axis, list[float], float | None] | None",
            "devices": _AXES,
        },
        "environment": {
            "annotation": "list[tuple[Axis, float] | tuple[Axis, float, float | None]] | None",
            "devices": _AXES,
        },
        "max_points": {"min": 1, "max": MAX_POINTS},
        "earlier": {"annotation": "list[str | int] | None"},
        "mask": {"annotation": "list[dict[str, typing.Any]] | dict[str, typing.Any] | None"},
        "path": {"annotation": "list[list[float]] | None"},
        "path_labels": {"annotation": "list[str] | None"},
        "until": {"annotation": _checking_all(qe.qe_map, "until", "str | None", "check")},
    }
    return _annotated(qe.qe_map, spectrometers, _of_all_maps() | parameters)


def queueable_qe_maps(spectrometers: Sequence[str] = ("tas",)) -> Callable[..., Any]:
    """`qe_maps`, annotated as `queueable_qe_map` annotates `qe_map`. Each of its maps is checked when it is submitted.

    Parameters
    ----------
    spectrometers : list of str
        The profile's names for what may be given as `tas`.

    Returns
    -------
    callable
        The plan, to be put in the profile under the name `qe_maps`.
    """
    limits = {"keys": list(MAP_KEYS), "most_maps": MOST_MAPS}
    parameters = {
        "maps": {"annotation": "list[dict[str, typing.Any]] | None"},
        "devices": {"annotation": "list[Axis] | None", "devices": _AXES},
        "md": {
            "annotation": _checking_all(night.qe_maps, "md", "dict[str, typing.Any] | None", "check_night", **limits)
        },
    }
    return _annotated(night.qe_maps, spectrometers, _of_all_maps() | parameters)


def queueable_scan(plan: Callable[..., Any], spectrometers: Sequence[str] = ("tas",)) -> Callable[..., Any]:
    """One of the ordinary plans, annotated so that the queue server turns names into devices and checks arguments.

    Parameters
    ----------
    plan : callable
        `const_q`, `const_e` or `align_crystal`.
    spectrometers : list of str
        The profile's names for what may be given as `tas`.

    Returns
    -------
    callable
        The plan, to be put in the profile under its own name.
    """
    if plan not in list(_OF_SCANS):
        raise ValueError(f"plan must be const_q, const_e or align_crystal, not {plan!r:.80}")
    return _annotated(plan, spectrometers, _OF_SCANS[plan])


def _of_all_maps() -> dict[str, Any]:
    return {
        "agent": {"annotation": "Agent", "enums": {"Agent": counting_agents()}},
        "seed": {"min": 0, "max": MAX_SEED},
        "max_failures": {"min": 1},
        "retry_wait": {"min": 0},
        "min_beam": {"min": 0, "max": 1},
        "resume": {"annotation": "str | int | None"},
        "catalog": {"annotation": "str | None"},
    }


def _annotated(plan: Callable[..., Any], spectrometers: Sequence[str], own: Mapping[str, Any]) -> Callable[..., Any]:
    from bluesky_queueserver import parameter_annotation_decorator  # an optional dependency

    if isinstance(spectrometers, str) or not spectrometers or not all(isinstance(n, str) for n in spectrometers):
        raise ValueError(f"spectrometers must be a list of names, such as ['tas'], not {spectrometers!r:.80}")
    parameters = {
        "detectors": {"annotation": "list[Detector]", "devices": {"Detector": ["__READABLE__:?.*"]}},
        "tas": {"annotation": "Spectrometer", "devices": {"Spectrometer": list(spectrometers)}},
        **own,
    }
    annotated: Callable[..., Any] = parameter_annotation_decorator({"parameters": parameters})(plan)
    return annotated


def _rules(spec: AgentSpec) -> submission.OptionRules:
    """What the manager can check of an agent's options, as plain text and lists."""
    kinds = {
        str(option): {str(kind): [str(keyword) for keyword in keywords] for kind, keywords in choices.items()}
        for option, choices in spec.kinds.items()
    }
    return {"names": spec.option_names(), "kinds": kinds, "axes_option": spec.axes_option}


def _checking_all(plan: Callable[..., Any], last: str, annotation: str, function: str, **limits: object) -> str:
    """An annotation for a plan's `last` argument, that hands all the arguments to a `function` of `submission`.

    The queue server has no hook for a plan's own checks, but it evaluates annotations and validates with pydantic.
    The text holds only this package's constants and what the profile has registered, and nothing that a user submits.
    """
    names = list(inspect.signature(plan).parameters)
    assert names[-1] == last  # pydantic shows a validator only the arguments before its own
    agents = {name: _rules(AGENTS[name]) for name in counting_agents()}
    keywords = {"count": len(names), "agents": agents, "most_axes": MOST_AXES, **limits}
    check = f"__import__({submission.__name__!r}, fromlist=[{function!r}]).{function}"
    call = f"{check}({{**info.data, {last!r}: value}}, **{keywords!r})"
    return (
        f"typing.Annotated[{annotation}, __import__('pydantic').Field(validate_default=True), "
        f"__import__('pydantic').AfterValidator(lambda value, info: {call} or value)]"
    )
