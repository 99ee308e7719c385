"""Linear spin-wave theory for any cell, after Toth and Lake, J. Phys.: Condens. Matter 27, 166002 (2015).

The stated model is read by `cell`, `bonds`, `terms` and `domains`. `magnet` turns it into arrays, `relaxation` finds
its ground state, `couplings` expands the energy about that, and `solvers` diagonalise the result.
"""

from .model import SpinWaves
from .stability import UnstableStructure

__all__ = ["SpinWaves", "UnstableStructure"]
