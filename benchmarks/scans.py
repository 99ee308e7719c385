"""How long scan files take to read, list and refuse; and how true the dispersion's errors are.

python -m benchmarks.scans [PART] [FOLDER]

PART is reading, overview, limits or dispersion; by default all are run. With a folder, `reading` takes copies of its
files in turn. Without, SPICE files are made up.
"""

import contextlib
import io
import itertools
import resource
import shutil
import subprocess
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
from bluesky_loggp.scans import ScanError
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
        wall = time.perf_counter()
        cpu = time.process_time()
        work()
        tries.append((time.perf_counter() - wall, time.process_time() - cpu))
    return tuple(np.min(tries, axis=0))


def reading(source: Path | None) -> None:
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder) / f"scan{number:04d}" for number in range(FILES)]
        originals = itertools.cycle(sorted(source.iterdir()) if source else [None])
        rng = np.random.default_rng(0)
        for path, original in zip(paths, originals, strict=False):
            shutil.copyfile(original, path) if original else path.write_text(made_up_scan(rng))
        table = read_scans(folder, warn=False)
        wall, cpu = timed(lambda: read_scans(folder, warn=False))
        print(f"{FILES} files, {len(table)} points: {wall:.2f} s ({cpu:.2f} s of CPU)")
        if {header["format"] for header in table.attrs["headers"].values()} <= {"spice", "taipan", "ice"}:
            peer = timed(lambda: [pd.read_csv(path, sep=r"\s+", comment="#", header=None) for path in paths])
            print(f"pandas.read_csv: {peer[0]:.2f} s ({peer[1]:.2f} s of CPU); ours takes {cpu / peer[1]:.2f} of that")


def made_up_experiment(folder: Path) -> None:
    """1,000 scans of 40 rows and 55 columns: 8 slices at 3 temperatures and 4 voltages, and 40 scans for alignment."""
    rng = np.random.default_rng(0)
    names = ["Pt.", "h", "k", "l", "e", "time", "detector", "monitor", "ef", "dc", "tsample", "s1"]
    names += [f"slit{number}" for number in range(55 - len(names))]
    lines = [((1 + number // 2, 0, number % 4), (1, 0, 0) if number % 2 else (0, 0, 1)) for number in range(8)]
    scans = [
        ("e", np.add(origin, q * np.array(direction)), np.linspace(1, 10.75, 40), kelvin, volts)
        for (origin, direction), kelvin, volts in itertools.product(lines, (1.5, 20, 100), (0, 100, 200, 460))
        for q in np.arange(1, 11) / 20
    ]
    scans += [("s1", np.array([2.0, 0, 0]), np.zeros(40), 1.5, 0)] * (FILES - len(scans))
    for number, (scanned, hkl, en, kelvin, volts) in enumerate(scans):
        rows = rng.uniform(1, 90, (40, 55))
        rows[:, 1:4] = hkl + rng.normal(0, 1e-4, (40, 3))
        own = [en, 60, rng.poisson(30, 40), rng.poisson(1e5, 40), 14.7, volts, rng.normal(kelvin, 0.01, 40)]
        rows[:, 4:11] = np.transpose(np.broadcast_arrays(*own))
        text = io.StringIO()
        header = f"scan = 1\nlatticeconstants = 5,5,5,90,90,90\ndef_x = {scanned}\ncol_headers = \n{' '.join(names)}"
        np.savetxt(text, rows, "%10.4f", header=header)
        (folder / f"HB9_exp0001_scan{number:04d}.dat").write_text(text.getvalue())


def overview() -> None:
    """The whole command, with its imports and its figure."""
    with tempfile.TemporaryDirectory() as top:
        folder = Path(top, "Datafiles")
        folder.mkdir()
        made_up_experiment(folder)
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        command = [sys.executable, "-m", "bluesky_loggp", "overview", top, "--plot", f"{top}/coverage.png"]
        text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        cpu = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
        found = f"{text.count('Slice ')} slices and {text.count('bluesky-loggp map')} maps"
        print(f"overview of {FILES} files, which finds {found}: {cpu:.2f} s of CPU")


def limits() -> None:
    """Sizes past the limits, and inputs whose time should be in proportion to their length."""
    names = "h,k,l,en,counts\n"
    row = "1,0,0,2,13\n"
    ill = f"{'R' * 80}\nPARAM: %s\nDATA_:\nPNT QH QK QL EN CNTS\n1 1 0 0 2 13\n"
    cases = {
        "3.6 million rows in a file": [names + row * 3_600_000],
        "3.6 million rows in 4 files": [names + row * 900_000] * 4,
        "3.6 million rows in 1,000 files": [names + row * 3600] * 1000,
        **{f"{n} blank lines": ["\n" * n] for n in (1_000_000, 10_000_000)},
        **{f"{n} blank lines in a table": [names + "\n" * n + row] for n in (50_000, 500_000)},
        **{f"a PARAM: word of {n} letters": [ill % ("A" * n)] for n in (300_000, 3_000_000)},
    }
    for name, texts in cases.items():
        with tempfile.TemporaryDirectory() as folder:
            for number, text in enumerate(texts):
                Path(folder, f"scan{number}").write_text(text)
            outcome = "refused"
            start = time.process_time()
            with contextlib.suppress(ScanError):
                read_scans(folder, warn=False)
                outcome = "read"
            print(f"{name}: {outcome} in {time.process_time() - start:.3f} s of CPU")


def true_peaks(tas: Any, detector: Any, q: float) -> np.ndarray:
    """The maxima of the simulator's count rate, resolution included."""
    en = np.linspace(2, 12.4, 209)
    rate = detector.sample.rate(tas.spectrometer, tas.spectrometer.angles([(q, q, 3, energy) for energy in en]))
    top = find_peaks(rate, prominence=0.15)[0]
    left = rate[top - 1]
    middle = rate[top]
    right = rate[top + 1]
    return en[top] + (en[1] - en[0]) * (left - right) / (2 * (left - 2 * middle + right))


def dispersion() -> None:
    print("sample, agent, points: true peaks found; false ones; median miss; share within 1 and 2 errors")
    for sample, agent, points in (("phonon", "grid", 441), ("phonon", "loggp", 300), ("ferromagnet", "loggp", 300)):
        places = np.linspace(0, 2, 21)
        misses = []
        errors = []
        truths = []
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
    folders = [Path(word) for word in sys.argv[1:] if Path(word).is_dir()]
    parts = {
        "reading": lambda: reading(folders[0] if folders else None),
        "overview": overview,
        "limits": limits,
        "dispersion": dispersion,
    }
    wanted = [word for word in sys.argv[1:] if Path(word) not in folders] or (["reading"] if folders else list(parts))
    if not set(wanted) <= set(parts):
        sys.exit(f"usage: python -m benchmarks.scans [FOLDER] [PART ...], with parts among {', '.join(parts)}")
    for part in wanted:
        parts[part]()
