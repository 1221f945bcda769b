"""What a statsmodels user expects of results: labels, predictions and storage."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.base.wrapper import ResultsWrapper, populate_wrapper
from statsmodels.iolib.smpickle import save_pickle

from weakiv import _checks
from weakiv._arrays import Array
from weakiv._estimators.fit import Fit
from weakiv._inputs.formula.names import caller_names
from weakiv._inputs.sample import Sample
from weakiv._refusals import Unavailable
from weakiv._results import prediction
from weakiv._results.estimates import Estimates
from weakiv._stored import Stored


class RegressionWrapper(Stored, ResultsWrapper):
    """Puts pandas labels on `Estimates`, to which it passes every other attribute."""

    _wrap_attrs = {  # noqa: RUF012 - statsmodels' own protocol
        **dict.fromkeys(("params", "bse", "tvalues", "pvalues"), "columns"),
        **dict.fromkeys(("resid", "wresid", "fittedvalues"), "rows"),
        "normalized_cov_params": "cov",
    }
    _wrap_methods = {"conf_int": "columns"}  # noqa: RUF012

    def __init__(self, results: Estimates) -> None:
        self._results = results
        self._effect_values: tuple[Array, ...] | None = None

    @classmethod
    def _of(
        cls, model: Any, fit: Fit, use_t: bool, effect_values: tuple[Array, ...] | None = None
    ) -> Self:
        results = cls(Estimates(model, fit, use_t))
        results._effect_values = effect_values
        return results

    @property
    def _sample(self) -> Sample:
        return self._results.model._sample

    @property
    def _names(self) -> Sequence[str]:
        return self._sample.endogenous

    def __dir__(self) -> list[str]:
        names = {*dir(self._results), *object.__dir__(self)}
        return sorted(names - {"llf", "t_test_pairwise"})

    def __repr__(self) -> str:
        fit, sample = self._fit, self._sample
        return (
            f"<IVResults: {fit.estimator.label} of {sample.outcome} on "
            f"{', '.join(sample.endogenous)}, {self.nobs} rows, {fit.covariance.label}. "
            "See summary().>"
        )

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Return the covariance matrix of the estimates, or of combinations of them.

        It is of the fit's ``cov_type``, and the roots of its diagonal are the standard errors. For
        combinations R b of the estimates b, whose covariance is V, it is R V R'.

        Parameters
        ----------
        r_matrix : array_like, optional
            The matrix R, with a row for each combination and a column for each coefficient.
        column : int or list of int, optional
            The positions of the coefficients to keep. It cannot go with ``r_matrix``.
        scale : float, optional
            After a nonrobust fit, a variance of the errors to use in place of the estimated one.
        cov_p : array_like, optional
            A covariance matrix to use in place of V.
        other : array_like, optional
            A second matrix Q of combinations, which gives R V Q'.

        Returns
        -------
        DataFrame or ndarray
            The whole matrix is labelled as the coefficients are. A part or a combination is an
            array.

        Raises
        ------
        ValueError
            If ``scale`` is not a variance, or ``column`` comes with ``r_matrix`` or ``other``.

        See Also
        --------
        IVResults.get_robustcov_results : The fit under another covariance.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> res = weakiv.IVModel.from_formula("lwage ~ exper + [educ ~ nearc4]", card).fit()
        >>> variance = res.cov_params().loc["educ", "educ"]
        >>> print(round(variance**0.5, 4), res.bse["educ"].round(4))
        0.0345 0.0345
        """
        if scale is not None and (np.asarray(scale).dtype.kind not in "iuf" or np.min(scale) < 0):
            raise ValueError(f"scale must be a variance, not {scale!r}.")
        if scale is not None and cov_p is None and not self._fit.covariance.robust:
            cov_p = self._results.normalized_cov_params * scale
        cov = self._results.cov_params(r_matrix, column, scale, cov_p, other)
        whole = r_matrix is None and column is None
        return self.model.data.wrap_output(np.array(cov), "cov") if whole else cov

    def predict(self, exog: Any = None, transform: bool = True) -> Any:
        """Predict the outcome from the structural equation.

        A prediction is the regressors times the estimates, plus any absorbed effects. It uses the
        endogenous regressors themselves, and not their first-stage fits. It tells what the outcome
        would be if the regressors were set to these values, and is not the best forecast from
        observing them.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            New rows, which need no instruments and no outcome. By default, the rows of the sample.
        transform : bool, default True
            Whether to pass ``exog`` through the formula. If not, it holds the regressors
            themselves, with the constant and any dummies.

        Returns
        -------
        Series or ndarray
            A prediction for each row, which is NaN if the row has a missing value.

        Raises
        ------
        ValueError
            If ``exog`` lacks a variable, or has a category that the fit did not see.
        Unavailable
            If ``exog`` is not given, and the sample's rows are not at hand.

        See Also
        --------
        IVResults.get_prediction : Adds standard errors and intervals.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> res = weakiv.IVModel.from_formula("lwage ~ exper + [educ ~ nearc4]", card).fit()
        >>> res.predict({"educ": [12, 16], "exper": [10, 10]}).round(2).tolist()
        [6.06, 7.11]
        """
        transform = _checks.switch(transform, "transform")
        if exog is None:
            return self.fittedvalues
        sample = self._sample
        design, labels = prediction.new_regressors(sample, exog, transform, caller_names(0, 1))
        values = design @ self._results.params
        if sample.effects:
            values = values + prediction.new_effects(sample, self._effects(), exog)
        return values if labels is None else pd.Series(values, index=labels)

    def get_prediction(self, exog: Any = None, transform: bool = True, weights: Any = None) -> Any:
        """Predict the outcome, with Wald standard errors and intervals.

        For a row x of regressors, the variance of the prediction is x V x', where V is the
        covariance of the estimates. The interval for an observation adds the variance of the error.
        Like every Wald interval, these need strong instruments.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            New rows, which need no instruments and no outcome. By default, the rows of the sample.
        transform : bool, default True
            Whether to pass ``exog`` through the formula. If not, it holds the regressors
            themselves, with the constant and any dummies.
        weights : array_like, optional
            The new rows' weights, which divide the variance of their errors.

        Returns
        -------
        statsmodels PredictionResults
            It has ``predicted_mean``, ``se_mean``, ``conf_int()`` and ``summary_frame()``.

        Raises
        ------
        Unavailable
            If the fit absorbs effects, which have no standard errors.
        ValueError
            If ``exog`` lacks a variable, or a weight is not positive.

        See Also
        --------
        IVResults.predict : The predictions alone.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> res = weakiv.IVModel.from_formula("lwage ~ exper + [educ ~ nearc4]", card).fit()
        >>> frame = res.get_prediction({"educ": [12, 16], "exper": [10, 10]}).summary_frame()
        >>> frame[["mean", "mean_se"]].round(2)
           mean  mean_se
        0  6.06     0.03
        1  7.11     0.11
        """
        from statsmodels.regression._prediction import PredictionResults

        transform = _checks.switch(transform, "transform")
        sample = self._sample
        if sample.effects:
            raise Unavailable(
                "data",
                "Absorbed effects have no standard errors, so neither do predictions that hold "
                "them.",
                "Use predict, or fit the effects as dummies.",
            )
        if sample.controls:
            self._fit.covariance.require_controls("A prediction's standard error")
        if exog is None:
            # Analytic weights divide a row's variance, and frequencies do not.
            analytic = self._fit.design.root_weights ** (0 if sample.frequency else 2)
            weights = analytic if weights is None else weights
            design, labels = self.model.exog, self.model.data.row_labels
        else:
            design, labels = prediction.new_regressors(sample, exog, transform, caller_names(0, 1))
        variance = np.einsum("ij,ij->i", design @ self.cov_params_default, design)
        if isinstance(weights, pd.Series) and labels is not None and weights.index.is_unique:
            weights = weights.reindex(labels)
        weights = np.asarray(1.0 if weights is None else weights, dtype=float)
        if weights.shape not in ((), variance.shape) or not (weights > 0).all():
            raise ValueError("weights must hold a positive number for each row to predict.")
        noise = self.scale / weights
        mean, distribution = design @ self._results.params, "t" if self.use_t else "norm"
        return PredictionResults(
            mean, variance, noise, self.df_resid_inference, distribution, labels
        )

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **cov_kwds: Any
    ) -> Self:
        """Fit the same model by the same estimator, under another covariance.

        Every test, set and bootstrap of the new fit follows the new covariance. A k-class estimate
        stays as it is, unless the covariance lacks a value for some rows. GMM, CUE and the
        jackknives depend on the covariance, so their estimates can change.

        Parameters
        ----------
        cov_type : str, default "HC1"
            The covariance: "nonrobust", "HC0" to "HC3", "cluster", "HAC" or any other that
            `IVModel.fit` lists.
        use_t : bool, optional
            Whether Wald tests use t and F in place of the normal and chi-square. By default they do
            what they did in this fit.
        **cov_kwds
            The covariance's keywords, such as ``groups="firm"`` for "cluster" or ``maxlags=4`` for
            "HAC". They may also come in a dict, as ``cov_kwds=``. After a clustered fit, "cluster"
            and "CR3" keep its clusters unless others are named.

        Returns
        -------
        IVResults
            A new fit. This one is not changed.

        Raises
        ------
        Unavailable
            If the rows were discarded, or the covariance does not suit the estimator.
        ValueError
            If the covariance is unknown, or lacks a keyword that it needs.

        See Also
        --------
        IVModel.fit : Describes each covariance.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> res = weakiv.IVModel.from_formula("lwage ~ exper + [educ ~ nearc4]", card).fit()
        >>> clustered = res.get_robustcov_results("cluster", groups="age")
        >>> print(res.bse["educ"].round(3), clustered.bse["educ"].round(3))
        0.034 0.013
        """
        if use_t is None and str(cov_type).upper() != "CR3":  # CR3 needs t(G - 1), its default
            use_t = self.use_t
        if isinstance(cov_kwds.get("cov_kwds"), Mapping):
            as_in_fit = cov_kwds.pop("cov_kwds")
            cov_kwds = {**as_in_fit, **cov_kwds}
        if {self.cov_type.lower(), str(cov_type).lower()} <= {"cluster", "cr3"}:
            cov_kwds.setdefault("groups", self.cov_kwds["groups"])
        return self.model._fit(self._fit.estimator, cov_type, cov_kwds, use_t)

    def _effects(self) -> tuple[Array, ...]:
        if self._effect_values is None:
            self._effect_values = self._fit.design.effect_values(self._fit.params)
        return self._effect_values

    def remove_data(self) -> None:
        """Discard the rows, to save memory or to share a fit without its sample.

        The fit keeps the small matrices that its statistics come from, so summaries, tests, sets
        and predictions for new rows still work. Residuals, refits and other methods that need the
        rows then raise `Unavailable`. The model that was fitted, and its other results, keep their
        data.

        See Also
        --------
        IVResults.save : Can leave the rows out of a file, and keep them here.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> res = weakiv.IVModel.from_formula("lwage ~ exper + [educ ~ nearc4]", card).fit()
        >>> before = res.ar_test()
        >>> res.remove_data()
        >>> res.ar_test() == before
        True
        """
        self._effects()
        model = self.model._of(self._sample.without_rows())
        self._results = Estimates(model, self._fit.without_rows(), self.use_t)

    def _without_rows(self) -> Self:
        results = copy.copy(self)
        results.remove_data()
        return results

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Store the results, for ``statsmodels.api.load`` in this or any later release.

        The file is a pickle. Opening a pickle can run code, so load only files that you trust.

        Parameters
        ----------
        fname : str, path or file
            The file to write, by name or open in binary mode.
        remove_data : bool, default False
            Whether to leave the rows out of the file. This object keeps them.

        See Also
        --------
        IVResults.remove_data : Says what works without the rows.

        Examples
        --------
        >>> import io
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> res = weakiv.IVModel.from_formula("lwage ~ exper + [educ ~ nearc4]", card).fit()
        >>> file = io.BytesIO()  # or a name, such as "fit.pickle"
        >>> res.save(file, remove_data=True)
        >>> _ = file.seek(0)
        >>> weakiv.IVResults.load(file).ar_test() == res.ar_test()
        True
        """
        remove_data = _checks.switch(remove_data, "remove_data")
        save_pickle(self._without_rows() if remove_data else self, fname)


populate_wrapper(RegressionWrapper, Estimates)
