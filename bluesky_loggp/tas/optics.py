"""The parts of a spectrometer that set its resolution."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from .. import checks

OPTIMAL = "optimal"
FLAT = "flat"
_SIZES = {"source": 2, "monochromator": 3, "sample": 3, "analyser": 3, "detector": 2}
_WIDEST_COLLIMATOR = 120.0  # minutes of arc: beside the sample, the sizes of the parts collimate more than this does

Radius = float | str | None


@dataclass(frozen=True)
class Optics:
    """What sets the resolution. With `distances` and the five sizes it is Popovici's, and else Cooper and Nathans's.

    Parameters
    ----------
    horizontal, vertical : four floats
        The collimations, from the source to the detector, as full widths at half maximum in minutes of arc.
    monochromator_mosaic, analyser_mosaic, sample_mosaic : float
        The mosaic spreads, in the same way: by default 30, 30, and 0 for a perfect sample.
    distances : four floats, optional
        Between the source, the monochromator, the sample, the analyser and the detector, in cm.
    source, detector : (width, height), optional
        Full sizes in cm.
    monochromator, sample, analyser : (width, height, depth), optional
        The same. The sample's width lies along Q.
    radii : four of float, "optimal" or None, optional
        Of the monochromator's horizontal and vertical curvature, and then of the analyser's, in cm. None is flat.
        "optimal" focuses at every energy.
    """

    horizontal: tuple[float, ...] = (80.0, 80.0, 80.0, 80.0)
    vertical: tuple[float, ...] = (120.0, 120.0, 120.0, 120.0)
    monochromator_mosaic: float = 30.0
    analyser_mosaic: float = 30.0
    sample_mosaic: float = 0.0
    _: KW_ONLY
    distances: tuple[float, ...] | None = None
    source: tuple[float, ...] | None = None
    monochromator: tuple[float, ...] | None = None
    sample: tuple[float, ...] | None = None
    analyser: tuple[float, ...] | None = None
    detector: tuple[float, ...] | None = None
    radii: tuple[Radius, ...] | None = None

    def __post_init__(self) -> None:
        clean: dict[str, Any] = {
            **{
                name: _lengths(f"the {name} collimation", getattr(self, name), 4) for name in ("horizontal", "vertical")
            },
            **{
                name: checks.positive(name, getattr(self, name)) for name in ("monochromator_mosaic", "analyser_mosaic")
            },
            "sample_mosaic": checks.non_negative("sample_mosaic", self.sample_mosaic),
        }
        missing = [name for name in ("distances", *_SIZES) if getattr(self, name) is None]
        if not missing:
            clean["distances"] = _lengths("distances", self.distances, 4)
            clean |= {name: _lengths(f"the size of the {name}", getattr(self, name), n) for name, n in _SIZES.items()}
            clean["radii"] = _radii(self.radii)
        elif len(missing) <= len(_SIZES) or self.radii is not None:
            raise ValueError(f"Popovici's method needs distances and all five sizes. Give {', '.join(missing)} too")
        for name, value in clean.items():
            object.__setattr__(self, name, value)

    @property
    def method(self) -> str:
        """Either "Popovici" or "Cooper-Nathans"."""
        return "Cooper-Nathans" if self.distances is None else "Popovici"

    @property
    def reliable(self) -> bool:
        """Whether the widths can be held against a measurement: they were stated, and the method suits them."""
        if self.distances is not None:
            return True
        return self.horizontal != Optics.horizontal and max(self.horizontal[1:3]) <= _WIDEST_COLLIMATOR

    def __str__(self) -> str:
        horizontal, vertical = (_joined(widths, "-") for widths in (self.horizontal, self.vertical))
        mosaics = _joined((self.monochromator_mosaic, self.sample_mosaic, self.analyser_mosaic), ", ")
        text = f"{self.method}; collimation {horizontal}, vertically {vertical}; mosaics {mosaics}"
        if self.distances is None or self.radii is None:
            return text
        sizes = ", ".join(f"{name} {_joined(getattr(self, name), ' x ')}" for name in _SIZES)
        radii = _joined([FLAT if radius is None else radius for radius in self.radii], ", ")
        return f"{text}; distances {_joined(self.distances, '-')} cm; {sizes} cm; radii {radii}"


def _lengths(name: str, value: object, size: int) -> tuple[float, ...]:
    return tuple(checks.positive(name, length) for length in checks.vector(name, value, size))


def _radii(given: Any) -> tuple[Radius, ...]:
    radii = (None,) * 4 if given is None else tuple(given) if np.iterable(given) and not isinstance(given, str) else ()
    if len(radii) != 4 or not all(checks.is_number(one) or one in (None, FLAT, OPTIMAL) for one in radii):
        raise ValueError(f"radii must be four of a radius in cm, {OPTIMAL!r}, or None for flat, not {given!r}")
    numbers = (checks.positive("a radius", one) if checks.is_number(one) else one for one in radii)
    return tuple(None if one == FLAT else one for one in numbers)


def _joined(values: Any, separator: str) -> str:
    return separator.join(value if isinstance(value, str) else f"{value:g}" for value in values)
