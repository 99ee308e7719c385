"""What the counts say of each model."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln

from ...checks import Array
from ...gp.threads import one_blas_thread
from ...sampling import Samples
from ...sampling.samples import resample
from ...scattering.convolved import Places
from ...space.search_space import SearchSpace
from ..goodness import GoodnessOfFit
from .cautions import on_intensities, on_parameters
from .data import BackgroundShapes
from .misfit import Misfit
from .posterior import ModelPosterior
from .sequential import ModelComparison
from .widening import Widening

_PREDICTION_SAMPLES = 128
_PREDICTION_COUNTS = 100.0  # of signal at the peak, for which the convolution is good enough


class ModelFit:
    """One model's posterior, as a `Report` holds it.

    Attributes
    ----------
    name : str
        The model's.
    samples : Samples
        Its free parameters, then `scale`, the mean `background` in counts a second and, if that is in reach, the most
        that the `elastic` line adds.
    probability : float
        Among the rival models.
    log_evidence : float
        The natural logarithm of the probability of the counts.
    goodness : GoodnessOfFit
        Over all the counts.
    """

    def __init__(
        self,
        posterior: ModelPosterior,
        probability: float,
        space: SearchSpace,
        shapes: BackgroundShapes,
        widening: Widening | None = None,
    ) -> None:
        self._widening = widening
        self._posterior = posterior
        self._space = space
        self._background = shapes
        self.name = posterior.name
        self.probability = probability
        self.goodness: GoodnessOfFit = posterior.goodness
        data = posterior.data
        constant = data.counts @ np.log(data.exposures) - gammaln(data.counts + 1).sum()
        self.log_evidence = float(posterior.log_evidence + constant)
        population = posterior.population
        x, amplitudes, weights = population.x, posterior.amplitudes, population.weights
        if widening is not None:
            x, amplitudes, weights = widening.samples
        self._own_samples = Samples(population.names, x, weights, population.redundancy)
        nuisances = self._nuisances(amplitudes)
        columns = np.column_stack([x, *nuisances.values()])
        self.samples = Samples((*population.names, *nuisances), columns, weights, population.redundancy)

    def _nuisances(self, amplitudes: Array) -> dict[str, Array]:
        scale, *parts = amplitudes.T
        elastic = {"elastic": parts.pop()} if self._background.elastic else {}
        return {"scale": scale, "background": np.column_stack(parts).sum(axis=1), **elastic}

    def __repr__(self) -> str:
        heading = f"{self.name}: probability {self.probability:.3g}, log evidence {self.log_evidence:.1f}"
        heading += f", reduced deviance {self.goodness.reduced_deviance:.3g}"
        return "\n  ".join([heading, *self.samples.lines(), *self.cautions])

    @property
    def cautions(self) -> list[str]:
        """Why its error bars may not hold, other than a misfit."""
        data = self._posterior.data
        cautions = on_parameters(self._own_samples, self._posterior.population.priors)
        if self._posterior.convolved.refinement.is_too_coarse(data.signal):
            cautions.append(
                "Its lines are too sharp to be convolved as well as these counts need. Write it as a Dispersion"
            )
        if self._widening is None and (outliers := int((data.weights < 1).sum())):
            cautions.append(f"Of the counts, {outliers} lay far from all that was expected, and had less weight")
        if self._widening is not None:
            cautions += on_intensities(self._posterior.population, self._widening.pull)
        if self.samples.poor:
            cautions.append(f"Its samples are worth only {self.samples.effective_size:.0f} independent ones")
        return cautions

    def predict(self, x: ArrayLike) -> tuple[Array, Array]:
        """The fit's counts a second, background included.

        Parameters
        ----------
        x : array (n, d)
            Rows of the space's coordinates.

        Returns
        -------
        mean, std : array (n,)
            They are NaN where the instrument has no angles.
        """
        posterior = self._posterior
        places = Places.of(self._space, self._space.as_points(x))
        mean, std = np.full((2, len(places.x)), np.nan)
        possible = places.possible
        places = places.take(possible)
        few = resample(posterior.population.weights, _PREDICTION_SAMPLES, np.random.default_rng(0))
        with one_blas_thread():
            basis = self._background.basis(places)
            intensity = posterior.surrogate(places, basis, _PREDICTION_COUNTS)(posterior.population.x[few])
            rates = posterior.rates(intensity, basis, few)
        mean[possible] = rates.mean(axis=1)
        std[possible] = rates.std(axis=1)
        return mean, std


class Report:
    """What `ModelAgent.report` gives. Print it for a summary.

    Attributes
    ----------
    fits : dict of ModelFit
        By name, the likeliest first.
    best : ModelFit
        That one.
    points : int
        How many were fitted.
    signal_found : bool
        Whether the models explain the counts far better than the background alone.
    misfit : Misfit or None
        None unless even the best model does not fit.
    faintest_branch : float
        The least share of the best fit's intensity with which another branch would likely have shown.
    spurions : list of str
        Sentences on the spurions that the counts touch.
    """

    def __init__(
        self,
        belief: ModelComparison,
        space: SearchSpace,
        shapes: BackgroundShapes,
        faintest_branch: float,
        spurions: Sequence[str] = (),
    ) -> None:
        self.spurions = list(spurions)
        self._spectrometer = space.spectrometer
        pairs = zip(belief.posteriors, belief.probabilities.tolist(), strict=True)
        fits = [ModelFit(posterior, probability, space, shapes) for posterior, probability in pairs]
        fits.sort(key=lambda one: -one.log_evidence)
        self.fits = {one.name: one for one in fits}
        self.best = fits[0]
        self.points = belief.data.size
        self.signal_found = belief.signal_found
        self.misfit: Misfit | None = belief.misfit_evidence.misfit
        self.faintest_branch = faintest_branch

    def __repr__(self) -> str:
        lines = [f"{self.points} points"]
        if self.misfit is not None:
            lines.append(f"MISFIT: {self.misfit}. The error bars below do not hold.")
        elif self.best.goodness.poor:
            lines.append(f"POOR FIT: {self.best.goodness}. The error bars below do not hold.")
        elif self.signal_found and self.faintest_branch < np.inf:
            lines[0] += (
                f", and no misfit. A branch with {self.faintest_branch:.0%} of the intensity would likely have shown."
            )
        elif self.signal_found:
            lines[0] += ", and no misfit. They leave too much unseen to rule out another branch."
        if not self.signal_found:
            lines.append("NO SIGNAL: the background alone explains the counts about as well as any model.")
        optics = [] if self._spectrometer is None else [self._spectrometer.describe()]
        return "\n".join([*lines, *self.spurions, *map(repr, self.fits.values()), *optics])
