"""The spectral process given an agent's measurements."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...checks import Array
from ...gp.spectral import Coefficients, Hyperparameters, fit_spectrum
from ...space.design_sets import DesignSet
from ...space.search_space import SearchSpace
from ..observations import Observations
from .functionals import Functional, functional_rows
from .process import SpectralProcess

_GROWTH = 1.15  # of the data between fits, so that all the fits together cost a few times the last
# Noise variances, as shares of an output's prior variance.
_NUGGET = 1e-12  # so that exact data can be factorised
_UNLEARNT_NOISE = 1e-4  # until it is fitted
_FITS_FOR_NOISE = 3  # times the data of the first fit, before a learnt noise is trusted
_FIRST_BATCH = 64  # without fits too, many data are taken quicker at once than one by one
_BLOCK = 2048  # points predicted at once, to bound memory


class SpectralFit(NamedTuple):
    """The process after some measurements. It depends only on them and their order, however they were batched."""

    fitted_to: int  # measurements
    fitted: Hyperparameters
    prior_variances: Array  # of the outputs, on average
    coefficients: Coefficients
    taken: int  # measurements
    losses: tuple[Array, ...] = ()  # the columns that the covariance lost with each measurement since the fit


class SpectralRegression:
    """Follows the observations with fits. If they have no `outputs`, they are count rates with Poisson's errors.

    `probes` are designs from all over, on which the sizes of the outputs are judged.
    """

    def __init__(
        self,
        process: SpectralProcess,
        observe: Sequence[Functional],
        space: SearchSpace,
        designs: DesignSet,
        probes: Array,
        seen: Observations,
        count_time: float,
        fit_after: int | None,
    ) -> None:
        self.process = process
        self._observe = observe
        self._space = space
        self._designs = designs
        self._seen = seen
        self._count_time = count_time
        self._fit_after = fit_after
        self._mean_squares = np.mean(self.rows(probes) ** 2, axis=0)
        if not self._mean_squares.any(axis=1).all():
            raise ValueError("an output is zero for every function, and so observes nothing")
        self._state: SpectralFit | None = None

    def rows(self, designs: Array) -> Array:
        """What each experiment observes of each sine: (designs, outputs, functions)."""
        return functional_rows(self._observe, self.process, self._space, designs)

    def noise(self, state: SpectralFit, designs: Array, rows: Array) -> Array:
        """The variances that experiments yet to be made will have."""
        if self._seen.outputs:
            known = self._designs.noise_variances(self._space, designs, self._seen.outputs)
        else:
            known = (np.maximum(rows @ state.coefficients.mean, 0) * self._count_time + 1) / self._count_time**2
        return self._whole_noise(state, known, len(designs))

    def _whole_noise(self, state: SpectralFit, known: Array | None, count: int) -> Array:
        learnt = state.fitted.noise
        if learnt is None:
            learnt = state.prior_variances * (_UNLEARNT_NOISE if known is None else 0.0)
        total = _NUGGET * state.prior_variances + learnt + (0.0 if known is None else known)
        return np.broadcast_to(total, (count, len(learnt)))

    def _data(self, span: slice, fitted_to: int) -> tuple[Array, Array, Array | None]:
        """Rows, values and the known variances of their errors."""
        seen = self._seen
        x = self._seen.x[span]
        if seen.outputs:
            return self.rows(x), seen.values[span], self._designs.noise_variances(self._space, x, seen.outputs)
        counts = seen.counts[span, None]
        seconds = seen.exposures(seen.monitor_rate(max(fitted_to, 1)))[span, None]
        # Weights from the counts themselves favour those that fell short. Mighell's (1999) offset makes up for it.
        return self.rows(x), (counts + np.minimum(counts, 1)) / seconds, (counts + 1) / seconds**2

    def _last_fit(self) -> int:
        last = 0
        due = self._fit_after or _FIRST_BATCH
        while due <= len(self._seen):
            last = due
            due = math.ceil(_GROWTH * due)
        return last

    @property
    def settled(self) -> bool:
        """Whether the kernel has been fitted, or is not to be."""
        return self._fit_after is None or len(self._seen) >= self._fit_after

    @property
    def trusted(self) -> bool:
        """Whether its errors are fit to stop on. By chance, a few points can seem to have next to no noise."""
        learnt = self._seen.outputs and self._designs.noise is None
        return len(self._seen) >= (self._fit_after or 0) * (_FITS_FOR_NOISE if learnt else 1)

    def _fit(self, count: int) -> SpectralFit:
        process = self.process
        fitted = self.process.stated
        if count:
            rows, values, known = self._data(slice(count), count)
            # More exact data than sines cannot all be met, so the misfit counts as noise (Appendix G.2).
            overdetermined = known is not None and not known.any() and values.size > len(process)
            if self._fit_after:
                fitted = fit_spectrum(process.spectrum, process.spread, rows, values, None if overdetermined else known)
        variances = fitted.variances(process.spectrum)
        state = SpectralFit(count, fitted, self._mean_squares @ variances, Coefficients.prior(variances), count)
        if not count:
            return state
        noise = self._whole_noise(state, known, count)
        given = state.coefficients.given(rows.reshape(-1, len(process)), values.ravel(), noise.ravel())[0]
        return state._replace(coefficients=given)

    def current(self) -> SpectralFit:
        """Given all observations. The work is done only now, so that replay is quick."""
        state = self._state
        count = self._last_fit()
        if state is None or state.fitted_to != count:
            state = self._fit(count)
        while state.taken < len(self._seen):
            rows, values, known = self._data(slice(state.taken, state.taken + 1), count)
            given, lost = state.coefficients.given(rows[0], values[0], self._whole_noise(state, known, 1)[0])
            state = state._replace(coefficients=given, taken=state.taken + 1, losses=(*state.losses, lost))
        self._state = state
        return state

    def expecting(self, state: SpectralFit, design: Array) -> SpectralFit:
        """As it will be if the experiment goes as expected."""
        rows = self.rows(design[None])
        given, lost = state.coefficients.given(rows[0], None, self.noise(state, design[None], rows)[0])
        return state._replace(coefficients=given, losses=(*state.losses, lost))

    def figure_names(self) -> list[str]:
        """The keys of `figures`, which a run must know before its first fit."""
        kernel = [f"kernel_{name}" for name in self.process.described(self.process.stated)]
        return kernel + [f"noise_{name}" for name in self._seen.outputs]

    def figures(self, state: SpectralFit) -> dict[str, float]:
        """The hyperparameters, and the standard deviation of each output's noise if that is learnt."""
        learnt = state.fitted.noise
        noise = [math.nan] * len(self._seen.outputs) if learnt is None else np.sqrt(learnt).tolist()
        return dict(zip(self.figure_names(), [*self.process.described(state.fitted).values(), *noise], strict=True))

    def predict(self, points: Array, observed: bool) -> tuple[Array, Array]:
        """The mean and the deviation of the first output at designs, or else of the function."""
        coefficients = self.current().coefficients
        blocks = np.split(points, np.arange(_BLOCK, len(points), _BLOCK))
        mean, variance = np.hstack(
            [coefficients.moments(self.rows(x)[:, 0] if observed else self.process(x)) for x in blocks]
        )
        return mean, np.sqrt(variance)
