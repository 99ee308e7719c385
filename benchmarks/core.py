"""The numerical core beside scikit-learn: a step's time, and what screened restarts reach."""

import argparse
import time
import warnings
from collections.abc import Iterator

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as sk

from bluesky_loggp import LogGPAgent
from bluesky_loggp.agents import SliceSpace
from bluesky_loggp.agents.published import PublishedSettings
from bluesky_loggp.checks import Array
from bluesky_loggp.gp import RBF, Posterior, fit_kernel
from bluesky_loggp.gp.lognormal import log_noise_variance
from bluesky_loggp.gp.threads import one_blas_thread
from bluesky_loggp.tas import Slice
from sim_devices import SAMPLES, default_spectrometer


def step(points: int = 500, candidates: int = 4096, repeats: int = 20) -> None:
    """One more point, and the mean and deviation at every candidate."""
    rng = np.random.default_rng(0)
    total = points + repeats
    x = rng.random((total, 2))
    y = rng.normal(size=total)
    noise = rng.uniform(0.01, 0.5, total)
    watched = rng.random((candidates, 2))
    posterior = Posterior(RBF(4.0, [0.07, 0.1]), x[:points], y[:points], noise[:points], watched)
    kernel = sk.ConstantKernel(4.0) * sk.RBF([0.07, 0.1])
    ours = []
    theirs = []
    difference = 0.0
    for n in range(points, total):
        began = time.perf_counter()
        posterior.add(x[n], y[n], noise[n])
        result = posterior.watched_mean, np.sqrt(posterior.watched_variance)
        between = time.perf_counter()
        peer = GaussianProcessRegressor(kernel, alpha=noise[: n + 1], optimizer=None).fit(x[: n + 1], y[: n + 1])
        expected = peer.predict(watched, return_std=True)
        ours.append(between - began)
        theirs.append(time.perf_counter() - between)
        difference = max(difference, np.abs(np.subtract(result, expected)).max())
    print(f"A step at {points} points and {candidates} candidates: {_compare(ours, theirs)}")
    print(f"  largest difference in a mean or a deviation: {difference:.1e}")


def fitting_problems(seeds: int) -> Iterator[tuple[Array, Array, Array]]:
    """What the published agent fits to, early and late, on each of the simulator's samples."""
    spectrometer = default_spectrometer()
    space = SliceSpace(spectrometer, Slice((0, 0, 3), (1, 1, 0), (0, 2), en=(2, 12.4)))
    for sample in SAMPLES.values():
        for seed in range(seeds):
            agent = LogGPAgent.published(space, seed=seed)
            rng = np.random.default_rng(seed)
            for _ in range(100):
                [point] = agent.suggest(1)
                rate = sample.rate(spectrometer, spectrometer.angles(space.hkle(agent.pending)))[0]
                agent.ingest([{**point, "counts": rng.poisson(60 * rate)}])
            told = agent.explain()
            clipped = np.fmin(agent.observations.counts, float(told["threshold"]))
            adjusted = np.maximum(clipped - float(told["background"]), 1)
            for n in (61, 80, 100):
                yield space.to_unit(agent.observations.x[:n]), np.log(adjusted[:n]), log_noise_variance(adjusted[:n])


def restarts(seeds: int) -> None:
    settings = PublishedSettings()
    bounds = np.log([settings.variance_bounds, settings.length_bounds, settings.length_bounds])
    kernel = sk.ConstantKernel(1.0, settings.variance_bounds) * sk.RBF([1.0, 1.0], settings.length_bounds)
    ours = []
    theirs = []
    gains = []
    for seed, (x, y, noise) in enumerate(fitting_problems(seeds)):
        starts = np.random.default_rng(seed).uniform(bounds[:, 0], bounds[:, 1], (settings.restarts, 3))
        began = time.perf_counter()
        fit = fit_kernel(RBF(1.0, [1.0, 1.0]), x, y, noise, starts=starts, bounds=bounds, climbs=settings.climbs)
        between = time.perf_counter()
        peer = GaussianProcessRegressor(kernel, alpha=noise, n_restarts_optimizer=len(starts) - 1, random_state=seed)
        gains.append(fit.log_likelihood - peer.fit(x, y).log_marginal_likelihood_value_)
        ours.append(between - began)
        theirs.append(time.perf_counter() - between)
    lower = np.sum(np.array(gains) < -1e-3)
    higher = np.sum(np.array(gains) > 1e-3)
    print(f"A kernel fit with {settings.restarts} starts: {_compare(ours, theirs)}")
    print(f"  of {len(gains)} log likelihoods, {lower} are lower than scikit-learn's by over 0.001, {higher} higher")
    print(f"  ours less theirs: from {min(gains):.2g} to {max(gains):.2g}")


def _compare(ours: list[float], theirs: list[float]) -> str:
    mine = np.median(ours)
    peer = np.median(theirs)
    return f"{1e3 * mine:.2f} ms, scikit-learn {1e3 * peer:.0f} ms, {peer / mine:.0f} times faster"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="runs on each sample (default: 3)")
    seeds = parser.parse_args().seeds
    warnings.simplefilter("ignore", ConvergenceWarning)
    with one_blas_thread():
        step()
        restarts(seeds)


if __name__ == "__main__":
    main()
