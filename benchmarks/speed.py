"""The default agent's thinking time, beside scikit-learn's and gpCAM's. All are processor times, on one thread."""

import resource
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from bluesky_loggp import LogGPAgent
from bluesky_loggp.agents import MAX_POINTS
from bluesky_loggp.checks import Array

from .mapping.maps import MAPS, mesh, signal, space_of
from .mapping.peers import GpCam
from .mapping.trial import Experiment
from .parts import run_parts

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


def scattered_agent(rng: np.random.Generator, points: int) -> LogGPAgent:
    agent = LogGPAgent(SPACE)
    unit = rng.random((points, 2))
    rows = zip(SPACE.from_unit(unit).tolist(), count(rng, unit, 30.0), strict=True)
    agent.ingest({"q": q, "en": en, "counts": counts, "count_time": 30.0} for (q, en), counts in rows)
    return agent


def at_the_limit(steps: int = 300) -> None:
    rng = np.random.default_rng(1)
    agent = scattered_agent(rng, MAX_POINTS - steps)
    times = decisions(agent, steps)
    began = time.process_time()
    agent.predict(SPACE.from_unit(rng.random((4096, 2))))
    print(f"Up to {len(agent.observations)} points: median {1e3 * np.median(times):.1f} ms")
    print(
        f"  first {times[0]:.1f} s, longest after it {times[1:].max():.1f} s, map {time.process_time() - began:.0f} s"
    )
    print(f"  peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB")


def beside_scikit_learn() -> None:
    agent = LogGPAgent(SPACE)
    ours = decisions(agent, 1000)
    mine = np.median(ours[475:525])
    peer = np.median([refit_seconds(agent, 500) for _ in range(9)])
    print(f"At 500 points: {1e3 * mine:.1f} ms, scikit-learn {1e3 * peer:.0f} ms, {peer / mine:.0f} times faster")
    print(f"The longest decision below 1000 points: {ours.max():.2f} s")


def whole_map(points: int = 3000, side: int = 100) -> None:
    agent = scattered_agent(np.random.default_rng(2), points)
    places = SPACE.from_unit(mesh(side))
    began = time.process_time()
    agent.predict(places)
    print(f"A map of {side} x {side} places at {points} points, with its fit: {time.process_time() - began:.1f} s")


def beside_gpcam(*searches: int | None, points: int = 500) -> None:
    """A search is a number of candidates, or None for gpCAM's default."""
    mine = decisions(LogGPAgent(SPACE), points).mean()
    for candidates in searches:
        peer = decisions(GpCam(SPACE, 60.0, 0, candidates=candidates), points).mean()
        search = f"{candidates} candidates" if candidates else "its default search"
        times = f"{1e3 * mine:.1f} ms a point, gpCAM with {search} {1e3 * peer:.1f}"
        print(f"Over {points} points: {times}: {mine / peer:.2f}", flush=True)


def _repeated(part: Callable[[], None]) -> Callable[[int], object]:
    """Here `--seeds` says how often a part is timed."""
    return lambda times: [part() for _ in range(times)]


PARTS: dict[str, Callable[[], None]] = {
    "decisions": beside_scikit_learn,
    "predict": whole_map,
    "limit": at_the_limit,
    "gpcam": partial(beside_gpcam, None),
    "gpcam-candidates": partial(beside_gpcam, 1024, 4096),
}

if __name__ == "__main__":
    run_parts("speed", __doc__, {name: (_repeated(part), 1) for name, part in PARTS.items()})
