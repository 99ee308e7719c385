"""How long 1,000 scan files take to read, beside pandas on their rows alone; and how true the dispersion's errors are.

python -m benchmarks.scans [FOLDER]   With a folder, its files are copied in turn. Without, SPICE files are made up.
"""

import itertools
import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from bluesky import RunEngine
from scipy.signal import find_peaks

from bluesky_loggp import fit_map, qe_map, read_scans
from sim_devices import simulated_tas

FILES = 1000


def made_up_scan(rng: np.random.Generator) -> str:
    """Of the size of a real one: 40 rows of 55 columns."""
    names = ["Pt.", "h", "k", "l", "e", "time", "detector", "monitor", "ei", "ef", "m2", "s1", "s2", "a2"]
    names += [f"motor{number}" for number in range(55 - len(names))]
    rows = "".join(" ".join(f"{value:10.4f}" for value in row) + "\n" for row in rng.uniform(1, 90, (40, 55)))
    return f"# scan = 1\n# latticeconstants = 5,5,5,90,90,90\n# col_headers = \n# {' '.join(names)}\n{rows}"


def timed(work: Callable[[], Any]) -> tuple[float, float]:
    """The least wall and CPU seconds of three tries."""
    tries = []
    for _ in range(3):
        wall, cpu = time.perf_counter(), time.process_time()
        work()
        tries.append((time.perf_counter() - wall, time.process_time() - cpu))
    return tuple(np.min(tries, axis=0))


def reading(source: Path | None) -> None:
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder) / f"scan{number:04d}" for number in range(FILES)]
        originals, rng = itertools.cycle(sorted(source.iterdir()) if source else [None]), np.random.default_rng(0)
        for path, original in zip(paths, originals, strict=False):
            shutil.copyfile(original, path) if original else path.write_text(made_up_scan(rng))
        table = read_scans(folder, warn=False)
        wall, cpu = timed(lambda: read_scans(folder, warn=False))
        print(f"{FILES} files, {len(table)} points: {wall:.2f} s ({cpu:.2f} s of CPU)")
        if {header["format"] for header in table.attrs["headers"].values()} <= {"spice", "taipan", "ice"}:
            peer = timed(lambda: [pd.read_csv(path, sep=r"\s+", comment="#", header=None) for path in paths])
            print(f"pandas.read_csv: {peer[0]:.2f} s ({peer[1]:.2f} s of CPU); ours takes {cpu / peer[1]:.2f} of that")


def true_peaks(tas: Any, detector: Any, q: float) -> np.ndarray:
    """The maxima of the simulator's count rate, resolution included."""
    en = np.linspace(2, 12.4, 209)
    rate = detector.sample.rate(tas.spectrometer, tas.spectrometer.angles([(q, q, 3, energy) for energy in en]))
    top = find_peaks(rate, prominence=0.15)[0]
    left, middle, right = rate[top - 1], rate[top], rate[top + 1]
    return en[top] + (en[1] - en[0]) * (left - right) / (2 * (left - 2 * middle + right))


def dispersion() -> None:
    print("sample, agent, points: true peaks found; false ones; median miss; share within 1 and 2 errors")
    for sample, agent, points in (("phonon", "grid", 441), ("phonon", "loggp", 300), ("ferromagnet", "loggp", 300)):
        places, misses, errors, truths = np.linspace(0, 2, 21), [], [], []
        for seed in range(3):
            tas, detector = simulated_tas(sample, seed)
            documents: list[Any] = []
            plan = qe_map(
                [detector], tas, (0, 0, 3), (1, 1, 0), (0, 2), (2, 12.4), max_points=points, agent=agent, seed=seed
            )
            RunEngine()(plan, lambda *item, documents=documents: documents.append(item))
            peaks = fit_map(documents).dispersion(places)
            truths = truths or [true_peaks(tas, detector, q) for q in places]
            for true, energies, stated in zip(truths, peaks["energy"].values, peaks["error"].values, strict=True):
                found = np.isfinite(energies)
                misses += [np.abs(true - energy).min(initial=np.inf) for energy in energies[found]]
                errors += list(stated[found])
        real = np.array(misses) < 1.0  # meV; further off, it is another peak
        pulls = (np.array(misses) / errors)[real]
        print(
            f"{sample}, {agent}, {points}: {real.sum()} of {3 * sum(map(len, truths))}; {(~real).sum()}; "
            f"{np.median(np.array(misses)[real]):.3f} meV; {(pulls < 1).mean():.0%}, {(pulls < 2).mean():.0%}"
        )


if __name__ == "__main__":
    reading(Path(sys.argv[1]) if len(sys.argv) > 1 else None)
    if len(sys.argv) == 1:
        dispersion()
