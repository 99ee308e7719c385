"""Every parameter of the published method."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, Self

from ... import checks


@dataclass(frozen=True)
class PublishedSettings:
    """Intensities are counts in the agent's `count_time`. Lengths and radii are shares of each axis's range."""

    rows: int | None = None  # N_row; by default 11, or 7 in three dimensions, 5 in four and 3 in more

    background: float | None = None  # gamma
    threshold: float | None = None  # tau
    beta: float = 0.5
    relative_jump: float = 0.5  # Delta_rel_max
    absolute_jump: float = 15.0  # Delta_abs_min
    last_background_decile: int = 6  # l_max
    wait_for_signal: bool = True  # fill gaps while the counts look flat, and fix no threshold within their noise
    floor: float = 1.0  # adjusted intensities are held above this, so that they have a logarithm

    exclusion: str = "circle"  # or "resolution"
    exclusion_radius: float = 0.02  # r
    resolution_scale: float = 1.0  # times the resolution's ellipse at half maximum
    move_cost: bool = True

    restarts: int = 100  # N_H
    climbs: int | None = 4  # restarts that pass the screening; None for all
    variance_bounds: tuple[float, float] = (1e-3, 1e2)  # H
    length_bounds: tuple[float, float] = (1e-3, 1e2)  # H
    min_fits: int = 25  # N_KO_min
    max_fits: int = 75  # N_KO_max
    stagnation_window: int = 9  # k_KO
    stagnation_tolerance: float = 0.025  # eps_KO
    sound_lengths: tuple[float, float] = (1e-3, 1.0)  # delta-, delta+
    rotate: bool = True

    candidates: int = 8192  # places over which the objective is maximised

    def __post_init__(self) -> None:
        for name, check in _CHECKS.items():
            value = getattr(self, name)
            if value is not None or name not in ("rows", "background", "threshold", "climbs"):
                object.__setattr__(self, name, check(name, value))
        if self.rows is not None and self.rows % 2 == 0:
            raise ValueError(f"rows must be odd, not {self.rows}")
        if self.beta > 1:
            raise ValueError(f"beta must be at most 1, not {self.beta}")
        if self.threshold is not None and self.threshold <= (self.background or 0) + self.floor:
            raise ValueError(
                f"threshold ({self.threshold:g}) must exceed background ({self.background or 0:g}) by more than "
                f"floor ({self.floor:g}), or no signal is left. All three are counts in count_time"
            )
        if self.variance_bounds[1] > 500:
            raise ValueError("variance_bounds must end at 500 or below, or exp(variance) overflows")
        if not self.stagnation_window <= self.min_fits <= self.max_fits:  # Eq. 58
            raise ValueError(
                "stagnation_window <= min_fits <= max_fits must hold, but they are "
                f"{self.stagnation_window}, {self.min_fits} and {self.max_fits}"
            )

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> Self:
        for name in keywords:
            checks.one_of("a setting of the published method", name, [field.name for field in fields(cls)])
        return cls(**keywords)


def _positive_interval(name: str, value: Any) -> tuple[float, float]:
    low, high = checks.interval(name, value)
    return checks.positive(f"the low end of {name}", low), high


def _switch(name: str, value: Any) -> bool:
    return bool(checks.one_of(name, value, (True, False)))


_CHECKS: dict[str, Callable[[str, Any], Any]] = {
    "rows": partial(checks.whole, low=3),
    "background": checks.non_negative,
    "threshold": checks.positive,
    "beta": checks.positive,
    "relative_jump": checks.positive,
    "absolute_jump": checks.positive,
    "last_background_decile": partial(checks.whole, low=1, high=9),
    "wait_for_signal": _switch,
    "floor": checks.positive,
    "exclusion": partial(checks.one_of, choices=("circle", "resolution")),
    "exclusion_radius": checks.non_negative,
    "resolution_scale": checks.positive,
    "move_cost": _switch,
    "restarts": partial(checks.whole, low=1, high=10_000),
    "climbs": partial(checks.whole, low=1),
    "variance_bounds": _positive_interval,
    "length_bounds": _positive_interval,
    "min_fits": checks.whole,
    "max_fits": checks.whole,
    "stagnation_window": partial(checks.whole, low=2),
    "stagnation_tolerance": checks.positive,
    "sound_lengths": _positive_interval,
    "rotate": _switch,
    "candidates": partial(checks.whole, low=16, high=32_768),
}
