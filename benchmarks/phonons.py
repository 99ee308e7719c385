"""The modes in one resolution ellipsoid, as the simulator asks for them at each count, beside phonopy's own."""

import argparse
import time
from pathlib import Path

import numpy as np
from scipy.stats import qmc

from bluesky_loggp import Phonons
from bluesky_loggp.gp.threads import one_blas_thread
from bluesky_loggp.scattering.phonopy_files import read_phonopy
from bluesky_loggp.tas.units import MEV_PER_THZ

_CLOUD = 4096
_OF_PHONOPY = 256  # of those Q. Its time is scaled up to all
_WIDTHS = np.array([0.012, 0.03, 0.06])  # standard deviations in 1/Angstrom, as on a thermal instrument
_CENTRES = [(2, 2, 0.02), (2.3, 2.3, 0), (2.5, 2.5, 0.5)]
_LOWEST = 1.0  # meV: modes below it lie in the elastic line


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.phonons", description=__doc__)
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE", help="phonopy's yaml files")
    print("| File | Atoms | Ours (s) | Phonopy (s) | Ratio | Largest error of an energy (meV) |\n" + "|---" * 6 + "|")
    for file in parser.parse_args().files:
        calculation = read_phonopy(file)
        phonons = Phonons(calculation, cell="unit")
        offsets = qmc.MultivariateNormalQMC(np.zeros(3), np.diag(_WIDTHS**2), rng=0).random(_CLOUD)
        ours = theirs = error = 0.0
        for centre in _CENTRES:
            hkl = centre + offsets @ np.linalg.inv(phonons.lattice.b_matrix).T
            began = time.process_time()
            energies, _ = phonons.modes(hkl)
            ours += (time.process_time() - began) / len(_CENTRES)
            q = hkl[:_OF_PHONOPY] @ calculation.primitive_matrix
            began = time.process_time()
            calculation.run_qpoints(q - np.rint(q), with_eigenvectors=True)
            theirs += (time.process_time() - began) * _CLOUD / _OF_PHONOPY / len(_CENTRES)
            exact = calculation.qpoints.frequencies * MEV_PER_THZ
            error = max(error, np.abs(energies[:_OF_PHONOPY] - exact)[exact > _LOWEST].max())
        atoms = len(calculation.primitive)
        print(f"| {file} | {atoms} | {ours:.3f} | {theirs:.2f} | {theirs / ours:.1f} | {error:.4f} |")


if __name__ == "__main__":
    with one_blas_thread():
        main()
