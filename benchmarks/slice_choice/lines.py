"""The baseline: lines through the plane, ranked by the least time in which the best design on each would do."""

import itertools

import numpy as np

from bluesky_loggp.agents import SliceSpace
from bluesky_loggp.scattering.convolved import ConvolvedModel, Places
from bluesky_loggp.scattering.models import read_models, read_priors
from bluesky_loggp.space.candidates import reachable_candidates
from bluesky_loggp.tas import Slice

from . import crystal

_ORIGINS = ((1, 0, 0), (0, 0, 1), (1, 0, 1), (0, 0, 0))
_DIRECTIONS = ((1, 0, 0), (0, 0, 1), (1, 0, 1), (1, 0, -1), (1, 0, 2), (1, 0, -2), (2, 0, 1), (2, 0, -1))
_PLACES = 2048
_STEP = 0.005  # of each parameter, for its derivative
_ROUNDS = 80


def ranked_lines(plane: SliceSpace, kf: float) -> list[tuple[float, Slice]]:
    """The hours of each, the quickest first. Each runs a whole zone to either side, over the plane's energies."""
    [model] = read_models(crystal.magnet(), read_priors(crystal.PRIORS), plane)
    convolved = ConvolvedModel(model, plane, reachable_candidates(plane, 256, 0))
    convolved.seek_brightest(plane)
    lines = []
    for origin, direction in itertools.product(_ORIGINS, _DIRECTIONS):
        end = 1 / max(map(abs, direction))
        cut = Slice(origin, direction, (-end, end), en=plane.bounds["en"])
        try:
            places = reachable_candidates(space := SliceSpace(plane.spectrometer, cut), _PLACES, 0)
        except ValueError:  # none of it is in reach
            continue
        lines.append((least_hours(convolved, Places.of(space, places), kf), cut))
    return sorted(lines, key=lambda line: line[0])


def least_hours(convolved: ConvolvedModel, places: Places, kf: float) -> float:
    """Of pure counting, for one who knows the truth, by Fisher's information and the multiplicative algorithm."""
    names = convolved.model.priors.names
    truth = np.array([{**crystal.TRUTH, "width": crystal.WIDTH}[name] for name in names])
    rows = np.vstack([truth, truth * (1 + _STEP * np.eye(len(truth)))])
    signal = crystal.strength(kf) * convolved(places, rows, convolved.refinement.levels_for(np.array([30.0])))
    elastic = places.ellipsoids.elastic_line()
    rates = signal[:, 0] + crystal.BACKGROUND + crystal.sample(kf).elastic * elastic
    slopes = np.column_stack([(signal[:, 1:] - signal[:, :1]) / _STEP, signal[:, 0], np.ones(len(rates)), elastic])
    slopes /= np.sqrt(rates)[:, None]
    wanted = [names.index(name) for name in crystal.TRUTH]
    shares = np.full(len(rates), 1 / len(rates))
    weights = np.ones(len(wanted))
    for _ in range(_ROUNDS):
        covariance = np.linalg.inv((slopes.T * shares) @ slopes + 1e-9 * np.eye(slopes.shape[1]))
        variances = covariance.diagonal()[wanted]
        weights *= (variances / variances.max()) ** 0.3  # the worst parameter decides
        shares *= np.sqrt((slopes @ covariance[:, wanted]) ** 2 @ weights)
        shares /= shares.sum()
    return float(variances.max() / crystal.PRECISION**2 / 3600)
