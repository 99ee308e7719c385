"""Every parameter of the published method."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, Self

from ... import checks


@dataclass(frozen=True)
class PublishedSettings:
    """Every parameter of the published method, with the paper's symbol for it.

    Intensities are counts in the agent's `count_time`. Lengths and radii are shares of each axis's range.

    Parameters
    ----------
    rows : int, optional
        Of the first points (N_row); by default 11, or 7 in three dimensions, 5 in four and 3 in more.
    background, threshold : float, optional
        The levels gamma and tau; by default they are estimated from the first points.
    beta : float
        Where an estimated threshold lies between the background and the top decile.
    relative_jump, absolute_jump : float
        The step between deciles that marks the end of the background (Delta_rel_max, Delta_abs_min).
    last_background_decile : int
        The highest that can be background (l_max).
    wait_for_signal : bool
        Fill gaps while the counts look flat, and fix no threshold within their noise.
    floor : float
        Adjusted intensities are held above this, so that they have a logarithm.
    exclusion : "circle" or "resolution"
        The shape of the area that a measurement consumes.
    exclusion_radius : float
        Of the circle (r).
    resolution_scale : float
        Times the resolution's ellipse at half maximum.
    move_cost : bool
        Whether the objective allows for the time of moves.
    restarts : int
        Of each optimisation of the kernel (N_H).
    climbs : int or None
        The restarts that pass the screening; None for all.
    variance_bounds, length_bounds : (float, float)
        Of the hyperparameters (H).
    min_fits, max_fits : int
        The bounds on the number of optimisations (N_KO_min, N_KO_max).
    stagnation_window, stagnation_tolerance : int, float
        When they end between those (k_KO, eps_KO).
    sound_lengths : (float, float)
        Lengths outside these are degenerate (delta-, delta+).
    rotate : bool
        Whether degenerate lengths turn the axes by 45 degrees.
    candidates : int
        The places over which the objective is maximised.
    """

    rows: int | None = None

    background: float | None = None
    threshold: float | None = None
    beta: float = 0.5
    relative_jump: float = 0.5
    absolute_jump: float = 15.0
    last_background_decile: int = 6
    wait_for_signal: bool = True
    floor: float = 1.0

    exclusion: str = "circle"
    exclusion_radius: float = 0.02
    resolution_scale: float = 1.0
    move_cost: bool = True

    restarts: int = 100
    climbs: int | None = 4
    variance_bounds: tuple[float, float] = (1e-3, 1e2)
    length_bounds: tuple[float, float] = (1e-3, 1e2)
    min_fits: int = 25
    max_fits: int = 75
    stagnation_window: int = 9
    stagnation_tolerance: float = 0.025
    sound_lengths: tuple[float, float] = (1e-3, 1.0)
    rotate: bool = True

    candidates: int = 8192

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
        """As the constructor, but an unknown keyword gets an error that lists the known ones."""
        for name in keywords:
            checks.one_of("a setting of the published method", name, [field.name for field in fields(cls)])
        return cls(**keywords)


def _positive_interval(name: str, value: object) -> tuple[float, float]:
    low, high = checks.interval(name, value)
    return checks.positive(f"the low end of {name}", low), high


def _switch(name: str, value: object) -> bool:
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
