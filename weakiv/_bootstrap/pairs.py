"""The pairs bootstrap: rows or clusters resampled whole, which is to weight them by counts."""

from typing import Any, cast

import numpy as np

from weakiv._arrays import Array, blocks, congruent, transposed
from weakiv._bootstrap.engine import Engine
from weakiv._bootstrap.wald import WaldMeat
from weakiv._designs.effects.absorber import Absorber
from weakiv._designs.moments import Moments
from weakiv._estimators.kclass import KClass, slope
from weakiv._parallel import Chunk

# With this many columns or fewer, demeaning each is quicker than summing them by level.
_FEW_COLUMNS = 32


def count_draws(drawn: Array) -> Array:
    """Count how often each unit is among each row's resampled indices."""
    size, units = drawn.shape
    flat = (drawn + units * np.arange(size)[:, None]).ravel()
    return np.bincount(flat, minlength=drawn.size).reshape(drawn.shape).astype(float)


def _regress(gram: Array, size: int) -> tuple[Array, Array]:
    """Return weights for Y's residuals on the first ``size`` variables, and those variables' rank.

    A resample can lose a rare dummy, so the regressors may be collinear.
    """
    values, vectors = np.linalg.eigh(gram[:, :size, :size])
    present = values > 1e-10
    scaled = vectors * (1 / np.where(present, values, np.inf))[:, None, :]
    weights = np.zeros((len(gram), 2, gram.shape[-1]))
    weights[:, :, :size] = -gram[:, -2:, :size] @ scaled @ transposed(vectors)
    weights[:, :, -2:] = np.eye(2)
    return weights, present.sum(axis=1)


class Pairs:
    """The t statistics of resampled data, centred on the sample's estimate."""

    def __init__(self, engine: Engine) -> None:
        self.fit, self.scheme = engine.fit, engine.scheme
        self.estimator = cast(KClass, self.fit.estimator)
        self.n_units, self.codes = engine.n_units, engine.units.codes
        self.meat = WaldMeat(self.fit, self.estimator)
        design = self.fit.design
        # The variables are the orthonormal controls and instruments, the residual, and x.
        self.loadings = np.vstack(
            [
                design.padded(design.orthonormal(0, design.n_exogenous)),
                design.errors(self.fit.params),
                design.after(design.layout.controls)[1],
            ]
        )
        self.basis = design.basis(self.loadings)

    def __call__(self, chunk: Chunk) -> Array:
        size = self.basis.size * (self.fit.design.nobs + self.basis.size)
        parts = blocks(chunk.size, 2**19 // size)
        drawn = (self.scheme.draw(chunk, part, self.n_units) for part in parts)
        return np.concatenate([self._t(count_draws(indices)) for indices in drawn])

    def _gram(self, roots: Array, absorber: Absorber | None) -> Array:
        """Return the Gram matrix of the variables times ``roots``, after that draw's effects."""
        if absorber is None:
            return self.basis.meat(roots[..., None, :], None)[..., 0, 0]
        if self.basis.size > _FEW_COLUMNS and not absorber.n_others:
            codes, values = absorber.largest
            explained = self.basis.meat(values[:, None, :] * roots, codes)[..., 0, 0]
            return self._gram(roots, None) - explained.sum(axis=0)
        design, gram = self.fit.design, []
        for few in blocks(self.basis.size, 2**22 // len(roots)):
            demeaned = absorber.remove(design.combine(self.loadings[few]) * roots)
            gram.append(design.products(demeaned * roots, self.loadings.shape[1]))
        return np.vstack(gram) @ self.loadings.T

    def _t(self, unit_counts: Array) -> Array:
        design, effects = self.fit.design, self.fit.design.absorber
        counts = unit_counts if self.codes is None else unit_counts[:, self.codes]
        roots, absorbers = np.sqrt(counts), []
        if effects is None:
            gram, absorbed = self._gram(roots, None), np.zeros(len(counts), dtype=int)
        else:
            weights = effects.root_weights * roots
            absorbers = [Absorber(effects.effects, one, effects.slopes) for one in weights]
            gram = np.array(list(map(self._gram, roots, absorbers)))
            absorbed = np.array([absorber.rank for absorber in absorbers])
        after_controls, p = _regress(gram, design.layout.controls)
        after_all, rank = _regress(gram, design.n_exogenous)
        explained, residual = (congruent(gram, w) for w in (after_controls - after_all, after_all))
        # The numbers of rows, of instruments and of controls vary by draw.
        sizes: tuple[Any, ...] = counts.sum(axis=1), rank - p, p + absorbed
        moments = Moments(explained, residual, *sizes)
        estimate = slope(moments, self.estimator)
        if self.fit.covariance.robust:
            on_residual = after_controls[:, 0] - estimate.estimate[:, None] * after_controls[:, 1]
            on_instrument = after_controls[:, 1] - (1 - self.meat.share) * after_all[:, 1]
            pair = design.combine(np.vstack([on_residual, on_instrument]) @ self.loadings)
            pair = pair.reshape(2, *roots.shape) * roots
            for j, absorber in enumerate(absorbers):
                pair[:, j] = absorber.remove(pair[:, j])
            # A unit drawn c times gives c scores, each a c-th of its weighted one.
            scores = (pair[0] * pair[1] / np.maximum(roots, 1))[:, None, :]
            meat = self.meat.of_rows(scores, moments.nobs, moments.n_controls + 1)
            variance = meat[:, 0, 0] / estimate.curvature**2
        else:
            variance = estimate.variance(moments)
        # A draw is degenerate if it has no first stage, or if it fits the outcome exactly.
        scale = np.diagonal(gram, axis1=1, axis2=2)[:, -2:]
        regular = (explained[:, 1, 1] > 1e-14 * scale[:, 1]) & (moments.df_resid > 0)
        regular &= estimate.sum_of_squares(moments.total) > 1e-12 * scale[:, 0]
        return np.where(regular & (variance > 0), estimate.estimate / np.sqrt(variance), np.nan)
