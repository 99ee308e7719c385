"""The constants that set how `ModelAgent` fits and chooses, each with its reason."""

import math

import numpy as np

# The hand-over, and the sharing of beam time with mapping.
SIGNAL_FOUND = math.log(1e4)  # the models' log-evidence over the background's: high, since it is asked after each count
FIRST_FIT_SHARE = 0.9  # of the first points, after which the first fit is made: the mapping may take so few
MISFIT_MAPPING_SHARE = 0.75  # of the time while a misfit lasts, since the model's choices are then of little use
SEEKING_MAPPING_SHARE = 0.5  # in a whole plane until the signal is found, since the model may not be the sample's
MOST_OWED = 10  # nominal counts that either side can be owed, so that one long move does not starve the other
MAX_PENDING = 200  # each pending count costs a Kalman step in every choice

# The counts.
FAINTEST_ELASTIC = 1e-4  # of the elastic line's height: a slice that sees less does not fit the line
AMPLITUDE_HEADROOM = 10.0  # the amplitudes' prior mean over the highest first rate, as the peak may be unseen yet
OUTLIER_DEVIANCE = 25.0  # five deviations: no count pulls on the fit harder than that
BROAD_FIT_MARGIN = 3.0  # the factor by which the first, broad fit's rates may be wrong without making an outlier

# The posterior.
SAMPLES = 512  # they give a standard deviation to 3 %, in a decision of some milliseconds
GROWTH = 0.01  # of the points, between updates: so the work of a run grows only in proportion to its length
FIRST_SEARCH_POINTS = 300  # the most with which the whole prior is first searched, since each needs a convolution
LATER_SEARCH_POINTS = 120  # and later, when it has only to find a rival and must not hold up a decision
LATER_SEARCH_SAMPLES = 256  # fewer than SAMPLES, for the same reason
LEAST_STABLE_SAMPLES = 64  # from which a search starts: more are drawn of a prior that is mostly unstable
MOST_PRIOR_SAMPLES = 16_384  # that are drawn for that
CLEARLY_BETTER = 6.0  # in the log-density: a rival mode that leads by less is not worth a full fit
BROADEST_SIGNAL = 3.0  # the most counts of signal at a point in a search, so that the likelihood has no narrow peaks
SHARPENING = 8.0  # the factor on that from stage to stage, which narrows the posterior by under three
MOST_REFITS = 3  # of the quadratics in one update; the samples have nearly always settled by then
ENVELOPE_SAMPLES = 128  # of a broad posterior, which is wide enough for so few to span its rates

# The quadratics that stand in for the convolution. The first five are shares of a count's variance.
FINE_RULE_ERROR = 0.02  # of the rules to which quadratics are fitted: they are used at few rows, and so are cheap
DIRECT_RULE_ERROR = 0.15  # of the rules that are used at every sample
PROBED_FINE_ERROR = 0.003  # the same two where a rule has been tried at the place itself. They are lower,
PROBED_DIRECT_ERROR = 0.02  # since many more places then come near to them
QUADRATIC_ERROR = 0.01  # past which a place is convolved directly
MOST_DIRECT_NODES = 170  # of a mode's rule at every sample. Beside a Goldstone mode it would grow to thousands
RATIO_NODES = 60  # of a mode's rule in a fit of all counts at once, where a ratio to the fine rule mends it
RATIO_COUNTS = 1000.0  # for which that fine rule is good at the least, since it is used at few rows
PROBE_ROWS = 4  # at which a rule is tried there: the middle of the posterior, and three of its ends
QUADRATIC_FLOOR = 0.003  # of the model's peak, added before the logarithm so that empty tails do not bend it
QUADRATIC_MARGIN = 1.3  # on the radius of the farthest sample, so that most of the sampler's moves stay inside

# The test for a misfit. Lengths are in the unit cube.
MISFIT_REPORTED = math.log(100)  # a log Bayes factor that a right model reaches in at most 1 run of 100
MISFIT_SUSPECTED = math.log(2)  # before a stop, so faint a hint is worth one more count
WINDOWS = 8192  # enough for one to lie along any piece of a branch
WINDOW_HALF_THICKNESS = (0.015, 0.12)  # along the energy: from a sharp line to a broad band
WINDOW_HALF_LENGTH = (0.03, 0.6)  # along the other axes: from a spurion to a whole branch
STEEPEST_WINDOW = 1.3  # radians, for acoustic branches
RIVAL_FACTORS = np.array([0.05, 0.3, 0.55, 0.75, 1.8])  # on the rate. No model is exact, so none is within a quarter
RIVAL_ADDITIONS = np.array([0.3, 0.7, 1.5, 3, 6, 15, 50, 1000])  # of the background: a faint branch to a Bragg peak
LEAST_ADDITION = 0.3  # of the rate, again since no model is exact
LONE_SHARE = 0.1  # of the rivals' prior, for windows of one point, which catch a spike

# How faint a branch could have been missed.
BRANCH_AREA = 0.12  # the share of the space that a branch is taken to cover
BRANCH_EVIDENCE = 40.0  # a whole branch's log-likelihood ratio at which it is mostly reported: no window holds it all
BLIND_SHARE = 0.25  # of the windows may have less than that, since a branch crosses several
LEAST_WINDOW_AREA = 0.02  # a smaller window holds too few places to say how well it was seen
POINTS_ON_A_BRANCH = 20  # over which that evidence is spread, so that the counts are short and many

# The choice of a count. Lengths are in the unit cube.
EVEN_PLACES = 512  # on which a model is tried, and where a hidden branch is looked for
POOL = 2048  # even places that are screened for candidates
SCREENING_SAMPLES = 48  # enough to rank them, and the cost goes with the product
BEST_CANDIDATES = 96  # which are kept, and judged with all the samples
NEIGHBOURS = 2  # of each, since the best place on a flank lies between those of the pool
NEIGHBOUR_REACH = 0.012  # about half the spacing of the pool on a slice
MODE_SAMPLES = 8  # whose modes place the pool, where it has three axes or more
CLIMB_REACHES = (0.02, 0.01, 0.004)  # of the steps from there: from the pool's spacing down to the resolution's width
CLIMB_NEIGHBOURS = 3  # that each step tries beside each of the best
SCREENING_COUNTS = 4.0  # of signal, for which the convolution is good enough: ranking needs little accuracy
CANDIDATE_COUNTS = 2.0  # the same for the candidates, whose quadratics are fitted to finer rules anyway
CANDIDATES_LIFE = 25  # updates, after which the weights have changed enough to screen again
NEGLIGIBLE_MODEL = 1e-4  # a probability at which a model is left out of a choice
MET_GOAL_WEIGHT = 0.2  # of the loss of a quantity that has reached its goal: not zero, lest it slip back
COUNT_TIMES = 16  # that are tried between the limits; the gain is flat near its best
MOVE_WEIGHT = 3.0  # a greedy rule undercharges moves, as it never pays for coming back
RECOUNT_REACH = 0.004  # from a suspect point: within the resolution, yet a place of its own
RECOUNT_TRIES = 16  # places beside it, since some may be out of reach

SPURION_REVIEW_GROWTH = 1.25  # of the data, between two looks at which spurions show

# The fit of all counts at once, by a model that may describe them only roughly.
SCATTERS = np.r_[0, np.geomspace(0.005, 1.5, 60)]  # shares of the rate, among which that of the counts is sought
SCATTER_EVIDENCE = 6.0  # the log-likelihood by which a scatter must lead: a right model reaches it in 1 fit of 1,000
MOST_REWEIGHTINGS = 10  # each raises the counts that a point may have by SHARPENING, and few points have 8 ** 10
SETTLED_WEIGHTS = 0.15  # the change in the logarithm of the weights, over the signal, at which they stay as they are
BROADEST_COUNTS = 20.0  # the most at a point in the search, background included: a scatter of 22 % leaves as many
FIRST_WEIGHT = 0.5  # on those, when all points first come in, so that nearly all weights then only grow
LOST_WEIGHT = 1.1  # the most that the signal may once have weighed, over its last weight, without a new start
MORE_POINTS = 3  # the factor on the points from stage to stage, between the search and the fit of all
FEW_FOR_A_SEARCH = 4  # times its points: with fewer in all, the search may be narrower than the final posterior
BLOCKS = 12  # that are left out in turn: enough for a variance, and each wider than the stretches of a misfit
FEWEST_BLOCKS = 4  # in Q: with fewer places, the energies are split too
TREND = 0.5  # by which the log intensity may be wrong over 1/Angstrom, and over a factor e in Ei / Ef
MOST_LEVERAGE = 0.75  # of a block. Without a limit, one that alone fixes a parameter would leave it no bound at all

# What is said of parameters.
UNDETERMINED = 0.75  # of the prior's standard deviation: a posterior that is wider is mostly the prior
ENTANGLED = 0.95  # the correlation with the best sum of the others, at which an error is thrice that with those known
