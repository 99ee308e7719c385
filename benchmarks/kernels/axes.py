"""Maps of one, three and four axes, and of two channels, beside grids that are smoothed as the agent's points are."""

import functools
import itertools
import time

import numpy as np

from bluesky_loggp import GridAgent, LogGPAgent
from bluesky_loggp.agents import SliceSpace
from bluesky_loggp.checks import Array
from bluesky_loggp.gp.poisson import MAX_CELLS
from bluesky_loggp.space.slice_space import ExtraAxis
from bluesky_loggp.tas import Slice
from sim_devices import AcousticPhonon, CrystalField, Ferromagnet, Sample, default_spectrometer

from .runs import Map, geometric_mean, print_table, seen

GRID_COUNT_TIMES = (5.0, 20.0, 60.0, None)  # None for the largest grid whose points the map does not pool
# The sides of a grid: as many energies as values of q, or more. A temperature needs fewer.
GRID_PROPORTIONS = ({"kelvin": 0.5}, {"kelvin": 0.5, "en": 2.5})
MAGNON = Sample(Ferromagnet(gap=2.5), elastic=0.0)
PHONON = Sample(AcousticPhonon(top=9.0), elastic=0.0)
_LINE = {"origin": (0, 0, 3), "direction": (1, 1, 0), "en": (2, 12.4)}
_ZONE = Slice(**_LINE, q=(0.5, 1.5), direction2=(0, 0, 1), q2=(-0.5, 0.5))


def scan() -> Map:
    """Three levels of a crystal field, at one Q."""
    space = SliceSpace(default_spectrometer(), Slice((1, 1, 3), en=(2, 17)))
    sample = Sample(CrystalField((3.5, 8.0, 14.5), (3.0, 0.8, 1.6)), elastic=0.0)
    return Map(space, functools.partial(seen, sample, space), nodes=512)


def magnon() -> Map:
    """A whole zone of the scattering plane, and the energy."""
    space = SliceSpace(default_spectrometer(), _ZONE)
    return Map(space, functools.partial(seen, MAGNON, space), nodes=8192)


def warming() -> Map:
    """That zone from 10 to 100 K, which are half an hour apart. The magnon softens by a third."""
    space = SliceSpace(default_spectrometer(), _ZONE, [ExtraAxis("kelvin", 10, 100, speed=0.05)])

    def signal(x: Array) -> Array:
        samples = (
            Sample(Ferromagnet(exchange=1 - (kelvin / 100) ** 2 / 3, gap=2.5), elastic=0.0) for kelvin in x[:, -1]
        )
        return np.concatenate([seen(sample, space, row, row[-1]) for sample, row in zip(samples, x, strict=True)])

    return Map(space, signal, nodes=8192)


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


def _grid_error(one: Map, count_time: float | None, proportions: tuple[float, ...], hours: float, seed: int) -> float:
    finest = functools.partial(GridAgent.within, one.space, hours=hours, order="snake", proportions=proportions)
    grid = finest(count_time or GRID_COUNT_TIMES[0], seed)
    if count_time is None:
        smaller = finest(grid.count_time, seed, max_points=MAX_CELLS)
        if smaller.shape == grid.shape:
            return np.inf
        smaller.suggest(MAX_CELLS)
        route = smaller.pending
        moves = sum(one.space.move_time(start, end[None])[0] for start, end in itertools.pairwise(route))
        grid = GridAgent(one.space, (3600 * hours - moves) / len(route), seed, shape=smaller.shape, order="snake")
    return one.run(grid, [hours]).errors[0]


def beside_grids(one: Map, hours: tuple[float, ...], seeds: int) -> None:
    """Each grid is the finest that its hours allow, and is complete. The best of them is taken in hindsight."""
    ranges = one.space.names[: one.space.ranges]
    shapes = [tuple(sides.get(name, 1.0) for name in ranges) for sides in GRID_PROPORTIONS[: len(ranges)]]
    grids = [
        geometric_mean([[_grid_error(one, *design, stop, seed) for stop in hours] for seed in range(seeds)])
        for design in itertools.product(GRID_COUNT_TIMES, shapes)
    ]
    ours = geometric_mean([one.run(LogGPAgent(one.space, seed=seed), hours).errors for seed in range(seeds)])
    print_table(hours, {"Smoothed grid": np.min(grids, axis=0), "Default agent": ours}, "Smoothed grid")


def decision_times(points: int = 2000, window: int = 150) -> None:
    """The window is wider than the stretch between two fits, so it holds one."""
    one = magnon()
    experiment = one.experiment(agent := LogGPAgent(one.space))
    list(experiment.until([np.inf], points + window))
    times = np.array(experiment.thinking[points - window :])
    print(
        f"Decisions {points - window} to {points + window}: median {1e3 * np.median(times):.0f} ms, "
        f"mean {1e3 * times.mean():.0f} ms, longest {times.max():.2f} s"
    )
    print(f"The longest of the whole run: {max(experiment.thinking):.2f} s")
    known = agent.observations
    fresh = LogGPAgent(one.space)
    rows = np.column_stack([known.x, known.counts, known.count_times])[:points]
    fresh.ingest([dict(zip((*one.space.names, "counts", "count_time"), row, strict=True)) for row in rows])
    began = time.process_time()
    fresh.suggest(1)
    cold = time.process_time() - began
    print(f"The first decision after {points} points at once, with a whole fit: {cold:.1f} s")
    print(f"That is {cold / times.max():.1f} times the longest decision")
