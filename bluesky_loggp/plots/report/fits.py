"""What a run found beside its map: a model's parameters, a quantity, the posterior of a costly model, or peaks."""

import warnings
from collections.abc import Iterator, Mapping

import numpy as np
from matplotlib.figure import Figure

from ...agents import BayesRiskAgent
from ...agents.inverse import InverseAgent
from ...analysis.peak_fit import TooFewPointsError, fit_peaks
from ...inference.model.report import ModelFit, Report
from ...inference.quantities import Estimate
from ...runs import layout
from ...runs.points import Record
from ...runs.time_use import number
from ...sampling import Samples
from ...storage import own_code
from ..corner import plot_corner
from ..marks import AS_TYPED
from ..model_fit import plot_fit
from ..peaks import plot_peaks
from . import words
from .blocks import PANEL, Block, Doubt, Paragraph, Picture, Printout, Table, new_panel
from .subject import Subject

_FEWEST_FOR_A_MODEL = 16  # points: its 12 parameters at most, the scale and the background need that many
_MOST_IN_CORNER = 6  # parameters
_MOST_LISTED = 9  # outputs of a quantity


def model_fit(subject: Subject) -> Iterator[Block]:
    if subject.points < _FEWEST_FOR_A_MODEL:
        yield Paragraph("There are too few points for a fit of the model.")
    elif not subject.can_fit_model:
        yield Paragraph(
            "The model was the user's own code, which a run cannot store. These are the agent's figures at its last "
            "decision. For the whole fit and its checks, give the model to write_report."
        )
        yield from _last_figures(subject.record, "mean_")
    elif isinstance(fit := subject.fitted_model, Report):
        yield from _agents_fit(fit)
    else:
        yield Doubt(fit.verdict) if fit.widened else Paragraph(fit.verdict)
        if not fit.signal_found:
            yield Doubt("The background alone explains the counts about as well as the model does.")
        yield from _parameters(fit.fits)
        yield from map(Paragraph, fit.remarks)
        if (before := subject.summaries[0].earlier_points) and not subject.chain.missing:
            yield Paragraph(
                f"The {before} earlier points from which the run started are in the map, but not in this fit."
            )
        yield Printout("The fit as it is printed", repr(fit))
        yield Picture.of(plot_fit(fit, figure=Figure()), "The counts, the fitted model and the residuals.")
        yield from _corner(fit.samples, list(fit.correlations))


def _agents_fit(report: Report) -> Iterator[Block]:
    for line in repr(report).partition(repr(report.best))[0].splitlines():
        yield Doubt(line) if line.startswith(("MISFIT", "POOR FIT", "NO SIGNAL")) else Paragraph(line)
    yield from _parameters(report.fits)
    yield from _corner(report.best.samples, list(report.best.samples.names))


def _parameters(fits: Mapping[str, ModelFit]) -> Iterator[Block]:
    best = next(iter(fits.values()))
    if len(fits) > 1:
        rows = [[name, f"{fit.probability:.3g}", f"{fit.goodness.reduced_deviance:.3g}"] for name, fit in fits.items()]
        yield Table(["Model", "Probability", "Reduced deviance"], rows)
    yield _posterior(best.samples, f"Parameter of {best.name}")
    yield from map(Doubt, best.cautions)


def _posterior(samples: Samples, what: str) -> Table:
    rows = [
        [name, words.with_error(one["mean"], one["std"]), words.interval(one["low"], one["high"], one["std"])]
        for name, one in samples.summary().items()
    ]
    return Table([what, "Value", "95% interval"], rows)


def _corner(samples: Samples, names: list[str]) -> Iterator[Block]:
    if len(names) > 1:
        side = max(PANEL[0], 2.0 * min(len(names), _MOST_IN_CORNER))
        figure = plot_corner(samples, names[:_MOST_IN_CORNER], figure=Figure(figsize=(side, side)))
        yield Picture.of(figure, "The posterior of each parameter, and the regions that hold 68 and 95% of each pair.")


def _last_figures(record: Record, prefix: str) -> Iterator[Block]:
    """What the agent stored with its last decision that has any."""
    for row in reversed(record.rows(layout.DECISIONS)):
        names = [key.removeprefix(prefix) for key in row if key.startswith(prefix) and np.isfinite(number(row[key]))]
        if names:
            values = [words.with_error(row[prefix + name], number(row.get(f"std_{name}"))) for name in names]
            yield Table([], list(zip(names, values, strict=True)))
            if row.get("misfit"):
                yield Doubt(f"The model does not fit, so its error bars do not hold: {row['misfit']}.")
            return
    yield Paragraph("The agent has stored no estimate yet.")


def quantity(subject: Subject) -> Iterator[Block]:
    yield Paragraph(f"The quantity is {words.stored(subject.settings.get('quantity'))}.")
    if own := own_code(subject.settings):
        yield Paragraph(
            f"It needs the user's own code, {' and '.join(own)}, which a run cannot store. These are the agent's "
            "figures at its last decision, without its doubts."
        )
        yield from _last_figures(subject.record, "estimate_")
        return
    agent = subject.replayed()
    assert isinstance(agent, BayesRiskAgent)
    estimate = agent.estimate()
    yield from (Doubt(f"On the estimate: {doubt}.") for doubt in estimate.doubts)
    labels = estimate.names or [
        words.place({name: along[i] for name, along in estimate.at.items()}) for i in range(len(estimate.value))
    ]
    figures = zip(labels, estimate.value, estimate.std, estimate.low, estimate.high, strict=True)
    rows = [
        [name, words.with_error(mean, std), words.interval(low, high, std)] for name, mean, std, low, high in figures
    ]
    yield Table(["", "Value", "95% interval"], rows, f"The {len(rows)} values" if len(rows) > _MOST_LISTED else "")
    if len(estimate.at) == 1:
        yield _curve(estimate)


def _curve(estimate: Estimate) -> Picture:
    ((name, along),) = estimate.at.items()
    order = np.argsort(along)
    figure, axes = new_panel()
    axes.fill_between(along[order], estimate.low[order], estimate.high[order], alpha=0.25, linewidth=0)
    axes.plot(along[order], estimate.value[order])
    axes.set_xlabel(name, **AS_TYPED)
    axes.set_ylabel("the quantity")
    return Picture.of(figure, f"The quantity along {name}, with its 95% interval.")


def inverse(subject: Subject) -> Iterator[Block]:
    if own := own_code(subject.settings):
        yield Paragraph(f"The posterior needs the user's own code, {' and '.join(own)}, which a run cannot store.")
        return
    agent = subject.replayed()
    assert isinstance(agent, InverseAgent)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # both of its warnings are doubts below
        samples = agent.posterior()
    if (goodness := agent.goodness_of_fit()).poor:
        yield Doubt(f"POOR FIT: {goodness}. The posterior does not hold.")
    if samples.poor:
        yield Doubt(f"The posterior's samples are worth only {samples.effective_size:.0f} independent ones.")
    yield Paragraph(f"The posterior rests on a surrogate of the model, from {words.counted(subject.points, 'call')}.")
    yield _posterior(samples, "Parameter")
    yield from _corner(samples, list(samples.names))


def peaks(subject: Subject) -> Iterator[Block]:
    """Of a scan along one axis."""
    records = list(subject.chain.records)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the table's notes have the same
        try:
            table = fit_peaks(records)
        except TooFewPointsError:
            figure = plot_peaks(records, figure=Figure(figsize=PANEL))
            yield Picture.of(figure, "The scan, which has too few points for a fit.")
            return
    if table.attrs["poor"]:
        deviance = table.attrs["reduced_deviance"]
        yield Doubt(f"Gaussian peaks fit the scan poorly: the reduced deviance is {deviance:.3g}. Try fit_peaks.")
    yield from map(Paragraph, table.attrs["notes"])
    names = ("centre", "fwhm", "height", "area")
    rows = [[words.with_error(peak[name], peak[f"{name}_error"]) for name in names] for _, peak in table.iterrows()]
    if rows:
        yield Table([f"Centre in {table.attrs['axis']}", "Full width", f"Height ({table.attrs['unit']})", "Area"], rows)
    figure = plot_peaks(table, figure=Figure(figsize=(5.4, 4.8)))
    yield Picture.of(figure, "The scan, with Gaussian peaks fitted by the Poisson likelihood, and the residuals.")
