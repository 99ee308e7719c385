"""A model that has been fitted to scans or to a run."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .. import poisson
from ..checks import Array
from ..inference import GoodnessOfFit, PoorFitWarning
from ..inference.model.cautions import correlations
from ..inference.model.misfit import Misfit
from ..inference.model.posterior import ModelPosterior
from ..inference.model.report import ModelFit
from ..sampling import Samples
from ..scattering.convolved import modes_in
from ..tas import Corrections, Spectrometer
from ..tas.corrections import RATE
from .fit_points import FitPoints


@dataclass(frozen=True, repr=False, eq=False)
class FittedModel:
    """What `fit_model` gives. Print it for a report.

    Attributes
    ----------
    fits : dict of ModelFit
        Of each rival model by its name, the likeliest first. All else is of that one.
    misfit : Misfit or None
        The place where the counts disagree most with the fit, if that is beyond chance.
    misfit_slice : str
        The slice in whose axes that place is given.
    scatter : float
        The share of the fit's rate by which the counts differ from it beyond Poisson's law.
    outliers : int
        How many counts lie far from the fit even so, and have less weight.
    widened : bool
        Whether the model fails to describe the counts, so that the intervals have been widened.
    signal_found : bool
        Whether the model explains the counts far better than the background alone.
    remarks : list of str
        What was left out, which spurions the points touch, and which assumptions matter.
    corrections : Corrections or None
        What is applied to `points`, `predict` and figures.
    """

    fits: dict[str, ModelFit]
    misfit: Misfit | None
    misfit_slice: str
    scatter: float
    outliers: int
    widened: bool
    signal_found: bool
    remarks: list[str]
    chosen: FitPoints
    posterior: ModelPosterior
    corrections: Corrections | None = None

    def __repr__(self) -> str:
        lines = [self.title, self.summary, *self.remarks]
        if self.corrections is not None:
            lines.append(
                f"Intensities are {self.corrections.describe(self.spectrometer, self.chosen.found.temperature)}"
            )
        lines += [self.verdict, *map(repr, self.fits.values())]
        if len(self.posterior.population.names) > 1:
            table = self.correlations.to_string(float_format="{:+.2f}".format)
            lines.append("\n  ".join([f"Correlations in {self.best.name}:", *table.splitlines()]))
        return "\n".join([*lines, self.spectrometer.describe()])

    @property
    def best(self) -> ModelFit:
        """The fit of the likeliest model."""
        return next(iter(self.fits.values()))

    @property
    def samples(self) -> Samples:
        """Of its posterior, for `plot_corner` or for any function of the parameters."""
        return self.best.samples

    @property
    def goodness(self) -> GoodnessOfFit:
        """By Poisson's law alone, with every fitted count at its full weight."""
        return self.best.goodness

    @property
    def cautions(self) -> list[str]:
        """On parameters that the counts leave open, cannot tell apart, or press against a prior's end."""
        return self.best.cautions

    @property
    def parameters(self) -> pd.DataFrame:
        """A row for each: its `mean`, `std` and `median`, and the `low` and `high` of its 95 % interval."""
        return pd.DataFrame(self.samples.summary()).T.rename_axis("parameter")

    @property
    def correlations(self) -> pd.DataFrame:
        """Of the model's own parameters."""
        names = list(self.posterior.population.names)
        return pd.DataFrame(correlations(self.samples)[: len(names), : len(names)], names, names)

    @property
    def spectrometer(self) -> Spectrometer:
        """The one whose resolution was used."""
        return self.chosen.space.spectrometer

    @property
    def summary(self) -> str:
        """What was read and what was left out in choosing the points, and which conditions are mixed."""
        return self.chosen.found.summary

    @property
    def notes(self) -> tuple[str, ...]:
        """Each row and file that was left out in reading, and each assumption."""
        return self.chosen.found.notes

    @property
    def mixed(self) -> tuple[str, ...]:
        """The conditions that differ among the points, such as "temperature"."""
        return self.chosen.found.mixed

    @property
    def unit(self) -> str:
        """Of the intensities."""
        return RATE if self.corrections is None else self.corrections.unit

    @property
    def title(self) -> str:
        """One line on the fit."""
        parts = self.chosen.parts
        sample = next((f"{header.sample}: " for header in self.chosen.headers if header.sample), "")
        where = parts[0].title if len(parts) == 1 else f"{len(parts)} slices"
        mixed = f". MIXED in {' and '.join(self.mixed)}" if self.mixed else ""
        return f"{sample}{self.best.name} fitted to {self.posterior.data.size} points on {where}{mixed}"

    @property
    def verdict(self) -> str:
        """Whether the model describes the counts, and what was done if it does not."""
        goodness = self.goodness
        figures = f"the reduced deviance is {goodness.reduced_deviance:.3g}"
        lines = [f"The model describes the counts: {figures}, and there is no misfit."]
        if self.widened:
            lines = [f"{'POOR FIT. ' * goodness.poor}The model does NOT describe the counts: {figures}."]
            if self.scatter:
                lines[0] += f" They scatter about it by {self.scatter:.0%} beyond Poisson's law."
            if self.outliers:
                lines[0] += f" Of them, {self.outliers} lie far from it, and have less weight."
            if self.misfit is not None:
                lines.append(f"MISFIT{f' on {self.misfit_slice}' * (len(self.chosen.parts) > 1)}: {self.misfit}.")
            lines.append(
                "The intervals are WIDENED, for the disagreement between parts of the data and for smooth errors of "
                "the intensity. They cannot cover other faults that are alike in all parts."
            )
        if not self.signal_found:
            lines.append("NO SIGNAL: the background alone explains the counts about as well as any model.")
        return "\n".join(lines)

    @property
    def points(self) -> pd.DataFrame:
        """A row for each point.

        It has `h`, `k`, `l`, `en`, `counts` and the `seconds` of typical beam; the `intensity` and its `error`;
        the `fit` and its `background`; the `residual`, in Poisson's standard deviations; its `slice`; and why it is
        `left_out`, if it is. Such a point has no fit.
        """
        chosen = self.chosen
        seen = chosen.seen
        seconds = seen.exposures()
        used = chosen.left_out == ""
        fit, background = np.full((2, len(seen)), np.nan)
        fit[used] = self.posterior.expected.total
        background[used] = self.posterior.expected.background
        factors = chosen.factors(self.corrections, seen.x)
        slices = np.empty(len(seen), dtype=object)
        for part in chosen.parts:
            slices[part.rows] = part.title
        return pd.DataFrame(seen.x, columns=list(chosen.space.names)).assign(
            counts=seen.counts,
            seconds=seconds,
            intensity=factors * seen.counts / seconds,
            error=np.abs(factors) * np.sqrt(np.maximum(seen.counts, 1)) / seconds,
            fit=factors * fit,
            background=factors * background,
            residual=poisson.deviance_residuals(seen.counts, fit * seconds),
            slice=slices,
            left_out=chosen.left_out,
        )

    def predict(self, points: ArrayLike) -> tuple[Array, Array]:
        """The fitted intensity, convolved and with the background.

        Parameters
        ----------
        points : array_like
            Rows of (h, k, l, en), and then of any condition that is an axis.

        Returns
        -------
        mean, std : array (n,)
            They are NaN where the instrument has no angles. The second is not widened by the jackknife.
        """
        x = self.chosen.space.as_points(points)
        mean, std = self.best.predict(x)
        factors = self.chosen.factors(self.corrections, x)
        return factors * mean, np.abs(factors) * std

    def modes(self, points: ArrayLike) -> tuple[Array, Array]:
        """The modes of the most probable parameters, without the resolution.

        Parameters
        ----------
        points : array_like
            Rows of (h, k, l), and then of any condition that is an axis.

        Returns
        -------
        energies, weights : array (n, modes)
            A model that is no dispersion has no modes.
        """
        model = self.posterior.convolved.model
        x = self.chosen.space.as_points(np.insert(np.atleast_2d(np.asarray(points, dtype=float)), 3, 0.0, axis=1))
        if not model.has_modes:
            return np.empty((len(x), 0)), np.empty((len(x), 0))
        return modes_in(self.chosen.space, model, x, self.posterior.population.best)

    def warn_if_unsure(self) -> None:
        """Give a `PoorFitWarning`, at the line that asked for the fit, if the model does not describe the counts."""
        if self.widened:
            message = (
                f"the model {self.best.name!r} does not describe the counts: {self.goodness}. Its intervals have been "
                "widened. Print the fit, and look at its residuals with plot_fit"
            )
            warnings.warn(message, PoorFitWarning, stacklevel=3)
