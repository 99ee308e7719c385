"""Five strategies on the paper's three inverse problems, and a magnon's parameters from simulated runs."""

import argparse
import json
import sys
from collections.abc import Sequence
from pathlib import Path

from threadpoolctl import threadpool_limits

from . import report, trials
from .cases import CASES, STRATEGIES


class Results:
    """Each is kept as it comes, so that a long benchmark can be taken up again."""

    def __init__(self, path: Path) -> None:
        self._path = path
        path.touch()
        self._rows = {tuple(key): row for key, row in map(json.loads, path.read_text().splitlines())}

    def of(self, trial, *arguments):
        key = (trial.__name__, *arguments)
        if key not in self._rows:
            with threadpool_limits(1):
                self._rows[key] = trial(*arguments)
            with self._path.open("a") as file:
                file.write(json.dumps([key, self._rows[key]]) + "\n")
        return self._rows[key]


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.inverse", description=__doc__)
    parser.add_argument("--seeds", type=int, default=20, help="the paper has 100 (default: 20)")
    parser.add_argument("--cases", nargs="+", choices=[*CASES, "magnon"], default=[*CASES, "magnon"])
    parser.add_argument("--emcee", action="store_true", help="also time the sampler against emcee")
    parser.add_argument("--check", action="store_true", help="fail if a target is missed")
    parser.add_argument("--out", type=Path, default=Path("inverse-results"), help="trials found there are not rerun")
    given = parser.parse_args(arguments)
    if given.seeds < 1:
        parser.error("--seeds must be at least 1")
    given.out.mkdir(parents=True, exist_ok=True)
    results = Results(given.out / "results.jsonl")
    seeds = range(given.seeds)
    runs = {}
    missed = []

    for name in given.cases:
        if name == "magnon":
            lines, misses = report.tas([results.of(trials.tas, seed) for seed in seeds])
        else:
            runs[name] = {s: [results.of(trials.paper_case, name, s, seed) for seed in seeds] for s in STRATEGIES}
            lines, misses = report.paper_case(name, runs[name])
            if given.emcee:
                ours, peer = results.of(trials.against_emcee, name).values()
                lines.append(f"Effective samples a second: {ours:.0f}, {ours / peer:.1f} times emcee's")
        print("\n".join(lines), end="\n\n", flush=True)
        missed += misses
    if runs:
        report.figure(runs).savefig(given.out / "measures.png", dpi=90)
    print("\n".join(f"Missed: {miss}" for miss in missed) or "Every target is met")
    print(f"Results are in {given.out}. Times are the processor's, on one thread")
    return int(given.check and bool(missed))


if __name__ == "__main__":
    sys.exit(main())
