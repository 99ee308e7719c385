"""Maps of three axes, and of two channels, beside grids that are smoothed as the agent's points are."""

import functools

import numpy as np

from bluesky_loggp import GridAgent, LogGPAgent
from bluesky_loggp.agents import SliceSpace
from bluesky_loggp.agents.slice_space import ExtraAxis
from bluesky_loggp.checks import Array
from bluesky_loggp.tas import Slice
from sim_devices import AcousticPhonon, Ferromagnet, Sample, default_spectrometer

from .runs import Map, geometric_mean, print_table, seen

GRID_COUNT_TIMES = (5.0, 20.0, 60.0)
MAGNON, PHONON = Sample(Ferromagnet(gap=2.5), elastic=0.0), Sample(AcousticPhonon(top=9.0), elastic=0.0)
_LINE = {"origin": (0, 0, 3), "direction": (1, 1, 0), "en": (2, 12.4)}


def magnon() -> Map:
    """A whole zone of the scattering plane, and the energy."""
    space = SliceSpace(default_spectrometer(), Slice(**_LINE, q=(0.5, 1.5), direction2=(0, 0, 1), q2=(-0.5, 0.5)))
    return Map(space, functools.partial(seen, MAGNON, space), nodes=8192)


def polarised() -> Map:
    """A phonon in one channel and a magnon in the other, with a flipping ratio of 20."""
    flipper = ExtraAxis("flipper", 0, 1, speed=1.0, channels=(0, 1))
    space = SliceSpace(default_spectrometer(), Slice(**_LINE, q=(0, 1)), [flipper])

    def signal(x: Array) -> Array:
        flipped = (1 + 19 * x[:, -1]) / 21
        return (1 - flipped) * seen(PHONON, space, x) + flipped * seen(MAGNON, space, x)

    return Map(space, signal)


def temperatures() -> Map:
    """A phonon at 10 K and at 100 K, which are a quarter of an hour apart."""
    kelvin = ExtraAxis("kelvin", 10, 100, speed=0.1, channels=(10, 100))
    space = SliceSpace(default_spectrometer(), Slice(**_LINE, q=(0, 1)), [kelvin])
    return Map(space, lambda x: np.concatenate([seen(PHONON, space, row, row[-1]) for row in x]))


def _grid_error(one: Map, count_time: float, hours: float, seed: int) -> float:
    grid = GridAgent.within(one.space, count_time, seed, hours=hours)
    return one.run(grid, [hours]).errors[0]


def beside_grids(one: Map, hours: tuple[float, ...], seeds: int) -> None:
    """Each grid is the finest that its hours allow, and is complete. The best counting time is taken in hindsight."""
    grids = [
        geometric_mean([[_grid_error(one, count_time, stop, seed) for stop in hours] for seed in range(seeds)])
        for count_time in GRID_COUNT_TIMES
    ]
    ours = geometric_mean([one.run(LogGPAgent(one.space, seed=seed), hours).errors for seed in range(seeds)])
    print_table(hours, {"Smoothed grid": np.min(grids, axis=0), "Default agent": ours}, "Smoothed grid")


def decision_times(points: int = 2000, window: int = 150) -> None:
    """The window is wider than the stretch between two fits, so it holds one."""
    one = magnon()
    experiment = one.experiment(LogGPAgent(one.space))
    list(experiment.until([np.inf], points + window))
    times = np.array(experiment.thinking[points - window :])
    print(
        f"Decisions {points - window} to {points + window}: median {1e3 * np.median(times):.0f} ms, "
        f"mean {1e3 * times.mean():.0f} ms, longest {times.max():.2f} s, {(times > 1).sum()} over 1 s"
    )
