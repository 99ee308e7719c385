"""Where a spectrometer stands, as text for the prompt."""

import math
from typing import Any

import numpy as np

from ..tas.spectrometer import spectrometer_of
from ..tas.units import MEV_PER_K2


def describe_position(tas: Any) -> str:
    """Say where a spectrometer stands: in Q and E, in wave numbers, and in angles.

    Parameters
    ----------
    tas : TripleAxis or TripleAxisAdapter
        One of Ophyd's. A device of ophyd-async answers only to a plan.

    Returns
    -------
    str
    """
    spectrometer = spectrometer_of(tas)
    reading = tas.read()
    if not isinstance(reading, dict):
        reading.close()
        raise ValueError(f"{tas.name} is of ophyd-async, and is read by a plan: RE(count([{tas.name}]))")
    point = np.array([reading[axis.name]["value"] for axis in tas.pseudo_positioners], dtype=float)
    if hasattr(tas, "angle_fields"):
        angles = np.array([reading[field]["value"] for field in tas.angle_fields], dtype=float)
    else:
        angles = spectrometer.angles(point)[0]
    ki, kf = (float(k[0]) for k in spectrometer.selected_wave_numbers(angles[None]))
    length = np.linalg.norm(spectrometer.orientation.to_q(point[:3]))
    lattice = vars(spectrometer.orientation.lattice).values()
    lines = [
        "h = {:.4f}   k = {:.4f}   l = {:.4f}   en = {:.4f} meV".format(*(point.round(4) + 0.0)),
        f"|Q| = {length:.4f}   ki = {ki:.4f}   kf = {kf:.4f} 1/Angstrom, with {spectrometer.fixed} fixed",
        f"Ei = {MEV_PER_K2 * ki**2:.3f}   Ef = {MEV_PER_K2 * kf**2:.3f} meV",
        "Lattice: " + ", ".join(f"{value:.5g}" for value in lattice),
    ]
    for axis, angle in zip(spectrometer.axes, angles, strict=True):
        low, high = spectrometer.limits.get(axis, (-math.inf, math.inf))
        lines.append(f"{axis} = {angle:9.3f}" + (f"   ({low:g} to {high:g})" if axis in spectrometer.limits else ""))
    return "\n".join(lines)
