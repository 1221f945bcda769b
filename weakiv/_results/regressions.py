"""The first stages and the reduced form, as statsmodels results."""

from typing import Any

import numpy as np
import pandas as pd

from weakiv._estimators.fit import Fit
from weakiv._inputs.sample import Sample


def regress_on_instruments(fit: Fit, sample: Sample, which: int, use_t: bool) -> Any:
    """Regress one of [X, y] on the controls and instruments, under the fit's covariance."""
    from statsmodels.regression import linear_model

    rows, covariance, df_resid = fit.rows, fit.covariance, fit.moments.df_resid
    size = rows.n_exogenous
    # With absorbed effects these are the demeaned variables, so R-squared is within.
    data = rows.columns / rows.root_weights if sample.effects else sample.columns
    exog = pd.DataFrame(data[:size].T, sample.rows.labels, list(sample.names[:size]), copy=True)
    endog = pd.Series(data[size + which], exog.index, name=sample.names[size + which], copy=True)
    options = {"hasconst": False} if sample.effects else {}
    if sample.weights is None:
        model = linear_model.OLS(endog, exog, **options)
    else:
        model = linear_model.WLS(endog, exog, sample.weights.copy(), **options)
    model.rank, model.df_model, model.df_resid = (
        size,
        float(size - model.k_constant),
        float(df_resid),
    )
    coordinates = rows.factor[:size, size + which]
    params, bread = rows.inverse @ coordinates, rows.inverse @ rows.inverse.T
    results = linear_model.RegressionResults(model, params, bread, use_t=use_t)
    if covariance.robust:
        residuals = rows.columns[size + which] - rows.expand(coordinates)
        meat = covariance.adjusted_meat(
            residuals[None],
            rows.basis(size),
            rows.nobs - df_resid,
            lambda: rows.leverage(rows.instruments),
        )
        results.cov_params_default = rows.inverse @ np.squeeze(meat, (2, 3)) @ rows.inverse.T
        results.cov_type, results.df_resid_inference = covariance.kind, covariance.df(df_resid)
        results.cov_kwds = {"description": f"Standard errors are {covariance.label}."}
    return linear_model.RegressionResultsWrapper(results)
