"""How precision grew, and how long more of it would take."""

import math
from collections.abc import Iterator

import numpy as np
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from ...analysis.forecast import ErrorTrend, Forecast, NoForecastError
from ...analysis.precision import MAP, QUANTITY, ErrorHistory, target_of
from ...runs.time_use import describe_duration
from ..marks import AS_TYPED
from .blocks import Block, Paragraph, Picture, Table, new_panel
from .subject import Subject

_SHARES = {"a fifth less": 0.8, "a third less": 2 / 3, "half": 0.5}  # of the present error
_DRAWN_AHEAD = 4.0  # times the beam time so far
_MOST_MARKERS = 12

_HOW_TO_READ = (
    "These errors are the agent's own estimates, and do not cover a feature that it has not seen. A forecast carries "
    "on the power law that the error has followed of late. It assumes the same beam and the same settings, and is "
    "in beam time, without pauses."
)


def describe_error(history: ErrorHistory, error: float) -> str:
    return f"{float(f'{100 * error:.2g}'):g}%" if history.name == MAP else f"{error:.2g}"


def precision(subject: Subject) -> Iterator[Block]:
    histories = subject.histories
    if not histories:
        yield Paragraph("No error is known yet: there are too few points for a first fit.")
        return
    rows = []
    pictures = []
    for history in histories:
        targets = _targets(history, subject)
        trend, outlook = _trend_of(history)
        now = history.errors[-1]
        signal = " of its signal" * (history.name == MAP)
        yield Paragraph(f"The error of {history.name} is {describe_error(history, now)}{signal}. {outlook}")
        if trend is not None:
            targets |= {name: share * now for name, share in _SHARES.items()}
        for why, target in targets.items():
            rows.append([history.name, f"{describe_error(history, target)} ({why})", _outlook(trend, now, target)])
        if len(history.errors) > 1:
            pictures.append(_picture(history, trend, _targets(history, subject)))
    if isinstance(subject.precision, dict) and (unknown := set(subject.precision) - {one.name for one in histories}):
        yield Paragraph(f"A precision was asked for {', '.join(sorted(unknown))}, of which this run keeps no error.")
    if isinstance(subject.precision, float) and subject.precision >= 1 and histories[0].name != QUANTITY:
        yield Paragraph(f"The precision {subject.precision:g} is not used: here it is a share, such as 0.03 for 3%.")
    if rows:
        first = int(len(histories) == 1)
        yield Table(["Of", "To reach an error of", "It would still take"][first:], [row[first:] for row in rows])
    yield from pictures
    yield Paragraph(_HOW_TO_READ, quiet=True)


def _trend_of(history: ErrorHistory) -> tuple[ErrorTrend | None, str]:
    try:
        trend = history.trend()
    except NoForecastError as error:
        return None, f"There is no forecast, because {error}."
    return trend, f"Of late it has fallen as the beam time to the power of -{trend.exponent:.2f}."


def _targets(history: ErrorHistory, subject: Subject) -> dict[str, float]:
    stated = {"asked for": target_of(history, subject.precision), "the run's goal": history.goal}
    return {why: target for why, target in stated.items() if target is not None}


def _outlook(trend: ErrorTrend | None, now: float, target: float) -> str:
    if target >= now:
        return "Nothing: it is reached"
    if trend is None:
        return "Not known"
    try:
        return _describe(trend.until(target))
    except NoForecastError as error:
        return f"Not known: {error}"


def _describe(forecast: Forecast) -> str:
    seconds, soonest, latest = (_roughly(value) for value in forecast)
    return f"About {seconds}, and probably from {soonest} to {latest}"


def _roughly(seconds: float) -> str:
    """A forecast is good to two digits at best."""
    if seconds < 3600:
        return f"{seconds / 60:.0f} min" if seconds else "now"
    return describe_duration(seconds) if 7200 <= seconds < 36_000 else f"{float(f'{seconds / 3600:.2g}'):g} h"


def _picture(history: ErrorHistory, trend: ErrorTrend | None, targets: dict[str, float]) -> Picture:
    figure, axes = new_panel(plain=True)
    scale = 100.0 if history.name == MAP else 1.0
    marker = "o" if len(history.errors) <= _MOST_MARKERS else ""
    axes.loglog(history.seconds / 3600, scale * history.errors, marker=marker, color="C0", label="so far")
    if trend is not None:
        ahead = np.geomspace(trend.seconds, _DRAWN_AHEAD * trend.seconds, 20)
        expected, least, most = (scale * errors for errors in trend.errors_at(ahead))
        axes.plot(ahead / 3600, expected, "--", color="C0", label="forecast")
        axes.fill_between(ahead / 3600, least, most, color="C0", alpha=0.2, linewidth=0)
    for (why, target), style in zip(targets.items(), (":", "-."), strict=False):
        axes.axhline(scale * target, color="C3", linestyle=style, label=why)
    label = {MAP: "error of the map (% of its signal)", QUANTITY: "error of the quantity"}
    axes.set_ylabel(label.get(history.name, f"standard deviation of {history.name}"), **AS_TYPED)
    axes.set_xlabel("beam time (h)")
    for axis in (axes.xaxis, axes.yaxis):
        _plain_ticks(axis)
    axes.grid(alpha=0.3)
    if trend is not None or targets:
        axes.legend(loc="upper right")
    return Picture.of(figure, f"The error of {history.name} against the beam time.")


def _plain_ticks(axis: Axis) -> None:
    low, high = axis.get_view_interval()
    decades = math.log10(high / low)
    steps = (1.0,) if decades > 3 else (1.0, 2.0, 5.0) if decades > 0.9 else (1.0, 1.5, 2.0, 3.0, 4.0, 5.0, 7.0)
    axis.set_major_locator(LogLocator(subs=steps))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.3g}"))
    axis.set_minor_formatter(NullFormatter())
