"""The arguments of `qe_map` for all that a spectrometer can reach, so that `ModelAgent` chooses the slice itself."""

import itertools
import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import checks
from ..checks import Array
from ..sampling import sample_posterior
from ..scattering.calling import branches
from ..scattering.model_file import read_model_file
from ..scattering.models import ScatteringModel, read_models, read_priors
from ..space.candidates import reachable_candidates
from ..space.slice_space import SliceSpace
from ..tas import Slice, Spectrometer
from ..tas.units import MEV_PER_K2

_HIGHEST_TRANSFER = 200.0  # meV. Without limits on A2 there would be no end, and no reactor's beam goes further
_PLACES = 1 << 15  # at which the reach is tried
_MODEL_PLACES = 512
_MODEL_ROWS = 64
_LARGEST_INDEX = 4  # of a direction as people write them
_HEADROOM = 1.15  # over the model's highest mode, for the resolution and for a branch that it lacks


def whole_plane(
    tas: Any,
    model: Any = None,
    priors: Mapping[str, object] | None = None,
    *,
    en: tuple[float, float] | None = None,
    q_max: float | None = None,
    **options: Any,
) -> dict[str, Any]:
    """Give the keywords with which `qe_map` searches the whole scattering plane and energy range that are in reach.

    With a model, they also ask for `ModelAgent`, which then counts in whichever zones tell it most:
    ``qe_map([detector], tas, hours=9, **whole_plane(tas, "model.toml", precision=0.02))``.

    Parameters
    ----------
    tas : TripleAxis or Spectrometer
        Its limits set the reach.
    model : path, or whatever ModelAgent takes, optional
        A model file, or one model, or several rivals.
    priors : dict, optional
        As for `ModelAgent`. They replace those of a file.
    en : (low, high), optional
        In meV. By default it runs from zero to the highest transfer in reach, or to just above the highest mode that
        the priors allow, if the models are dispersions.
    q_max : float, optional
        The largest component of Q along either direction of the plane, in 1/Angstrom.
    **options
        Further options of `ModelAgent`, such as `precision`.

    Returns
    -------
    dict
        `origin`, `direction`, `direction2`, `q`, `q2` and `en`; and with a model, `agent` and `agent_options`.
    """
    spectrometer = getattr(tas, "spectrometer", tas)
    if not isinstance(spectrometer, Spectrometer):
        raise ValueError(f"tas must be a TripleAxis or a Spectrometer, not {tas!r:.80}")
    if model is None and (priors is not None or options):
        raise ValueError(
            f"{'priors' if priors is not None else next(iter(options))} is for a model. Give the model too"
        )
    q_max = math.inf if q_max is None else checks.positive("q_max", q_max)
    energies = _energies_in_reach(spectrometer) if en is None else checks.interval("en", en)
    plane = _plane(spectrometer, energies, q_max)
    if model is None:
        return plane
    if isinstance(model, os.PathLike) or (isinstance(model, str) and set(model) & set("./")):
        file = read_model_file(model)
        model = file.model
        priors = {**file.priors, **read_priors(priors)}
    space = SliceSpace(spectrometer, Slice(**plane))
    models = read_models(model, read_priors(priors), space)
    if en is None and all(one.has_modes for one in models):
        highest = _HEADROOM * max(_highest_mode(one, space) for one in models)
        low, high = plane["en"]
        plane = _plane(spectrometer, (low, min(highest, high) if highest > low else high), q_max)
    return plane | {"agent": "model", "agent_options": {"model": model, "priors": priors, **options}}


def _energies_in_reach(spectrometer: Spectrometer) -> tuple[float, float]:
    """The energy that the neutron loses, as far as the monochromator and the analyser go."""
    most = _HIGHEST_TRANSFER if spectrometer.fixed == "kf" else MEV_PER_K2 * spectrometer.k_fixed**2
    en = np.linspace(0, most, 4001)
    angles = spectrometer.angles(np.column_stack([np.ones((len(en), 3)), en]))
    allowed = np.ones(len(en), dtype=bool)
    for axis in ("a1", "a2", "a5", "a6"):
        low, high = spectrometer.limits.get(axis, (-math.inf, math.inf))
        column = angles[:, spectrometer.axes.index(axis)]
        allowed &= (column >= low) & (column <= high)
    if allowed.sum() < 2:
        raise ValueError("the limits of the monochromator and the analyser allow no loss of energy. Give en")
    return float(en[allowed].min()), float(en[allowed].max())


def _plane(spectrometer: Spectrometer, en: tuple[float, float], q_max: float) -> dict[str, Any]:
    """The least box round what is in reach at these energies."""
    ki, kf = spectrometer.wave_numbers(np.array(en))
    longest = float(np.fmax.reduce(ki + np.nan_to_num(kf), initial=spectrometer.k_fixed))
    directions = _directions(spectrometer, longest)
    steps = spectrometer.orientation.to_q(directions)[:, :2]
    ends = np.minimum(longest * np.linalg.norm(np.linalg.inv(steps), axis=0), q_max / np.linalg.norm(steps, axis=1))
    first, second = (tuple(direction) for direction in directions.tolist())
    stated: dict[str, Any] = {"origin": (0, 0, 0), "direction": first, "direction2": second}
    box = Slice(**stated, q=(-ends[0], ends[0]), q2=(-ends[1], ends[1]), en=en)
    low, high = np.transpose(list(box.bounds.values()))
    x = np.random.default_rng(0).uniform(low, high, (_PLACES, 3))
    x = x[spectrometer.mappable(box.points(x))]
    if not len(x):
        raise ValueError(f"nothing is in reach from {en[0]:g} to {en[1]:g} meV. Check en, q_max and the limits")
    margin = 0.02 * (high - low)  # which the trial may have missed
    low = np.floor(100 * np.maximum(x.min(axis=0) - margin, low)) / 100
    high = np.ceil(100 * np.minimum(x.max(axis=0) + margin, high)) / 100
    return stated | dict(zip(box.bounds, zip(low.tolist(), high.tolist(), strict=True), strict=True))


def _directions(spectrometer: Spectrometer, longest: float) -> Array:
    """Two that span the plane: of small whole numbers if any lie in it, and else those of the sample table."""
    orientation = spectrometer.orientation
    indices = range(-_LARGEST_INDEX, _LARGEST_INDEX + 1)
    whole = np.array([one for one in itertools.product(indices, repeat=3) if one > (0, 0, 0)], dtype=float)
    q = orientation.to_q(whole)
    lengths = np.linalg.norm(q, axis=1)
    # A corner of the box lies out of the plane by the tilts of both directions.
    flat = np.abs(q[:, 2]) / lengths * 4 * longest < spectrometer.plane_tolerance
    order = np.lexsort((-np.abs(q[:, 0]) / lengths, np.abs(whole).sum(axis=1)))
    order = order[flat[order]]
    for other in order[1:]:
        if abs(q[other] @ q[order[0]]) < 0.7 * lengths[other] * lengths[order[0]]:
            return whole[[order[0], other]]
    exact = orientation.to_hkl(np.eye(3)[:2])
    return np.asarray((exact / np.abs(exact).max(axis=1, keepdims=True)).round(6))


def _highest_mode(model: ScatteringModel, space: SliceSpace) -> float:
    rows = sample_posterior(None, model.priors, _MODEL_ROWS, warn=False).x
    hkl = space.hkle(reachable_candidates(space, _MODEL_PLACES, 0))[:, :3]
    return max(float(np.max(energy * (weight > 0))) for energy, weight in branches(model(list(hkl.T), {}, rows)))
