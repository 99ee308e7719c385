"""Run a release and this checkout through every agent, and compare decisions, explanations, predictions and speed.

It exits with 1 if they differ. The release's results are kept in ~/.cache/bluesky-loggp.
"""

import argparse
import fnmatch
import hashlib
import json
import os
import platform
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_info

from .cases import CASES
from .comparing import TOPICS, differences

RELEASE = "a8fa81a"
HERE = Path(__file__).resolve().parent
ROOT = HERE.parent.parent
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "bluesky-loggp" / "equivalence"
SLOWEST = 1.1  # of the release's processor time

Results = dict[str, dict[str, Any]]


def checked_out(revision: str) -> Path:
    """The packages of a commit, in the cache."""
    found = subprocess.run(["git", "-C", ROOT, "rev-parse", "--verify", f"{revision}^{{commit}}"], capture_output=True)
    if found.returncode:
        sys.exit(f"git finds no commit {revision}. A shallow clone needs `git fetch --unshallow`")
    commit = found.stdout.decode().strip()
    folder = CACHE / commit[:12]
    if not folder.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        unfinished = Path(tempfile.mkdtemp(dir=CACHE))
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", commit, "bluesky_loggp", "sim_devices"])
        subprocess.run(["tar", "-x", "-C", unfinished], input=archive, check=True)
        unfinished.rename(folder)
    return folder


def results_folder(release: Path) -> Path:
    """One for each version of the cases and of whatever decides the round-off."""
    blas = sorted(str(library.get("architecture")) for library in threadpool_info())
    numerics = [platform.node(), sys.version, version("numpy"), version("scipy"), *blas]
    key = hashlib.sha256((HERE / "cases.py").read_bytes() + repr(numerics).encode()).hexdigest()
    folder = release / f"results-{key[:12]}"
    folder.mkdir(exist_ok=True)
    return folder


def run(checkout: Path, kept: Path, out: Path, names: list[str]) -> None:
    environment = os.environ | {"PYTHONPATH": str(checkout), "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    if names and subprocess.run([sys.executable, HERE / "worker.py", kept, out, *names], env=environment).returncode:
        sys.exit(f"the cases could not be run with {checkout}")


def read(folder: Path, names: list[str]) -> Results:
    return {name: json.loads((folder / f"{name}.json").read_text()) for name in names}


def measure(checkout: Path, kept: Path, names: list[str]) -> Results:
    with tempfile.TemporaryDirectory() as out:
        run(checkout, kept, Path(out), names)
        return read(Path(out), names)


def report(old: Results, new: Results, tolerance: float) -> list[str]:
    """Print a row for each case, and return the names of those that differ."""
    print(
        f"{'The largest relative difference':32}{''.join(f'{topic:>13}' for topic in TOPICS)}   CPU s, release  ratio"
    )
    differing = []
    for name in old:
        if "error" in new[name]:
            print(f"{name} fails:\n{new[name]['error']}")
            differing.append(name)
            continue
        found = {topic: list(differences(old[name].get(topic), new[name].get(topic), topic)) for topic in TOPICS}
        largest = "".join(f"{max((one.size for one in found[topic]), default=0):13.1g}" for topic in TOPICS)
        before = old[name]["seconds"]
        now = new[name]["seconds"]
        print(f"{name:32}{largest}{now:8.2f}{before:9.2f}{now / before:7.2f}")
        beyond = [ones for topic in TOPICS if (ones := [one for one in found[topic] if one.size > tolerance])]
        for ones in beyond:
            print(f"    {len(ones)} differ, and first {ones[0]}")
        if beyond:
            differing.append(name)
    return differing


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.equivalence", description=__doc__)
    parser.add_argument("--case", nargs="+", action="extend", help=f"names, or patterns as 'risk*': {', '.join(CASES)}")
    parser.add_argument("--release", default=RELEASE, help="the commit to compare with (default: %(default)s)")
    parser.add_argument("--tolerance", type=float, default=1e-6, help="relative (default: %(default)s)")
    parser.add_argument(
        "--speed",
        type=int,
        default=0,
        metavar="ROUNDS",
        help=f"time both afresh, keep each case's best, and fail if all take over {SLOWEST} times as long",
    )
    options = parser.parse_args(arguments)
    patterns = options.case or ["*"]
    if unknown := [pattern for pattern in patterns if not fnmatch.filter(CASES, pattern)]:
        parser.error(f"there is no case {unknown[0]!r}: choose among {', '.join(CASES)}")
    names = [name for name in CASES if any(fnmatch.fnmatch(name, pattern) for pattern in patterns)]

    release = checked_out(options.release)
    kept = results_folder(release)
    run(release, kept, kept, [name for name in names if not (kept / f"{name}.json").exists()])
    if options.speed > 0:
        with ThreadPoolExecutor(2) as pool:  # at once, so that other work on the machine slows both alike
            timed = partial(measure, kept=kept, names=names)
            rounds = [list(pool.map(timed, (release, ROOT))) for _ in range(options.speed)]
        old, new = (
            {name: min((results[name] for results in side), key=lambda seen: seen["seconds"]) for name in names}
            for side in zip(*rounds, strict=True)
        )
    else:
        old = read(kept, names)
        new = measure(ROOT, kept, names)

    differing = report(old, new, options.tolerance)
    before, now = (sum(seen["seconds"] for seen in results.values()) for results in (old, new))
    timing = "" if options.speed > 0 else ", which was timed earlier; --speed 3 times both now"
    print(f"\n{now:.1f} s of processor time: {now / before:.2f} times the release's{timing}.")
    print(f"DIFFERENT: {', '.join(differing)}" if differing else f"The same to {options.tolerance:g} in every case.")
    return int(bool(differing) or (options.speed > 0 and now > SLOWEST * before))


if __name__ == "__main__":
    sys.exit(main())
