"""`bluesky-loggp fit`"""

import logging
import os
import warnings
from argparse import ArgumentParser, Namespace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from . import shared

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PRINTED_BELOW = logging.NullHandler()  # the report says all that the fit would log


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("sources", nargs="+", metavar="SOURCE", help="scan files, folders or globs; a run's uid, or -1")
    parser.add_argument("--model", type=Path, metavar="FILE", help="with its priors (default: the run's own model)")
    parser.add_argument("--catalog", type=Path, default=Path("runs"), metavar="DIR", help="of the runs (default: runs)")
    parser.add_argument("--background", choices=["flat", "sloping"], help="(default: the file's, or flat)")
    parser.add_argument(
        "--axis", metavar="NAME", help="a condition, such as temperature, that the model is to be given"
    )
    parser.add_argument("--samples", type=int, default=512, metavar="N", help="of the posterior (default: 512)")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="of the sampler (default: 0)")
    group = parser.add_argument_group("what to save")
    group.add_argument("--plot", type=Path, metavar="FILE", help="the figure (default: show it, or save fit.png)")
    group.add_argument("--slices", type=int, nargs="+", metavar="N", help="to draw (default: the first four)")
    group.add_argument("--pairs", type=Path, metavar="FILE", help="a figure of the parameters in pairs")
    group.add_argument("--parameters", type=Path, metavar="FILE", help="their values and correlations, as CSV")
    group.add_argument("--points", type=Path, metavar="FILE", help="each point with its fit and residual, as CSV")
    shared.add_selection_arguments(parser.add_argument_group("the points (default: all)"))
    shared.add_instrument_arguments(parser)
    shared.add_correction_arguments(parser)
    shared.add_reading_arguments(parser)
    parser.set_defaults(reword=_reword)


def _reword(message: str) -> str:
    return shared.reword(message).replace("Give a model", "Give --model FILE")


def run(options: Namespace) -> int:
    from ..analysis.model_fit import fit_model
    from ..inference import PoorFitWarning
    from ..plots.corner import MAX_PARAMETERS, plot_corner
    from ..plots.model_fit import WIDTH, plot_fit

    plot = shared.plot_path(options.plot, "fit")
    _check_outputs(options)
    asked = {name: getattr(options, name) for name in ("where", "axis", "tolerance", "background", "samples", "seed")}
    asked |= shared.instrument_keywords(options)
    corrections = shared.corrections(options)
    sources, catalog = shared.sources(options)
    warnings.simplefilter("ignore", PoorFitWarning)  # `main` restores the filters
    logging.getLogger(fit_model.__module__).addHandler(_PRINTED_BELOW)
    try:
        fit = fit_model(sources, options.model, catalog=catalog, corrections=corrections, **asked)
    finally:
        logging.getLogger(fit_model.__module__).removeHandler(_PRINTED_BELOW)
    print(shared.reword(repr(fit)), flush=True)
    shared.print_details(fit.notes, options)
    if options.parameters:
        table = fit.parameters.join(fit.correlations.add_prefix("correlation_"))
        table.assign(widened=fit.widened).to_csv(options.parameters)
        print(f"The parameters are in {options.parameters}")
    if options.points:
        fit.points.to_csv(options.points, index=False)
        print(f"The points are in {options.points}")
    if options.pairs:
        shown = list(fit.correlations)[:MAX_PARAMETERS]
        side = max(2.0 * len(shown), 3.5)
        shared.draw(
            lambda figure: plot_corner(fit.samples, shown, figure=_laid_out(figure)), (side, side), options.pairs
        )
    shared.draw(partial(plot_fit, fit, options.slices), (WIDTH, WIDTH), plot)
    return 0


def _laid_out(figure: "Figure") -> "Figure":
    figure.set_layout_engine("constrained")
    return figure


def _check_outputs(options: Namespace) -> None:
    """Before the fit, which may take minutes. A table must not replace a file, which might be a scan."""
    if options.pairs:
        try:
            shared.check_plot(options.pairs)
        except ValueError as error:
            raise ValueError(str(error).replace("--plot", "--pairs")) from None
    for flag in ("parameters", "points"):
        path = getattr(options, flag)
        if path is not None and (path.exists() or not os.access(path.parent, os.W_OK)):
            raise ValueError(f"--{flag} {path} must name a new file in a folder that exists")
    if options.parameters and options.parameters == options.points:
        raise ValueError("--parameters and --points need a file each")
