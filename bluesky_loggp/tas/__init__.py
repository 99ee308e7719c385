"""The geometry of a triple-axis spectrometer: arrays in, arrays out.

Units are r.l.u., meV, degrees, seconds and Angstrom. Energy transfer is Ei - Ef.
"""

from .alignment import Alignment, align
from .arcs import Arcs
from .corrections import Corrections
from .crystal import Lattice, Orientation
from .geometry import Geometry
from .optics import Optics
from .paths import QPath
from .slices import Slice
from .spectrometer import AXES, Spectrometer, UnreachableError

__all__ = [
    "AXES",
    "Alignment",
    "Arcs",
    "Corrections",
    "Geometry",
    "Lattice",
    "Optics",
    "Orientation",
    "QPath",
    "Slice",
    "Spectrometer",
    "UnreachableError",
    "align",
]
