"""Bootstrap tests of the coefficient (DM08), and the sets that invert them (DM11)."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from weakiv._arrays import Array
from weakiv._bootstrap.engine import Engine
from weakiv._bootstrap.inversion import invert
from weakiv._bootstrap.pairs import pairs_draws
from weakiv._bootstrap.process import RECIPES, Process, error_divisor, estimate_process
from weakiv._bootstrap.pvalues import Outcomes
from weakiv._bootstrap.reduce import Draws
from weakiv._bootstrap.sandwich import WaldMeat
from weakiv._designs.moments import Scores
from weakiv._estimators.fit import Fit
from weakiv._estimators.kclass import KClass, slope
from weakiv._inference.search import Search, statistics_along
from weakiv._inference.sets import Intervals
from weakiv._inference.statistics import homoskedastic, robust


def _t(estimator: KClass, meat: WaldMeat | None, draws: Draws, endogeneity: Array) -> Array:
    fitted = slope(draws.moments, estimator, endogeneity)
    if meat is None:
        return fitted.estimate / np.sqrt(fitted.variance(draws.moments))
    residual = np.column_stack([fitted.on_u, -fitted.estimate])
    spread = meat.of_draws(draws, residual, np.array([[endogeneity, 1.0]]))[:, 0, 0]
    return fitted.estimate * abs(fitted.curvature) / np.sqrt(spread)


def outcomes(
    estimator: KClass,
    meat: WaldMeat | None,
    draws: Draws,
    endogeneity: Array,
    only: str | None = None,
) -> Outcomes:
    """The statistics of draws in which the coefficient of x = endogeneity u + e is zero.

    ``meat`` is None after a nonrobust fit. Naming ``only`` one test saves work on the others.
    """
    moments, scores = draws.moments, draws.scores
    # Errors that the instruments fit exactly leave no variance to estimate.
    (muu, mue), mee = moments.residual[..., 0, :].T, moments.residual[..., 1, 1].T
    singular = ~(muu * mee - mue**2 > 1e-12 * moments.total[..., 0, 0].T * mee).T
    if only in (None, "wald"):
        t = _t(estimator, meat, draws, endogeneity)
    else:
        t = np.full(singular.shape, np.nan)
    if only == "wald":
        result = Outcomes.of_wald(t)
    else:
        result = Outcomes(t, *(homoskedastic(moments) if scores is None else robust(scores)))
    if singular.any():
        return Outcomes(*(np.where(singular, np.nan, values) for values in result))
    return result


def _scores(fit: Fit) -> Scores | None:
    return fit.scores("score") if fit.covariance.robust else None


@dataclass(frozen=True)
class CoefficientBootstrap:
    """One of DM08's processes, or "pairs", on an engine's draws."""

    engine: Engine
    method: str

    @cached_property
    def meat(self) -> WaldMeat | None:
        fit = self.engine.fit
        return WaldMeat(fit, self.engine.estimator) if fit.covariance.robust else None

    @property
    def _needs_rows(self) -> bool:
        return self.meat is not None and self.meat.needs_rows

    def process(self, beta0: float) -> Process:
        fit, recipe = self.engine.fit, RECIPES[self.method]
        divisor = error_divisor(fit.moments, self.engine.scheme.errors, self.engine.clustered)
        beta = beta0 if recipe.restricted else fit.beta[0]
        return estimate_process(fit.moments, recipe, beta, divisor)

    def _along(self, betas: Array) -> Outcomes:
        fit = self.engine.fit
        others = statistics_along(fit.moments, _scores(fit), betas)
        return Outcomes((fit.beta[0] - betas) / fit.beta_se[0], *others)

    def observed(self, beta0: float) -> Outcomes:
        """The sample's own statistics."""
        return Outcomes(*(values[0] for values in self._along(np.array([beta0]))))

    def draws(self, beta0: float) -> Outcomes:
        if self.method == "pairs":
            return Outcomes.of_wald(pairs_draws(self.engine))
        evaluate = partial(outcomes, self.engine.estimator, self.meat)
        return self.engine.run(self.process(beta0), evaluate, self._needs_rows)

    def invert(self, test: str, alpha: float) -> tuple[Intervals, bool]:
        """The beta0 that ``test`` accepts."""
        fit, evaluate = (
            self.engine.fit,
            partial(outcomes, self.engine.estimator, self.meat, only=test),
        )
        draws = self.engine.for_any_process(evaluate, test == "wald" and self._needs_rows)
        search = Search.of_regressor(
            fit.moments, _scores(fit), fit.beta[0], fit.beta_se[0], size=32
        )
        return invert(self.engine, search, self.process, self._along, draws, test, alpha)


def percentile_t(estimate: float, se: float, draws: Array, alpha: float) -> Intervals:
    """The values that the equal-tailed test accepts, given draws centred on the estimate."""
    ordered = np.sort(draws[~np.isnan(draws)])
    rank = int(np.ceil(len(ordered) * alpha / 2 - 1e-9))
    return [(float(estimate - se * ordered[-rank]), float(estimate - se * ordered[rank - 1]))]
