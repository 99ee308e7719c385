"""The command of a benchmark that has several parts."""

import argparse
from collections.abc import Callable, Mapping

from bluesky_loggp.gp.threads import one_blas_thread


def run_parts(name: str, description: str | None, parts: Mapping[str, tuple[Callable[[int], object], int]]) -> None:
    """Each part is a function of the number of seeds, with the number that the docs use."""
    parser = argparse.ArgumentParser(prog=f"python -m benchmarks.{name}", description=description)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(parts)}; by default all")
    parser.add_argument("--seeds", type=int, help="by default those of the docs")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()!r}: choose among {', '.join(parts)}")
    if arguments.seeds is not None and arguments.seeds < 1:
        parser.error("--seeds must be at least 1")
    with one_blas_thread():
        for part in arguments.parts or parts:
            report, seeds = parts[part]
            print(f"\n## {part}\n", flush=True)
            report(arguments.seeds or seeds)
