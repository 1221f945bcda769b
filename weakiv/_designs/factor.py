"""The triangular factor of the data, and the ranks that it reveals."""

import numpy as np
from scipy.linalg import lapack

from weakiv._arrays import Array, blocks

# A Cholesky factor squares the condition number, so it serves only up to this one,
# and only where Householder's method would take a noticeable time.
_HARMLESS_CONDITION = 1e3
_NOTICEABLE_WORK = 1e7


def triangular_factor(columns: Array) -> Array:
    """The upper triangular R with R'R equal to the variables' Gram matrix."""
    width, nobs = columns.shape
    if nobs * width**2 > _NOTICEABLE_WORK:
        gram = columns @ columns.T
        norms = np.sqrt(np.diag(gram))
        if np.isfinite(norms).all() and norms.all():
            scaled = gram / norms / norms[:, None]
            values = np.linalg.eigvalsh(scaled)
            if values[0] * _HARMLESS_CONDITION**2 > values[-1]:
                return np.linalg.cholesky(scaled).T * norms
    factor = np.zeros((width, width), order="F")
    for rows in blocks(nobs, 4096):
        block = np.array(columns[:, rows].T, order="F")
        panel = min(width, 4 + width // 16)
        factor = lapack.dtpqrt(0, panel, factor, block, overwrite_a=1, overwrite_b=1)[0]
    return factor


def triangle_of(matrix: Array) -> Array:
    """The R of a small matrix's QR decomposition."""
    return np.asarray(np.linalg.qr(matrix, "r"))


def invert_triangle(factor: Array) -> Array:
    # scipy's BLAS threads stall while numpy's still spin, which only a large matrix repays.
    return np.linalg.inv(factor) if len(factor) < 300 else lapack.dtrtri(factor)[0]


def inverse_if_regular(factor: Array, noise: Array) -> Array | None:
    """The factor's inverse, if `independent` would keep every column."""
    if len(factor) < len(noise) or not (abs(np.diag(factor)) > noise).all():
        return None
    inverse = invert_triangle(factor)
    return inverse if (abs(inverse).max(axis=1) * noise).max() * np.sqrt(len(noise)) < 1 else None


def independent(scaled: Array) -> Array:
    """Mark each column that the marked columns before it do not span.

    Each column is in units of its rounding error. What is left of one is judged against the
    error of the combination that explains it, so a small difference of two large variables
    is found as well.
    """
    height, width = scaled.shape
    basis, inverse = np.zeros((width, height)), np.zeros((width, width))
    keep, rank = np.zeros(width, dtype=bool), 0
    for j, column in enumerate(scaled.T):
        coordinates = basis[:rank] @ column
        rest = column - coordinates @ basis[:rank]
        rest -= (basis[:rank] @ rest) @ basis[:rank]
        coefficients = inverse[:rank, :rank] @ coordinates
        size = np.linalg.norm(rest)
        if size > np.sqrt(1 + coefficients @ coefficients):
            keep[j], basis[rank] = True, rest / size
            inverse[:rank, rank], inverse[rank, rank] = -coefficients / size, 1 / size
            rank += 1
    return keep
