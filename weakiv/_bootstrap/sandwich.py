"""The meat of a draw's robust Wald statistic, which follows that of the fit."""

from typing import Any

import numpy as np

from weakiv._arrays import Array, congruent, transposed
from weakiv._bootstrap.reduce import Draws
from weakiv._designs.basis import DenseBasis
from weakiv._designs.moments import Moments, Scores
from weakiv._estimators.fit import Fit
from weakiv._estimators.kclass import KClass


class WaldMeat:
    """The covariance of the residual's products with the estimator's own instruments for X."""

    def __init__(self, fit: Fit, estimator: KClass) -> None:
        self.fit, self.share = fit, estimator.residual_share
        self.inflation = fit.covariance.inflation(lambda: estimator.leverage(fit.design))

    @property
    def needs_rows(self) -> bool:
        """With a fixed kappa the instruments hold some of MX, which the scores do not see."""
        return self.fit.covariance.robust and self.share != 0

    def of_rows(self, scores: Array, nobs: Any, n_params: Any) -> Array:
        """(draw, regressor, row) gives (draw, regressor, regressor). Sizes may vary by draw."""
        covariance, ones = self.fit.covariance, DenseBasis(np.ones((1, scores.shape[-1])))
        scores = scores if self.inflation is None else scores * self.inflation
        if not covariance.corrected:
            return covariance.meat(scores, ones)[:, 0, 0]
        sizes: Any = (np.reshape(size, (-1, 1, 1, 1, 1)) for size in (nobs, n_params))
        return covariance.corrected_meat(scores, ones, *sizes)[:, 0, 0]

    def of_draws(self, draws: Draws, residual: Array, regressors: Array) -> Array:
        """Both are weights on the drawn variables: (draw, variable) and (regressor, variable)."""
        moments, design, covariance = draws.moments, self.fit.design, self.fit.covariance
        scores: Scores = draws.adjusted or draws.scores  # type: ignore[assignment]
        first_stage, sizes = regressors @ transposed(scores.sums), self._sizes(moments)
        if not self.needs_rows:
            meat = np.einsum("rijab,ra,rb->rij", scores.meat, residual, residual)
            factor = 1.0 if draws.adjusted else covariance.factor(*sizes)
            return factor * congruent(meat, first_stage)
        fitted = design.expand(np.pad(first_stage, ((0, 0), (0, 0), (design.layout.controls, 0))))
        instruments = (1 - self.share) * fitted + self.share * (regressors @ draws.rows)
        return self.of_rows(instruments * (residual[:, None, :] @ draws.rows), *sizes)

    @staticmethod
    def _sizes(moments: Moments) -> tuple[int, int]:
        return moments.nobs, moments.n_controls + moments.n_endogenous
