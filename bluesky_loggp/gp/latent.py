"""The Gaussian process behind a map, given its counts and the kernel that was learnt from them."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from ..checks import Array
from .learning import Learnt
from .posterior import Posterior
from .solver import Cholesky
from .stationary import SquaredExponential
from .steps import Steps

_BLOCK = 512  # places at once, which stay in the processor's cache
_MODE_STEPS = 8  # it starts from the modes of the neighbourhoods, which are near
# A count that the others do not predict shows something finer than the kernel, or else is faulty. It gets a rough
# process, so that it neither rings through its surroundings nor is smoothed away, and some scatter of its own.
_UNEXPLAINED = 3.5  # standard deviations
_OWN_SCATTER = 0.25  # of the rough process's height


class _Features(NamedTuple):
    embedded: Array
    x: Array
    roughness: Array
    linear: Array  # of the plane, and then of errors in the warp


class LatentProcess:
    """The process at its mode, by Laplace's method. `tolerance` is that of the mode, in the log rate.

    It is also a covariance between rows of `features`, which are costly and so are computed once a point.
    """

    def __init__(self, learnt: Learnt, tolerance: float = 0.03) -> None:
        self.kernel = learnt.parameters.kernel
        self.scatter = learnt.parameters.scatter.credible()
        training = learnt.training
        self.trend = learnt.parameters.trend
        x = training.data.x
        data = replace(training.data, link=learnt.parameters.link, trend=self.trend(x))
        excess = 1 - (_UNEXPLAINED / np.maximum(np.abs(learnt.surprises), _UNEXPLAINED)) ** 2
        guess = data.guess()
        # Linearised, a dim count's residual can be far more than it differs from its surroundings.
        unexplained = np.minimum(np.abs(learnt.residuals) * np.sqrt(excess), np.ptp(guess))
        self.outshining_terms = training.fixed
        self.fixed = training.fixed.scaled(np.exp(learnt.parameters.log_roughness)).rough_at(x, unexplained)
        own = _OWN_SCATTER * unexplained * data.link.slope(np.where(learnt.residuals > 0, guess, learnt.f))
        self.data = replace(data, scatter=self.scatter.variance(training.squared_slopes) + own**2)

        self._embedded_size = self.kernel.embed(x[:1]).shape[1]
        self._at_data = self._fitted_features(x)
        mode = self.data.mode(
            self(self._at_data, self._at_data), np.where(unexplained > 0, guess, learnt.f), _MODE_STEPS, tolerance
        )
        self.f = mode.f
        self.y = mode.y
        self.noise = mode.noise
        self.log_evidence = mode.log_evidence - learnt.occam
        self.freedom = learnt.freedom
        self._alpha = mode.alpha

    def _fitted_features(self, x: Array) -> Array:
        return np.column_stack([self.kernel.embed(x), x, self.fixed.roughness(x), self.fixed.plane(x)])

    def features(self, x: Array) -> Array:
        """They allow for errors in the warp, whose coefficients enter to first order as further linear terms."""
        embedded = self.split(self._at_data).embedded
        shifts = _in_blocks(lambda block: self.kernel.shifts(block, embedded, self._alpha), x)
        return np.hstack([self._fitted_features(x), shifts])

    def split(self, features: Array) -> _Features:
        start = self._embedded_size
        end = start + self.data.x.shape[1]
        return _Features(features[:, :start], features[:, start:end], features[:, end], features[:, end + 1 :])

    def __call__(self, a: Array, b: Array) -> Array:
        one = self.split(a)
        other = self.split(b)
        covariance = self.kernel.between(one.embedded, other.embedded)
        covariance += one.linear @ other.linear.T
        self.fixed.add_rough(covariance, one.x, one.roughness, other.x, other.roughness)
        return covariance

    def diagonal(self, x: Array) -> Array:
        own = self.split(x)
        return np.asarray(self.kernel.diagonal(own.x) + own.roughness**2 + (own.linear**2).sum(axis=1))

    def mean(self, x: Array) -> Array:
        """At rows of the unit cube, with the warp as it was fitted."""
        return _in_blocks(lambda block: self(self._fitted_features(block), self._at_data) @ self._alpha, x)

    def rate(self, x: Array, f: Array | None = None) -> Array:
        """At rows of the unit cube, where the process is `f`, or else at its mean."""
        return self.data.rate(self.mean(x) if f is None else f, self.trend(x))

    def moments_function(self) -> Callable[[Array], Array]:
        """It gives the columns of the `mean` and the variance at rows of the unit cube, for little more than one."""
        own = self.features(self.data.x)
        factor = Cholesky(self(own, own), self.noise, overwrite=True).factor
        # Single precision halves the cost, and is enough for a variance.
        whitening = lapack.dtrtri(factor, lower=1, overwrite_c=1)[0].astype(np.float32)
        whitening[np.abs(whitening) < 1e-15] = 0  # products of smaller numbers are subnormal, and very slow
        fitted = self._at_data.shape[1]

        def of_block(x: Array) -> Array:
            features = self.features(x)
            cross = self(features, own)
            mean = cross @ self._alpha - features[:, fitted:] @ (self._alpha @ own[:, fitted:])
            whitened = blas.strmm(1.0, whitening, cross.astype(np.float32).T, lower=1, overwrite_b=1)
            variance = self.diagonal(features) - np.einsum("ij,ij->j", whitened, whitened, dtype=float)
            return np.column_stack([mean, np.maximum(variance, 0)])

        return lambda x: _in_blocks(of_block, x)


class WithUnresolved:
    """A latent process plus a short-ranged term, for structure that the counts are still too sparse to show."""

    def __init__(self, process: LatentProcess, unresolved: SquaredExponential) -> None:
        self.process = process
        self._unresolved = unresolved

    def __call__(self, a: Array, b: Array) -> Array:
        covariance = self.process(a, b)
        covariance += self._unresolved(self.process.split(a).x, self.process.split(b).x)
        return covariance

    def diagonal(self, x: Array) -> Array:
        return self.process.diagonal(x) + self._unresolved.variance

    def conditioning(self, watched: Array, lowered_by: Array | float = 0.0) -> Steps[Posterior]:
        """The posterior at `watched`, with each datum `lowered_by` so much. It takes features for points."""
        own = self.process.features(self.process.data.x)
        features = self.process.features(watched)
        yield
        posterior = Posterior(self, own, self.process.y - lowered_by, self.process.noise)
        yield from posterior.watching(features)
        return posterior


def _in_blocks(function: Callable[[Array], Array], x: Array) -> Array:
    return np.concatenate([function(block) for block in np.split(x, np.arange(_BLOCK, len(x), _BLOCK))])
