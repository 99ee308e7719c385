"""`const_q`, `const_e` and `align_crystal` as bluesky-queueserver needs them."""

from collections.abc import Callable, Sequence
from typing import Any

from ..plans.alignment import align_crystal
from ..plans.centring import LEAST_POINTS
from ..plans.scans import const_e, const_q
from ..plans.stepping import MAX_STEPS

_HKL = "tuple[float, float, float]"
_NUM = {"min": 2, "max": MAX_STEPS}
_PARAMETERS: dict[Callable[..., Any], dict[str, dict[str, Any]]] = {
    const_q: {"hkl": {"annotation": _HKL}, "en": {"annotation": "tuple[float, float]"}, "num": _NUM},
    const_e: {"start": {"annotation": _HKL}, "stop": {"annotation": _HKL}, "num": _NUM},
    align_crystal: {
        "reflections": {"annotation": f"list[{_HKL}] | {_HKL}"},
        "num": {"min": LEAST_POINTS, "max": MAX_STEPS},
    },
}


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
    from bluesky_queueserver import parameter_annotation_decorator  # an optional dependency

    if plan not in list(_PARAMETERS):
        raise ValueError(f"plan must be const_q, const_e or align_crystal, not {plan!r:.80}")
    if isinstance(spectrometers, str) or not spectrometers or not all(isinstance(n, str) for n in spectrometers):
        raise ValueError(f"spectrometers must be a list of names, such as ['tas'], not {spectrometers!r:.80}")
    parameters = {
        "detectors": {"annotation": "list[Detector]", "devices": {"Detector": ["__READABLE__:?.*"]}},
        "tas": {"annotation": "Spectrometer", "devices": {"Spectrometer": list(spectrometers)}},
        **_PARAMETERS[plan],
    }
    annotated: Callable[..., Any] = parameter_annotation_decorator({"parameters": parameters})(plan)
    return annotated
