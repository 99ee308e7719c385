"""The quantities for a spectrometer, on the simulator: how well their intervals hold, and how long a decision takes."""

from typing import Any

import numpy as np

from bluesky_loggp import BayesRiskAgent, LogGPAgent
from bluesky_loggp.agents import SliceSpace
from bluesky_loggp.checks import Array
from bluesky_loggp.inference.quantities import Scope, as_quantity
from bluesky_loggp.tas import Slice
from sim_devices import SAMPLES, default_spectrometer

from ..mapping.trial import Experiment
from .shared import rms

HOUR = 3600.0
SPACE = SliceSpace(default_spectrometer(), Slice((0, 0, 2.5), (1, 1, 0), (0, 1), en=(2, 12.4)))
QUANTITIES = {
    "intensity": {"kind": "intensity"},
    "integrated_intensity": {"kind": "integrated_intensity", "region": {"q": [0.4, 0.6], "en": [2, 7]}},
    "peak_energy": {"kind": "peak_energy", "region": {"q": 0.5}},
    "dispersion": {"kind": "dispersion", "region": {"q": [0.25, 0.75]}, "steps": 11},
}
SAMPLE = "antiferromagnet"


def rate(sample: str, space: SliceSpace, x: Array) -> Array:
    return SAMPLES[sample].rate(space.spectrometer, space.spectrometer.angles(space.hkle(x)))


def truth(sample: str, space: SliceSpace, quantity: dict[str, Any], points: int) -> Array:
    """The quantity of the rate without noise, on finer nodes than the agent's."""
    target = as_quantity(quantity | {"points": points}).target(Scope(space))
    return target.evaluate(rate(sample, space, target.nodes)[None])[0]


def experiment(agent: Any, sample: str, space: SliceSpace, seed: int) -> Experiment:
    rng = np.random.default_rng(seed)
    return Experiment(
        agent, space, lambda unit, seconds: rng.poisson(rate(sample, space, space.from_unit(unit))[0] * seconds)
    )


def report_coverage(seeds: int, hours: float = 1.5) -> None:
    for name, points in (("integrated_intensity", 2500), ("dispersion", 192)):
        true = truth(SAMPLE, SPACE, QUANTITIES[name], points)
        estimates = []
        for seed in range(seeds):
            agent = BayesRiskAgent(SPACE, seed=seed, quantity=QUANTITIES[name])
            list(experiment(agent, SAMPLE, SPACE, seed).until([hours * HOUR]))
            estimates.append(agent.estimate())
        held = np.array([(found.low <= true) & (true <= found.high) for found in estimates])
        error = rms([found.value - true for found in estimates])
        stated = rms([found.std for found in estimates])
        print(
            f"{name} after {hours:g} h: rms value {rms(true):.4g}, error {error:.3g}, stated {stated:.3g}; "
            f"the truth in {held.sum()} of {held.size} intervals",
            flush=True,
        )


def report_speed(seeds: int, points: int = 400) -> None:
    def thinking(make: Any, **options: Any) -> Array:
        runs = [experiment(make(SPACE, seed=seed, **options), SAMPLE, SPACE, seed) for seed in range(seeds)]
        for run in runs:
            list(run.until([np.inf], points))
        return np.concatenate([run.thinking for run in runs])

    peer = thinking(LogGPAgent)
    print(f"over {points} points, LogGPAgent: mean {1e3 * peer.mean():.0f} ms, longest {peer.max():.2f} s")
    options = {name: {"quantity": quantity} for name, quantity in QUANTITIES.items()}
    for name, given in (options | {"resolution": {"observe": "resolution"}}).items():
        ours = thinking(BayesRiskAgent, **given)
        ratio = ours.mean() / peer.mean()
        print(f"{name}: mean {1e3 * ours.mean():.0f} ms ({ratio:.1f} times), longest {ours.max():.2f} s", flush=True)
