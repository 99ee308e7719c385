"""The spectral process, the functionals and the designs, from what a user has said and what goes without saying."""

from collections.abc import Mapping, Sequence
from typing import Any

from ... import checks
from ...inference.observations import Observations, check_output_name
from ...kernels import Constant, Kernel, Matern
from ...space.regions import Regions
from ...space.search_space import SearchSpace
from ...space.slice_space import SliceSpace
from ..base import MAX_POINTS
from ..mapping.settings import usual_first_points
from .design_sets import as_design_set
from .functionals import MAX_OUTPUTS, ResolutionAverage, as_functionals
from .goal import Goal
from .linear import LinearMethod
from .model import Model, functional_rows
from .process import MAX_BASIS, NoDerivativeError, SpectralProcess
from .quantities import Maximum

_FIT_AFTER = 10
_USUAL_LENGTH, _USUAL_ORDER = 0.2, 2.5
_POOL, _LEAST_POOL, _PROBES = 1024, 256, 64


class LinearSetup:
    """The keywords are those of `BayesRiskAgent`. Whatever is wrong with them is found here, before any measurement."""

    def __init__(
        self,
        space: SearchSpace,
        regions: Regions,
        seed: int,
        *,
        observe: Any,
        kernel: Any,
        outputs: Any,
        designs: Any,
        domain: Any,
        modes: Any,
        boundary: str | None,
        padding: float | None,
        fit_after: int | None,
        acquisition_rule: str | None,
    ) -> None:
        if space.channels:
            raise ValueError("observe does not go with channels: the spectral process needs a range on every axis")
        self._space = space.restricted(lambda x: ~regions.masked(x))
        self._observe, self._designs, self._stated = as_functionals(observe), as_design_set(designs), kernel is not None
        self._pool = self._designs.pool(self._space, _POOL, seed)
        if not len(self._pool):
            raise ValueError("none of the designs is both reachable and unmasked")
        box, boundary = SearchSpace(space.bounds if domain is None else _bounds(domain)), boundary or "padded"
        nu, count = _USUAL_ORDER, 0
        while not count:  # an unstated kernel is made as smooth as the functionals need
            self.process = SpectralProcess(
                box, kernel if self._stated else _kernel(nu, boundary), modes, boundary, padding
            )
            try:
                count = functional_rows(self._observe, self.process, space, self._pool[:2]).shape[1]
            except NoDerivativeError as error:
                if self._stated:
                    raise
                nu = error.order + 1.5
        if count > 2:
            self._pool = self._designs.pool(self._space, max(2 * _POOL // count, _LEAST_POOL), seed)
        counted = isinstance(space, SliceSpace) or isinstance(self._observe[0], ResolutionAverage)
        self.outputs = _outputs("counts" if outputs is None and counted and count == 1 else outputs, count, space)
        if not self.outputs and self._designs.noise is not None:
            raise ValueError("counts have Poisson's noise, so the designs can state none. Or name the output otherwise")
        self._designs.noise_variances(self._space, self._pool, self.outputs)
        # A fit's cost grows as the cube of the data, of which each output counts up to the size of the basis.
        self.capacity = MAX_POINTS if count * len(self.process) <= MAX_BASIS else MAX_BASIS // count
        self._fit_after = (
            None if fit_after is False else checks.whole("fit_after", _FIT_AFTER if fit_after is None else fit_after, 2)
        )
        rules = ("bayes_risk", "expected_improvement")
        self._improvement = checks.one_of("acquisition_rule", acquisition_rule or rules[0], rules) == rules[1]
        self.settings: dict[str, Any] = {
            "observe": self._observe,
            "outputs": self.outputs or "counts",
            "designs": self._designs,
            "kernel": self.process.kernel,
            "domain": domain and [[name, *pair] for name, pair in box.bounds.items()],
            "modes": modes,
            "boundary": boundary,
            "padding": padding,
            "fit_after": self._fit_after or False,
            "acquisition_rule": acquisition_rule,
            "mask": regions.to_dict()["mask"],
        }

    def method(self, seen: Observations, goal: Goal, count_time: float, first_points: int | None) -> LinearMethod:
        quantity = goal.quantity
        if self._improvement and not (isinstance(quantity, Maximum) and quantity.region is None):
            raise ValueError("expected improvement seeks the maximum of the whole function: give quantity='maximum'")
        if first_points is None:
            # Until the first fit, nothing is known of the function's size unless a kernel says it.
            first_points = 1 if self._stated else self._fit_after or 1
            first_points = first_points if self.outputs else usual_first_points(self._space.dimension)
        first_points = checks.whole("first_points", first_points, int(self._improvement), MAX_POINTS)
        self.settings["first_points"] = first_points
        probes = self._pool[:: -(-len(self._pool) // _PROBES)]
        space, designs = self._space, self._designs
        self.model = Model(self.process, self._observe, space, designs, probes, seen, count_time, self._fit_after)
        return LinearMethod(
            space, seen, self.model, designs, self._pool, goal, count_time, first_points, self._improvement
        )


def _bounds(domain: Any) -> Any:
    """A domain is stored as rows of name, low and high, since not every store keeps a mapping's order."""
    if isinstance(domain, list) and all(isinstance(row, list) and len(row) == 3 for row in domain):
        return {name: pair for name, *pair in domain}
    if not isinstance(domain, Mapping):
        raise ValueError(f"domain gives the (low, high) of each of the function's axes by name, not {domain!r:.80}")
    return domain


def _kernel(nu: float, boundary: str) -> Kernel:
    matern = Matern(_USUAL_LENGTH, nu=nu)
    return matern if boundary == "dirichlet" else matern + Constant()


def _outputs(given: Any, count: int, space: SearchSpace) -> tuple[str, ...]:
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
