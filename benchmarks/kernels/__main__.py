from ..parts import run_parts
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


if __name__ == "__main__":
    run_parts("kernels", "Prints Markdown tables.", PARTS)
