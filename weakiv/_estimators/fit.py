"""A fitted k-class regression: everything that inference needs, as arrays."""

from dataclasses import dataclass, field, replace

import numpy as np

from weakiv._arrays import Array
from weakiv._covariances.covariance import Covariance
from weakiv._designs.moments import Moments, Scores
from weakiv._designs.projection import Projection
from weakiv._estimators.kclass import Estimator

# "score" is the meat of Y itself, "residual" that of MY, and "wald" the latter with
# the covariance's small-sample adjustment.
_FORMS = ("score", "residual", "wald")


@dataclass(frozen=True)
class Fit:
    """Estimates in the order [controls, endogenous], with the moments behind them."""

    estimator: Estimator
    covariance: Covariance
    moments: Moments
    sums: Array
    kappa: float
    params: Array
    bread: Array
    cov: Array
    ssr: float
    tss: float
    constant: Array | None
    exact_fit: bool
    meats: dict[str, Array] = field(default_factory=dict)
    projection: Projection | None = None

    @property
    def df_resid(self) -> int:
        return self.moments.nobs - self.moments.n_controls - self.moments.n_endogenous

    @property
    def beta(self) -> Array:
        return self.params[-self.moments.n_endogenous :]

    @property
    def beta_se(self) -> Array:
        variances = np.diag(self.cov)[-self.moments.n_endogenous :]
        return np.sqrt(np.where(variances >= 0, variances, np.nan))

    @property
    def rows(self) -> Projection:
        if self.projection is None:
            raise ValueError(
                "This needs the rows of the data, which remove_data() discarded. "
                "Fit the model again."
            )
        return self.projection

    def residuals(self) -> Array:
        """The structural residuals, times the root of the weights."""
        return _residuals(self.rows, self.beta)

    def scores(self, form: str) -> Scores:
        if form not in self.meats:
            self.meats[form] = self._meat(form)
        return Scores(self.sums, self.meats[form])

    def _meat(self, form: str) -> Array:
        moments, covariance = self.moments, self.covariance
        if not covariance.robust:
            identity = np.eye(moments.n_instruments)[:, :, None, None]
            return identity * moments.residual / moments.df_resid
        rows = self.rows
        if form == "wald":
            return covariance.adjusted_meat(
                rows.residuals,
                rows.instruments,
                moments.nobs - moments.df_resid,
                lambda: rows.leverage(rows.instruments),
            )
        variables = rows.outcomes if form == "score" else rows.residuals
        return covariance.meat(variables, rows.instruments)

    def without_rows(self) -> "Fit":
        """A copy that holds no data, and still gives the tests and sets."""
        meats = {form: self.scores(form).meat for form in _FORMS if self.covariance.robust}
        covariance = replace(self.covariance, groups=())
        return replace(self, covariance=covariance, meats=meats, projection=None)


def _residuals(rows: Projection, beta: Array) -> Array:
    return rows.outcomes[0] - (beta - rows.moments.origin) @ rows.outcomes[1:]


def fit_kclass(rows: Projection, estimator: Estimator, covariance: Covariance) -> Fit:
    """Solve X'(I - kappa M)(y - Xb) = 0, on orthonormal coordinates of the regressors."""
    moments = rows.moments
    p, k, m = rows.layout
    if rows.exact_fit and estimator.uses_liml:
        raise ValueError(
            "The regressors and instruments fit the outcome exactly, so LIML's kappa is not "
            "defined. Check that the outcome is not computed from them, or use method='tsls'."
        )
    excess = float(estimator.excess(moments))
    basis, to_beta = rows.endogenous_factors
    outcome = rows.outcome_coordinates[:, 0]
    weighted = np.vstack([basis[:k], -excess * basis[k:]])
    curvature = weighted.T @ basis
    if excess and abs(np.linalg.eigvalsh(curvature)).min() <= 1e-15 * abs(excess):
        raise ValueError(
            f"The {estimator.label} estimate is infinite at kappa = {1 + excess:g}. "
            "Use method='fuller' or a smaller kappa."
        )
    to_beta = to_beta @ np.linalg.inv(curvature)
    step = to_beta @ (weighted.T @ outcome)
    beta = moments.origin + step
    on_controls = rows.inverse[:p, :p] @ rows.factor[:p, rows.n_exogenous :]
    params = np.concatenate([on_controls[:, -1] - on_controls[:, :-1] @ beta, beta])
    ssr = float(np.sum((outcome - rows.outcome_coordinates[:, 1:] @ step) ** 2))

    # How the estimates move with the products of the errors and [controls, fitted X].
    influence, inner = np.zeros((p + m, p + m)), np.eye(p + m)
    influence[:p, :p] = rows.inverse[:p, :p]
    influence[:p, p:], influence[p:, p:] = -on_controls[:, :-1] @ to_beta, to_beta
    inner[p:, p:] = curvature
    bread = influence @ inner @ influence.T
    n_params = moments.n_controls + m
    cov = bread * ssr / (moments.nobs - n_params)
    if covariance.robust:
        fitted = rows.expand(np.hstack([np.zeros((m, p)), basis[:k].T]))
        meat = covariance.adjusted_meat(
            _residuals(rows, beta)[None],
            np.vstack([rows.basis(p), fitted]),
            n_params,
            rows.second_stage_leverage,
        )
        plain, cov = np.diag(cov), influence @ meat[:, :, 0, 0] @ influence.T
        # Scores that cancel within every cluster leave a variance of rounding error.
        lost = abs(np.diag(cov)) < 1e-18 * plain
        if lost[p:].any():
            cov[lost, :] = cov[:, lost] = np.nan
    return Fit(
        estimator=estimator,
        covariance=covariance,
        moments=moments,
        sums=rows.sums,
        kappa=1 + excess,
        params=params,
        bread=bread,
        cov=cov,
        ssr=ssr,
        tss=rows.total_sum_of_squares,
        constant=rows.constant,
        exact_fit=rows.exact_fit,
        projection=rows,
    )
