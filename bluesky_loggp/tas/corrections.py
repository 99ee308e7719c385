"""From raw counts to the intensities that papers give."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .. import checks
from ..checks import Array
from .spectrometer import Spectrometer
from .units import MEV_PER_KELVIN

RATE = "counts / s"
_SYMBOLS = {"counts": "", "S": "S(Q, E)", "chi": "chi''(Q, E)"}
_TABLE_MARGIN = 0.01  # of ki, by which it may pass the ends of the monitor's table


@dataclass(frozen=True)
class Corrections:
    """Factors that are applied on top of the raw counts. The background is multiplied like all else.

    Parameters
    ----------
    quantity : {"counts", "S", "chi"}
        "S" is S(Q, E): it undoes the analyser's kf^3 cot(theta) at a fixed ki, and the monitor's higher orders if the
        spectrometer has a table of them. "chi" is chi''(Q, E): that, times 1 - exp(-E / kT). Both are up to a scale.
    monitor : float, optional
        Give the counts for this many of the monitor's, and not for a second of typical beam.
    temperature : float, optional
        In K, for "chi". By default it is the one that was recorded.
    """

    quantity: str = "counts"
    monitor: float | None = None
    temperature: float | None = None

    def __post_init__(self) -> None:
        checks.one_of("quantity", self.quantity, _SYMBOLS)
        for name in ("monitor", "temperature"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, checks.positive(name, getattr(self, name)))
        if self.temperature is not None and self.quantity != "chi":
            raise ValueError("only the quantity 'chi' takes a temperature")

    @property
    def unit(self) -> str:
        """Of the corrected intensity, as a figure's label."""
        unit = RATE if self.monitor is None else f"counts / {self.monitor:g} monitor"
        return unit if self.quantity == "counts" else f"{_SYMBOLS[self.quantity]} ({unit})"

    def factors(
        self, spectrometer: Spectrometer | None, en: Array, monitor_rate: float, temperatures: Array | float
    ) -> Array:
        """What the counts in a second of typical beam are multiplied by.

        Parameters
        ----------
        spectrometer : Spectrometer or None
        en : array (n,)
            Energy transfers in meV.
        monitor_rate : float
            The monitor's counts in that second; NaN if there was no monitor.
        temperatures : float or array (n,)
            As they were recorded; NaN if they were not.

        Returns
        -------
        array (n,)
        """
        factors = np.ones(len(en))
        if self.monitor is not None:
            if math.isnan(monitor_rate):
                raise ValueError("counts for a monitor need points that all have one, and that are of one instrument")
            factors *= self.monitor / monitor_rate
        if self.quantity != "counts":
            factors /= _efficiency(spectrometer, en, monitored=not math.isnan(monitor_rate))
        if self.quantity == "chi":
            kelvin = np.asarray(temperatures if self.temperature is None else self.temperature)
            if not (kelvin > 0).all():
                raise ValueError("chi'' needs a temperature, and the points have none, or several. Give temperature")
            factors *= -np.expm1(np.minimum(-en / (MEV_PER_KELVIN * kelvin), 100))
        return factors

    def describe(self, spectrometer: Spectrometer | None, temperature: float) -> str:
        """Say what is applied, for the record.

        Parameters
        ----------
        spectrometer : Spectrometer or None
        temperature : float
            The one that was recorded; NaN if each point has its own.

        Returns
        -------
        str
        """
        steps = []
        if self.quantity != "counts" and spectrometer is not None:
            if spectrometer.fixed == "ki":
                steps.append("divided by the analyser's kf^3 cot(theta)")
            has_table = bool(spectrometer.monitor_orders)
            steps.append("corrected for the monitor's higher orders" if has_table else "no table of monitor orders")
        if self.quantity == "chi":
            kelvin = self.temperature or temperature
            steps.append("times 1 - exp(-E / kT)" + ("" if math.isnan(kelvin) else f" at {kelvin:.4g} K"))
        return "; ".join([self.unit, *steps])


def _efficiency(spectrometer: Spectrometer | None, en: Array, monitored: bool) -> Array:
    if spectrometer is None:
        raise ValueError("S and chi'' need to know the instrument, which no source describes. Give a spectrometer")
    if not monitored:
        if spectrometer.fixed == "kf":
            raise ValueError("at a fixed kf the flux changes with the energy, so S and chi'' need a monitor")
        return replace(spectrometer, monitor_orders=()).efficiency(en)
    if table := spectrometer.monitor_orders:
        ki, _ = spectrometer.wave_numbers(en)
        low = table[0][0]
        high = table[-1][0]
        if (ki < low * (1 - _TABLE_MARGIN)).any() or (ki > high * (1 + _TABLE_MARGIN)).any():
            raise ValueError(
                f"the table of monitor_orders covers ki from {low:g} to {high:g} 1/Angstrom, and these energies need "
                f"{np.nanmin(ki):.3g} to {np.nanmax(ki):.3g}"
            )
    return spectrometer.efficiency(en)
