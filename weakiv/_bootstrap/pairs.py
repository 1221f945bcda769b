"""The pairs bootstrap: rows or clusters resampled whole, which is to weight them by counts."""

from typing import Any

import numpy as np

from weakiv._arrays import Array, blocks, transposed
from weakiv._bootstrap.engine import Engine
from weakiv._designs.absorb import Absorber, indicator
from weakiv._designs.moments import Moments
from weakiv._estimators.kclass import slope
from weakiv._parallel import Chunk


def count_draws(drawn: Array) -> Array:
    """How often each unit is among each row's resampled indices."""
    size, units = drawn.shape
    flat = (drawn + units * np.arange(size)[:, None]).ravel()
    return np.bincount(flat, minlength=drawn.size).reshape(drawn.shape).astype(float)


def _regress(gram: Array, size: int) -> tuple[Array, Array]:
    """Weights that give Y's residuals on the first ``size`` variables, and their rank.

    A resample can lose a rare dummy, so the regressors may be collinear.
    """
    values, vectors = np.linalg.eigh(gram[:, :size, :size])
    present = values > 1e-10
    scaled = vectors * (present / np.where(present, values, 1))[:, None, :]
    weights = np.zeros((len(gram), 2, gram.shape[-1]))
    weights[:, :, :size] = -gram[:, -2:, :size] @ scaled @ transposed(vectors)
    weights[:, :, -2:] = np.eye(2)
    return weights, present.sum(axis=1)


class Pairs:
    """The t statistics of resampled data, centred on the sample's estimate."""

    def __init__(self, engine: Engine) -> None:
        self.fit, self.scheme, self.units = engine.fit, engine.scheme, engine.n_units
        self.codes, self.estimator = engine.units.codes, engine.estimator
        design, covariance = self.fit.design, self.fit.covariance
        self.data = np.vstack(
            [
                design.combine(design.orthonormal(0, design.n_exogenous)),
                self.fit.residuals(),
                design.outcomes[1],
            ]
        )
        inflation = covariance.inflation(design.second_stage_leverage)
        self.inflation = 1.0 if inflation is None else inflation

    def __call__(self, chunk: Chunk) -> Array:
        parts = blocks(chunk.size, 2**19 // self.data.size)
        drawn = (self.scheme.draw(chunk, part, self.units) for part in parts)
        return np.concatenate([self._t(count_draws(indices)) for indices in drawn])

    def _weigh(self, counts: Array) -> tuple[Array, Array | int]:
        """The data times the root of each row's count, demeaned, and the levels left."""
        data, absorber = self.data * np.sqrt(counts)[:, None, :], self.fit.design.absorber
        if absorber is None:
            return data, 0
        ranks = np.empty(len(counts), dtype=int)
        for j, count in enumerate(counts):
            resampled = Absorber(
                absorber.effects, absorber.root_weights * np.sqrt(count), absorber.slopes
            )
            data[j], ranks[j] = resampled.remove(data[j]), resampled.rank
        return data, ranks

    def _t(self, unit_counts: Array) -> Array:
        design, covariance = self.fit.design, self.fit.covariance
        counts = unit_counts if self.codes is None else unit_counts[:, self.codes]
        data, absorbed = self._weigh(counts)
        gram = data @ transposed(data)
        after_controls, p = _regress(gram, design.layout.controls)
        after_all, rank = _regress(gram, design.n_exogenous)
        fitted = after_controls - after_all
        explained, residual = (w @ gram @ transposed(w) for w in (fitted, after_all))
        sizes: tuple[Any, ...] = counts.sum(axis=1), rank - p, p + absorbed  # vary by draw
        moments = Moments(explained, residual, *sizes)
        estimate = slope(moments, self.estimator)
        if covariance.robust:
            on_residual = after_controls[:, 0] - estimate.estimate[:, None] * after_controls[:, 1]
            pair = np.stack([on_residual, fitted[:, 1]], axis=1) @ data
            scores = pair[:, 0] * pair[:, 1] * self.inflation
            if self.codes is not None:
                scores = scores @ indicator(self.codes, np.ones(design.nobs), self.units).T
            # A unit drawn c times gives c scores, each a c-th of its weighted one.
            meat = (scores**2 / np.maximum(unit_counts, 1)).sum(axis=1)
            factor = covariance.factor(moments.nobs, moments.n_controls + 1)
            variance = (1.0 if factor is None else factor) * meat / estimate.curvature**2
        else:
            variance = estimate.variance(moments)
        scale = np.diagonal(gram, axis1=1, axis2=2)[:, -2:]
        regular = (explained[:, 1, 1] > 1e-14 * scale[:, 1]) & (moments.df_resid > 0)
        regular &= estimate.sum_of_squares(moments.total) > 1e-12 * scale[:, 0]
        return np.where(regular & (variance > 0), estimate.estimate / np.sqrt(variance), np.nan)


def pairs_draws(engine: Engine) -> Array:
    return np.concatenate(list(engine.map(Pairs(engine))))
