"""The Laplacian's eigenfunctions on a box (Eq. 16), and what linear functionals make of them."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from ...checks import Array


class SineBasis:
    """Products of sines that vanish on the faces of the unit cube, widened on each side by `padding`.

    `orders` has a row for each function. An order of 0 leaves that axis out. Each method gives (points, functions).
    """

    def __init__(self, orders: np.ndarray, padding: float) -> None:
        self.orders = orders
        self._padding = padding
        width = 1 + 2 * padding
        self._step = np.pi / width
        self.frequencies: Array = self._step * orders
        self._norms = np.sqrt(2 / width) ** (orders > 0).sum(axis=1)

    def __len__(self) -> int:
        return len(self.orders)

    def derivatives(self, x: Array, counts: Sequence[int]) -> Array:
        """Taken `counts` times along each axis. With none at all, the values."""
        rows = np.tile(self._norms, (len(x), 1))
        for along, orders, count in zip(x.T, self.orders.T, counts, strict=True):
            frequencies = self._step * np.arange(orders.max() + 1)
            quarter_turns = count - (frequencies > 0)
            table = frequencies**count * np.cos(
                np.outer(along + self._padding, frequencies) + np.pi / 2 * quarter_turns
            )
            rows *= table[:, orders]
        return rows

    def means_on_segments(self, starts: Array, ends: Array) -> Array:
        return self._means((starts + ends) / 2, lambda waves: np.sinc((ends - starts) @ waves.T / (2 * np.pi)))

    def means_under_gaussians(self, centres: Array, covariances: Array) -> Array:
        def damping(waves: Array) -> Array:
            products = (waves[:, :, None] * waves[:, None, :]).reshape(len(waves), -1)
            return np.exp(-0.5 * np.minimum(covariances.reshape(len(centres), -1) @ products.T, 100))

        return self._means(centres, damping)

    def _means(self, centres: Array, characteristic: Callable[[Array], Array]) -> Array:
        """Under distributions that are symmetric about `centres`.

        A product of sines is a sum of plane waves, and the mean of each is its value at the centre times the
        distribution's characteristic function.
        """
        choices = [np.array([1, *signs]) for signs in itertools.product((1, -1), repeat=centres.shape[1] - 1)]
        rows = np.zeros((len(centres), len(self)))
        for signs in choices:
            waves = self.frequencies * signs
            phases = np.pi / 2 * ((self.orders > 0) @ signs)
            rows += characteristic(waves) * np.cos((centres + self._padding) @ waves.T - phases)
        return np.asarray(rows * (self._norms / len(choices)))
