"""A measured map as a sample, to rehearse on."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import RegularGridInterpolator

from bluesky_loggp.analysis import FittedMap
from bluesky_loggp.checks import Array
from bluesky_loggp.tas import Lattice, Orientation, Spectrometer
from bluesky_loggp.tas.cuts import Cut

from .detector import _NOMINAL_KI, SimDetector
from .instrument import SimTripleAxis, default_spectrometer, simulated_tas
from .models import Model
from .sample import Sample, rocking

_SIDES = {1: 801, 2: 161, 3: 31}
_OFF_SLICE = 0.05  # 1/Angstrom, beyond which nothing was measured
_OFF_ENERGY = 0.25  # meV


class MeasuredMap(Model):
    """The fitted count rate on its slice. Away from the slice, and beyond its ends, it is the map's background."""

    def __init__(self, fitted: FittedMap, orientation: Orientation) -> None:
        space = fitted.space
        if fitted.slice is None or space.names != tuple(fitted.slice.bounds):
            raise ValueError(f"a sample needs a map over Q and E alone, and this has the axes {space.names}")
        self._slice = fitted.slice
        self._space = space
        self._to_q = orientation.matrix
        # On a grid, since each point of a run would otherwise cost a prediction.
        axes = [np.linspace(low, high, _SIDES[space.dimension]) for low, high in space.bounds.values()]
        mesh = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        rates = fitted.agent.predict(mesh.reshape(-1, space.dimension))[0]
        self._log_rate = RegularGridInterpolator(axes, np.log(rates).reshape(mesh.shape[:-1]))
        self.background = float(np.percentile(rates, 10))

    def __call__(self, points: Array, temperature: float) -> Array:
        x = np.clip(self._slice.project(points, self._to_q), self._space.low, self._space.high)
        offsets = points - self._slice.points(x)
        near = (np.linalg.norm(offsets[:, :3] @ self._to_q.T, axis=1) < _OFF_SLICE) & (abs(offsets[:, 3]) < _OFF_ENERGY)
        return np.where(near, np.exp(self._log_rate(x)), self.background)


@dataclass(frozen=True)
class MeasuredSample(Sample):
    """A measurement holds its resolution, elastic line and background already, so none is added."""

    background: float = 0.0
    elastic: float = 0.0
    scale: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.elastic or self.spurions or self.currat_axe or self.higher_order or self.powder:
            raise ValueError(
                "a measured sample has the elastic line and the spurions that were measured, and no others"
            )

    def rate(self, spectrometer: Spectrometer, angles: ArrayLike, temperature: float | None = None) -> Array:
        angles = np.atleast_2d(np.asarray(angles, dtype=float))
        points = spectrometer.points(angles)
        scattering = np.isfinite(points).all(axis=1)
        signal = np.zeros(len(angles))
        signal[scattering] = self.scale * self.model(points[scattering], self.temperature)
        return self.background + signal * rocking(angles[:, 4], angles[:, 5], spectrometer.optics.analyser_mosaic)


def measured_tas(
    fitted: FittedMap, seed: int = 0, *, spectrometer: Spectrometer | None = None, speedup: float | None = None
) -> tuple[SimTripleAxis, SimDetector]:
    """As `simulated_tas`, with a map from `fit_map` as the sample. `fitted.slice.to_dict()` has the slice for `qe_map`.

    The spectrometer is by default that of the scans' header or, where there is none, one that reaches the slice.
    """
    if not isinstance(fitted, FittedMap) or fitted.slice is None:
        raise ValueError(f"measured_tas takes a map of Q and E: write measured_tas(fit_map(files)), not {fitted!r:.80}")
    cut = fitted.slice
    spectrometer = spectrometer or header_spectrometer(fitted) or _stand_in(fitted, cut)
    # The simulated flux varies with ki, and the map is for the typical beam of the measurement.
    ki = spectrometer.wave_numbers(_measured_points(fitted, cut)[:, 3])[0]
    sample = MeasuredSample(MeasuredMap(fitted, spectrometer.orientation), scale=float(np.nanmedian(ki)) / _NOMINAL_KI)
    return simulated_tas(sample, seed, spectrometer=spectrometer, speedup=speedup)


def header_spectrometer(fitted: FittedMap) -> Spectrometer | None:
    """The one that the map knows. No file has velocities, so without any they are the default."""
    found = fitted.space.spectrometer
    if found is None or fitted.slice is None:
        return None
    usual = default_spectrometer()
    if not found.velocities:
        found = replace(found, velocities=usual.velocities, settle_time=usual.settle_time)
    # The slice may pass its points, and a real crystal sits a little out of the plane.
    tilt = np.abs(found.orientation.to_q(_corners(fitted.slice))[:, 2]).max()
    # The map has the monitor's higher orders in it already.
    return replace(found, plane_tolerance=max(found.plane_tolerance, 1.1 * tilt), monitor_orders=())


def _measured_points(fitted: FittedMap, cut: Cut) -> Array:
    return cut.points(fitted.agent.observations.x[:, : len(cut.bounds)])


def _corners(cut: Cut) -> Array:
    return cut.points(cut.vertices())[:, :3]


def _stand_in(fitted: FittedMap, cut: Cut) -> Spectrometer:
    points = _measured_points(fitted, cut)
    return max(_stand_ins(cut), key=lambda candidate: candidate.reachable(points).mean().round(2))


def _stand_ins(cut: Cut) -> Iterator[Spectrometer]:
    """Cubic crystals that have the slice in the scattering plane, on the default instrument without its limits."""
    _, spread, (u, v, _) = np.linalg.svd(np.vstack([_corners(cut), np.zeros(3)]))
    if spread[2] > 1e-3 * spread[0]:
        raise ValueError("the slice lies in no scattering plane: its plane does not pass through Q = 0")
    usual = default_spectrometer()
    # Its angles and widths say nothing of the measurement, so it must take nothing for a spurion by them.
    assumed = [f"horizontal = {usual.optics.horizontal}"]
    made_up = replace(usual, limits={}, plane_tolerance=0.02, powders=(), max_order=1, assumed=assumed)
    for k_fixed, edge in itertools.product((2.662, 1.55, 4.1, 6.0), (6.3, 4.0, 10.0, 2.5, 16.0)):
        orientation = Orientation.from_vectors(Lattice(edge, edge, edge), u, v)
        yield replace(made_up, orientation=orientation, k_fixed=k_fixed)
