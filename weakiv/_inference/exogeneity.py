"""The Durbin-Wu-Hausman test, as a control-function regression."""

import numpy as np

from weakiv._arrays import wald_form
from weakiv._estimators.fit import Fit


def control_function_f(fit: Fit) -> tuple[float, int, int]:
    """F for the first-stage residuals added to the structural equation, and its df."""
    rows, covariance = fit.rows, fit.covariance
    outcome, regressors = rows.outcomes[0], rows.outcomes[1:]
    # The first-stage residuals lose rank when one regressor is a function of the others.
    rank = rows.residual_rank
    scaled = rows.residuals[1:] / np.linalg.norm(regressors, axis=1, keepdims=True)
    added = np.linalg.svd(scaled, full_matrices=False)[2][:rank]
    basis = np.linalg.qr(np.vstack([regressors, added]).T)[0].T
    coordinates = basis @ outcome
    residuals, df_resid = outcome - coordinates @ basis, fit.df_resid - rank
    if covariance.robust:
        meat = covariance.adjusted_meat(
            residuals[None], basis[-rank:], rows.nobs - df_resid, lambda: rows.leverage(basis)
        )[:, :, 0, 0]
    else:
        meat = np.eye(rank) * (residuals @ residuals) / df_resid
    return float(wald_form(coordinates[-rank:], meat)) / rank, rank, covariance.df(df_resid)
