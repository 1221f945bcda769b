"""The statsmodels side of a fit: coefficients, Wald tests and fitted values, as arrays."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import WaldTestResults

from weakiv import _checks
from weakiv._arrays import Array, wald_form
from weakiv._covariances.base import Covariance
from weakiv._covariances.shown import shown_keywords
from weakiv._estimators.fit import Fit
from weakiv._inference.statistics import wald_critical, wald_pvalue
from weakiv._refusals import Unavailable
from weakiv._results.terms import terms_of


class _NoRowsError(Unavailable, AttributeError):
    """A refusal that ``hasattr`` takes for a no, so that the table packages carry on."""


def _frozen(array: Array) -> Array:
    array.flags.writeable = False
    return array


def covered_part(cov: Array, r_matrix: Any, covariance: Covariance) -> Array:
    """The covariance for these restrictions. Zero times a control's NaN would spoil the rest."""
    is_control = np.isnan(np.diag(cov))
    restrictions = np.atleast_2d(r_matrix)
    if restrictions.shape[1] == len(cov) and restrictions[:, is_control].any():
        covariance.require_controls("This hypothesis")
    return np.nan_to_num(cov)


class Estimates(LikelihoodModelResults):
    """What `IVResults` wraps. It has no likelihood, and so no AIC or BIC."""

    def __init__(self, model: Any, fit: Fit, use_t: bool) -> None:
        sample, covariance = model._sample, fit.covariance
        position = {name: j for j, name in enumerate((*sample.controls, *sample.endogenous))}
        self._order = order = np.array([position[name] for name in sample.regressors])
        bread, scale = fit.bread[order][:, order], fit.ssr / fit.df_resid
        super().__init__(model, _frozen(fit.params[order]), _frozen(bread), scale, use_t=use_t)
        self._fit, self._cache = fit, {}  # type: ignore[var-annotated]
        self.cov_params_default = _frozen(fit.cov[order][:, order])
        self.method, self.kappa = fit.estimator.method, fit.kappa
        self.cov_type = covariance.name
        self.cov_kwds = shown_keywords(covariance, sample.rows, fit.rows_at_hand)
        self.nobs = fit.moments.nobs + fit.n_singletons
        self.ssr, self.df_resid = fit.ssr, fit.df_resid
        self.df_resid_inference = covariance.df(fit.df_resid)
        self.df_model = len(order) - (sample.has_constant and not sample.effects)
        self.rsquared = 1 - fit.ssr / fit.tss if fit.tss else np.nan
        self.rsquared_adj = 1 - (1 - self.rsquared) * (self.nobs - self.k_constant) / self.df_resid
        if groups := covariance.n_groups:
            self.n_groups = groups[0] if len(groups) == 1 else groups

    @property
    def llf(self) -> float:
        raise AttributeError("An IV fit has no likelihood, and so no llf, AIC or BIC.")

    @property
    def t_test_pairwise(self) -> Any:
        raise AttributeError("An IV fit has no t_test_pairwise. Pass the contrasts to t_test.")

    @property
    def _t_df(self) -> int | None:
        """The degrees of freedom of the t statistics, or None if they are normal."""
        return self.df_resid_inference if self.use_t else None

    @property
    def pvalues(self) -> Array:
        """The two-sided p-value of each coefficient's t statistic.

        It comes from the t distribution if ``use_t`` is set, and otherwise from the normal. With
        weak instruments it can be far too small.

        See Also
        --------
        IVResults.clr_test : A p-value that holds with weak instruments.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> print(res.pvalues["educ"].round(4))
        0.001
        """
        return wald_pvalue(self.tvalues, self._t_df)

    @property
    def wresid(self) -> Array:
        """The residuals, each times the root of its row's weight.

        See Also
        --------
        IVResults.resid : The residuals in the outcome's units.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> res = weakiv.IVModel.from_formula("lwage ~ exper + [educ ~ nearc4]", card).fit()
        >>> res.wresid.equals(res.resid)  # this fit has no weights
        True
        """
        try:
            self._fit.design.require_rows("A value for each row", "Map predict over the partitions")
        except Unavailable as error:
            raise _NoRowsError(error.reason, error.cause, error.way_out) from None
        return self._fit.residuals()

    @property
    def resid(self) -> Array:
        """The structural residuals: the outcome less its fitted value, in each row.

        They use the endogenous regressors themselves, and so differ from the residuals of a second
        stage that is run by hand.

        See Also
        --------
        IVResults.fittedvalues : The other part of the outcome.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> res = weakiv.IVModel.from_formula("lwage ~ exper + [educ ~ nearc4]", card).fit()
        >>> res.resid.head(3).round(2).tolist()
        [0.89, 0.23, -0.15]
        """
        return self.wresid / self._fit.design.root_weights

    @property
    def fittedvalues(self) -> Array:
        """The regressors times the estimates, plus any absorbed effects, in each row.

        See Also
        --------
        IVResults.predict : The same for new rows.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> res = weakiv.IVModel.from_formula("lwage ~ exper + [educ ~ nearc4]", card).fit()
        >>> res.fittedvalues.head(3).round(2).tolist()
        [5.42, 5.95, 6.73]
        """
        residuals = self.resid  # this refuses if the rows are not at hand
        return self.model._sample.outcome_values - residuals

    @cached_property
    def fvalue(self) -> float:
        """The Wald F statistic of the null that every slope is zero.

        It follows the fit's covariance, and is NaN if that is singular. It is not the first-stage
        F.

        See Also
        --------
        IVResults.first_stage : The F that measures the strength of the instruments.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> res = weakiv.IVModel.from_formula("lwage ~ exper + [educ ~ nearc4]", card).fit()
        >>> round(res.fvalue, 2)
        29.01
        """
        fit = self._fit
        variances = np.diag(fit.cov)
        clusters = min(fit.covariance.n_clusters, default=np.inf)
        if not ((variances > 0) & (variances < np.inf)).all() or self.df_model >= clusters:
            return np.nan
        se = np.sqrt(variances)
        slopes = np.eye(len(se))
        if fit.constant is not None:  # it may be a sum of dummies, so test all that lies across it
            slopes = linalg.null_space((np.pad(fit.constant, (0, len(fit.beta))) / se)[None])
        cov = slopes.T @ (fit.cov / se / se[:, None]) @ slopes
        return float(wald_form(slopes.T @ (fit.params / se), cov, np.array(1e-3))) / self.df_model

    @property
    def f_pvalue(self) -> float:
        """The p-value of `fvalue`, from the F distribution.

        See Also
        --------
        IVResults.wald_test : Tests any other set of coefficients.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> res = weakiv.IVModel.from_formula("lwage ~ exper + [educ ~ nearc4]", card).fit()
        >>> res.f_pvalue < 0.001
        True
        """
        return float(special.fdtrc(self.df_model, self.df_resid_inference, self.fvalue))

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return the Wald interval of each coefficient, which needs strong instruments.

        It is the estimate, plus and minus its standard error times a quantile of the t
        distribution, or of the normal if ``use_t`` is not set. With weak instruments it can miss
        the true value far more often than it should.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the coverage.

        Returns
        -------
        DataFrame or ndarray
            A row for each coefficient, with the lower and the upper end.

        See Also
        --------
        IVResults.clr_confidence_set : A set that holds with weak instruments.

        References
        ----------
        Dufour, J.-M. (1997). Some impossibility theorems in econometrics with applications to
        structural and dynamic models. *Econometrica* 65, 1365-1387.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> res.conf_int().loc["educ"].round(3).tolist()
        [0.065, 0.256]
        """
        reach = wald_critical(_checks.probability(alpha), self._t_df) * self.bse
        return np.column_stack([self.params - reach, self.params + reach])

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Return the covariance of the estimates, or of combinations, as statsmodels does."""
        covariance = self._fit.covariance
        if r_matrix is not None and cov_p is None and not covariance.covers_controls:
            both = r_matrix if other is None else np.vstack([r_matrix, other])
            cov_p = covered_part(self.cov_params_default, both, covariance)
        # A variance of NaN must spoil only the combinations that hold its coefficient.
        unknown = np.isnan(np.diag(self.cov_params_default))
        if r_matrix is None or cov_p is not None or other is not None or not unknown.any():
            return super().cov_params(r_matrix, column, scale, cov_p, other)
        known = np.where(unknown | unknown[:, None], 0, self.cov_params_default)
        cov = super().cov_params(r_matrix, column, scale, known, other)
        spoilt = (np.asarray(r_matrix)[..., unknown] != 0).any(axis=-1)
        return np.where(np.logical_or.outer(spoilt, spoilt), np.nan, cov)

    def _restrictions(self, test: Any, r_matrix: Any, *args: Any, **kwargs: Any) -> Any:
        try:
            return test(r_matrix, *args, **kwargs)
        except Exception as error:
            if type(error).__module__.split(".")[0] not in ("patsy", "formulaic"):
                raise
            names = ", ".join(self.model.exog_names)
            raise ValueError(
                f"Cannot read the hypothesis: {error}\nThe names are {names}."
            ) from None

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test linear restrictions one by one, by t tests that need strong instruments.

        For a restriction r b = q on the coefficients b, the statistic is r b - q over its standard
        error.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            The restrictions: text such as ``"educ = 0.1, exper = 0"``, a matrix R for R b = 0, or a
            pair (R, q).
        cov_p : array_like, optional
            A covariance matrix to use in place of the fit's.
        use_t : bool, optional
            Whether to use the t distribution in place of the normal. By default the fit decides.

        Returns
        -------
        statsmodels ContrastResults
            It has ``effect``, ``sd``, ``tvalue``, ``pvalue`` and ``conf_int()``.

        Raises
        ------
        ValueError
            If the restrictions cannot be read. The message lists the coefficients' names.

        See Also
        --------
        IVResults.wald_test : Tests the restrictions jointly.
        IVResults.ar_test : Holds with weak instruments.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> round(float(res.t_test("educ = 0.1").pvalue), 3)
        0.211
        """
        return self._restrictions(super().t_test, r_matrix, cov_p=cov_p, use_t=use_t)

    def wald_test(self, r_matrix: Any, *args: Any, scalar: bool = True, **kwargs: Any) -> Any:
        """Test linear restrictions jointly, by a Wald test that needs strong instruments.

        For restrictions R b = q on coefficients b with covariance V, the statistic is the gap R b -
        q, squared and weighted by the inverse of R V R'. It is chi-square, or F once it is divided
        by the number of restrictions.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            The restrictions: text such as ``"exper = 0, expersq = 0"``, a matrix R for R b = 0, or
            a pair (R, q).
        *args
            Further arguments of statsmodels' ``wald_test``, by position.
        scalar : bool, default True
            Whether the statistic is a number, and not an array that holds one.
        **kwargs
            Further keywords of statsmodels' ``wald_test``, such as ``use_f`` to choose between F
            and chi-square, or ``cov_p`` for another covariance matrix.

        Returns
        -------
        statsmodels ContrastResults
            It has ``statistic`` and ``pvalue``.

        Raises
        ------
        ValueError
            If the restrictions cannot be read. The message lists the coefficients' names.

        See Also
        --------
        IVResults.t_test : Tests the restrictions one by one.
        IVResults.ar_test : Holds with weak instruments.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> round(float(res.wald_test("exper = 0, expersq = 0").statistic), 1)
        26.6
        """
        return self._restrictions(super().wald_test, r_matrix, *args, scalar=scalar, **kwargs)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term of the formula, by Wald tests that need strong instruments.

        A term with several columns, such as the dummies of a category, gets one joint test that all
        their coefficients are zero.

        Parameters
        ----------
        skip_single : bool, default False
            Whether to leave out the terms that have only one column.
        extra_constraints : list of (str, array_like), optional
            Further tests, each as a label and a matrix R for R b = 0.
        combine_terms : list of str, optional
            For each text, a joint test of all the terms whose names contain it.
        scalar : bool, default True
            Whether each statistic is a number, and not an array that holds one.

        Returns
        -------
        statsmodels WaldTestResults
            Its ``table`` has a row for each test.

        See Also
        --------
        IVResults.wald_test : Tests any linear restrictions.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> tests = res.wald_test_terms(skip_single=True, combine_terms=["exper"])
        >>> tests.table[["statistic", "df_constraint"]].round(1)
               statistic  df_constraint
        exper       26.6              2
        """
        terms = terms_of(self.model._sample, self.model.exog_names)
        identity = np.eye(len(terms))
        tests = [(term, identity[[t == term for t in terms]]) for term in dict.fromkeys(terms)]
        tests = [(term, rows) for term, rows in tests if len(rows) > skip_single]  # True is 1
        tests += [(part, identity[[part in t for t in terms]]) for part in combine_terms or ()]
        tests += extra_constraints or ()
        rows = []
        for _, restrictions in tests:
            test = self.wald_test(restrictions, scalar=scalar)
            df = [int(test.df_num), test.df_denom] if self.use_t else [int(test.df_denom)]
            rows.append([test.statistic, test.pvalue if not scalar else float(test.pvalue), *df])
        columns = ["statistic", "pvalue", "df_constraint"]
        if self.use_t:
            columns.append("df_denom")
        table = pd.DataFrame(rows, index=[name for name, _ in tests], columns=columns)
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)
