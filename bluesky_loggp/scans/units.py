"""Factors from the units that files state to r.l.u., meV, seconds and kelvin."""

import re

from ..tas.units import MEV_PER_THZ
from .errors import ScanError

_LATTICE = {"rlu": 1.0}
_COUNTS = dict.fromkeys(("counts", "count", "cts", "cnts", "n", "raw", "neutrons"), 1.0)
_FACTORS = {
    **dict.fromkeys("hkl", _LATTICE),
    "en": {"mev": 1.0, "thz": MEV_PER_THZ, "ghz": MEV_PER_THZ / 1e3, "ev": 1e3, "uev": 1e-3, "microev": 1e-3},
    "counts": _COUNTS,
    "monitor": _COUNTS,
    "count_time": {
        **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
        **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
        **dict.fromkeys(("h", "hr", "hour", "hours"), 3600.0),
        "ms": 1e-3,
    },
    "temperature": {"k": 1.0, "kelvin": 1.0, "mk": 1e-3},
    "field": {"t": 1.0, "tesla": 1.0, "mt": 1e-3, "koe": 0.1, "kg": 0.1, "oe": 1e-4, "g": 1e-4, "gauss": 1e-4},
}


def _plain(unit: str) -> str:
    return re.sub(r"[\s.()\[\]-]", "", unit.lower().replace("\u00b5", "u").replace("\u03bc", "u"))


def is_unit_of(quantity: str, unit: str) -> bool:
    return _plain(unit) in _FACTORS.get(quantity, ())


def factor(where: str, quantity: str, unit: str) -> float:
    if _plain(unit) in ("", "1"):
        return 1.0
    if not is_unit_of(quantity, unit):
        raise ScanError(where, f"{quantity} is in {unit!r}, and must be in {' or '.join(_FACTORS[quantity])}")
    return _FACTORS[quantity][_plain(unit)]
