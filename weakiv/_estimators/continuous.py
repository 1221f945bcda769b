"""Minimise the continuously updated criterion g'S(u)^-1 g over the residual u.

u is a mix of variables that are orthonormal, and its scale has no effect, so the search runs
over unit vectors. An infinite coefficient is then a point like any other.
"""

from typing import NamedTuple

import numpy as np

from weakiv._arrays import Array, blocks, solve_covariance, transposed, wald_form
from weakiv._designs.moments import Scores

_ANGLES, _KEPT, _ITERATIONS, _REWEIGHTINGS = 32, 3, 100, 4


class Minima(NamedTuple):
    """For each space and start: the criterion, the unit vector, and whether it settled."""

    values: Array
    points: Array
    converged: Array


def criterion(scores: Scores, points: Array) -> Array:
    """The criterion at (..., variables), or NaN where S is not positive definite."""
    k, width = scores.sums.shape
    flat, meat = points.reshape(-1, width), scores.meat.reshape(k * k, width * width)
    out = np.empty(len(flat))
    for part in blocks(len(flat), 2**20 // max(k, width) ** 2):
        mixes = flat[part]
        pairs = (mixes[:, :, None] * mixes[:, None, :]).reshape(len(mixes), -1)
        out[part] = wald_form(mixes @ scores.sums.T, (pairs @ meat.T).reshape(-1, k, k))
    return out.reshape(points.shape[:-1])


def _derivatives(scores: Scores, points: Array) -> tuple[Array, Array]:
    k, width = scores.sums.shape
    half = (points @ scores.meat.reshape(-1, width).T).reshape(-1, k, k, width)
    meat = (half @ points[:, None, :, None])[..., 0]
    weighted = solve_covariance(meat, (points @ scores.sums.T)[..., None])[..., 0]
    jacobian = scores.sums - np.einsum("pijd,pj->pid", half + half.swapaxes(1, 2), weighted)
    pairs = (weighted[:, :, None] * weighted[:, None, :]).reshape(-1, k * k)
    bend = (pairs @ scores.meat.reshape(k * k, -1)).reshape(-1, width, width)
    hessian = 2 * transposed(jacobian) @ solve_covariance(meat, jacobian) - bend - transposed(bend)
    return np.einsum("pid,pi->pd", scores.sums + jacobian, weighted), hessian


def descend(scores: Scores, spaces: Array, starts: Array) -> Minima:
    """Newton's method from (space, start, variable), within orthonormal (space, d, variable)."""
    shape, width = starts.shape[:2], starts.shape[-1]
    points = starts.reshape(-1, width) / np.linalg.norm(starts, axis=-1).reshape(-1, 1)
    projectors = np.repeat(transposed(spaces) @ spaces, shape[1], axis=0)
    values, reach = criterion(scores, points), np.full(len(points), 0.5)
    converged = np.zeros(len(points), dtype=bool)
    for _ in range(_ITERATIONS):
        active = np.flatnonzero(~converged & ~np.isnan(values) & (reach > 1e-14))
        if not len(active):
            break
        for part in blocks(len(active), max(2**22 // (len(scores.sums) ** 2 * width), 1)):
            j = active[part]
            gradient, hessian = map(np.nan_to_num, _derivatives(scores, points[j]))
            tangent = projectors[j] - points[j, :, None] * points[j, None, :]
            curvatures, axes = np.linalg.eigh(tangent @ hessian @ tangent + np.eye(width) - tangent)
            slopes = (gradient[:, None, :] @ tangent @ axes)[:, 0]
            # Absolute curvatures turn a step toward a maximum into one away from it.
            moves = -slopes / np.maximum(abs(curvatures), 1e-12)
            slack = 1e-11 * (1 + values[j])
            converged[j] = -(slopes * moves).sum(axis=1) < slack
            lengths = np.maximum(np.linalg.norm(moves, axis=1), 1e-300)
            taken = np.minimum(lengths, reach[j])
            trial = (
                points[j] + (tangent @ axes @ moves[..., None])[..., 0] * (taken / lengths)[:, None]
            )
            trial /= np.linalg.norm(trial, axis=1, keepdims=True)
            found = criterion(scores, trial)
            better = found <= values[j] + slack * converged[j]
            points[j[better]], values[j[better]] = trial[better], found[better]
            reach[j] = np.where(better, np.minimum(2 * reach[j], 0.5), taken / 4)
    converged |= reach <= 1e-14  # no step that floating point can take is downhill
    return Minima(values.reshape(shape), points.reshape(starts.shape), converged.reshape(shape))


def directions(size: int) -> Array:
    """Unit vectors that cover the line evenly, or a space of more dimensions at random."""
    if size == 2:
        angles = np.pi * (np.arange(_ANGLES) + 0.5) / _ANGLES
        return np.column_stack([np.cos(angles), np.sin(angles)])
    drawn = np.random.default_rng(0).standard_normal((_ANGLES * size, size))
    return drawn / np.linalg.norm(drawn, axis=1, keepdims=True)


def minimise(scores: Scores, spaces: Array) -> Minima:
    """Local minima within each space: from two estimates, and from the best of a grid."""
    grid = directions(spaces.shape[1]) @ spaces
    heights = np.nan_to_num(criterion(scores, grid), nan=np.inf)
    if spaces.shape[1] == 2:
        slopes = (heights > np.roll(heights, 1, axis=1)) | (heights > np.roll(heights, -1, axis=1))
        heights = np.where(slopes, np.inf, heights)
    best = np.argsort(heights, axis=1)[:, : _KEPT * (spaces.shape[1] - 1), None]
    starts = [*_reweighted(scores, spaces), np.take_along_axis(grid, best, 1)]
    return descend(scores, spaces, np.concatenate(starts, 1))


def _reweighted(scores: Scores, spaces: Array) -> list[Array]:
    """LIML's residual, and that of iterated GMM, which finds a valley too narrow for the grid."""
    explained = spaces @ scores.sums.T
    weighted, found = transposed(explained), []
    for _ in range(1 + _REWEIGHTINGS):
        point = transposed(np.linalg.eigh(explained @ weighted)[1][..., :1]) @ spaces
        meat = np.tensordot(transposed(point) @ point, scores.meat, ((1, 2), (2, 3)))
        solved = solve_covariance(meat, transposed(explained))
        weighted = np.where(np.isnan(solved), weighted, solved)
        found.append(point)
    return [found[0], found[-1]]
