"""The first stages and the reduced form, as statsmodels results."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from weakiv import _checks
from weakiv._arrays import Array
from weakiv._covariances.base import Equations
from weakiv._designs.design import Design
from weakiv._inputs.sample import Sample
from weakiv._results.estimates import covered_part


def _model_of(sample: Sample, design: Design, column: int) -> Any:
    """statsmodels' model of one column on the controls and instruments."""
    from statsmodels.regression.linear_model import OLS, WLS

    size, labels = design.n_exogenous, sample.rows.labels
    _checks.design_size(design.n_rows, size)
    chosen = [*range(size), column]
    if sample.effects:  # the variables are then the demeaned ones, so R-squared is within
        data = design.combine(np.eye(len(design.factor))[chosen]) / design.root_weights
    else:
        data = np.asarray(sample.columns[chosen])
    exog = pd.DataFrame(data[:-1].T, labels, list(sample.names[:size]))
    endog = pd.Series(data[-1], labels, name=sample.names[column])
    options = {"hasconst": False} if sample.effects else {}
    if sample.weights is None:
        return OLS(endog, exog, **options)
    return WLS(endog, exog, sample.weights.copy(), **options)


def regress_on_instruments(results: Any, which: int) -> Any:
    """Regress one of [X, y] on the controls and instruments, under the fit's covariance."""
    from statsmodels.regression import linear_model

    fit, sample = results._fit, results._sample
    design, covariance, df_resid = fit.design, fit.covariance.for_tests, fit.moments.df_resid
    design.require_rows("A statsmodels regression", "Use first_stage().table and ar_test")
    size, column = design.n_exogenous, design.n_exogenous + which
    model = _model_of(sample, design, column)
    # The design has solved this regression already, so the model gets what its fit() would set.
    params = design.inverse @ design.factor[:size, column]
    bread = design.inverse @ design.inverse.T
    model.rank = size
    model.df_model, model.df_resid = float(size - model.k_constant), float(df_resid)
    model.normalized_cov_params, model.pinv_wexog = bread, bread @ model.wexog.T
    plain = linear_model.OLSResults if sample.weights is None else linear_model.RegressionResults
    if sample.effects or design.copies is not None or not covariance.covers_controls:
        found = _through_the_fit(plain)(model, params, bread, use_t=results.use_t)
        found._source = results, which
        found._cache["fittedvalues"] = sample.columns[column] - found.resid
    else:
        found = plain(model, params, bread, use_t=results.use_t)
    if covariance.robust:
        errors = np.eye(len(design.factor))[column] - design.padded(params[None])[0]
        instruments, n_params = design.orthonormal(0, size), design.nobs - df_resid
        equations = Equations(
            errors, instruments, design.inverse, bread, n_params, design.reduced_form_leverage
        )
        found.cov_params_default = covariance.sandwich(design, equations)
        found.cov_type, found.df_resid_inference = covariance.name, covariance.df(df_resid)
        # After CR3 these errors are the usual clustered ones, and the summary must say so.
        found.cov_kwds = {**results.cov_kwds, "description": covariance.cov_kwds["description"]}
        if design.layout.controls and not covariance.covers_controls:
            found._cache |= {"fvalue": np.nan, "f_pvalue": np.nan}
    return linear_model.RegressionResultsWrapper(found)


@cache
def _through_the_fit(plain: type) -> type:
    """The IV fit answers for what statsmodels does not know, such as absorbed effects."""

    class RegressionResults(plain):
        def get_robustcov_results(
            self, cov_type: str = "HC1", use_t: Any = None, **kwds: Any
        ) -> Any:
            results, which = self._source
            refitted = results.get_robustcov_results(cov_type, use_t, **kwds)
            return refitted._regression(which)._results

        def cov_params(
            self,
            r_matrix: Any = None,
            column: Any = None,
            scale: Any = None,
            cov_p: Any = None,
            other: Any = None,
        ) -> Any:
            covariance = self._source[0]._fit.covariance
            if r_matrix is not None and cov_p is None and not covariance.covers_controls:
                both = r_matrix if other is None else np.vstack([r_matrix, other])
                cov_p = covered_part(self.cov_params_default, both, covariance)
            return super().cov_params(r_matrix, column, scale, cov_p, other)

        def _robust(self, cov_type: str) -> Array:
            return self.get_robustcov_results(cov_type).cov_params()

        cov_HC0 = property(lambda self: self._robust("HC0"))
        cov_HC1 = property(lambda self: self._robust("HC1"))
        cov_HC2 = property(lambda self: self._robust("HC2"))
        cov_HC3 = property(lambda self: self._robust("HC3"))

        def get_influence(self) -> Any:
            influence = super().get_influence()  # after weights there is none, as in WLS
            leverage = self._source[0]._fit.design.reduced_form_leverage()
            influence._cache = {"hat_matrix_diag": leverage}
            return influence

        def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
            return object.__new__, (plain,), {k: v for k, v in vars(self).items() if k != "_source"}

    return RegressionResults
