"""python -m benchmarks.bayes_risk [PART ...] [--seeds N]. All times are processor times, on one thread."""

import argparse

from bluesky_loggp.gp.threads import one_blas_thread

from . import emulation, gap, lotka_volterra, poisson, spectrometer, tomography

PARTS = {
    "poisson": (poisson.report, 3),
    "tomography": (tomography.report, 10),
    "lotka_volterra": (lotka_volterra.report, 3),
    "emulation": (emulation.report, 10),
    "gap": (gap.report, 20),
    "coverage": (spectrometer.report_coverage, 8),
    "speed": (spectrometer.report_speed, 1),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; by default all")
    parser.add_argument("--seeds", type=int, help="in the place of each part's own number")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}; there are {', '.join(PARTS)}")
    if arguments.seeds is not None and arguments.seeds < 1:
        parser.error("--seeds must be at least 1")
    with one_blas_thread():
        for name in arguments.parts or PARTS:
            report, seeds = PARTS[name]
            print(f"\n{name}", flush=True)
            report(arguments.seeds or seeds)


if __name__ == "__main__":
    main()
