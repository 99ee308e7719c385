"""One run of one strategy, and the checks of the sampler. Each gives a row of plain JSON."""

import time

import numpy as np

from . import magnon
from .cases import CASES, FIRST_POINTS, STEPS

EVERY = 5  # steps from one set of measures to the next
_SAMPLES = 1000


def paper_case(name, strategy, seed):
    case = CASES[name]
    agent = case.agent(strategy, seed)
    seconds = []
    measures = []
    agent.call(case.model, FIRST_POINTS)
    for step in range(STEPS + 1):
        began = time.process_time()
        points = agent.suggest(1 if step < STEPS else 0)
        seconds += [time.process_time() - began] * len(points)
        if step % EVERY == 0:  # from other samples than those that chose the call
            measures.append(agent.measures(case.model, _SAMPLES))
        for point in points:
            outputs = case.model(*(point[axis] for axis in case.bounds))
            agent.ingest([{**point, **dict(zip(case.outputs, outputs, strict=True))}])
    row = {"seconds": seconds, "measures": measures}
    return {**row, "quadrature": against_quadrature(agent)} if strategy == "ip_sur" and len(case.bounds) == 2 else row


def against_quadrature(agent, samples=4000, mesh=300):
    """The largest gap between the distribution functions of the samples and of the midpoint rule, in two dimensions."""
    edges = [np.linspace(low, high, mesh + 1) for low, high in agent.space.bounds.values()]
    centres = np.meshgrid(*((edge[1:] + edge[:-1]) / 2 for edge in edges), indexing="ij")
    logs = agent.log_posterior(np.reshape(centres, (2, -1)).T).reshape(mesh, mesh)
    exact = np.exp(logs - logs.max())
    sampled = np.histogram2d(*agent.posterior_samples(samples).T, edges)[0]
    return float(np.abs((exact / exact.sum() - sampled / samples).cumsum(0).cumsum(1)).max())


def tas(seed):
    return magnon.solve(seed, *magnon.simulate(seed))


def against_emcee(name, seed=0):
    """Effective samples a second of IP-SUR's last posterior: ours, and those of emcee from where ours end."""
    import emcee

    case = CASES[name]
    agent = case.agent("ip_sur", seed)
    agent.call(case.model, FIRST_POINTS + STEPS)
    start = agent.posterior_samples(128)
    began = time.process_time()
    ours = agent.posterior(4000).effective_size / (time.process_time() - began)
    walkers = emcee.EnsembleSampler(*start.shape, agent.log_posterior, vectorize=True)
    began = time.process_time()
    walkers.run_mcmc(emcee.State(start, random_state=np.random.RandomState(seed).get_state()), 3000)
    worth = 3000 * len(start) / walkers.get_autocorr_time(tol=0).max()
    return {"ours": ours, "emcee": worth / (time.process_time() - began)}
