"""Which fitted peaks may be no signal of the sample."""

import numpy as np

from ..checks import Array, Mask
from ..inference.rate_map import Predictor
from ..inference.sharpness import NARROWEST
from ..inference.spurion_review import NARROW
from ..space.search_space import SearchSpace
from ..tas.units import FWHM_PER_SIGMA
from .quality import rate_map_of

_ACROSS = np.linspace(-0.5, 0.5, 11)  # of a peak's full width
_TOP = 0.15
_NEARLY_NARROW = 2.5  # times the least width: a branch is that narrow only if it is all but perfectly focused
_SAME_ANGLE = 1.0  # degrees


def flag_peaks(predictor: Predictor, x: Array, widths: Array) -> list[str]:
    """For peaks at rows of (q, en) with these full widths in energy, what each touches; "" if nothing."""
    rate_map = rate_map_of(predictor)
    if rate_map is None or not len(x):
        return [""] * len(x)
    across = np.repeat(x[:, None], len(_ACROSS), axis=1)
    across[..., 1] += widths[:, None] * _ACROSS
    across = across.reshape(-1, 2)
    review = rate_map.spurions
    # On a peak's flank, a spurion that was seen does no harm, since its counts were left out of the fit.
    harmful = ~review.covered(across) | np.tile(np.abs(_ACROSS) < _TOP, len(x))
    zones = review.zones(across)
    flags = {name: np.asarray((rows & harmful).reshape(len(x), -1).any(axis=1)) for name, rows in zones.items()}
    space = rate_map.space
    if space.has_reliable_resolution:
        least = FWHM_PER_SIGMA / np.sqrt(space.resolution(x)[:, 1, 1])
        sharp = widths < _NEARLY_NARROW * least
        flags[NARROW] = flags.get(NARROW, False) | (widths < NARROWEST * least)
        known = np.vstack([x[flags[NARROW] & sharp], review.narrow])
        flags[f"the scattering angle of {NARROW}"] = sharp & ~flags[NARROW] & _at_the_angle_of(space, x, known)
    return ["; ".join(name for name, rows in flags.items() if rows[peak]) for peak in range(len(x))]


def _at_the_angle_of(space: SearchSpace, x: Array, others: Array) -> Mask:
    """Elastic scattering keeps its A4 as the energy changes, and may be wide enough to pass where it is weak."""
    if space.spectrometer is None or not len(others):
        return np.zeros(len(x), dtype=bool)
    ours, theirs = (space.spectrometer.angles(space.hkle(rows))[:, 3] for rows in (x, others))
    return np.asarray((np.abs(ours[:, None] - theirs) < _SAME_ANGLE).any(axis=1))
