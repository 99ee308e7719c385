"""What a fit rests on that its counts cannot show: the optics that were assumed, and the conditions."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..checks import Array
from ..inference.model.posterior import ModelPosterior
from ..inference.model.report import ModelFit
from ..inference.model.widening import LinearResponse
from ..scattering.convolved import Places
from ..tas.convolution import Ellipsoids
from .fit_points import FitPoints

_NARROWER = 2 / 3  # a guess of a collimation or a mosaic is easily wrong by so much
_OPTICS = {
    "horizontal": "horizontal collimation",
    "vertical": "vertical collimation",
    "monochromator_mosaic": "monochromator's mosaic",
    "analyser_mosaic": "analyser's mosaic",
}
_NOTABLE_SHIFT = 1.0  # standard deviations
_COUNTS = 20.0  # of signal, for which the convolution is good enough


def remarks(best: ModelPosterior, fit: ModelFit, points: FitPoints) -> list[str]:
    """Sentences for the report of the likeliest model."""
    return [*_on_assumed_optics(best, fit, points), *_on_ignored_axes(best, points)]


def _signal(best: ModelPosterior, places: Places) -> Array:
    """The rates of the best sample, less the background."""
    row = int(best.population.log_density.argmax())
    levels = best.convolved.refinement.levels_for(np.array([_COUNTS]))
    return np.asarray(best.convolved(places, best.population.x[[row]], levels)[:, 0] * best.best_amplitudes[row, 0])


def _on_assumed_optics(best: ModelPosterior, fit: ModelFit, points: FitPoints) -> Iterator[str]:
    spectrometer = points.space.spectrometer
    optics = spectrometer.optics
    guessed = [name for name in _OPTICS if f"{name} = {getattr(optics, name)}" in spectrometer.assumed]
    if not guessed or not best.convolved.convolves:
        return
    places = best.data.places
    response = LinearResponse(best)
    signal = _signal(best, places)
    names = best.population.names
    for name in guessed:
        narrower = replace(optics, **{name: (_NARROWER * np.array(getattr(optics, name))).tolist()})
        ellipsoids = Ellipsoids.at(replace(spectrometer, optics=narrower), places.ellipsoids.centres)
        shifts = response.shift(_signal(best, Places(places.x, ellipsoids)) - signal)
        deviations = np.abs(shifts) / fit.samples.std[: len(names)]
        if deviations.max() > _NOTABLE_SHIFT:
            most = deviations.argmax()
            yield (
                f"The {_OPTICS[name]} was ASSUMED, and matters. Were it a third narrower, {names[most]} would move by "
                f"about {shifts[most]:+.2g}, or {deviations[most]:.1f} standard deviations"
            )


def _on_ignored_axes(best: ModelPosterior, points: FitPoints) -> Iterator[str]:
    places = best.data.places
    for axis in points.space.extra_axes:
        x = places.x.copy()
        x[:, points.space.names.index(axis.name)] = axis.high
        if np.array_equal(_signal(best, places._replace(x=x)), _signal(best, places)):
            yield f"The points are MIXED in {axis.name}, on which the model does not depend"
