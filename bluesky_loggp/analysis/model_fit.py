"""Fit a model to scans or to a run, in one step."""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .. import checks
from ..agents.model import MAX_SAMPLES, MIN_SAMPLES
from ..checks import Array, Indices
from ..gp.threads import one_blas_thread
from ..inference.model import tuning
from ..inference.model.at_once import WholeFit, fit_at_once
from ..inference.model.data import BackgroundShapes, FitData
from ..inference.model.misfit import Misfit, MisfitWindows
from ..inference.model.posterior import ModelPosterior
from ..inference.model.report import ModelFit
from ..inference.model.widening import LinearResponse, Widening
from ..runs.earlier import Q_TOLERANCE, Tolerance, tolerances
from ..runs.selection import PointSelection
from ..runs.sources import as_list, as_record, is_file
from ..scattering.convolved import ConvolvedModel
from ..scattering.models import ScatteringModel, StatedPriors, read_models
from ..space.pooling import pool
from ..space.regions import MaskLike, Regions
from ..tas import Corrections, Spectrometer
from . import model_checks
from .fit_points import FitPoints, fit_points
from .fit_request import fit_request
from .fitted_model import FittedModel

logger = logging.getLogger(__name__)

_TRIAL_POINTS = 256  # on which a model is tried before it is fitted


def fit_model(
    sources: Any,
    model: Any = None,
    priors: Mapping[str, object] | None = None,
    *,
    catalog: Any = None,
    where: str | None = None,
    axis: str | None = None,
    spectrometer: Spectrometer | None = None,
    mask: MaskLike = None,
    corrections: Corrections | None = None,
    background: str | None = None,
    tolerance: Tolerance = None,
    samples: int = tuning.SAMPLES,
    seed: int = 0,
) -> FittedModel:
    """Fit a model to all the points of scan files, runs or tables, convolved with the resolution at each.

    The points may lie on any number of slices. A scale and a background are fitted beside the model. Spikes, and counts
    on spurions that show, are left out. If the model does not describe the counts, the intervals are widened, the
    result says so, and a `PoorFitWarning` is given.

    Parameters
    ----------
    sources : list
        Scan files, folders and globs; runs, or their uids; and DataFrames.
    model : path, or whatever ModelAgent takes, optional
        A model file, which has priors too and may have a table `[fit]`; or one model, or several rivals. By default it
        is the model by which the run was steered.
    priors : dict, optional
        For each parameter, (low, high), a prior of `bluesky_loggp.sampling`, or a number that fixes it. They replace
        those of the file or the run. The `temperature` of a dispersion is by default the one that was recorded.
    catalog : optional
        Where uids are looked up.
    where : str, optional
        A selection among the points, such as "temperature < 2".
    axis : str, optional
        A condition, such as "temperature", whose value at each point is given to the model's parameter of that name.
        A run's own extra axes need not be named.
    spectrometer : Spectrometer, optional
        For the resolution and the spurions. By default it is that of the run, or of the files' headers.
    mask : list of shapes, optional
        Where to use no counts, in h, k, l, en or angles. If all points lie on one slice, its `q` will do too.
    corrections : Corrections, optional
        Such as `Corrections("chi")`, for the table of points and the figure. The fit is always of the raw counts.
    background : "flat" or "sloping", optional
        Its shape, by default flat. The elastic line is fitted too if any point comes near it.
    tolerance : float or (float, float), optional
        How far a point may lie from a slice and be drawn on it: in 1/Angstrom (0.02), or in that and in meV (0.1).
    samples : int
        Of each posterior. More give smoother plots and surer ends of intervals.
    seed : int
        Of the sampler's random numbers.

    Returns
    -------
    FittedModel
        Print it for the parameters and all that bears on them, and give it to `plot_fit`.
    """
    samples = checks.whole("samples", samples, MIN_SAMPLES, MAX_SAMPLES)
    seed = checks.whole("seed", seed, 0)
    reach = tolerances(tolerance)
    sources = [
        one if is_file(one) or isinstance(one, pd.DataFrame) else as_record(one, catalog) for one in as_list(sources)
    ]
    given = {"where": where, "axis": axis, "spectrometer": spectrometer, "mask": mask, "background": background}
    asked = fit_request(model, priors, given, sources)
    sloping = checks.one_of("background", asked.get("background") or "flat", ("flat", "sloping")) == "sloping"
    selection = PointSelection.parse(asked.get("where"))
    points = fit_points(
        sources, catalog, reach, selection, asked.get("axis"), asked.get("spectrometer"), asked.get("mask")
    )
    if points.found.mixed:
        logger.warning("the fit mixes points that differ in %s. Its summary says how", " and ".join(points.found.mixed))
    points.factors(corrections, points.seen.x)  # which says, before the fit, if they cannot be applied
    models, on_temperature = _models(asked["model"], asked["priors"], points)
    with one_blas_thread():
        fitted = _fitted(models, points, sloping, samples, seed)
    fitted = replace(fitted, remarks=[*fitted.remarks, *on_temperature], corrections=corrections)
    fitted.warn_if_unsure()
    return fitted


def _models(given: Any, priors: StatedPriors, points: FitPoints) -> tuple[list[ScatteringModel], list[str]]:
    """And a sentence on the temperature of their Bose factor, if the user has given none."""
    space = points.space
    models = read_models(given, priors, space)
    if "temperature" in (*priors, *space.names) or not any(model.has_modes for model in models):
        return models, []
    kelvin = points.found.temperature
    if not kelvin > 0:
        return models, [
            "The points have no one temperature, so the Bose factor is that of 0 K. Fix temperature to set it"
        ]
    models = read_models(given, {**priors, "temperature": kelvin}, space)
    return models, [f"The Bose factor is that of the recorded {kelvin:.4g} K"]


def _fitted(
    models: Sequence[ScatteringModel], points: FitPoints, sloping: bool, samples: int, seed: int
) -> FittedModel:
    space = points.space
    used = points.left_out == ""
    x = points.seen.x[used]
    if len(x) <= (needed := max(len(model.priors) for model in models) + 2):
        raise ValueError(f"{len(x)} points are left, too few for {needed} parameters with the scale and the background")
    shapes = BackgroundShapes(space, sloping, x)
    data = FitData.of(space, points.seen, ~used, Regions(space, None), shapes, None)
    trial = data.thinned(_TRIAL_POINTS).places.x
    convolved: list[ConvolvedModel] = []
    for model in models:
        convolved.append(ConvolvedModel(model, space, trial, convolved))
    whole = fit_at_once(convolved, data, seed, samples)
    best = whole.best
    misfit, misfit_slice = _worst_misfit(points, best, seed)
    describes = misfit is None and not whole.scatter and not best.goodness.poor
    fits = list(_fits(whole, points, shapes, describes))
    signal_found = best.log_evidence - best.data.log_evidence_of_background() >= tuning.SIGNAL_FOUND
    return FittedModel(
        fits={fit.name: fit for fit in fits},
        misfit=misfit,
        misfit_slice=misfit_slice,
        scatter=whole.scatter,
        outliers=whole.outliers,
        widened=not describes,
        signal_found=signal_found,
        remarks=[*points.remarks, *model_checks.remarks(best, fits[0], points)],
        chosen=points,
        posterior=best,
    )


def _worst_misfit(points: FitPoints, best: ModelPosterior, seed: int) -> tuple[Misfit | None, str]:
    """And the slice on which it lies. Each is judged in its own axes, along which its branches run."""
    used = points.left_out == ""
    numbers = np.cumsum(used) - 1  # among the fitted points
    found = []
    for part in points.parts:
        kept = used[part.rows]
        if not kept.any():
            continue
        rows = part.rows[kept]
        signal, background = (rates[numbers[rows]] for rates in best.expected)
        counted = (points.seen.counts[rows], points.seen.exposures()[rows])
        misfit = MisfitWindows(part.space, seed).judge(part.x[kept], *counted, signal, background).misfit
        if misfit and misfit.log_bayes_factor >= tuning.MISFIT_REPORTED + math.log(len(points.parts)):
            found.append((misfit, part.title))
    return max(found, key=lambda pair: pair[0].log_bayes_factor, default=(None, ""))


def _fits(whole: WholeFit, points: FitPoints, shapes: BackgroundShapes, describes: bool) -> Iterator[ModelFit]:
    """The likeliest first. A rival is widened too if it fits poorly, even where the best does not."""
    posteriors = sorted(whole.posteriors, key=lambda posterior: -posterior.log_evidence)
    blocks = _blocks(points, whole.best.data)
    trends = _trends(points, whole.best.data)
    widenings: list[Widening | None] = [
        None if describes and not one.goodness.poor else LinearResponse(one).widened(blocks, trends)
        for one in posteriors
    ]
    # Counts that are worth less for the parameters are worth as much less for the choice of a model.
    inflation = widenings[0].inflation if widenings[0] else 1.0
    shares = np.exp([(one.log_evidence - posteriors[0].log_evidence) / inflation for one in posteriors])
    for posterior, probability, widening in zip(posteriors, shares / shares.sum(), widenings, strict=True):
        yield ModelFit(posterior, float(probability), points.space, shapes, widening)


def _trends(points: FitPoints, data: FitData) -> Array:
    """Smooth errors of the intensity: along each component of Q, and with the energy."""
    spectrometer = points.space.spectrometer
    hkle = data.places.ellipsoids.centres
    ki, kf = spectrometer.wave_numbers(hkle[:, 3])
    columns = np.column_stack([spectrometer.orientation.to_q(hkle[:, :3]), 2 * np.log(ki / kf)])
    return np.asarray(tuning.TREND * (columns - np.average(columns, axis=0, weights=data.signal + 0.1)))


def _blocks(points: FitPoints, data: FitData) -> Indices:
    """By Q alone if there are places enough, so that a block holds whole peaks with both of their flanks."""
    hkle = data.places.ellipsoids.centres
    q = points.space.spectrometer.orientation.to_q(hkle[:, :3])
    weights = data.signal + 0.1
    blocks = pool(np.round(q / Q_TOLERANCE), np.zeros(len(q)), weights, tuning.BLOCKS)
    return blocks if blocks.max() + 1 >= tuning.FEWEST_BLOCKS else pool(q, hkle[:, 3], weights, tuning.BLOCKS)
