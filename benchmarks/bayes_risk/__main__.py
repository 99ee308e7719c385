"""python -m benchmarks.bayes_risk [PART ...] [--seeds N]. All times are processor times, on one thread."""

from ..parts import run_parts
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


if __name__ == "__main__":
    run_parts("bayes_risk", __doc__, PARTS)
