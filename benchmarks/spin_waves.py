"""Spin waves beside pyspinw's: the processor time for a Q, and whether the two agree. Both get one thread."""

import argparse
import os
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bluesky_loggp import SpinWaves
from bluesky_loggp.checks import Array
from bluesky_loggp.gp.threads import one_blas_thread

TARGET = 3  # times faster
CORNERS = [(0.11, 0.07, 0.23), (1.4, 0.6, 0.3), (0.2, 1.7, 1.1)]  # of a path that avoids every symmetry
SETS = 256
Z = (0, 0, 1)


class Case(NamedTuple):
    """Heisenberg exchange by shell, an anisotropy for each site, and a field in tesla."""

    lattice: tuple[float, ...]
    positions: list[tuple[float, ...]]
    directions: list[tuple[float, ...]]
    spin: float
    exchanges: list[float]
    axes: list[tuple[float, ...]]
    anisotropy: float
    field: float = 0.0


RUTILE = ((4.873, 4.873, 3.31, 90, 90, 90), [(0, 0, 0), (0.5, 0.5, 0.5)], [Z, (0, 0, -1)], 2.5, [-0.06, 0.3])
TETRAHEDRON = [(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)]
CASES = {
    "Two sites, easy axis": Case(*RUTILE, [Z] * 2, -0.02),
    "Two sites, in a field": Case(*RUTILE, [Z] * 2, -0.02, field=3.0),
    "Two sites, honeycomb, easy plane": Case(
        (5, 5, 7, 90, 90, 120),
        [(1 / 3, 2 / 3, 0), (2 / 3, 1 / 3, 0)],
        [(1, 0, 0), (-1, 0, 0)],
        1,
        [2, -0.2],
        [Z] * 2,
        0.1,
    ),
    "Four sites, collinear": Case(
        (5.3, 5.7, 7.6, 90, 90, 90),
        [(0, 0, 0), (0.5, 0.5, 0), (0, 0, 0.5), (0.5, 0.5, 0.5)],
        [Z, Z, (0, 0, -1), (0, 0, -1)],
        2,
        [1.2, -1.6],
        [Z] * 4,
        -0.15,
    ),
    "Four sites, not coplanar": Case(
        (5, 5, 5, 90, 90, 90),
        [(0, 0, 0), (0, 0.5, 0.5), (0.5, 0, 0.5), (0.5, 0.5, 0)],
        TETRAHEDRON,
        1,
        [1],
        TETRAHEDRON,
        -0.4,
    ),
    "Four sites, not coplanar, no inversion": Case(
        (5, 5, 5, 90, 90, 90),
        [(0.1, 0.1, 0.1), (0.1, -0.1, -0.1), (-0.1, 0.1, -0.1), (-0.1, -0.1, 0.1)],
        TETRAHEDRON,
        1,
        [1, 0.5],
        TETRAHEDRON,
        -0.4,
    ),
}


def ours(case: Case) -> tuple[SpinWaves, dict[str, float]]:
    pairs = zip(case.positions, case.directions, strict=True)
    sites = [{"position": position, "spin": case.spin, "direction": direction} for position, direction in pairs]
    exchanges = {f"J{shell}": {"shell": shell} for shell in range(1, len(case.exchanges) + 1)}
    anisotropies = {f"D{number}": {"axis": axis, "sites": [number]} for number, axis in enumerate(case.axes)}
    values = dict(zip(exchanges, case.exchanges, strict=True)) | dict.fromkeys(anisotropies, case.anisotropy)
    return SpinWaves(case.lattice, sites, exchanges, anisotropies, {"B": Z}), values | {"B": case.field}


def peers(case: Case, pyspinw: Any) -> Any:
    cell = pyspinw.UnitCell(*case.lattice)
    spins = [case.spin * np.array(direction) / np.linalg.norm(direction) for direction in case.directions]
    sites = [pyspinw.Site(*place, *spin) for place, spin in zip(case.positions, spins, strict=True)]
    exchanges = [
        exchange
        for shell, strength in enumerate(case.exchanges, 1)
        for exchange in pyspinw.generate_exchanges(sites, cell, bond=shell, j=strength)
    ]
    axes = [np.array(axis) / np.linalg.norm(axis) for axis in case.axes]
    anisotropies = [
        pyspinw.axis_anisotropies([one], case.anisotropy, axis)[0] for one, axis in zip(sites, axes, strict=True)
    ]
    return pyspinw.Hamiltonian(pyspinw.Structure(sites, cell), exchanges, anisotropies)


def seconds(call: Callable[[], object], repeats: int) -> float:
    """The least of several."""
    times = []
    for _ in range(repeats):
        began = time.process_time()
        call()
        times.append(time.process_time() - began)
    return min(times)


def differences(found: tuple[Array, Array], theirs: tuple[Any, Any]) -> tuple[float, float]:
    """In energy, and in the first moments of the weight, which do not depend on how degenerate modes divide it."""
    energies, weights = (np.real(np.array(part)) for part in theirs)
    weights = np.where(energies > 0, weights, 0)
    upper = np.sort(energies)[:, -found[0].shape[1] :]
    moments = [((weights * energies**n).sum(axis=1), (found[1] * found[0] ** n).sum(axis=1)) for n in range(3)]
    return np.abs(upper - found[0]).max(), max(np.abs(one / other - 1).max() for one, other in moments)


def compare(case: Case, pyspinw: Any, points: int) -> tuple[float, ...]:
    path = pyspinw.Path(CORNERS, n_points_per_segment=points // 2)
    hkl = np.array(path.q_points())
    hamiltonian = peers(case, pyspinw)
    # Its field favours spins that point against it.
    field = [0, 0, -case.field] if case.field else None
    # Its other calculator, in Python, is far slower.
    settings = [
        partial(hamiltonian.energies_and_intensities, path, field, use_rust=True, use_rotating=rotating)
        for rotating in (True, False)
    ]
    model, values = ours(case)
    # Each call has new parameters, as in a fit, so the ground state and the zone are checked every time.
    factors = iter(np.linspace(1, 1.01, 20))

    def afresh(q: Array, spread: Array | float) -> None:
        factor = next(factors) * spread
        model.modes(q, **{name: factor * value for name, value in values.items()})

    theirs = min(seconds(setting, 3) for setting in settings) / len(hkl)
    alone = seconds(partial(afresh, hkl, 1.0), 5) / len(hkl)
    in_sets = seconds(partial(afresh, hkl[:200], np.linspace(1, 2, SETS)[:, None]), 2) / (len(hkl[:200]) * SETS)
    return theirs, alone, in_sets, *differences(model.modes(hkl, **values), settings[0]())


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.spin_waves", description=__doc__)
    parser.add_argument("--points", type=int, default=2000, help="of Q in each call")
    parser.add_argument("--check", action="store_true", help=f"fail unless ours is {TARGET} times faster, and agrees")
    arguments = parser.parse_args()
    os.environ["RAYON_NUM_THREADS"] = "1"  # the peer's threads would only add to its processor time
    try:
        import pyspinw
    except ImportError as error:
        sys.exit(f"The peer is missing ({error}). Install it with: pip install --pre pyspinw")
    print(
        f"| Cell | pyspinw (µs) | Ours (µs) | Times faster | Ours, {SETS} sets at once (µs) | Energy, weight differ |"
    )
    print("|---|---|---|---|---|---|")
    is_met = True
    with one_blas_thread(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, case in CASES.items():
            theirs, alone, in_sets, energy, weight = compare(case, pyspinw, max(arguments.points, 4))
            times = f"{1e6 * theirs:.1f} | {1e6 * alone:.2f} | {theirs / alone:.1f} | {1e6 * in_sets:.3f}"
            print(f"| {name} | {times} | {energy:.0e} meV, {weight:.0e} |", flush=True)
            is_met &= theirs / alone >= TARGET and energy < 1e-4 and weight < 1e-3
    if arguments.check and not is_met:
        sys.exit("A target is missed.")


if __name__ == "__main__":
    main()
