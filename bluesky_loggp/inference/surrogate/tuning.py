"""The constants that set how `IPSURAgent` and `CSQAgent` fit and choose, each with its reason.

Lengths are in the unit cube.
"""

from typing import NamedTuple

import numpy as np

# The calls.
MAX_VALUES = 1500  # calls times the surrogate's outputs: a fit takes the cube of this
FIRST_CALLS = 10  # at least, as in the paper
EVEN_PLACES = 1024  # which give the first calls, the starts of a search, and the integrals over the whole space
UNLIKELY_PRIOR = 8.0  # below the top of the log-prior: four deviations, past which a first call is wasted
CALLS_APART = 1e-6  # any nearer, and a call would repeat another
FIRST_CALLS_APART = 1e-3  # wider, so that a first call counts as made even if its parameters were rounded
OFF_TARGET = 0.01  # from its aim, past which a call has missed, and the aim must not be chosen again
FAILURES_IN_A_ROW = 20  # after which the model, and not the place, is taken to be at fault
FAILURES_REMEMBERED = 50  # in a choice, since each adds a row to the process

# The Gaussian process.
JITTER = 1e-11  # on each latent process, whose variance is 1: the least that keeps near calls factorisable
LOG_LENGTH_BOUNDS = np.log([0.01, 30.0])  # from finer than tens of calls resolve, to a plane
LOG_LENGTH_SPREAD = 1.5  # of the prior round a length of 1: weak, but it holds what a few calls leave open
LOG_NUGGET_BOUNDS = np.log([1e-12, 2.0])  # of each output's variance: from an exact model to pure noise
FIRST_LENGTH = 0.5  # at which a fit starts, since most models are smooth
FIRST_NUGGET = 1e-4  # and nearly exact
UNMIXING_SWEEPS = 3  # in each evaluation; they start from the last, and so need not converge
MOST_EVALUATIONS = 60  # of the likelihood in one optimisation, which bounds the time of a step
LEAST_GAIN = 0.2  # in the log-likelihood: less changes no prediction, so an optimisation ends
GAIN_STEPS = 3  # over which that is judged, since one step may stall

# Counts as the observations.
SPARE_OUTPUTS = 2  # beyond one a parameter, so that other parameters do not match by chance
SCORING_STEPS = 8  # for a call's scale and background: a fixed number, so that they are smooth in the parameters
LEAST_EXPECTED = 0.1  # counts, lest one empty cell take all the weight

# The goodness of fit.
GOODNESS_EVALUATIONS = 400  # of the surrogate, in the search for its best fit, which starts near

# The choice of a call.
INTEGRAL_NODES = 128  # they are drawn by what each could gain, so few are needed
LAST_RESORTS = 8  # even starts that are known to be allowed, in case no other is


class SearchEffort(NamedTuple):
    rounds: int
    parents: int
    children: int


CHEAP_SEARCH = SearchEffort(rounds=8, parents=16, children=128)  # where a score is one prediction
COSTLY_SEARCH = SearchEffort(rounds=4, parents=4, children=24)  # where it is an integral, and so also smoother
