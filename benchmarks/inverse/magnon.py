"""Exchange, gap and damping of an antiferromagnet, from a simulated run and few calls to a folded model."""

import time

import numpy as np
from bluesky import RunEngine
from scipy.optimize import least_squares

from bluesky_loggp import IPSURAgent, SearchSpace, qe_map
from bluesky_loggp.analysis import FoldedModel
from sim_devices import Antiferromagnet, simulated_tas

BOUNDS = {"exchange": (1.0, 2.0), "gap": (2.0, 5.0), "damping": (0.1, 1.5)}
SLICE = {"origin": (0, 0, 0.5), "direction": (1, 1, 0), "q": (1, 2), "en": (2, 14)}
HOURS = 3.0
CALLS = 60
TOLERANCE = 0.03
TEMPERATURE = 10.0


def magnon(h, k, l, en, exchange, gap, damping):
    return Antiferromagnet(exchange, gap=gap, width=damping)(np.column_stack([h, k, l, en]), TEMPERATURE)


def simulate(seed):
    """A truth from the middle 80 % of each range, and the documents of the default agent's map of it."""
    shares = np.random.default_rng(seed).uniform(0.1, 0.9, len(BOUNDS))
    truth = dict(zip(BOUNDS, SearchSpace(BOUNDS).from_unit(shares).tolist(), strict=True))
    sample = Antiferromagnet(truth["exchange"], gap=truth["gap"], width=truth["damping"])
    tas, detector = simulated_tas(sample, seed=seed, temperature=TEMPERATURE)
    documents = []
    RunEngine(context_managers=[])(
        qe_map([detector], tas, **SLICE, hours=HOURS, seed=seed), lambda *d: documents.append(d)
    )
    return truth, documents


def full_fit(folded, start):
    """The peer: the best parameters and their errors by the Poisson likelihood of every count, with no surrogate."""
    counts = folded.counts.counts
    exposures = folded.counts.exposures

    def residuals(p):
        expected = exposures * (p[3] * folded(**dict(zip(BOUNDS, p, strict=False))) + p[4])
        deviance = 2 * (counts * np.log(np.maximum(counts, 1e-9) / expected) - counts + expected)
        return np.sign(expected - counts) * np.sqrt(np.maximum(deviance, 0))

    found = least_squares(residuals, [*start, 1.0, 0.2], bounds=(1e-3, np.inf), x_scale="jac", ftol=1e-5)
    return found.x[:3], np.sqrt(np.linalg.inv(found.jac.T @ found.jac).diagonal())[:3]


def solve(seed, truth, documents):
    folded = FoldedModel(documents, magnon)
    agent = IPSURAgent(SearchSpace(BOUNDS), folded.outputs, folded.counts, seed=seed, tolerance=TOLERANCE)
    began = time.process_time()
    agent.call(folded, CALLS)
    posterior = agent.posterior()
    seconds = time.process_time() - began
    best, errors = full_fit(FoldedModel(documents, magnon, cells=500), truth.values())
    return {
        "points": len(folded.cell),
        "calls": len(agent.observations) + len(agent.failures),
        "seconds": seconds,
        "held": [bool(low <= truth[name] <= high) for name, (low, high) in posterior.interval().items()],
        "std": posterior.std.tolist(),
        "std_ratio": (posterior.std / errors).tolist(),
        "offset": ((posterior.mean - best) / errors).tolist(),
        "effective_size": posterior.effective_size,
    }
