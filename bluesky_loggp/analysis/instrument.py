"""The spectrometer behind some measured points."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ..checks import Array
from ..scans import Header
from ..tas import Spectrometer

_HEADERS_TRIED = 50
_MOST_TILT = 0.025  # 1/Angstrom, by which a real crystal may sit out of its plane
_SHARE_REACHED = 0.9


def header_spectrometer(headers: Iterable[Header], hkle: Array) -> Spectrometer | None:
    """That of the first header which has angles for these rows of (h, k, l, en). It names what was assumed."""
    for header, _ in zip(headers, range(_HEADERS_TRIED), strict=False):
        try:
            found = _tolerant(header.spectrometer_with_assumptions(), hkle)
        except ValueError:
            continue
        if _reached(found, hkle) > _SHARE_REACHED:
            return found
    return None


def checked_spectrometer(given: object, hkle: Array) -> Spectrometer:
    """The user's, which must have angles for these points."""
    if not isinstance(given, Spectrometer):
        raise ValueError(f"spectrometer must be a Spectrometer, such as Spectrometer.load(file), not {given!r:.80}")
    found = _tolerant(given, hkle)
    if (share := _reached(found, hkle)) <= _SHARE_REACHED:
        raise ValueError(
            f"this spectrometer has angles for only {share:.0%} of the points. Check its lattice, its scattering plane "
            "and its fixed wave number"
        )
    return found


def _tolerant(spectrometer: Spectrometer, hkle: Array) -> Spectrometer:
    tilt = 1.1 * float(np.abs(spectrometer.orientation.to_q(hkle[:, :3])[:, 2]).max())
    return replace(spectrometer, plane_tolerance=max(spectrometer.plane_tolerance, min(tilt, _MOST_TILT)))


def _reached(spectrometer: Spectrometer, hkle: Array) -> float:
    return float(np.isfinite(spectrometer.angles(hkle)).all(axis=1).mean())
