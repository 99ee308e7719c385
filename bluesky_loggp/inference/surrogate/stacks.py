"""Many small matrices at once. Their rows and columns are the first two axes, so that each step is one long loop."""

import numpy as np

from ...checks import Array

_LEAST_PIVOT = 1e-14  # of the diagonal: below that, a pivot is rounding error


def log_det_and_distance(matrices: Array, vectors: Array | None = None) -> tuple[Array, Array]:
    """log |M| and v M^-1 v, for positive definite `matrices` (d, d, ...) and `vectors` (d, ...), by elimination."""
    log_det = np.zeros(matrices.shape[2:])
    distance = np.zeros_like(log_det)
    rest = matrices
    for row in range(len(matrices)):
        pivot = np.maximum(rest[0, 0], _LEAST_PIVOT * np.abs(matrices[row, row]) + 1e-300)
        factors = rest[1:, 0] / pivot
        log_det += np.log(pivot)
        rest = rest[1:, 1:] - factors[:, None] * rest[None, 0, 1:]
        if vectors is not None:
            distance += vectors[0] ** 2 / pivot
            vectors = vectors[1:] - factors * vectors[0]
    return log_det, distance


def log_det(matrices: Array) -> Array:
    logs, _ = log_det_and_distance(matrices)
    return logs


def transformed(left: Array, matrices: Array) -> Array:
    """L M L^T of each, for one L."""
    size = len(left)
    return np.asarray((np.kron(left, left) @ matrices.reshape(size**2, -1)).reshape(matrices.shape))


def whiteners(matrices: Array) -> Array:
    """W (n, d, d) with W M W^T = I, for `matrices` (d, d, n)."""
    stack = np.moveaxis(matrices, -1, 0)
    scales = np.sqrt(stack.diagonal(axis1=1, axis2=2))
    values, vectors = np.linalg.eigh(stack / scales[:, :, None] / scales[:, None, :])
    return np.asarray(vectors.mT / np.sqrt(np.maximum(values, _LEAST_PIVOT))[:, :, None] / scales[:, None])


def identity_like(matrices: Array) -> Array:
    return np.eye(len(matrices)).reshape(matrices.shape[:2] + (1,) * (matrices.ndim - 2))
