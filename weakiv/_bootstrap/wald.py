"""The Wald statistic of each draw, under the estimator and the covariance of the fit."""

from typing import Any, NamedTuple

import numpy as np

from weakiv._arrays import Array, congruent, transposed, wald_form
from weakiv._bootstrap.reduce import Draws
from weakiv._designs.basis import DenseBasis
from weakiv._designs.moments import Scores
from weakiv._estimators.fit import Fit
from weakiv._estimators.kclass import KClass, slope


class WaldMeat:
    """The covariance of the residual's products with the estimator's own instruments for X."""

    def __init__(self, fit: Fit, estimator: KClass) -> None:
        self.fit, self.share = fit, estimator.residual_share
        self.inflation = fit.covariance.inflation(
            lambda: fit.design.second_stage_leverage(self.share)
        )

    @property
    def needs_rows(self) -> bool:
        """With a fixed kappa the instruments hold some of MX, which the scores do not see."""
        return self.fit.covariance.robust and self.share != 0

    def of_rows(self, scores: Array, nobs: Any, n_params: Any) -> Array:
        """Return each draw's meat, from scores shaped (draw, regressor, row).

        The numbers of rows and of parameters may vary by draw.
        """
        covariance, ones = self.fit.covariance, DenseBasis(np.ones((1, scores.shape[-1])))
        scores = scores if self.inflation is None else scores * self.inflation
        if not covariance.corrected:
            return covariance.meat(scores, ones)[:, 0, 0]
        sizes: Any = (np.reshape(size, (-1, 1, 1, 1, 1)) for size in (nobs, n_params))
        return covariance.corrected_meat(scores, ones, *sizes)[:, 0, 0]

    def of_draws(self, draws: Draws, residual: Array, regressors: Array) -> Array:
        """Return each draw's meat, from its scores where they suffice.

        ``residual`` and ``regressors`` are weights on the drawn variables, shaped
        (draw, variable) and (regressor, variable).
        """
        moments, design, covariance = draws.moments, self.fit.design, self.fit.covariance
        scores: Scores = draws.adjusted or draws.scores  # type: ignore[assignment]
        first_stage = regressors @ transposed(scores.sums)
        sizes = moments.nobs, moments.n_controls + moments.n_endogenous
        if not self.needs_rows:
            meat = np.einsum("rijab,ra,rb->rij", scores.meat, residual, residual)
            correction = 1.0 if draws.adjusted else covariance.overall_correction(*sizes)
            return correction * congruent(meat, first_stage)
        fitted = design.expand(np.pad(first_stage, ((0, 0), (0, 0), (design.layout.controls, 0))))
        instruments = (1 - self.share) * fitted + self.share * (regressors @ draws.rows)
        return self.of_rows(instruments * (residual[:, None, :] @ draws.rows), *sizes)


def wald_statistic(gaps: Array, cov: Array) -> Array:
    """Return the t statistic of one coefficient, or the chi-square statistic of several."""
    se = np.sqrt(np.einsum("...ii->...i", cov))
    if gaps.shape[-1] == 1:
        return (gaps / se)[..., 0]
    return wald_form(gaps / se, cov / (se[..., :, None] * se[..., None, :]))


class Wald(NamedTuple):
    """The Wald test of the coefficients at ``tested``. ``meat`` is None after a nonrobust fit."""

    estimator: KClass
    meat: WaldMeat | None = None
    tested: tuple[int, ...] = (0,)

    def of_draws(self, draws: Draws, structure: Array) -> Array:
        """Estimate the model on each draw, and test the coefficients that the process has."""
        moments, m = draws.moments, draws.moments.n_endogenous
        if m == 1:
            return self._t_in_closed_form(draws, structure)
        kappa_less_one = self.estimator.kappa_less_one(moments)
        estimates = moments.kclass(kappa_less_one)
        bread = np.linalg.inv(moments.kclass_matrix(kappa_less_one)[:, 1:, 1:])
        residual = np.column_stack([np.ones(len(estimates)), -estimates])
        if self.meat is None:
            ssr = congruent(moments.total, residual[:, None, :])
            cov = bread * ssr / (moments.nobs - moments.n_controls - m)
        else:
            cov = congruent(self.meat.of_draws(draws, residual, np.eye(m + 1)[1:]), bread)
        tested = list(self.tested)
        return wald_statistic((estimates - structure)[:, tested], cov[:, tested][:, :, tested])

    def _t_in_closed_form(self, draws: Draws, endogeneity: Array) -> Array:
        """Regress u on x = endogeneity u + e by `slope`, which is far quicker than LAPACK."""
        fitted = slope(draws.moments, self.estimator, endogeneity)
        if self.meat is None:
            return fitted.estimate / np.sqrt(fitted.variance(draws.moments))
        residual = np.column_stack([fitted.on_u, -fitted.estimate])
        meat = self.meat.of_draws(draws, residual, np.array([[endogeneity, 1.0]]))[:, 0, 0]
        return fitted.estimate * abs(fitted.curvature) / np.sqrt(meat)
