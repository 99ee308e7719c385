"""A crystal that has Bragg peaks, and that need not sit as the spectrometer believes."""

from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from bluesky_loggp import checks
from bluesky_loggp.checks import Array
from bluesky_loggp.tas import Arcs, Orientation, Spectrometer
from bluesky_loggp.tas.space_groups import is_reflection

from .detector import SimDetector
from .instrument import SimTripleAxis, simulated_tas
from .sample import Sample, Spurion


@dataclass(frozen=True)
class MountedSample(Sample):
    """Its true `orientation` holds at the level of these `arcs`, whatever the spectrometer is told later.

    Each reflection that the spectrometer's space group allows is `bragg` counts a second high.
    """

    _: KW_ONLY
    orientation: Orientation
    arcs: Arcs | None = None
    bragg: float = 5000.0

    def rate(self, spectrometer: Spectrometer, angles: ArrayLike, temperature: float | None = None) -> Array:
        true = replace(spectrometer, orientation=self.orientation, arcs=self.arcs)
        nearest = np.unique(np.nan_to_num(true.points(angles)[:, :3]).round(), axis=0)
        allowed = [hkl for hkl in nearest if hkl.any() and is_reflection(true.space_group, hkl)]
        with_peaks = replace(self, spurions=[*self.spurions, *(Spurion(hkl, 0.0, self.bragg) for hkl in allowed)])
        return Sample.rate(with_peaks, true, angles, temperature)


def misaligned_tas(
    sample: Any = "phonon",
    seed: int = 0,
    *,
    turn: float = 1.0,
    tilts: tuple[float, float] = (0.0, 0.0),
    strain: float = 0.0,
    bragg: float = 5000.0,
    **settings: Any,
) -> tuple[SimTripleAxis, SimDetector]:
    """As `simulated_tas`, with a crystal that has Bragg peaks and is yet to be aligned.

    The truth is `detector.sample.orientation`.

    Parameters
    ----------
    sample, seed
        As for `simulated_tas`.
    turn : float
        The degrees by which the crystal is turned from its stated orientation, counter-clockwise from above.
    tilts : (float, float)
        The degrees by which it is turned about the sample table's x and y.
    strain : float
        The share by which the edges of its cell are longer than stated.
    bragg : float
        The height of each Bragg peak, in counts a second.
    **settings
        The other keywords of `simulated_tas`.

    Returns
    -------
    tas : SimTripleAxis
    detector : SimDetector
    """
    angles = (*checks.vector("tilts", tilts, 2), checks.finite("turn", turn))
    scale = checks.positive("1 + strain", 1 + checks.finite("strain", strain))
    tas, detector = simulated_tas(sample, seed, **settings)
    stated = tas.spectrometer
    true = Orientation(Rotation.from_euler("xyz", angles, degrees=True).as_matrix() @ stated.orientation.matrix / scale)
    plain = {one.name: getattr(detector.sample, one.name) for one in fields(Sample)}
    detector.sample = MountedSample(
        **plain, orientation=true, arcs=stated.arcs, bragg=checks.non_negative("bragg", bragg)
    )
    return tas, detector
