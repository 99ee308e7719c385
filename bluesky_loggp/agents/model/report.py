"""What the counts say of each model."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln

from ...checks import Array
from ...gp.threads import one_blas_thread
from ...sampling import Samples
from ...sampling.samples import resample
from ...space.search_space import SearchSpace
from .course import SIGNAL_FOUND, Belief
from .data import Background
from .folding import Places
from .misfit import Misfit
from .posterior import Posterior

_DRAWS, _COUNTS = 128, 5.0


class ModelFit:
    """One model's posterior.

    `samples` has its free parameters, then `scale`, the mean `background` in counts a second and, if that is in reach,
    the most that the `elastic` line adds. `log_evidence` is the natural logarithm of the probability of the counts.
    """

    def __init__(self, posterior: Posterior, probability: float, space: SearchSpace, shapes: Background) -> None:
        self._posterior, self._space, self._shapes = posterior, space, shapes
        population, amplitudes, data = posterior.population, posterior.amplitudes, posterior.data
        self.name, self.probability = posterior.folded.model.name, probability
        constant = data.counts @ np.log(data.exposures) - gammaln(data.counts + 1).sum()
        self.log_evidence = float(posterior.log_evidence + constant)
        smooth = amplitudes[:, 1 : amplitudes.shape[1] - shapes.elastic]
        nuisances = {"scale": amplitudes[:, 0], "background": smooth.sum(axis=1)}
        if shapes.elastic:
            nuisances["elastic"] = amplitudes[:, -1]
        columns = np.column_stack([population.x, *nuisances.values()])
        self.samples = Samples((*population.names, *nuisances), columns, population.weights, population.redundancy)

    def __repr__(self) -> str:
        return f"{self.name}: probability {self.probability:.3g}, log evidence {self.log_evidence:.1f}\n" + "\n".join(
            f"  {line}" for line in [*repr(self.samples).splitlines()[:-1], *self.cautions]
        )

    @property
    def cautions(self) -> list[str]:
        """Why its error bars may not hold, other than a misfit."""
        population, cautions = self._posterior.population, []
        for name, prior in population.priors.each.items():
            low, high = population.interval(0.99)[name]
            narrowed = high - low < 0.5 * np.ptp(prior.quantile(np.array([0.005, 0.995])))
            for end, gap in ((prior.low, low - prior.low), (prior.high, prior.high - high)):
                if narrowed and end != 0 and gap < 0.01 * (high - low):  # zero is an end by nature
                    cautions.append(f"{name} lies against the end of its prior, {end:g}. Widen that")
        if self._posterior.folded.ladder.is_too_short(self._posterior.data.signal):
            cautions.append(
                "Its lines are too sharp to be folded as well as these counts need. Write it as a Dispersion"
            )
        if tamed := int((self._posterior.data.weights < 1).sum()):
            cautions.append(f"Of the counts, {tamed} lay far from all that was expected, and had less weight")
        if self.samples.poor:
            cautions.append(f"Its samples are worth only {self.samples.effective_size:.0f} independent ones")
        return cautions

    def predict(self, x: ArrayLike) -> tuple[Array, Array]:
        """The fit's counts a second at rows of coordinates, background included, and their standard deviation."""
        posterior, places = self._posterior, Places.of(self._space, self._space.as_points(x))
        mean, std = np.full((2, len(places.x)), np.nan)
        closed = places.possible
        places, few = places.take(closed), resample(self.samples.weights, _DRAWS, np.random.default_rng(0))
        with one_blas_thread():
            basis = self._shapes.basis(places)
            rates = posterior.rates(
                posterior.surrogate(places, basis, _COUNTS)(posterior.population.x[few]), basis, few
            )
        mean[closed], std[closed] = rates.mean(axis=1), rates.std(axis=1)
        return mean, std


class Report:
    """`fits` by name, the likeliest first, which is also `best`. `misfit` is None unless even that one does not fit.

    `faintest_branch` is the least share of that fit's intensity with which another branch would likely have shown.
    """

    def __init__(self, belief: Belief, space: SearchSpace, shapes: Background, faintest_branch: float) -> None:
        pairs = sorted(zip(belief.posteriors, belief.probabilities, strict=True), key=lambda p: -p[0].log_evidence)
        fits = [ModelFit(posterior, float(probability), space, shapes) for posterior, probability in pairs]
        self.fits, self.best = {fit.name: fit for fit in fits}, fits[0]
        self.points, self.signal_found = belief.data.size, belief.log_signal >= SIGNAL_FOUND
        self.misfit: Misfit | None = belief.verdict.misfit
        self.faintest_branch = faintest_branch

    def __repr__(self) -> str:
        lines = [f"{self.points} points"]
        if self.misfit is not None:
            lines.append(f"MISFIT: {self.misfit}. The error bars below do not hold.")
        elif self.signal_found and self.faintest_branch < np.inf:
            lines[0] += (
                f", and no misfit. A branch with {self.faintest_branch:.0%} of the intensity would likely have shown."
            )
        elif self.signal_found:
            lines[0] += ", and no misfit. They leave too much unseen to rule out another branch."
        if not self.signal_found:
            lines.append("NO SIGNAL: the background alone explains the counts about as well as any model.")
        return "\n".join([*lines, *map(repr, self.fits.values())])
