"""An extension of Z17 to heteroskedastic and clustered errors.

Rows or clusters are resampled whole, so a unit matters only through its own Z'Z, Z'x
and Z'u, and a resample is a weighted sum of those.
"""

import numpy as np

from weakiv._arrays import Array, blocks, solve_covariance
from weakiv._bootstrap.ks import ks_distance
from weakiv._bootstrap.pairs import count_draws
from weakiv._covariances.covariance import cluster_sums
from weakiv._parallel import Chunk, Runner


def unit_sums(instruments: Array, outcomes: Array, codes: Array | None) -> Array:
    """Each unit's Z'[Z, y, x], as (unit, instrument, variable)."""
    variables = np.vstack([instruments, outcomes])
    if codes is None:
        return instruments.T[:, :, None] * variables.T[:, None, :]
    return cluster_sums(codes, variables, instruments).T


def _tsls(totals: Array) -> tuple[Array, Array, Array]:
    """The estimate, the first stage and the reduced form, from summed units."""
    gram, sides = totals[..., :-2], totals[..., -2:]
    reduced, first_stage = np.moveaxis(solve_covariance(gram, sides), -1, 0)
    products = (first_stage[..., None] * sides).sum(axis=-2)
    return products[..., 0] / products[..., 1], first_stage, reduced


def _standardise(units: Array) -> Array:
    """Replace y by the residual, recentred as in Z17 and in units of the robust error."""
    totals = units.sum(axis=0)
    estimate, first_stage, reduced = _tsls(totals)
    scores = units[..., -2] - estimate * units[..., -1]
    scores -= units[..., :-2] @ (reduced - estimate * first_stage)
    se = np.linalg.norm(scores @ first_stage) / (first_stage @ totals[:, -1])
    standardised = units.copy()
    standardised[..., -2] = scores / se
    return standardised


def _estimates(rng: np.random.Generator, samples: Array, reps: int) -> Array:
    """Estimates for each of ``samples``, shaped (unit, sample, ...), on shared counts."""
    n_units = len(samples)
    flat, parts = samples.reshape(n_units, -1), []
    for part in blocks(reps, 2**20 // max(flat.shape)):
        counts = count_draws(rng.integers(n_units, size=(part.stop - part.start, n_units)))
        parts.append(_tsls((counts @ flat).reshape(-1, *samples.shape[1:]))[0])
    return np.concatenate(parts).T


def robust_double_bootstrap(
    units: Array, reps: int, outer_reps: int, seed: int, runner: Runner
) -> tuple[Array, Array]:
    """The draws behind KS*, and KS** for each outer resample."""
    population = _standardise(units)

    def first(chunk: Chunk) -> Array:
        return _estimates(chunk.rng, population[:, None], chunk.size)[0]

    def second(chunk: Chunk) -> list[float]:
        drawn = chunk.rng.integers(len(units), size=(chunk.size, len(units)))
        samples = np.stack([_standardise(population[indices]) for indices in drawn], axis=1)
        return [ks_distance(draws) for draws in _estimates(chunk.rng, samples, reps)]

    size = int(np.clip(2**23 // max(units.size, reps), 1, 100))
    draws = np.concatenate(list(runner.map(first, seed, reps, 2500)))
    return draws, np.concatenate([[], *runner.map(second, seed, outer_reps, size, stream=1)])
