"""A calculation of sharp modes, such as spin waves or phonons, as a sample's scattering function."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from bluesky_loggp import checks
from bluesky_loggp.checks import Array
from bluesky_loggp.tas import Lattice

from .models import Excitation, Model, Sum, line

_TRIAL_POINT = ((0.13, 0.29, 0.41),)


class Calculation(Protocol):
    @property
    def modes(self) -> Callable[..., tuple[Array, Array]]: ...


def has_modes(calculation: object) -> bool:
    return callable(getattr(calculation, "modes", None))


@dataclass
class Modes(Excitation):
    """Each mode of a calculation as a damped oscillator, with the Bose factor.

    Parameters
    ----------
    calculation : SpinWaves, Phonons or the like
        Its `modes(hkl, **parameters)` gives energies and weights, each of shape (n, modes), without the Bose factor.
        If it has a method `at_temperature`, as for a Debye-Waller factor, what that gives is asked in its place.
    parameters : dict, optional
        The true values. One may be a positioner, such as a `SimMotor` for a field, which is read at every count.
    strength : float
        The meV counts a second that a unit of weight gives.
    width : float
        The full width of each line, in meV.
    """

    calculation: Any
    parameters: Mapping[str, Any] = field(default_factory=dict)
    strength: float = 1.0
    width: float = 0.2

    def __post_init__(self) -> None:
        super().__post_init__()
        if not has_modes(self.calculation):
            raise ValueError(f"the calculation must have a method modes(hkl), and {self.calculation!r:.80} has none")
        if not isinstance(self.parameters, Mapping):
            raise ValueError(f"parameters must map names to values, as {{'J1': 1.5}}, not {self.parameters!r:.80}")
        if "temperature" in self.parameters:
            raise ValueError("the temperature is the sample's. Give it to simulated_tas, and not among the parameters")
        self._modes(np.array(_TRIAL_POINT))  # so that a wrong name or an unstable magnet is refused before any count

    def response(self, hkl: Array, en: Array, temperature: float) -> Array:
        energies, weights = self._modes(hkl, temperature)
        return np.asarray(self.strength * (weights * line(en[:, None], energies, self.width)).sum(axis=1))

    def _modes(self, hkl: Array, temperature: float | None = None) -> tuple[Array, Array]:
        calculation = self.calculation
        if temperature is not None and hasattr(calculation, "at_temperature"):
            calculation = calculation.at_temperature(temperature)
        values = {name: checks.finite(name, getattr(one, "position", one)) for name, one in self.parameters.items()}
        energies, weights = (np.asarray(part, dtype=float) for part in calculation.modes(hkl, **values))
        if energies.ndim != 2 or len(energies) != len(hkl) or weights.shape != energies.shape:
            raise ValueError(
                f"modes must give energies and weights of shape ({len(hkl)}, modes), not {energies.shape} and "
                f"{weights.shape}"
            )
        is_bad = ~(np.isfinite(energies + weights) & (energies >= 0) & (weights >= 0)).all(axis=1)
        if is_bad.any():
            raise ValueError(f"an energy or a weight is negative or not finite at {hkl[is_bad][0].round(4).tolist()}")
        return energies, weights


def lattice_of(model: Model) -> Lattice | None:
    """That of the first calculation in the model that has one."""
    if isinstance(model, Sum):
        return next(filter(None, map(lattice_of, model.parts)), None)
    lattice = getattr(model.calculation, "lattice", None) if isinstance(model, Modes) else None
    return lattice if isinstance(lattice, Lattice) else None
