"""How a crystal is mounted, from the angles at which some of its Bragg peaks were found."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import checks
from ..checks import Array
from .crystal import Orientation, are_parallel
from .spectrometer import Spectrometer

MAX_REFLECTIONS = 1000


@dataclass(frozen=True, repr=False)
class Alignment:
    """What `align` gives. Print it for a summary.

    Attributes
    ----------
    spectrometer : Spectrometer
        The one that was given, with the new orientation.
    hkl : array (n, 3)
        The reflections.
    turns, strains : arrays (n,)
        The degrees by which each misses its direction, and the share by which its measured Q is too long.
    """

    spectrometer: Spectrometer
    hkl: Array
    turns: Array
    strains: Array

    @property
    def orientation(self) -> Orientation:
        """That of the `spectrometer`."""
        return self.spectrometer.orientation

    def __repr__(self) -> str:
        lines = ["Lattice: " + ", ".join(f"{value:.5g}" for value in vars(self.orientation.lattice).values())]
        if self.spectrometer.arcs is not None:
            lines.append("The plane is level at gl = {:.3f}, gu = {:.3f}".format(*self.spectrometer.arcs.level))
        for hkl, turn, strain in zip(self.hkl, self.turns, self.strains, strict=True):
            lines.append("({:g} {:g} {:g})".format(*hkl) + f" is off by {turn:.3f} degrees, and {strain:+.2%} in |Q|")
        return "\n".join(lines)


def align(
    spectrometer: Spectrometer,
    reflections: Sequence[Mapping[str, Any]],
    *,
    refine: bool | Sequence[str] = False,
    tolerance: float = 1.0,
) -> Alignment:
    """Find the orientation from two or more Bragg peaks that were measured on the elastic line.

    Parameters
    ----------
    spectrometer : Spectrometer
        It gives the wave number, the senses, the zero of A3 and the lattice.
    reflections : list of dict
        Each has `hkl`, `a3` and `a4`, and with arcs `gl` and `gu`. The first two that are not parallel span the
        scattering plane.
    refine : bool or list of str
        Whether to fit the lattice too, as for `Orientation.from_reflections`.
    tolerance : float
        The degrees by which a reflection may miss its direction, or its A4. More is an error.

    Returns
    -------
    Alignment
    """
    hkl, angles, q = _settings(spectrometer, reflections, least=2)
    orientation = Orientation.from_reflections(spectrometer.orientation.lattice, hkl, q, refine=refine)
    found = _checked(spectrometer, orientation, hkl, angles, q, refine, tolerance)
    return replace(found, spectrometer=_levelled(found.spectrometer, orientation.to_q(hkl)))


def align_direction(
    spectrometer: Spectrometer,
    reflections: Sequence[Mapping[str, Any]],
    *,
    refine: bool | Sequence[str] = False,
    tolerance: float = 1.0,
) -> Alignment:
    """Turn the orientation by the least that brings one Bragg peak, or several parallel ones, to where they were found.

    Parameters
    ----------
    spectrometer, reflections, refine, tolerance
        As for `align`. How the crystal is turned about the reflections' direction stays as it was stated.

    Returns
    -------
    Alignment
    """
    hkl, angles, q = _settings(spectrometer, reflections, least=1)
    if not are_parallel(hkl) or not hkl.any(axis=1).all():
        raise ValueError("these reflections must be parallel, and not (0, 0, 0). For others, use align")
    orientation = spectrometer.orientation.turned_onto(hkl, q, refine=refine)
    found = _checked(spectrometer, orientation, hkl, angles, q, refine, tolerance)
    # What lay in the scattering plane must still do so, at the arcs' new level.
    in_plane = orientation.to_q(spectrometer.orientation.to_hkl(np.eye(3)[:2]))
    return replace(found, spectrometer=_levelled(found.spectrometer, in_plane))


def _checked(
    spectrometer: Spectrometer,
    orientation: Orientation,
    hkl: Array,
    angles: Array,
    q: Array,
    refine: bool | Sequence[str],
    tolerance: float,
) -> Alignment:
    tolerance = checks.positive("tolerance", tolerance)
    fitted = orientation.to_q(hkl)
    lengths = np.linalg.norm(fitted, axis=1)
    turns = np.degrees(np.arctan2(np.linalg.norm(np.cross(fitted, q), axis=1), (fitted * q).sum(axis=1)))
    two_theta = 2 * np.degrees(np.arcsin(np.minimum(lengths / (2 * spectrometer.k_fixed), 1)))
    misses = np.maximum(turns, np.abs(two_theta - np.abs(angles[:, 3])))
    if misses.max() > tolerance:
        remedy = "Check the indices, the senses and the lattice" + ("" if refine else ", or give refine=True")
        raise ValueError(
            "these reflections are not of one crystal with this lattice: ({:g} {:g} {:g})".format(*hkl[misses.argmax()])
            + f" is off by {misses.max():.2f} degrees, and {tolerance:g} are allowed. {remedy}"
        )
    aligned = replace(spectrometer, orientation=orientation)
    return Alignment(aligned, hkl, turns, np.linalg.norm(q, axis=1) / lengths - 1)


def _settings(spectrometer: Spectrometer, reflections: Any, least: int) -> tuple[Array, Array, Array]:
    """The indices of each reflection, all its angles, and its Q on the sample table."""
    names = ("a3", "a4", *spectrometer.axes[6:])
    if not isinstance(reflections, Sequence) or not least <= len(reflections) <= MAX_REFLECTIONS:
        raise ValueError(f"reflections must be a list of {least} to {MAX_REFLECTIONS} dicts, not {reflections!r:.80}")
    hkl = np.empty((len(reflections), 3))
    angles = np.tile(spectrometer.angles([0, 0, 0, 0]), (len(reflections), 1))
    for row, reflection in enumerate(reflections):
        if not isinstance(reflection, Mapping) or set(reflection) != {"hkl", *names}:
            raise ValueError(f"each reflection is a dict of hkl, {', '.join(names)}, not {reflection!r:.80}")
        hkl[row] = checks.vector("a reflection's hkl", reflection["hkl"], 3)
        for name in names:
            angles[row, spectrometer.axes.index(name)] = checks.finite(f"a reflection's {name}", reflection[name])
    if (np.sign(angles[:, 3]) != spectrometer.senses[1]).any():
        raise ValueError(f"each a4 must have the sign of the sample's scattering sense, {spectrometer.senses[1]:+d}")
    return hkl, angles, spectrometer.orientation.to_q(spectrometer.points(angles)[:, :3])


def _levelled(spectrometer: Spectrometer, q: Array) -> Spectrometer:
    """With the plane of the first two of `q` that are not parallel as its scattering plane."""
    arcs = spectrometer.arcs
    if arcs is None:
        return spectrometer
    unit = q / np.linalg.norm(q, axis=1, keepdims=True)
    normals = np.cross(unit[0], unit)
    normal = normals[np.argmax(np.linalg.norm(normals, axis=1) > 1e-6)]
    level = arcs.levelling(np.copysign(1, normal[2]) * normal[None])
    orientation = Orientation(arcs.tilts(level)[0] @ spectrometer.orientation.matrix)
    return replace(spectrometer, orientation=orientation, arcs=replace(arcs, level=tuple(level[0].tolist())))
