"""The spectral Gaussian process on a box of named axes, made from a kernel of the library."""

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ... import checks
from ...checks import Array
from ...gp.spectral import Factor, Hyperparameters, Spectrum
from ...kernels import RBF, Constant, Exponential, Kernel, Matern, Product, Sum
from ...kernels.base import as_kernel, columns
from ...kernels.stationary import lengths_along
from ...kernels.tied import Tied
from ...space.search_space import SearchSpace
from ..structure import KernelLike

Modes = int | Sequence[int] | Mapping[str, int]

MAX_BASIS = 2500  # sines: a fit's time grows as their cube
_USUAL_BASIS = 1000
_MOST_USUAL_MODES = 128  # along one axis, which resolve about 1 % of its range
_USUAL_PADDING = 0.25  # of each range: more than the usual kernel's length, so the faces hardly feel the boundary


class NoDerivativeError(ValueError):
    """The kernel is too rough for a derivative that was asked of it."""

    def __init__(self, message: str, order: int) -> None:
        super().__init__(message)
        self.order = order


class SpectralProcess:
    """f = the sum of coefficients times sines, whose variances are the kernel's spectral density (Appendix D).

    Called on rows of coordinates, it gives the value of each sine at each: (rows, functions). So do its other
    functionals. All are in the units of the domain.

    Parameters
    ----------
    domain : SearchSpace, or its bounds
        The function's axes.
    kernel : Kernel, or its JSON
        It must have a spectral density.
    modes : int, dict or list, optional
        The number of sines along an axis: one number, one for each axis by name, or a list for the kernel's terms of
        one axis, two axes, and so on.
    boundary : "padded" or "dirichlet"
        The second is for a function that is zero on the faces of the domain. With the first, the sines vanish further
        out.
    padding : float, optional
        How much further, as a share of each range.
    """

    def __init__(
        self,
        domain: SearchSpace | Mapping[str, Sequence[float]],
        kernel: KernelLike,
        modes: Modes | None = None,
        boundary: str = "padded",
        padding: float | None = None,
    ) -> None:
        self.domain = domain if isinstance(domain, SearchSpace) else SearchSpace(domain)
        self.kernel = as_kernel(kernel)
        self._form = self.kernel.on(self.domain).form
        terms = _terms(self._form, list(range(len(self._form.spread))), self.domain)
        if checks.one_of("boundary", boundary, ("padded", "dirichlet")) == "padded":
            padding = checks.positive("padding", _USUAL_PADDING if padding is None else padding)
        elif padding is not None:
            raise ValueError("a Dirichlet boundary has no padding: the function is zero on the domain's own faces")
        elif any(len(_axes(term)) < self.domain.dimension for term in terms):
            raise ValueError(
                f"a Dirichlet boundary needs every term of the kernel to act on all axes, or it would not vanish "
                f"there. {self.kernel!r} has others"
            )
        counts = _modes(modes, [_axes(term) for term in terms], self.domain.names)
        if (size := sum(map(_size, counts))) > MAX_BASIS:
            raise ValueError(
                f"the basis has at most {MAX_BASIS} functions, and this would have {size}. "
                "Give fewer modes, or an Anova kernel of a low order"
            )
        self.spectrum = Spectrum(terms, counts, padding or 0.0)
        self.stated = Hyperparameters(np.zeros(len(self._form.spread)), 1.0)

    def __len__(self) -> int:
        return len(self.spectrum.basis)

    @property
    def spread(self) -> Array:
        """Of the prior on each of the kernel's hyperparameters."""
        return self._form.spread

    def described(self, fitted: Hyperparameters) -> dict[str, float]:
        """The values of `fitted`, by name."""
        return {"scale": fitted.scale, **self._form.learnt(fitted.theta)}

    def covariance(self, a: ArrayLike, b: ArrayLike) -> Array:
        """The prior's, between rows of coordinates. It tends to the kernel's as `modes` and `padding` grow."""
        return np.asarray(self(a) * self.stated.variances(self.spectrum) @ self(b).T)

    def _unit(self, x: ArrayLike) -> Array:
        return self.domain.to_unit(self.domain.as_points(x))

    def __call__(self, x: ArrayLike) -> Array:
        return self.derivative(x, {})

    def derivative(self, x: ArrayLike, orders: Mapping[str, int]) -> Array:
        """A derivative of each sine.

        Parameters
        ----------
        x : array of shape (n, d)
            Rows of coordinates.
        orders : dict
            How often along which axes: ``{"x": 2}``.

        Returns
        -------
        array of shape (n, sines)
        """
        counts = [0] * self.domain.dimension
        for name, order in orders.items():
            axis = self.domain.names.index(checks.one_of("the axis of a derivative", name, self.domain.names))
            counts[axis] = checks.whole("the order of a derivative", order)
        if not self.spectrum.has_derivative(counts):
            raise NoDerivativeError(
                f"the derivative {dict(orders)} does not exist under the kernel {self.kernel!r}. "
                f"Take a Matern with nu above {sum(counts)}, or an RBF",
                sum(counts),
            )
        return np.asarray(self.spectrum.basis.derivatives(self._unit(x), counts) / np.prod(self.domain.span**counts))

    def line_integral(self, starts: ArrayLike, ends: ArrayLike) -> Array:
        """The integral of each sine along straight segments, by their lengths.

        Parameters
        ----------
        starts, ends : arrays of shape (n, d)
            Of the segments.

        Returns
        -------
        array of shape (n, sines)
        """
        first = self._unit(starts)
        last = self._unit(ends)
        lengths = np.linalg.norm((last - first) * self.domain.span, axis=1)
        return np.asarray(lengths[:, None] * self.spectrum.basis.means_on_segments(first, last))

    def average(self, x: ArrayLike, covariances: ArrayLike) -> Array:
        """The mean of each sine under Gaussians.

        Parameters
        ----------
        x : array of shape (n, d)
            Their centres.
        covariances : array of shape (d, d) or (n, d, d)
            One matrix for all, or one for each.

        Returns
        -------
        array of shape (n, sines)
        """
        unit = self._unit(x)
        span = self.domain.span
        spreads = np.broadcast_to(np.divide(covariances, np.outer(span, span)), (len(unit), len(span), len(span)))
        return self.spectrum.basis.means_under_gaussians(unit, spreads)


def _terms(kernel: Kernel, places: list[int], domain: SearchSpace) -> list[list[Factor]]:
    """A bound kernel as a sum of products. Its hyperparameters stand at `places` in theta."""
    if type(kernel) is Constant:
        return [[Factor((), math.inf, kernel.variance, np.empty(0), tuple(places))]]
    if isinstance(kernel, RBF | Exponential | Matern) and type(kernel) in (RBF, Exponential, Matern):
        if kernel.metric is not None:
            raise ValueError("sines along the axes cannot stand for a kernel with a metric. Give it lengths")
        axes = columns(kernel.axes, domain, kernel)
        nu = kernel.nu if isinstance(kernel, Matern) else math.inf if isinstance(kernel, RBF) else 0.5
        lengths = lengths_along(kernel.lengths, [domain.names[axis] for axis in axes], kernel)
        return [[Factor(tuple(axes), nu, kernel.variance, lengths, tuple(places))]]
    if isinstance(kernel, Tied):
        return [term for part, own in kernel.parts for term in _terms(part, [places[i] for i in own], domain)]
    if not isinstance(kernel, Sum | Product):
        raise ValueError(
            f"the kernel {kernel!r:.80} has no known spectral density. The spectral process takes RBF, Matern, "
            "Exponential, Constant, Isotropic and Anova, their sums, and products over different axes"
        )
    ends = itertools.pairwise(np.cumsum([0, *(len(part.spread) for part in kernel.parts)]))
    each = [_terms(part, places[start:end], domain) for part, (start, end) in zip(kernel.parts, ends, strict=True)]
    if isinstance(kernel, Sum):
        return [*itertools.chain(*each)]
    terms = [[*itertools.chain(*choice)] for choice in itertools.product(*each)]
    if any(len(set(_axes(term))) < len(_axes(term)) for term in terms):
        raise ValueError("a product of kernels on the same axis has no known spectral density. Give each its own axes")
    return terms


def _axes(term: Sequence[Factor]) -> list[int]:
    return [axis for factor in term for axis in factor.axes]


def _size(counts: Sequence[int]) -> int:
    return math.prod(max(count, 1) for count in counts)


def _modes(given: Modes | None, terms: Sequence[Sequence[int]], names: Sequence[str]) -> list[list[int]]:
    """For each term, which is given by its axes, how many sines it has along each of the domain's."""
    share = _USUAL_BASIS / max(sum(map(bool, terms)), 1)

    def along(name: str, size: int) -> object:
        if given is None:
            return min(max(round(share ** (1 / size)), 2), _MOST_USUAL_MODES)
        if isinstance(given, Mapping):
            if set(given) != set(names):
                raise ValueError(f"modes must give a number for each of the axes {tuple(names)}, not {given!r}")
            return given[name]
        if not isinstance(given, list | tuple):
            return given
        if len(given) != (most := max(map(len, terms))) or most == min(len(axes) for axes in terms if axes) > 1:
            raise ValueError(
                f"a list of modes is for a kernel with terms of one axis, two axes and so on, and needs a number for "
                f"each size: {given!r} does not fit. For one number an axis, write {dict.fromkeys(names, 20)}"
            )
        return given[size - 1]

    return [
        [checks.whole("modes", along(name, len(axes)), 1) if axis in axes else 0 for axis, name in enumerate(names)]
        for axes in terms
    ]
