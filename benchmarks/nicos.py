"""Maps that are steered through `serve-nicos`, beside those of `qe_map` with the same fixed counting time.

The server is the command, in a process of its own, with a catalog. The client drives the simulator as NICOS does.
"""

import argparse
import contextlib
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

os.environ.setdefault("OPHYD_CONTROL_LAYER", "dummy")

import numpy as np
from bluesky import RunEngine

from bluesky_loggp import qe_map
from bluesky_loggp.inference.rate_map import RateMap
from bluesky_loggp.runs import RunRecord
from sim_devices import default_spectrometer, simulated_tas
from sim_devices.nicos import NicosConnection, SimNicosScan

from .mapping.maps import MAPS, Truth, space_of
from .mapping.scores import Errors, Scorer

NAMES = ("phonon", "ferromagnet", "crystal_field")
COUNT_TIME = 60.0
MOST_RATIO = 1.15
LONGEST_REPLY = 1.0  # seconds
FIRST_POINTS = (None, 25)  # of qe_map: its default, and a number that may suit long counts better
_TRUTH_SIDE = 61


@contextlib.contextmanager
def served(*options: str) -> Iterator[str]:
    """The address of a server on loopback."""
    with tempfile.TemporaryDirectory() as folder:
        default_spectrometer().save(Path(folder) / "instrument.toml")
        command = [sys.executable, "-m", "bluesky_loggp", "serve-nicos", "--port", "0", "--catalog", f"{folder}/runs"]
        command += [option.format(folder=folder) for option in options]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as process:
            try:
                assert process.stdout is not None
                yield re.findall(r"127\.0\.0\.1:\d+", process.stdout.readline())[0]
            finally:
                process.terminate()


def scored(name: str, scorer: Scorer, points: list[dict[str, float]], reference_rate: float) -> Errors:
    """The same fit serves every method. Rates are put at the flux for which the truth holds."""
    space = space_of(name)
    rate_map = RateMap.fit(space, [{**p, "count_time": p["monitor"] / reference_rate} for p in points])
    return scorer.errors(rate_map.predict(space.from_unit(scorer.places))[0])


def through_nicos(name: str, scorer: Scorer, seed: int, hours: float, connection: NicosConnection) -> Errors:
    sample, cut = MAPS[name]
    space = space_of(name)
    tas, detector = simulated_tas(sample, seed)
    corners = cut.points(space.from_unit(np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])))
    scan = SimNicosScan(connection, tas, detector, corners, seconds=COUNT_TIME)
    # A point is begun only if its count will end in time, as in qe_map.
    scan.run(10_000, hours=hours - COUNT_TIME / 3600)
    points = []
    for result in scan.results:
        x = cut.coordinates(scan.hkle(result["locs"]), tas.spectrometer)[0]
        counts, monitor = result["counts"][0]
        points.append({**dict(zip(space.names, x, strict=True)), "counts": counts, "monitor": monitor})
    return scored(name, scorer, points, detector.monitor_rate)


def through_qe_map(name: str, scorer: Scorer, seed: int, hours: float, first_points: int | None) -> Errors:
    sample, cut = MAPS[name]
    tas, detector = simulated_tas(sample, seed)
    fixed = {"min_count_time": COUNT_TIME, "max_count_time": COUNT_TIME, "first_points": first_points}
    record = RunRecord()
    plan = qe_map([detector], tas, **cut.to_dict(), hours=hours, count_time=COUNT_TIME, seed=seed, agent_options=fixed)
    RunEngine(context_managers=[])(plan, record)
    points = [point for batch in record.batches(space_of(name).names) for point in batch]
    return scored(name, scorer, points, detector.monitor_rate)


def mean(errors: object, axis: int | tuple[int, ...]) -> np.ndarray:
    return np.exp(np.log(errors).mean(axis=axis))


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.nicos", description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--hours", type=float, default=3.0)
    parser.add_argument("--check", action="store_true", help="fail if a target is missed")
    arguments = parser.parse_args()
    hours = arguments.hours
    seeds = range(arguments.seeds)
    scorers = {name: Scorer(Truth.folded(name, _TRUTH_SIDE)) for name in NAMES}

    errors = {}  # of shape (maps, seeds, 2)
    for count in FIRST_POINTS:
        label = "qe_map" + (f", {count} first points" if count else "")
        errors[label] = [[through_qe_map(name, scorers[name], seed, hours, count) for seed in seeds] for name in NAMES]
    reference = np.min([mean(table, (0, 1)) for table in errors.values()], axis=0)

    missed = False
    timings = []
    for label, options in (("NICOS", ()), ("NICOS, with the file", ("--instrument", "{folder}/instrument.toml"))):
        with served(*options) as address, NicosConnection(address) as connection:
            errors[label] = [[through_nicos(n, scorers[n], seed, hours, connection) for seed in seeds] for n in NAMES]
        seconds = connection.reply_seconds
        timings.append(
            f"{label}: {len(seconds)} replies, median {1e3 * np.median(seconds):.0f} ms, longest {max(seconds):.2f} s, "
            f"{connection.busy_replies} busy"
        )
        missed |= max(seconds) >= LONGEST_REPLY or bool((mean(errors[label], (0, 1)) > MOST_RATIO * reference).any())

    print(f"| Bright and faint error | {' | '.join(NAMES)} | Over the better qe_map |\n" + "|---" * 5 + "|")
    for label, table in errors.items():
        cells = [f"{bright:.3f}, {faint:.3f}" for bright, faint in mean(table, 1)]
        bright, faint = mean(table, (0, 1)) / reference
        print(f"| {label} | {' | '.join(cells)} | {bright:.2f}, {faint:.2f} |")
    print("\n".join(timings))
    return int(arguments.check and missed)


if __name__ == "__main__":
    sys.exit(main())
