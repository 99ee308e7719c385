"""`write_report`: from runs to one file."""

import math
import os
import re
import secrets
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2
import matplotlib

from ... import __version__, checks
from ...analysis.precision import checked_targets
from ...gp.threads import one_blas_thread
from ...runs.chains import RunFinder
from . import words
from .page import ReportPage, page_of_chain, page_of_night
from .subject import Subject

_SUFFIXES = (".html", ".htm")
_NOT_IN_HTML = re.compile("[\0-\x08\x0b\x0e-\x1f\x7f\ud800-\udfff]")
# A user's style may ask for LaTeX, which would run on users' text, or crop figures to other sizes than the page states.
_STYLE: Any = {
    "text.usetex": False,
    "savefig.bbox": "standard",
    "font.size": 10.0,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
}


def write_report(
    run: Any,
    path: str | os.PathLike[str],
    *,
    catalog: Any = None,
    precision: float | Mapping[str, float] | None = None,
    model: Any = None,
    whole_night: bool = True,
    refresh: float | None = None,
) -> Path:
    """Write one HTML page on a run, with the runs that it resumes, or on the night to which it belongs.

    The page says why the run ended and where its time went. It shows the map, cuts, the dispersion or the fit, any
    doubts, and how precision grew. It needs no other file and no network. The run may be of any plan, and may be
    running or killed. A part that cannot be made is named on the page and in the log, and the rest is still written.

    Parameters
    ----------
    run : run, uid or documents
        A run, a uid, -1 for the last run, a night's uid, documents, or a .jsonl file of those. Of several runs, the
        report is on the last, and the others are where its relatives are first looked for.
    path : path
        The file, which must end in .html. One that exists is replaced at a stroke, so that no reader gets half a page.
    catalog : optional
        Where runs are looked up: a catalog or its folder. By default it is that of `run`, or else the one that this
        process writes to.
    precision : float or dict, optional
        An error for which to forecast the time, as the run's agent takes it: a share of the map's signal, an error of
        the quantity, or a share of the value of each parameter.
    model : optional
        A model to fit and to show, as for `fit_model`. A run of the model agent needs it only if its model was code of
        your own.
    whole_night : bool
        If false, a run of a night gives a report on its own map alone.
    refresh : float, optional
        Have a browser load the page again after so many seconds, because something keeps writing it.

    Returns
    -------
    pathlib.Path
        The file.
    """
    target = checked_path(path)
    targets = checked_targets(precision)
    seconds = None if refresh is None else math.ceil(checks.positive("refresh", refresh))
    finder = RunFinder(getattr(run, "db", None) if catalog is None else catalog)
    record = finder.take(run)
    with one_blas_thread(), matplotlib.rc_context(_STYLE):
        if record.night and whole_night:
            last = finder.last_of_night(record)
            chains = finder.maps_of_night(last)
            subjects = [Subject(chain, targets, model, len(chains) > 1) if chain else None for chain in chains]
            page = page_of_night(last, subjects)
        else:
            page = page_of_chain(Subject(finder.chain(record), targets, model), finder.later_runs(record))
    replace_file(target, _render(page, seconds).encode())
    return target


def checked_path(path: str | os.PathLike[str]) -> Path:
    """Refuse at once a file that could not be written after all the work."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"a report needs the path of a file, such as 'night.html', not {path!r:.80}")
    target = Path(path).expanduser()
    if target.suffix.lower() not in _SUFFIXES:
        raise ValueError(f"the name of a report must end in .html, and {target} does not")
    if target.is_dir() or not target.parent.is_dir() or not os.access(target.parent, os.W_OK):
        raise ValueError(f"the report {target} cannot be written: it must be a file in a folder that can be written to")
    return target


def replace_file(path: Path, content: bytes) -> None:
    """Whoever reads the file, a web server perhaps, gets the old content or the new, and never a part of either."""
    path = path.resolve()  # a link into a web server's folder stays a link
    unfinished = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}")
    try:
        unfinished.write_bytes(content)
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)


def _render(page: ReportPage, refresh: int | None) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    written = words.clock_time(time.time())
    html = environment.get_template("page.html").render(
        page=page, refresh=refresh, written=written, version=__version__
    )
    return _NOT_IN_HTML.sub("\N{REPLACEMENT CHARACTER}", html)
