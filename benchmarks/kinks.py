"""How well a map and its dispersion follow branches that kink at the corners of a path.

The same counts are fitted as those of a path, and on plain axes that know of no corner.
"""

import argparse
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from bluesky_loggp import Lattice, SearchSpace
from bluesky_loggp.analysis import dispersion
from bluesky_loggp.checks import Array
from bluesky_loggp.inference.rate_map import RateMap
from bluesky_loggp.space.measured_space import MeasuredSpace
from bluesky_loggp.tas import QPath

ENERGIES = (0.0, 10.0)
_SIGMA = 0.4  # meV
_HEIGHT = 3.0  # counts a second
_BACKGROUND = 0.2
_SECONDS = 40.0
_BESIDE = 0.02  # of the path: the places either side of a corner


class Case(NamedTuple):
    corners: list[float]  # shares of the path
    branches: list[Callable[[Array], Array]]

    def rate(self, x: Array) -> Array:
        offsets = np.array([x[:, 1] - branch(x[:, 0]) for branch in self.branches])
        return np.asarray(_BACKGROUND + _HEIGHT * np.exp(-0.5 * (offsets / _SIGMA) ** 2).sum(axis=0))

    def fitted(self, seed: int, points: int, as_path: bool = True) -> RateMap:
        x = qmc.Sobol(2, rng=np.random.default_rng(seed)).random(points) * [1, ENERGIES[1]]
        counts = np.random.default_rng(seed).poisson(_SECONDS * self.rate(x))
        rows = [{"q": q, "en": en, "counts": n, "count_time": _SECONDS} for (q, en), n in zip(x, counts, strict=True)]
        # A staircase, in a crystal whose r.l.u. is 1/Angstrom.
        legs = np.diff(self.corners)[:, None] * np.eye(3)[np.arange(len(self.corners) - 1) % 2]
        path = QPath(np.vstack([np.zeros(3), legs.cumsum(axis=0)]), en=ENERGIES, lattice=Lattice(*[2 * np.pi] * 3))
        return RateMap.fit(MeasuredSpace(path.bounds, {}, path, None) if as_path else SearchSpace(path.bounds), rows)

    def crest_misses(self, rate_map: RateMap) -> Array:
        """In meV, for each branch at each inner corner."""
        offsets = np.linspace(-1.2, 1.2, 121)
        misses = []
        for q in np.array(self.corners[1:-1]):
            for branch in self.branches:
                rates, _ = rate_map.predict(np.column_stack([np.full(len(offsets), q), branch(q) + offsets]))
                misses.append(offsets[rates.argmax()])
        return np.array(misses)

    def peak_misses(self, rate_map: RateMap) -> tuple[Array, Array]:
        """The misses and the errors of the peaks at and beside the inner corners. NaN where none was found."""
        places = np.add.outer(self.corners[1:-1], [-_BESIDE, 0, _BESIDE]).ravel()
        _, peaks = dispersion.find(rate_map, places, ENERGIES, 4.0)
        found = []
        for branch in self.branches:
            misses = peaks[..., 0] - branch(places)[:, None]
            nearest = np.arange(len(places)), np.nan_to_num(np.abs(misses), nan=np.inf).argmin(axis=1)
            found.append(np.where(np.abs(misses[nearest]) < 1.5, [misses[nearest], peaks[..., 1][nearest]], np.nan))
        misses, errors = np.hstack(found)
        return misses, errors


_THREE = [0, 0.41, 0.7, 1]
_SIX = [0, 0.15, 0.36, 0.5, 0.68, 0.8, 1]
CASES = {
    "A zigzag": Case(_THREE, [lambda q: np.interp(q, _THREE, [1.5, 8, 2.5, 7])]),
    "Two that kink in opposite ways": Case(
        _THREE,
        [
            lambda q: np.interp(q, _THREE, [1, 4.5, 1.5, 4]) + 0.5 * np.sin(9 * q),
            lambda q: np.interp(q, _THREE, [9, 6.2, 8.8, 5.5]),
        ],
    ),
    "Six curved legs": Case(
        _SIX, [lambda q: 1.5 + 7 * np.sin(np.pi / 2 * np.interp(q, _SIX, [0, 0.7, 0.3, 1, 0, 0.6, 0.2]))]
    ),
    "No kink": Case(_THREE, [lambda q: 5 + 3 * np.sin(7 * q)]),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    seeds = range(parser.parse_args().seeds)
    grid = np.stack(np.meshgrid(np.linspace(0, 1, 60), np.linspace(*ENERGIES, 50)), axis=-1).reshape(-1, 2)
    print("| Branches | Fitted as | Map's error | Crest's miss | Peaks found | Their miss | Within 2 error bars |")
    print("|---|---|---|---|---|---|---|")
    for name, case in CASES.items():
        truth = case.rate(grid)
        for as_path in (False, True):
            maps = [case.fitted(seed, 512, as_path) for seed in seeds]
            error = np.mean([np.linalg.norm(one.predict(grid)[0] - truth) for one in maps]) / np.linalg.norm(truth)
            crests = np.concatenate([case.crest_misses(one) for one in maps])
            misses, errors = np.hstack([case.peak_misses(one) for one in maps])
            found = np.isfinite(misses)
            print(
                f"| {name} | {'A path' if as_path else 'Plain axes'} | {error:.1%} | {_rms(crests):.2f} meV "
                f"| {found.sum()} of {len(found)} | {_rms(misses[found]):.2f} meV "
                f"| {np.mean(np.abs(misses[found]) < 2 * errors[found]):.0%} |".replace("%", " %"),
                flush=True,
            )


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


if __name__ == "__main__":
    main()
