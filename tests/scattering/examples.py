"""A slice, and models that are convolved on it."""

import numpy as np

from bluesky_loggp.agents import SliceSpace
from bluesky_loggp.scattering.convolved import ConvolvedModel, Places
from bluesky_loggp.scattering.models import read_models, read_priors
from bluesky_loggp.space.candidates import reachable_candidates
from bluesky_loggp.tas import Slice
from sim_devices import default_spectrometer

SPECTROMETER = default_spectrometer()


def slice_space(en=(2, 12.4), extra=()):
    return SliceSpace(SPECTROMETER, Slice((0, 0, 2.5), (1, 1, 0), (0, 1), en=en), extra)


def prepared(model, priors, space):
    [one] = read_models(model, read_priors(priors), space)
    sample = reachable_candidates(space, 128, 0)
    return ConvolvedModel(one, space, sample), Places.of(space, sample)


def convolve(model, priors, space, row, counts=3000):
    convolved, places = prepared(model, priors, space)
    return convolved(places, np.array([row]), convolved.refinement.levels_for(np.array([counts])))[:, 0], places


def relative_error(ours, true):
    return np.sqrt(((ours - true) ** 2 / (true + 1e-3 * true.max())).sum() / true.sum())
