"""Names that a release offered, and that have since moved or been renamed. Programs that use them keep working.

A package that once offered such a name keeps it in its `__all__`, and sets `__getattr__ = moved_names(__name__)`.
"""

import importlib
from collections.abc import Callable
from typing import Any

# Released name: present name, both below bluesky_loggp. They are text, so that nothing is imported until it is used.
MOVED: dict[str, str] = {
    # gp and kernels
    "gp.Fit": "gp.KernelFit",
    "gp.Kernel": "gp.Covariance",
    "gp.RBF": "gp.SquaredExponential",
    # Mapping and Bayes risk
    "agents.mapping.MappingMethod": "agents._released_methods.MappingMethod",
    "agents.published.PublishedMethod": "agents._released_methods.PublishedMethod",
    "agents.risk.Dispersion": "inference.quantities.DispersionCurve",
}


def moved_names(module: str) -> Callable[[str], Any]:
    """The `__getattr__` with which `module` still offers its released names."""

    def find(name: str) -> Any:
        present = MOVED.get(f"{module.removeprefix(f'{__package__}.')}.{name}")
        if present is None:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        place, _, new_name = present.rpartition(".")
        return getattr(importlib.import_module(f"{__package__}.{place}"), new_name)

    return find
