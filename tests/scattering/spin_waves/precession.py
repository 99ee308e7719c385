"""An independent check: the response of classical moments to a small field, from their equation of motion.

It works in the laboratory's frame, in the whole magnetic cell, and finds no modes.
"""

import numpy as np

from bluesky_loggp.scattering.spin_waves.cell import lattice_vectors

MEV_PER_TESLA = 0.057883817982


def response(vectors, positions, moments, bonds, field, q, z, factors=None):
    """The susceptibility (3, 3) at a Cartesian `q` and a complex energy.

    The energy is the sum of m.matrix.m' over `bonds` (first, second, cell, matrix), less field.m.
    """
    count = len(positions)
    moments = np.asarray(moments, dtype=float)
    factors = np.ones(count) if factors is None else factors
    coupling = np.zeros((count, 3, count, 3), dtype=complex)
    gradient = -np.broadcast_to(field, (count, 3)).astype(float)
    for first, second, cell, matrix in bonds:
        phase = np.exp(1j * q @ ((np.add(positions[second], cell) - positions[first]) @ vectors))
        coupling[first, :, second] += matrix * phase
        coupling[second, :, first] += matrix.T / phase
        gradient[first] += matrix @ moments[second]
        gradient[second] += matrix.T @ moments[first]
    assert np.abs(np.cross(moments, gradient)).max() < 1e-7, "the moments are not at rest"
    # dm/dt = m x dE/dm, since a moment points against its angular momentum.
    turn = np.cross(moments[:, None, :], np.eye(3)).mT
    motion = np.einsum("iab,ibjc->iajc", turn, coupling)
    for number in range(count):
        motion[number, :, number] += np.cross(np.eye(3), gradient[number]).T + 1j * z * np.eye(3)
    driven = np.linalg.solve(motion.reshape(3 * count, -1), (turn * factors[:, None, None]).reshape(-1, 3))
    return np.einsum("i,iab->ab", factors, driven.reshape(count, 3, 3))


def assert_responds_alike(model, parameters, positions, moments, bonds, field=0.0, *, points, cells=(1, 1, 1), g=2.0):
    """The magnetic cell has so many `cells` of the model's along each edge, and `positions` are fractions of it."""
    own = lattice_vectors(model.lattice)
    g = np.broadcast_to(g, len(positions))
    zeeman = MEV_PER_TESLA * g[:, None] * field
    for hkl in points:
        q = 2 * np.pi * np.linalg.solve(own, hkl)
        across = np.eye(3) - np.outer(q, q) / (q @ q)
        energies, weights = model.modes([hkl, -np.asarray(hkl)], **parameters)
        for z in energies.max() * np.array([0.2 + 0.05j, 0.6 + 0.02j, 0.97 + 0.02j]):
            ours = (weights[0] / (energies[0] - z) + weights[1] / (energies[1] + z)).sum()
            chi = response(own * np.array(cells)[:, None], positions, moments, bonds, zeeman, q, z, g / 2)
            np.testing.assert_allclose(ours, np.sum(across * chi) / np.prod(cells), rtol=1e-6)


def repeated(positions, moments, bonds, count, turn):
    """A cell `count` times over along a, with its moments turned by the matrix `turn` from each to the next."""
    size = len(positions)
    return (
        [np.add(position, (step, 0, 0)) / (count, 1, 1) for step in range(count) for position in positions],
        [np.linalg.matrix_power(turn, step) @ moment for step in range(count) for moment in moments],
        [
            (first + size * step, second + size * ((step + a) % count), ((step + a) // count, b, c), matrix)
            for step in range(count)
            for first, second, (a, b, c), matrix in bonds
        ],
    )
