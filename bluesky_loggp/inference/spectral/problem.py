"""The spectral process, the functionals and the designs, from what a user has said and what goes without saying."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ... import checks
from ...kernels import Constant, Matern
from ...space.design_sets import DesignsLike, as_design_set
from ...space.regions import Regions
from ...space.search_space import SearchSpace
from ...space.slice_space import SliceSpace
from ..observations import MAX_POINTS, Observations, check_output_name
from ..structure import KernelLike
from .functionals import MAX_OUTPUTS, FunctionalLike, ResolutionAverage, as_functionals, functional_rows
from .process import MAX_BASIS, Modes, NoDerivativeError, SpectralProcess
from .regression import SpectralRegression

_FIT_AFTER = 10  # measurements: fewer cannot tell a kernel's size from its length
_USUAL_LENGTH = 0.2  # of each range, until the first fit
_USUAL_ORDER = 2.5  # of the Matern kernel: smooth enough for a Laplacian
_SPARE_ORDER = 1.5  # above that of a higher derivative, so that the derivative is itself smooth
_POOL = 1024  # designs that are screened at each decision
_LEAST_POOL = 256  # the pool shrinks as the outputs grow in number, but no further
_PROBES = 64  # designs over which the outputs' prior variances are averaged


@dataclass(frozen=True)
class FunctionalOptions:
    """Those keywords of `BayesRiskAgent` that describe a function which is observed through functionals."""

    observe: FunctionalLike | Sequence[FunctionalLike]
    kernel: KernelLike | None
    outputs: Sequence[str] | str | None
    designs: DesignsLike | None
    domain: Mapping[str, Sequence[float]] | None
    modes: Modes | None
    boundary: str | None
    padding: float | None
    fit_after: int | None


class FunctionalProblem:
    """What is unknown, and how it can be observed. Whatever is wrong with the `options` is found here.

    Attributes
    ----------
    space : SearchSpace
        In which the mask is out of reach.
    pool : array of shape (n, d)
        The designs among which each search begins.
    outputs : tuple of str
        Their names; none if the one output is a count rate.
    capacity : int
        The most measurements that can be fitted.
    fit_after : int or None
        The measurements at which the kernel is first fitted; None for never.
    """

    def __init__(self, space: SearchSpace, regions: Regions, seed: int, options: FunctionalOptions) -> None:
        if space.channels:
            raise ValueError("observe does not go with channels: the spectral process needs a range on every axis")
        self._options = options
        self._regions = regions
        self.space = regions.unmasked(space)
        self.observe = as_functionals(options.observe)
        self.designs = as_design_set(options.designs)
        self.has_stated_kernel = options.kernel is not None
        self.pool = self.designs.pool(self.space, _POOL, seed)
        if not len(self.pool):
            raise ValueError("none of the designs is both reachable and unmasked")

        self.process, count = self._process_and_output_count(space)
        if count > 2:
            self.pool = self.designs.pool(self.space, max(2 * _POOL // count, _LEAST_POOL), seed)
        counted = isinstance(space, SliceSpace) or isinstance(self.observe[0], ResolutionAverage)
        names = "counts" if options.outputs is None and counted and count == 1 else options.outputs
        self.outputs = _outputs(names, count, space)
        if not self.outputs and self.designs.noise is not None:
            raise ValueError("counts have Poisson's noise, so the designs can state none. Or name the output otherwise")
        self.designs.noise_variances(self.space, self.pool, self.outputs)

        # A fit's cost grows as the cube of the data, of which each output counts up to the size of the basis.
        self.capacity = MAX_POINTS if count * len(self.process) <= MAX_BASIS else MAX_BASIS // count
        fit_after = _FIT_AFTER if options.fit_after is None else options.fit_after
        self.fit_after = None if fit_after is False else checks.whole("fit_after", fit_after, 2)

    def _process_and_output_count(self, space: SearchSpace) -> tuple[SpectralProcess, int]:
        """An unstated kernel is made as smooth as the functionals need."""
        options = self._options
        domain = SearchSpace(space.bounds if options.domain is None else _bounds(options.domain))
        boundary = options.boundary or "padded"
        order = _USUAL_ORDER
        while True:
            kernel = _usual_kernel(order, boundary) if options.kernel is None else options.kernel
            process = SpectralProcess(domain, kernel, options.modes, boundary, options.padding)
            try:
                return process, functional_rows(self.observe, process, space, self.pool[:2]).shape[1]
            except NoDerivativeError as error:
                if self.has_stated_kernel:
                    raise
                order = error.order + _SPARE_ORDER

    def regression(self, observations: Observations, count_time: float) -> SpectralRegression:
        """The process, kept up with these observations."""
        probes = self.pool[:: math.ceil(len(self.pool) / _PROBES)]
        return SpectralRegression(
            self.process, self.observe, self.space, self.designs, probes, observations, count_time, self.fit_after
        )

    def settings(self) -> dict[str, Any]:
        """The keywords that make it again."""
        options = self._options
        return {
            "observe": self.observe,
            "outputs": self.outputs or "counts",
            "designs": self.designs,
            "kernel": self.process.kernel,
            "domain": options.domain and [[name, *pair] for name, pair in self.process.domain.bounds.items()],
            "modes": options.modes,
            "boundary": options.boundary or "padded",
            "padding": options.padding,
            "fit_after": self.fit_after or False,
            "mask": self._regions.to_dict()["mask"],
        }


def _bounds(domain: object) -> Mapping[str, Sequence[float]]:
    """A domain is stored as rows of name, low and high, since not every store keeps a mapping's order."""
    if isinstance(domain, list) and all(isinstance(row, list) and len(row) == 3 for row in domain):
        return {name: pair for name, *pair in domain}
    if not isinstance(domain, Mapping):
        raise ValueError(f"domain gives the (low, high) of each of the function's axes by name, not {domain!r:.80}")
    return domain


def _usual_kernel(order: float, boundary: str) -> KernelLike:
    matern = Matern(_USUAL_LENGTH, nu=order)
    return matern if boundary == "dirichlet" else matern + Constant()


def _outputs(given: Sequence[str] | str | None, count: int, space: SearchSpace) -> tuple[str, ...]:
    """None at all stands for counts."""
    if count > MAX_OUTPUTS:
        raise ValueError(f"an experiment has at most {MAX_OUTPUTS} outputs, and these functionals have {count}")
    if given is None:
        stem = "y" if not any(name.rstrip("0123456789") == "y" for name in space.names) else "output"
        given = [stem] if count == 1 else [f"{stem}{number + 1}" for number in range(count)]
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, Sequence) or len(names) != count:
        raise ValueError(f"outputs must be a name for each of the functionals' {count} outputs, not {given!r:.200}")
    if list(names) == ["counts"]:
        return ()
    for name in names:
        check_output_name(name)
    if len({*names, *space.names}) < count + space.dimension:
        raise ValueError(f"the outputs {tuple(names)} need names that differ from each other and from the axes")
    return tuple(names)
