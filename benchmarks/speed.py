"""The default agent's thinking time, beside scikit-learn's and gpCAM's. All are processor times, on one thread."""

import resource
import time
from typing import Any

import numpy as np
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from bluesky_loggp import LogGPAgent
from bluesky_loggp.agents import MAX_POINTS
from bluesky_loggp.checks import Array
from bluesky_loggp.gp.threads import one_blas_thread

from .mapping.maps import MAPS, signal, space_of
from .mapping.peers import GpCam
from .mapping.trial import Experiment

MAP = "phonon"
SPACE = space_of(MAP)


def count(rng: np.random.Generator, unit: Array, seconds: float) -> Array:
    return rng.poisson((signal(MAP, unit) + MAPS[MAP][0].background) * seconds)


def decisions(method: Any, points: int) -> Array:
    """The seconds of each ingest and the suggest after it."""
    rng = np.random.default_rng(0)
    experiment = Experiment(method, SPACE, lambda unit, seconds: float(count(rng, unit, seconds)[0]))
    list(experiment.until([np.inf], points))
    return np.array(experiment.thinking)


def refit_seconds(agent: LogGPAgent, points: int) -> float:
    """With the kernel given: fitting that too would take scikit-learn many times longer."""
    seen = agent.observations
    places = np.random.default_rng(0).random((4096, 2))
    x = SPACE.to_unit(seen.x[:points])
    counts = seen.counts[:points] + 0.5
    peer = GaussianProcessRegressor(2.0 * kernels.RBF([0.05, 0.05]), alpha=1 / counts, optimizer=None)
    began = time.process_time()
    peer.fit(x, np.log(counts / seen.count_times[:points])).predict(places, return_std=True)
    return time.process_time() - began


def at_the_limit(steps: int = 300) -> None:
    rng = np.random.default_rng(1)
    agent = LogGPAgent(SPACE)
    unit = rng.random((MAX_POINTS - steps, 2))
    rows = zip(SPACE.from_unit(unit).tolist(), count(rng, unit, 30.0), strict=True)
    agent.ingest({"q": q, "en": en, "counts": counts, "count_time": 30.0} for (q, en), counts in rows)
    times = decisions(agent, steps)
    began = time.process_time()
    agent.predict(SPACE.from_unit(rng.random((4096, 2))))
    print(f"Up to {len(agent.observations)} points: median {1e3 * np.median(times):.1f} ms")
    print(
        f"  first {times[0]:.1f} s, longest after it {times[1:].max():.1f} s, map {time.process_time() - began:.0f} s"
    )
    print(f"  peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB")


def main() -> None:
    agent = LogGPAgent(SPACE)
    ours = decisions(agent, 1000)
    mine = np.median(ours[475:525])
    peer = np.median([refit_seconds(agent, 500) for _ in range(9)])
    print(f"At 500 points: {1e3 * mine:.1f} ms, scikit-learn {1e3 * peer:.0f} ms, {peer / mine:.0f} times faster")
    print(f"The longest decision below 1000 points: {ours.max():.2f} s")
    at_the_limit()
    for search, candidates in (("its default search", None), ("1024 candidates", 1024), ("4096 candidates", 4096)):
        mine = ours[:500].mean()
        peer = decisions(GpCam(SPACE, 60.0, 0, candidates=candidates), 500).mean()
        print(f"Over 500 points: {1e3 * mine:.1f} ms a point, gpCAM with {search} {1e3 * peer:.1f}: {mine / peer:.2f}")


if __name__ == "__main__":
    with one_blas_thread():
        main()
