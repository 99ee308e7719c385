"""What spurions cost the default agent, on a simulated magnon that they outshine ten times.

cost    their share of the counting time, and the magnon's error beside them, with each rule for spurions
alarms  how often a spurion is reported on the simulator's samples, which have none
"""

import functools
import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.stats import gmean, qmc

from bluesky_loggp import LogGPAgent
from bluesky_loggp.checks import Array
from bluesky_loggp.inference.spurion_review import Verdict
from bluesky_loggp.space.slice_space import SliceSpace
from bluesky_loggp.tas import Slice
from sim_devices import SAMPLES, Sample, default_spectrometer

from .mapping.trial import DARK_WEIGHT, Experiment, error
from .parts import run_parts

HOURS = 4.0
CONTRAST = 10.0  # of each spurion's height over the magnon's highest rate
# The manual's slice runs nearly along the powder lines, and the other crosses them. It also has 2 ki = 3 kf.
SPACES = {
    "(q, q, 3)": SliceSpace(default_spectrometer(), Slice((0, 0, 3), (1, 1, 0), (0, 2), en=(2, 12.4))),
    "(q, q, q)": SliceSpace(default_spectrometer(), Slice((0, 0, 0), (1, 1, 1), (1.3, 2.7), en=(2, 20))),
}
_UNIT_PLACES = qmc.Sobol(2, rng=np.random.default_rng(0)).random(2048)


class Cost(NamedTuple):
    area: float  # the share of the map on which the spurions exceed the background
    time: float  # the share of the counting time that was spent there
    error: float  # of the map everywhere else


def _angles(space: SliceSpace, x: Array) -> Array:
    return space.spectrometer.angles(space.hkle(x))


def mapped(space: SliceSpace, sample: Sample, seed: int, hours: float, rule: str = "survey") -> LogGPAgent:
    rng = np.random.default_rng(seed)
    agent = LogGPAgent(space, seed=seed, spurions=rule)

    def count(unit: Array, seconds: float) -> float:
        return float(rng.poisson(sample.rate(space.spectrometer, _angles(space, space.from_unit(unit)))[0] * seconds))

    next(Experiment(agent, space, count).until([3600 * hours]))
    return agent


@functools.cache
def _magnon(space: SliceSpace, name: str) -> tuple[Array, Array, Sample]:
    """Reachable places, its true signal there, and the same sample with spurions."""
    places = space.from_unit(_UNIT_PLACES)
    places = places[space.reachable(places)]
    sample = SAMPLES[name]
    signal = sample.rate(space.spectrometer, _angles(space, places)) - sample.background
    height = CONTRAST * signal.max()
    return places, signal, replace(sample, currat_axe=height, higher_order=height, powder=height)


def cost(space: SliceSpace, name: str, seed: int, rule: str | None, hours: float = HOURS) -> Cost:
    """Without a `rule` the sample has no spurions, and the same places are scored."""
    places, signal, spoilt = _magnon(space, name)
    agent = mapped(space, spoilt, seed, hours, rule) if rule else mapped(space, SAMPLES[name], seed, hours)

    def on_spurions(x: Array) -> Array:
        return spoilt.leaked(space.spectrometer, _angles(space, x)) > spoilt.background

    seen = agent.observations
    clear = ~on_spurions(places)
    rates, _ = agent.predict(places[clear])
    share = np.average(on_spurions(seen.x), weights=seen.count_times)
    skirts = spoilt.leaked(space.spectrometer, _angles(space, places[clear])) if rule else 0.0
    missed = error(signal[clear], rates - spoilt.background - skirts, DARK_WEIGHT)
    return Cost(1 - clear.mean(), float(share), missed)


def costs(seeds: int) -> None:
    print("| Magnon | Spurions | Their share of the area | Of the time | The magnon's error | Over that without |")
    print("|---|---|---|---|---|---|")
    for (label, space), name in itertools.product(SPACES.items(), ("ferromagnet", "antiferromagnet")):
        errors = {}
        for rule in (None, "survey", "ignore"):
            area, time, error = np.transpose([cost(space, name, seed, rule) for seed in range(seeds)])
            errors[rule] = gmean(error)
            figures = f"{area[0]:.2f} | {time.mean():.2f} | {errors[rule]:.3f} | {errors[rule] / errors[None]:.2f}"
            print(f"| {name} on {label} | {rule or 'none'} | {figures} |", flush=True)


def alarms(seeds: int) -> None:
    print("| Sample | Lines seen | Peaks seen | Suspected | Narrow counts | Area hatched |\n|---|---|---|---|---|---|")
    space = SPACES["(q, q, 3)"]
    for name, sample in SAMPLES.items():
        rows = []
        for seed in range(seeds):
            review = mapped(space, sample, seed, HOURS).rate_map.spurions
            seen = review.names(Verdict.SEEN)
            peaks = sum("Currat" in one for one in seen)
            suspected = len(review.names(Verdict.SUSPECTED))
            hatched = review.touching(space.from_unit(_UNIT_PLACES)).mean()
            rows.append([len(seen) - peaks, peaks, suspected, len(review.narrow), hatched])
        *found, hatched = np.sum(rows, axis=0)
        print(f"| {name} | {' | '.join(f'{n:g}' for n in found)} | {hatched / seeds:.1%} |", flush=True)


if __name__ == "__main__":
    run_parts("spurions", __doc__, {"cost": (costs, 6), "alarms": (alarms, 2)})
