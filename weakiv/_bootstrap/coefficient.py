"""Bootstrap tests of the coefficient (DM08), and the sets that invert them (DM11)."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from weakiv._arrays import Array
from weakiv._bootstrap.engine import Engine
from weakiv._bootstrap.pairs import pairs_draws
from weakiv._bootstrap.process import RECIPES, Process, estimate_process
from weakiv._bootstrap.pvalues import Outcomes, bootstrap_pvalue
from weakiv._bootstrap.reduce import Draws
from weakiv._covariances.base import Covariance
from weakiv._designs.moments import Moments, Scores
from weakiv._estimators.fit import Fit
from weakiv._estimators.kclass import KClass, slope
from weakiv._inference.search import Search, statistics_along
from weakiv._inference.sets import Intervals
from weakiv._inference.statistics import homoskedastic, robust
from weakiv._parallel import one_blas_thread


def outcomes(
    estimator: KClass, covariance: Covariance, draws: Draws, endogeneity: Array
) -> Outcomes:
    """Every statistic, for draws in which the coefficient of x = endogeneity u + e is zero."""
    moments, scores, adjusted = draws
    fitted = slope(moments, estimator, endogeneity)
    if scores is None:
        variance, others = fitted.variance(moments), homoskedastic(moments)
    else:
        factor = 1.0 if adjusted else covariance.factor(moments.nobs, moments.n_controls + 1)
        variance = factor * fitted.robust_variance(adjusted or scores, endogeneity)
        others = robust(scores)
    # Errors that the instruments fit exactly leave no variance to estimate.
    (muu, mue), mee = moments.residual[..., 0, :].T, moments.residual[..., 1, 1].T
    singular = ~(muu * mee - mue**2 > 1e-12 * moments.total[..., 0, 0].T * mee).T
    result = Outcomes(fitted.estimate / np.sqrt(variance), *others)
    if singular.any():
        return Outcomes(*(np.where(singular, np.nan, values) for values in result))
    return result


def error_divisor(moments: Moments, errors: str, clustered: bool) -> int:
    """DM08 (51) for normal errors, boottest's choice for clusters, else DM11's."""
    if errors == "normal":
        return moments.nobs - moments.n_controls
    return moments.nobs if clustered else moments.df_resid


def _scores(fit: Fit) -> Scores | None:
    return fit.scores("score") if fit.covariance.robust else None


def observed(fit: Fit, betas: Array) -> Outcomes:
    """The sample's own statistics at each beta0."""
    others = statistics_along(fit.moments, _scores(fit), betas)
    return Outcomes((fit.beta[0] - betas) / fit.beta_se[0], *others)


@dataclass(frozen=True)
class CoefficientBootstrap:
    """One of DM08's processes, or "pairs", on an engine's draws."""

    engine: Engine
    method: str

    def process(self, beta0: float) -> Process:
        fit, recipe = self.engine.fit, RECIPES[self.method]
        divisor = error_divisor(fit.moments, self.engine.scheme.errors, self.engine.clustered)
        beta = beta0 if recipe.restricted else fit.beta[0]
        return estimate_process(fit.moments, recipe, beta, divisor)

    def draws(self, beta0: float) -> Outcomes:
        if self.method == "pairs":
            wald = pairs_draws(self.engine)
            return Outcomes(wald, *np.full((4, len(wald)), np.nan))
        fit = self.engine.fit
        return self.engine.run(
            self.process(beta0), partial(outcomes, self.engine.estimator, fit.covariance)
        )

    def invert(self, test: str, alpha: float) -> tuple[Intervals, bool]:
        """The beta0 that ``test`` accepts, with the process estimated anew at each."""
        fit = self.engine.fit
        draw = self.engine.for_any_process(partial(outcomes, self.engine.estimator, fit.covariance))

        def pvalue(betas: Array) -> Array:
            samples = (Outcomes(*row) for row in zip(*observed(fit, betas), strict=True))
            draws = draw([self.process(beta0) for beta0 in betas])
            k = fit.moments.n_instruments
            pairs = zip(samples, draws, strict=True)
            return np.array([bootstrap_pvalue(test, *pair, k) for pair in pairs])

        search = Search.of_regressor(
            fit.moments, _scores(fit), fit.beta[0], fit.beta_se[0], size=32
        )
        step = (2 if test == "wald" else 1) / self.engine.scheme.reps
        with np.errstate(divide="ignore", invalid="ignore"), one_blas_thread():
            return search.invert(pvalue, alpha, step)


def percentile_t(estimate: float, se: float, draws: Array, alpha: float) -> Intervals:
    """The values that the equal-tailed test accepts, given draws centred on the estimate."""
    ordered = np.sort(draws[~np.isnan(draws)])
    rank = int(np.ceil(len(ordered) * alpha / 2 - 1e-9))
    return [(float(estimate - se * ordered[-rank]), float(estimate - se * ordered[rank - 1]))]
