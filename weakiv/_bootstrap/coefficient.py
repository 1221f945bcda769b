"""Bootstrap tests of the coefficients (DM08), and the sets that invert them (DM11).

One class serves one regressor and several. AR, K and LR come from `_inference.statistics`, for
the sample and for the draws alike.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import cast

import numpy as np

from weakiv._arrays import Array, entries
from weakiv._bootstrap.engine import Engine
from weakiv._bootstrap.inversion import invert
from weakiv._bootstrap.pairs import Pairs
from weakiv._bootstrap.process import (
    RECIPES,
    AnyProcess,
    error_divisor,
    estimate_joint_process,
    estimate_process,
    restricted_estimates,
)
from weakiv._bootstrap.pvalues import Outcomes
from weakiv._bootstrap.reduce import Draws
from weakiv._bootstrap.wald import Wald, WaldMeat, wald_statistic
from weakiv._designs.moments import Moments, Scores
from weakiv._estimators.fit import Fit, fit_model
from weakiv._estimators.kclass import TSLS, KClass, slope
from weakiv._inference import statistics
from weakiv._inference.search import Line, Search, statistics_along
from weakiv._inference.sets import Intervals
from weakiv._inference.statistics import Statistics


def _usable_draws(moments: Moments) -> tuple[Moments, Array]:
    """Return moments that are safe to compute with, and a mark for each degenerate draw."""
    if moments.n_endogenous == 1:
        # Errors that the instruments fit exactly leave no variance to estimate. The closed forms
        # of one regressor then give a meaningless number, but they raise no error.
        muu, mue, mee = entries(moments.residual)
        return moments, ~(muu * mee - mue**2 > 1e-12 * moments.total[..., 0, 0] * mee)
    sizes = np.sqrt(np.einsum("rii->ri", moments.total))
    scales = np.maximum(sizes[:, :, None] * sizes[:, None, :], np.finfo(float).tiny)
    least = np.minimum(
        np.linalg.eigvalsh(moments.total / scales)[:, 0],
        np.linalg.eigvalsh((moments.explained / scales)[:, 1:, 1:])[:, 0],
    )
    degenerate = ~(least > 1e-14)
    # One singular matrix would stop LAPACK for the whole batch, so regular ones stand in.
    replaced, width = degenerate[:, None, None], moments.n_endogenous + 1
    explained = np.where(replaced, np.diag(np.arange(1.0, width + 1)), moments.explained)
    residual = np.where(replaced, np.eye(width), moments.residual)
    return replace(moments, explained=explained, residual=residual), degenerate


def _score_tests(moments: Moments, scores: Scores | None, structure: Array) -> Statistics:
    """Return AR and K for all the coefficients, with LR if there is only one."""
    if moments.n_endogenous == 1:  # the first variable is already u
        return statistics.homoskedastic(moments) if scores is None else statistics.robust(scores)
    weights = statistics.joint_null_weights(moments, np.append(1, -structure))
    if scores is None:
        return statistics.joint_ar_and_k(moments.combine(weights))
    found = statistics.robust(scores.combine(weights))
    return Statistics.of_ar(found.ar)._replace(k=found.k)


def outcomes(
    draws: Draws, structure: Array, wald: Wald | None, score_tests: bool = True
) -> Outcomes:
    """Compute the statistics of draws that follow a process's ``structure``.

    The Wald statistic is NaN without ``wald``, and the others are NaN without ``score_tests``.
    """
    moments, degenerate = _usable_draws(draws.moments)
    if wald is None:
        statistic = np.full(degenerate.shape, np.nan)
    else:
        statistic = wald.of_draws(draws._replace(moments=moments), structure)
    if score_tests:
        found = Outcomes(statistic, *_score_tests(moments, draws.scores, structure))
    else:
        found = Outcomes.of_wald(statistic)
    if degenerate.any():
        return Outcomes(*(np.where(degenerate, np.nan, values) for values in found))
    return found


def _scores(fit: Fit) -> Scores | None:
    return fit.scores("score") if fit.covariance.robust else None


def _tsls(fit: Fit) -> tuple[float, float]:
    """Return the TSLS estimate and its error, so that a set after GMM is searched as after TSLS."""
    if fit.covariance.robust:
        refitted = fit_model(fit.design, TSLS, fit.covariance)
        return refitted.beta[0], refitted.beta_se[0]
    fitted = slope(fit.moments, TSLS)  # this needs no rows
    return fit.moments.offset[0] + fitted.estimate, float(np.sqrt(fitted.variance(fit.moments)))


@dataclass(frozen=True)
class CoefficientBootstrap:
    """One of DM08's processes, or "pairs", for a null on the coefficients at ``tested``."""

    engine: Engine
    method: str
    tested: tuple[int, ...] = (0,)

    @property
    def fit(self) -> Fit:
        return self.engine.fit

    @property
    def tests_all(self) -> bool:
        """Whether the null fixes every coefficient, as AR, K and LR require."""
        return len(self.tested) == self.fit.moments.n_endogenous

    @cached_property
    def wald(self) -> Wald | None:
        """The Wald test, or None if a draw's moments do not give the fit's estimator."""
        if not self.fit.estimator.on_moments:
            return None
        estimator = cast(KClass, self.fit.estimator)
        meat = WaldMeat(self.fit, estimator) if self.fit.covariance.robust else None
        return Wald(estimator, meat, self.tested)

    @property
    def _needs_rows(self) -> bool:
        return self.wald is not None and self.wald.meat is not None and self.wald.meat.needs_rows

    def process(self, beta0: Array | float) -> AnyProcess:
        """Estimate the process that the draws come from, given the tested values."""
        moments, recipe = self.fit.moments, RECIPES[self.method]
        divisor = error_divisor(moments, self.engine.scheme.errors, self.engine.clustered)
        if moments.n_endogenous == 1:
            beta = beta0 if recipe.restricted else self.fit.beta[0]
            return estimate_process(moments, recipe, beta, divisor)
        if recipe.restricted:
            beta = restricted_estimates(moments, list(self.tested), beta0)
        else:
            beta = self.fit.beta - moments.offset
        return estimate_joint_process(moments, recipe, beta, divisor)

    def _observed_along(self, betas: Array) -> Outcomes:
        """Compute the sample's statistics at each of many values of one coefficient."""
        fit, (j,) = self.fit, self.tested
        t = (fit.beta[j] - betas) / fit.beta_se[j]
        if not self.tests_all:
            return Outcomes.of_wald(t)
        return Outcomes(t, *statistics_along(fit.moments, _scores(fit), betas))

    def observed(self, beta0: Array | float) -> Outcomes:
        """Compute the sample's own statistics."""
        fit, tested = self.fit, list(self.tested)
        if len(tested) == 1:
            return Outcomes(*(values[0] for values in self._observed_along(np.array([beta0]))))
        m = fit.moments.n_endogenous
        cov = fit.cov[-m:, -m:][np.ix_(tested, tested)]
        with np.errstate(divide="ignore", invalid="ignore"):
            wald = wald_statistic(fit.beta[tested] - beta0, cov)
            if not self.tests_all:
                return Outcomes.of_wald(wald)
            structure = np.asarray(beta0) - fit.moments.offset
            return Outcomes(wald, *_score_tests(fit.moments, _scores(fit), structure))

    def draws(self, beta0: Array | float) -> Outcomes:
        """Compute the statistics of every draw."""
        if self.method == "pairs":
            return Outcomes.of_wald(np.concatenate(list(self.engine.map(Pairs(self.engine)))))
        evaluate = partial(outcomes, wald=self.wald, score_tests=self.tests_all)
        return self.engine.run(self.process(beta0), evaluate, self._needs_rows)

    def _search(self) -> Search:
        fit, (j,) = self.fit, self.tested
        estimate, se = _tsls(fit) if self.wald is None else (fit.beta[j], fit.beta_se[j])
        if self.tests_all:
            return Search.of_regressor(fit.moments, _scores(fit), estimate, se, size=32)
        # A t test among several regressors has no AR to follow. Its natural line has the scale of
        # y over that of x, given the other regressors.
        precision = np.linalg.inv(fit.moments.total)
        natural = Line(fit.moments.offset[j], np.sqrt(precision[j + 1, j + 1] / precision[0, 0]))
        lines = [natural, natural, Line(estimate, 2 * se)]
        return Search(lines, np.zeros_like, [estimate], size=32)

    def invert(self, test: str, alpha: float) -> tuple[Intervals, bool]:
        """Find the values of one coefficient that ``test`` accepts, and if any has no p-value."""
        if test == "wald":
            evaluate = partial(outcomes, wald=self.wald, score_tests=False)
            draws = self.engine.for_any_process(evaluate, self._needs_rows)
        else:
            draws = self.engine.for_any_process(partial(outcomes, wald=None))
        observed = self._observed_along
        return invert(self.engine, self._search(), self.process, observed, draws, test, alpha)


def percentile_t(estimate: float, se: float, draws: Array, alpha: float) -> Intervals:
    """Find the values that the equal-tailed test accepts, given draws centred on the estimate."""
    ordered = np.sort(draws[~np.isnan(draws)])
    rank = int(np.ceil(len(ordered) * alpha / 2 - 1e-9))
    return [(float(estimate - se * ordered[-rank]), float(estimate - se * ordered[rank - 1]))]
