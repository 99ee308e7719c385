"""The figure of a stored run."""

from typing import Any

from matplotlib.figure import Figure

from .. import checks
from ..runs import RunRecord
from .figure import FIGURE_SIZE, MapFigure
from .snapshot import Snapshot


def plot_run(run: Any, *, n: int | None = None, figure: Figure | None = None) -> Figure:
    """Draw `run` as `LiveMap` did: at its end, or after its first `n` points. `run` is whatever `replay` takes."""
    snapshot = Snapshot.of(RunRecord.read(run), None if n is None else checks.whole("n", n))
    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure(figsize=FIGURE_SIZE)
    MapFigure(figure, snapshot.agent.space).show(snapshot)
    return figure
