"""Bootstrap tests with several endogenous regressors: of all their coefficients, or of some.

The process is boottest's (Roodman, MacKinnon, Nielsen and Webb 2019, section 6.1), and REC's
correction of it is weakiv's own. What is drawn is [y, X] itself, whose moments keep their
digits however large beta0 is.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from weakiv._arrays import Array, congruent, wald_form
from weakiv._bootstrap.engine import Engine
from weakiv._bootstrap.inversion import invert
from weakiv._bootstrap.process import RECIPES, Recipe, correction, error_divisor
from weakiv._bootstrap.pvalues import Outcomes
from weakiv._bootstrap.reduce import Draws
from weakiv._bootstrap.sandwich import WaldMeat
from weakiv._designs.moments import Moments
from weakiv._inference.search import Line, Search
from weakiv._inference.sets import Intervals
from weakiv._inference.statistics import robust


class SeveralProcess(NamedTuple):
    """``loadings`` give Y*, laid out as in `Process.loadings`."""

    loadings: Array
    structure: Array  # the coefficients in the draws, less the moments' offset
    vanished: bool  # whether some direction of the first stage was shrunk to zero


def restricted_estimates(moments: Moments, tested: list[int], values: Array) -> Array:
    """The coefficients under the null, less the offset. Those left free are LIML's."""
    beta = np.zeros(moments.n_endogenous)
    beta[tested] = values - moments.offset[tested]
    if free := [j for j in range(len(beta)) if j not in tested]:
        null = moments.combine(np.vstack([np.append(1, -beta), np.eye(len(beta) + 1)[1:][free]]))
        beta[free] = null.kclass(null.roots[0] / null.df_resid)
    return beta


def estimate_several(moments: Moments, recipe: Recipe, beta: Array, divisor: int) -> SeveralProcess:
    """Split Y into a part that moves with u = y - X beta, and a rest that the instruments drive."""
    on_u, identity = np.append(1, -beta), np.eye(len(beta) + 1)
    covariances = moments.residual @ on_u if recipe.efficient else identity[0]
    with_u = np.outer(covariances, on_u) / (covariances @ on_u)
    rest = identity - with_u
    if recipe.corrected:
        # Each canonical direction of the rest is shrunk as one regressor is. The first is u's own.
        explained = congruent(moments.explained, rest)
        total = explained + moments.residual
        shares, directions = eigh(explained, total)
        shrinkage = correction(moments, shares, 1 - shares)
        rest = (total @ directions * shrinkage) @ directions.T @ rest
    loadings = np.hstack([identity, with_u, np.sqrt(divisor / moments.nobs) * rest])
    return SeveralProcess(loadings, beta, recipe.corrected and not shrinkage[1:].all())


class _Batch(Moments):
    @cached_property
    def roots(self) -> Array:
        """`Moments.roots` for all the draws at once."""
        whiten = np.linalg.inv(np.linalg.cholesky(self.total))
        shares = np.clip(np.linalg.eigvalsh(congruent(self.explained, whiten)), 0, 1)
        return self.df_resid * shares / (1 - shares) if self.n_restrictions else 0 * shares


def _regular(moments: Moments) -> tuple[_Batch, Array]:
    """The draws, with the identity in place of the degenerate ones, and which those are."""
    scale = np.sqrt(np.einsum("...ii->...i", moments.total))
    scales = np.maximum(scale[:, :, None] * scale[:, None, :], np.finfo(float).tiny)
    least = np.minimum(
        np.linalg.eigvalsh(moments.total / scales)[:, 0],
        np.linalg.eigvalsh((moments.explained / scales)[:, 1:, 1:])[:, 0],
    )
    degenerate = ~(least > 1e-14)
    stand_ins = np.diag(np.arange(1.0, scale.shape[1] + 1)), np.eye(scale.shape[1])
    explained, residual = (
        np.where(degenerate[:, None, None], stand_in, matrix)
        for stand_in, matrix in zip(stand_ins, (moments.explained, moments.residual), strict=True)
    )
    sizes = moments.nobs, moments.n_instruments, moments.n_controls
    return _Batch(explained, residual, *sizes), degenerate


def wald_statistic(gaps: Array, cov: Array) -> Array:
    """The t statistic of one coefficient, or the chi-square of several."""
    se = np.sqrt(np.einsum("...ii->...i", cov))
    if gaps.shape[-1] == 1:
        return (gaps / se)[..., 0]
    return wald_form(gaps / se, cov / (se[..., :, None] * se[..., None, :]))


def _joint_ar_and_k(draws: Draws, beta: Array) -> tuple[Array, Array]:
    # Any variables that complete u serve as X. Leaving out the one that dominates it keeps digits.
    on_u, variances = np.append(1, -beta), np.einsum("rii->i", draws.moments.total)
    others = np.delete(np.eye(len(on_u)), np.argmax(on_u**2 * variances), axis=0)
    weights = np.vstack([on_u, others])
    if draws.scores is not None:
        return robust(draws.scores.combine(weights))[:2]
    null = draws.moments.combine(weights)
    purge = np.tile(np.eye(len(on_u)), (len(null.residual), 1, 1))
    purge[:, 1:, 0] = -null.residual[:, 1:, 0] / null.residual[:, :1, 0]
    explained, precision = congruent(null.explained, purge), null.df_resid / null.residual[:, 0, 0]
    scale = np.sqrt(np.einsum("rii->ri", explained[:, 1:, 1:]))
    correlations = explained[:, 1:, 1:] / (scale[:, :, None] * scale[:, None, :])
    ar = precision * explained[:, 0, 0]
    return ar, precision * wald_form(explained[:, 0, 1:] / scale, correlations)


@dataclass(frozen=True)
class SeveralBootstrap:
    """One of DM08's processes, for a null on the coefficients at the positions ``tested``."""

    engine: Engine
    method: str
    tested: list[int]

    @cached_property
    def meat(self) -> WaldMeat:
        return WaldMeat(self.engine.fit, self.engine.estimator)

    def process(self, beta0: Array | float) -> SeveralProcess:
        fit, recipe = self.engine.fit, RECIPES[self.method]
        beta = fit.beta - fit.moments.offset
        if recipe.restricted:
            beta = restricted_estimates(fit.moments, self.tested, np.atleast_1d(beta0))
        divisor = error_divisor(fit.moments, self.engine.scheme.errors, self.engine.clustered)
        return estimate_several(fit.moments, recipe, beta, divisor)

    def _with_others(self, wald: Array, draws: Draws, beta: Array) -> Outcomes:
        outcomes = Outcomes.of_wald(wald)
        if len(self.tested) < len(beta):
            return outcomes
        ar, k = _joint_ar_and_k(draws, beta)
        return outcomes._replace(ar=ar, k=k)

    def observed(self, beta0: Array | float) -> Outcomes:
        """The sample's own statistics."""
        fit, m = self.engine.fit, self.engine.fit.moments.n_endogenous
        cov = fit.cov[-m:, -m:][np.ix_(self.tested, self.tested)]
        scores = fit.scores("score") if fit.covariance.robust else None
        sample = Draws.of_sample(fit.moments, scores)
        with np.errstate(divide="ignore", invalid="ignore"):
            wald = wald_statistic((fit.beta[self.tested] - beta0)[None], cov[None])
            beta = restricted_estimates(fit.moments, self.tested, np.atleast_1d(beta0))
            return Outcomes(*(values[0] for values in self._with_others(wald, sample, beta)))

    def _outcomes(self, draws: Draws, beta: Array) -> Outcomes:
        moments, degenerate = _regular(draws.moments)
        kappa_less_one, m = self.engine.estimator.kappa_less_one(moments), len(beta)
        estimates = moments.kclass(kappa_less_one)
        bread = np.linalg.inv(moments.kclass_matrix(kappa_less_one)[:, 1:, 1:])
        residual = np.column_stack([np.ones(len(estimates)), -estimates])
        if draws.scores is None:
            ssr = congruent(moments.total, residual[:, None, :])
            cov = bread * ssr / self.engine.fit.df_resid
        else:
            cov = congruent(self.meat.of_draws(draws, residual, np.eye(m + 1)[1:]), bread)
        gaps = (estimates - beta)[:, self.tested]
        wald = wald_statistic(gaps, cov[:, self.tested][:, :, self.tested])
        found = self._with_others(wald, draws, beta)
        return Outcomes(*(np.where(degenerate, np.nan, values) for values in found))

    def draws(self, beta0: Array | float) -> Outcomes:
        return self.engine.run(self.process(beta0), self._outcomes, self.meat.needs_rows)

    def invert(self, test: str, alpha: float) -> tuple[Intervals, bool]:
        """The values of one coefficient that its t test accepts."""
        fit, (j,) = self.engine.fit, self.tested
        estimate, se = fit.beta[j], fit.beta_se[j]
        # The second line has the scale of y over that of x, given the other regressors.
        precision = np.linalg.inv(fit.moments.total)
        natural = np.sqrt(precision[j + 1, j + 1] / precision[0, 0])
        lines = [Line(fit.moments.offset[j], natural)] * 2 + [Line(estimate, 2 * se)]
        search = Search(lines, np.zeros_like, [estimate], size=32)
        draws = self.engine.for_any_process(self._outcomes, self.meat.needs_rows)

        def observed(betas: Array) -> Outcomes:
            return Outcomes.of_wald((estimate - betas) / se)

        return invert(self.engine, search, self.process, observed, draws, test, alpha)
