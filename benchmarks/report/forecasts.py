"""Forecasts from the beginnings of long runs, against when those runs did reach each target."""

from collections import Counter
from dataclasses import replace

import numpy as np

from bluesky_loggp.analysis.forecast import NoForecastError
from bluesky_loggp.analysis.precision import ErrorHistory, error_histories

from . import long_runs

SHARES = (0.8, 2 / 3, 0.5)  # of the error at the time, as a report lists them
MOMENTS = np.geomspace(1 / 16, 1 / 2, 10)  # as shares of the whole run


def trials(history: ErrorHistory) -> list[tuple[str, float]]:
    """What came of each forecast, and the time that it took over the time that was forecast."""
    found = []
    for moment in MOMENTS * history.seconds[-1]:
        past = history.seconds <= moment
        for share in SHARES if past.any() else ():
            known = replace(history, seconds=history.seconds[past], errors=history.errors[past])
            target = share * known.errors[-1]
            try:
                forecast = known.trend().until(target)
            except NoForecastError:
                found.append(("declined", np.nan))
                continue
            later = history.seconds[~past] - known.seconds[-1]
            reached = later[history.errors[~past] <= target]
            if len(reached):
                verdict = (
                    "sooner" if reached[0] < forecast.soonest else "later" if reached[0] > forecast.latest else "within"
                )
                found.append((verdict, reached[0] / forecast.seconds))
            else:
                found.append(("later" if later[-1] > forecast.latest else "open", np.nan))
    return found


def report(seeds: int, first_seed: int = 0) -> None:
    print("| Case | Declined | In the range | Sooner | Later | Run too short | Taken / forecast (10 %, 90 %) |")
    print("|---|---|---|---|---|---|---|")
    every = []
    for name in long_runs.available():
        records = [long_runs.long_run(name, first_seed + seed) for seed in range(seeds)]
        found = [trial for record in records for history in error_histories([record]) for trial in trials(history)]
        _print_row(name, found)
        every += found
    _print_row("All", every)


def _print_row(name: str, found: list[tuple[str, float]]) -> None:
    verdicts = Counter(verdict for verdict, _ in found)
    ratios = [ratio for _, ratio in found if np.isfinite(ratio)]
    spread = "{1:.2f} ({0:.2f}, {2:.2f})".format(*np.percentile(ratios, [10, 50, 90])) if ratios else ""
    cells = [verdicts[verdict] for verdict in ("declined", "within", "sooner", "later", "open")]
    print(f"| {name} | {' | '.join(map(str, cells))} | {spread} |", flush=True)
