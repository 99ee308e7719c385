"""How long a report and a list of runs take, and whether a report's forecast holds in longer runs."""

from benchmarks.parts import run_parts

from . import forecasts, timing

PARTS = {"speed": (timing.report, 1), "runs": (timing.listing, 1), "forecast": (forecasts.report, 2)}

if __name__ == "__main__":
    run_parts("report", __doc__, PARTS)
