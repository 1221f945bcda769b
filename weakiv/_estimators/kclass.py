"""The k-class estimators: their kappa, and estimates from the moments."""

from typing import NamedTuple

import numpy as np

from weakiv._arrays import Array, entries, quadratic
from weakiv._covariances.base import Covariance, Equations
from weakiv._designs.design import Design
from weakiv._designs.moments import Moments
from weakiv._estimators.base import Estimate, Estimator
from weakiv._refusals import Unavailable

METHODS = ("tsls", "liml", "fuller", "btsls", "kclass")


class KClass(Estimator):
    """A rule for kappa. ``constant`` is Fuller's, or the kappa of "kclass"."""

    default_cov_type = "nonrobust"

    @property
    def label(self) -> str:
        special = {"fuller": f"Fuller({self.constant:g})", "kclass": f"k-class({self.constant:g})"}
        return special.get(self.method, self.method.upper())

    @property
    def uses_instruments(self) -> bool:
        return self.residual_share != 1  # a kappa of zero is OLS

    @property
    def like_liml(self) -> bool:
        return self.method in ("liml", "fuller")

    @property
    def overid_statistic(self) -> str:
        return {"liml": "lr", "fuller": "lr_fuller"}.get(self.method, "sargan")

    @property
    def crowding_fault(self) -> str | None:
        btsls = self.method == "btsls"
        return "BTSLS removes too little bias. Use LIML or Fuller." if btsls else None

    @property
    def on_moments(self) -> bool:
        return True

    @property
    def residual_share(self) -> float:
        """How much of MX the meat's instruments hold beside PX.

        An estimated kappa tends to one, so Stata takes PX. A fixed one needs (I - kappa M)X.
        """
        return 1 - self.constant if self.method == "kclass" else 0.0

    def kappa_less_one(self, moments: Moments) -> Array | float:
        """AMS07 (18) to (21)."""
        if self.like_liml:
            shift = self.constant if self.method == "fuller" else 0
            return (moments.roots[..., 0] - shift) / moments.df_resid
        if self.method == "btsls":
            return (moments.n_instruments - 2) / (moments.nobs - moments.n_instruments + 2)
        return -self.residual_share

    def estimate(self, design: Design, covariance: Covariance) -> Estimate:
        """Solve X'(I - kappa M)(y - Xb) = 0, on orthonormal coordinates of the regressors."""
        moments, (p, k, m) = design.moments, design.layout
        if design.exact_fit and self.like_liml:
            raise Unavailable(
                "exact fit",
                "The regressors and instruments fit the outcome exactly, so LIML's kappa is not "
                "defined.",
                "Check that the outcome is not computed from them, or use method='tsls'.",
            )
        kappa_less_one = float(self.kappa_less_one(moments))
        rotated, to_beta = design.orthonormal_moments, design.to_beta
        curvature = rotated.kclass_matrix(kappa_less_one)[1:, 1:]
        if kappa_less_one and abs(np.linalg.eigvalsh(curvature)).min() <= 1e-15 * abs(
            kappa_less_one
        ):
            raise Unavailable(
                "data",
                f"The {self.label} estimate is infinite at kappa = {1 + kappa_less_one:g}.",
                "Use method='fuller' or a smaller kappa.",
            )
        params = design.with_controls(moments.offset + to_beta @ rotated.kclass(kappa_less_one))
        # How the estimates move with the products of the errors and [controls, instruments for X].
        influence, inner = np.eye(p + m), np.eye(p + m)
        influence[p:, p:], inner[p:, p:] = np.linalg.inv(curvature), curvature
        influence = design.to_params @ influence
        bread = influence @ inner @ influence.T
        fitted = design.fitted_regressors()
        if self.residual_share:
            fitted += self.residual_share * to_beta.T @ design.after(p + k)[1:]
        instruments = np.vstack([design.padded(design.orthonormal(0, p)), fitted])
        n_params = moments.n_controls + m
        equations = Equations(
            design.errors(params),
            instruments,
            influence,
            bread * design.sum_of_squares(params) / (moments.nobs - n_params),
            n_params,
            lambda: design.second_stage_leverage(self.residual_share),
        )
        if self.heterogeneous and moments.n_restrictions:
            equations = _with_misfit(design, equations, params)
        return Estimate(params, bread, covariance.of_kclass(design, equations), 1 + kappa_less_one)


def _with_misfit(design: Design, equations: Equations, params: Array) -> Equations:
    """Lee (2018): add (MX)_i (Pe)_i to each row's score, since Pe need not tend to zero."""
    p, k, _ = design.layout
    on_outcomes = np.append(1, design.moments.offset - params[p:])
    misfit = on_outcomes @ (design.after(p) - design.after(p + k))
    unexplained = design.to_beta.T @ design.after(p + k)[1:]
    instruments = np.pad(unexplained, ((p, 0), (0, 0)))  # the controls have no first-stage error
    return equations._replace(misfit=misfit, misfit_instruments=instruments)


class LeastSquares(KClass):
    """OLS of the structural equation, which is the k-class at a kappa of zero."""

    @property
    def residual_share(self) -> float:
        return 1.0


TSLS, LIML, FULLER = KClass("tsls"), KClass("liml"), KClass("fuller")


class Slope(NamedTuple):
    """The k-class regression of the first variable, u, on x = endogeneity u + e."""

    estimate: Array
    curvature: Array  # x'(I - kappa M)x
    on_u: Array  # the residual is on_u u - estimate e

    def sum_of_squares(self, matrix: Array) -> Array:
        """The residual's quadratic form in ``matrix``."""
        return quadratic(matrix, self.on_u, -self.estimate)

    def variance(self, moments: Moments) -> Array:
        df = moments.nobs - moments.n_controls - 1
        return self.sum_of_squares(moments.total) / (df * self.curvature)


def slope(moments: Moments, estimator: KClass, endogeneity: Array | float = 0.0) -> Slope:
    """`Moments.kclass` for one regressor, entry by entry, which is far quicker in a batch."""
    uu, ue, ee = entries(moments.kclass_matrix(estimator.kappa_less_one(moments)))
    ux, ex = endogeneity * uu + ue, endogeneity * ue + ee
    curvature = endogeneity * ux + ex
    return Slope(ux / curvature, curvature, ex / curvature)
