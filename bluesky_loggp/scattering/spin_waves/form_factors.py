"""Magnetic form factors in the dipole approximation, from the tables of periodictable."""

import re
from typing import NamedTuple

import numpy as np

from ...checks import Array
from . import stated

_RARE_EARTHS = (*range(57, 72), *range(89, 104))


class FormFactor(NamedTuple):
    """g/2 times <j0> + (2/g - 1) <j2>. Only rare earths have the second part, and without an ion only g/2 is left."""

    g: float
    j0: tuple[float, ...] = ()
    j2: tuple[float, ...] = ()

    @classmethod
    def of(cls, ion: object, g: float) -> "FormFactor":
        """`ion` is such as "Mn2+", "Fe" or None."""
        if ion is None:
            return cls(g)
        found = re.fullmatch(r"([A-Z][a-z]?)(?:(\d)\+?|(\+))?", ion) if isinstance(ion, str) else None
        tables = stated.crystal_library("periodictable", "the form factor of an ion")
        element = getattr(tables.elements, found[1], None) if found else None
        if found is None or element is None:
            raise ValueError(f"an ion is written as 'Mn2+', not as {ion!r:.80}")
        known = {charge: one for charge, one in getattr(element, "magnetic_ff", {}).items() if hasattr(one, "j0")}
        charge = 1 if found[3] else int(found[2] or 0)
        if charge not in known:
            others = ", ".join(f"{found[1]}{other}+" for other in sorted(known)) or f"none for {found[1]}"
            raise ValueError(f"no magnetic form factor is tabulated for {ion}. There is {others}")
        j2 = getattr(known[charge], "j2", ()) if element.number in _RARE_EARTHS else ()
        return cls(g, tuple(known[charge].j0), tuple(j2))

    def __call__(self, q_squared: Array) -> Array:
        """At squared lengths of Q, in 1/Angstrom^2."""
        if not self.j0:
            return np.full(len(q_squared), self.g / 2)
        s_squared = q_squared / (4 * np.pi) ** 2
        factor = _three_gaussians(self.j0, s_squared)
        if self.j2:
            factor += (2 / self.g - 1) * s_squared * _three_gaussians(self.j2, s_squared)
        return self.g / 2 * factor


def _three_gaussians(coefficients: tuple[float, ...], s_squared: Array) -> Array:
    heights = np.array(coefficients[0:6:2])
    return np.asarray(heights @ np.exp(-np.outer(coefficients[1:6:2], s_squared)) + coefficients[6])
