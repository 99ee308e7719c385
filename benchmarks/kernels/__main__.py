import argparse

from bluesky_loggp.gp.threads import one_blas_thread

from . import axes, claims, mirrors, stated

# Each with its usual number of seeds.
PARTS = {
    "claims": (claims.report, 10),
    "mirror": (lambda seeds: mirrors.report(seeds, exact=True), 3),
    "focusing": (lambda seeds: mirrors.report(seeds, exact=False), 2),
    "stated": (stated.report, 1),
    "scan": (lambda seeds: axes.beside_grids(axes.scan(), (0.25, 0.5, 1.0), seeds), 5),
    "magnon": (lambda seeds: axes.beside_grids(axes.magnon(), (2.0, 4.0, 8.0, 16.0), seeds), 2),
    "warming": (lambda seeds: axes.beside_grids(axes.warming(), (5.0, 10.0, 20.0), seeds), 1),
    "polarised": (lambda seeds: axes.beside_grids(axes.polarised(), (1.0, 2.0, 4.0), seeds), 1),
    "temperatures": (lambda seeds: axes.beside_grids(axes.temperatures(), (1.0, 2.0, 4.0), seeds), 1),
    "speed": (lambda seeds: axes.decision_times(), 1),
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.kernels", description="Prints Markdown tables.")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; by default all")
    parser.add_argument("--seeds", type=int, help="by default those of the docs")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}: choose among {', '.join(PARTS)}")
    if arguments.seeds is not None and arguments.seeds < 1:
        parser.error("--seeds must be at least 1")
    with one_blas_thread():
        for name in arguments.parts or PARTS:
            report, seeds = PARTS[name]
            print(f"\n## {name}\n", flush=True)
            report(arguments.seeds or seeds)


if __name__ == "__main__":
    main()
