"""A learnt kernel and its backdrop as one covariance, which also allows for errors in the warp."""

import numpy as np

from ..checks import Array
from .backdrop import Backdrop
from .counts import CountData
from .learning import Learnt
from .posterior import Posterior
from .solver import Cholesky
from .stationary import SquaredExponential
from .steps import Steps, finish

_BLOCK = 1024


class LatentProcess:
    """A covariance between rows of `features`, which are costly and so are computed once a point.

    The warp's coefficients enter to first order, as further linear terms. `doubt` is added to the learnt kernel.
    """

    def __init__(
        self,
        learnt: Learnt,
        backdrop: Backdrop,
        data: CountData,
        doubt: SquaredExponential | None = None,
        tolerance: float = 0.03,
    ) -> None:
        self._kernel = learnt.kernel
        self.backdrop = backdrop
        self._doubt = doubt
        self.data = data
        self._embedded = self._kernel.embed(data.x[:1]).shape[1]
        self._dimension = data.x.shape[1]
        self._plain = self._plain_features(data.x)
        covariance = self(self._plain, self._plain)
        f = data.mode(covariance, learnt.f, tolerance=tolerance)
        self._y, self._noise = data.as_gaussian(f)
        solver = Cholesky(covariance, self._noise, overwrite=True)
        self._alpha = solver.solve(self._y)
        # Laplace's: that of the Gaussian data, with their likelihood at the mode exchanged for the counts'.
        gaussian = -0.5 * self._y @ self._alpha - solver.half_log_determinant()
        stand_in = -0.5 * ((self._y - f) ** 2 / self._noise + np.log(self._noise)).sum()
        self.log_evidence = float(gaussian - stand_in + data.log_likelihood(f) - learnt.occam)

    def _plain_features(self, x: Array) -> Array:
        return np.column_stack([self._kernel.embed(x), x, self.backdrop.amplitude(x), self.backdrop.plane(x)])

    def features(self, x: Array) -> Array:
        shifts = self._kernel.shifts(x, self._plain[:, : self._embedded], self._alpha)
        return np.hstack([self._plain_features(x), shifts])

    def _split(self, features: Array) -> tuple[Array, Array, Array, Array]:
        start = self._embedded
        end = self._embedded + self._dimension
        return features[:, :start], features[:, start:end], features[:, end], features[:, end + 1 :]

    def __call__(self, a: Array, b: Array) -> Array:
        (u, x, glare, linear) = self._split(a)
        (other_u, other_x, other_glare, other_linear) = self._split(b)
        covariance = self._kernel.between(u, other_u)
        covariance += linear @ other_linear.T
        self.backdrop.add_glare(covariance, x, glare, other_x, other_glare)
        if self._doubt:
            covariance += self._doubt(x, other_x)
        return covariance

    def diagonal(self, x: Array) -> Array:
        _, places, glare, linear = self._split(x)
        doubt = self._doubt.variance if self._doubt else 0.0
        return np.asarray(self._kernel.diagonal(places) + glare**2 + np.einsum("ij,ij->i", linear, linear) + doubt)

    def mean(self, x: Array) -> Array:
        """Of the process given the data, with the warp as it was fitted."""
        blocks = np.split(x, np.arange(_BLOCK, len(x), _BLOCK))
        return np.concatenate([self(self._plain_features(block), self._plain) @ self._alpha for block in blocks])

    def given_data(self, watched: Array | None = None) -> Posterior:
        """It takes features for points."""
        return finish(self.conditioning(watched))

    def conditioning(self, watched: Array | None) -> Steps[Posterior]:
        own = self.features(self.data.x)
        features = None if watched is None else self.features(watched)
        yield
        posterior = Posterior(self, own, self._y, self._noise)
        if features is not None:
            yield from posterior.watching(features)
        return posterior
