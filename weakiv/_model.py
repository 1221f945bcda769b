"""The model: its data, read and checked once."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.base.model import Model

from weakiv import _checks
from weakiv._arrays import Array
from weakiv._covariances.base import Covariance
from weakiv._covariances.other_spellings import refuse_keywords
from weakiv._covariances.reading import read_on_design
from weakiv._covariances.registry import read_covariance
from weakiv._designs.design import Design
from weakiv._designs.identification import identify, identify_without, make_design, variables_of
from weakiv._designs.partitioned.source import identify_partitions
from weakiv._estimators.base import Estimator
from weakiv._estimators.fit import Fit, fit_model
from weakiv._estimators.registry import read_estimator
from weakiv._inputs.dask.partitions import read_partitions
from weakiv._inputs.dask.passes import is_dask_frame
from weakiv._inputs.formula.names import caller_names
from weakiv._inputs.from_arrays import read_arrays
from weakiv._inputs.from_formula import FormulaReader
from weakiv._inputs.model_options import ModelOptions
from weakiv._inputs.sample import Sample
from weakiv._questions.summary.error_notes import (
    cancellation_notes,
    jackknife_error_notes,
    warn_of_variances,
)
from weakiv._refusals import Unavailable
from weakiv._results.model_data import model_data
from weakiv._results.prediction import new_regressors
from weakiv._results.results import IVResults
from weakiv._stored import Stored


class IVModel(Stored, Model):
    """A linear instrumental-variables model, with its data read and checked once.

    The equation is y = X beta + W gamma + u. The endogenous regressors X may be correlated with the
    error u, and the controls W are not. Excluded instruments Z move X, and are uncorrelated with u.
    One model can be fitted by many estimators and covariances.

    Most users build it with `from_formula`. This constructor takes arrays, in the order of
    statsmodels' ``IV2SLS``, and adds no constant.

    Parameters
    ----------
    endog : array_like
        The outcome y, which statsmodels calls by this name. It is not the endogenous regressors.
    exog : array_like
        All the regressors, both the controls and the endogenous ones, with a column for each.
    instrument : array_like
        All the instruments, with the controls among them. A regressor that they span is a control.
    endogenous : list of str or int, optional
        The names or positions of the endogenous columns of ``exog``. The other columns then join
        the instruments, so ``instrument`` needs only the excluded ones.
    weights : array_like, optional
        A weight for each row. Rows of weight zero leave the sample.
    weight_type : {"analytic", "frequency"}, default "analytic"
        What the weights mean. Analytic weights are those of weighted least squares. Frequency
        weights say how often each row was observed. For survey weights, use analytic ones with a
        robust covariance.
    absorb : array_like or list of array_like, optional
        Categories whose fixed effects are absorbed.
    missing : {"raise", "drop"}, default "raise"
        What to do with rows that have a missing value.

    Raises
    ------
    ValueError
        If the data cannot be read as numbers, or the instruments do not identify the model.

    See Also
    --------
    IVModel.from_formula : Builds the model from a formula and a DataFrame.
    IVModel.fit : Estimates it.

    Examples
    --------
    >>> import weakiv
    >>> card = weakiv.datasets.load_card().assign(const=1)
    >>> regressors, instruments = card[["const", "educ"]], card[["const", "nearc4"]]
    >>> model = weakiv.IVModel(card["lwage"], regressors, instruments)
    >>> print(model.fit().params["educ"].round(4))
    0.1881
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        instrument: Any = None,
        *,
        endogenous: Any = None,
        weights: Any = None,
        weight_type: str = "analytic",
        absorb: Any = None,
        missing: str = "raise",
    ) -> None:
        options = ModelOptions(weights, weight_type, absorb, missing=missing)
        sample = read_arrays(endog, exog, instrument, endogenous, options)
        self._hold(*identify(sample, infer_controls=endogenous is None))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        weights: Any = None,
        weight_type: str = "analytic",
        absorb: Any = None,
        panel: Any = None,
        step: Any = None,
        subset: Any = None,
        missing: str = "drop",
        eval_env: Any = 0,
    ) -> "IVModel":
        """Build a model from a formula and a table of data.

        In ``"y ~ w + [x ~ z1 + z2]"``, y is the outcome and w a control. The brackets hold the
        first stage: the endogenous regressor x, and its excluded instruments. The controls
        instrument themselves, and a constant is added unless the formula has ``0 +``. Terms are
        evaluated by patsy, so ``np.log(w)``, ``I(w**2)``, ``C(region)`` and ``a:b`` work as in
        statsmodels.

        Parameters
        ----------
        formula : str
            The model, as ``"y ~ w + [x ~ z]"``. The spelling of R's ivreg, ``"y ~ w + x | w + z"``,
            and that of fixest, ``"y ~ w | firm | x ~ z"``, are read too.
        data : DataFrame or dict
            A pandas or polars frame, or a dict of columns. It is not changed. A Dask DataFrame
            is read in a few passes, and its rows are never gathered.
        weights : str or array_like, optional
            A weight for each row. Rows of weight zero leave the sample.
        weight_type : {"analytic", "frequency"}, default "analytic"
            What the weights mean. Analytic weights are those of weighted least squares. Frequency
            weights say how often each row was observed. For survey weights, use analytic ones with
            a robust covariance.
        absorb : str, array_like or a list of them, optional
            Categories whose fixed effects are absorbed. ``"a^b"`` has a level for each
            combination, and ``"firm[year]"`` a level and a slope for each firm.
        panel : (str, str) or str, optional
            The unit and the date, or the date of one series. The formula may then use ``lag``,
            ``lead`` and ``diff``, and the HAC covariances need no ``groups`` or ``time``.
        step : float or str, optional
            The length of a period of ``panel``: a number, a pandas frequency such as ``"Q"``, or
            ``"consecutive"``, under which neighbouring distinct dates are one period apart. By
            default it is the longest step that fits every date, with a warning if it is doubtful.
        subset : array_like, optional
            The rows to use, as a boolean mask or as index labels.
        missing : {"drop", "raise"}, default "drop"
            Whether to drop the rows that lack a value that the model needs, or to refuse them.
        eval_env : int or dict, default 0
            Where the formula finds names that are not columns: in the frame that lies this many
            calls above the caller, or in this dict.

        Returns
        -------
        IVModel
            The model, which `fit` then estimates.

        Raises
        ------
        ValueError
            If the formula cannot be read, if a column is absent or unusable, or if the instruments
            do not identify the model. The message names the cause.

        See Also
        --------
        IVModel.fit : Estimates the model.
        fit_many : Fits several outcomes or specifications from one formula.

        Examples
        --------
        Card instruments years of schooling by growing up near a college.

        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> model = weakiv.IVModel.from_formula("lwage ~ exper + [educ ~ nearc2 + nearc4]", card)
        >>> model.endogenous_names, model.instrument_names
        (['educ'], ['nearc2', 'nearc4'])

        This model has sampling weights, and absorbs an effect for the South.

        >>> formula = "lwage ~ exper + [educ ~ nearc4]"
        >>> model = weakiv.IVModel.from_formula(formula, card, weights="weight", absorb="south")
        >>> model.fit(cov_type="HC1").params.round(3).to_dict()
        {'exper': 0.109, 'educ': 0.242}
        """
        options = ModelOptions(weights, weight_type, absorb, panel, step, subset, missing)
        return cls._read(formula, data, caller_names(eval_env, depth=1), options)

    @classmethod
    def _read(
        cls,
        formula: str,
        data: Any,
        names: Mapping[str, Any],
        options: ModelOptions,
        others: Sequence[str] = (),
    ) -> "IVModel":
        """Read a formula. On Dask, the formulas ``others`` share its passes where they can."""
        if is_dask_frame(data):
            partitions = read_partitions([formula, *others], data, names, options)
            return cls._of(*identify_partitions(partitions))
        return cls._of(*identify(FormulaReader(formula, data, names, options).read()))

    @classmethod
    def _of(cls, sample: Sample, design: Design | None = None) -> "IVModel":
        """The model of a sample that was read before. Without rows it can make no design."""
        model = cls.__new__(cls)
        if design is None and sample.columns.size:
            design = make_design(variables_of(sample))
        model._hold(sample, design)
        return model

    def _hold(self, sample: Sample, design: Design | None) -> None:
        self._sample, self._design = sample, design
        data = model_data(sample)
        Model.__init__(self, data.endog, hasconst=False)
        del self.exog  # the property below takes over
        self.data, self.k_constant = data, data.k_constant
        if sample.formula is not None:
            self.formula = sample.formula
        if not sample.columns.size:  # the rows were discarded, or are in a Dask DataFrame
            self.endog = self.exog = None

    @cached_property
    def exog(self) -> Any:
        """The regressors, as an array with a column for each name in ``exog_names``.

        It is None if the rows were discarded, or are in a Dask DataFrame.

        See Also
        --------
        IVModel.endogenous_names : Which of them are instrumented.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> model = weakiv.IVModel.from_formula("lwage ~ exper + [educ ~ nearc4]", card)
        >>> model.exog.shape, model.exog_names
        ((3010, 3), ['Intercept', 'exper', 'educ'])
        """
        return self.data.exog

    @property
    def endogenous_names(self) -> list[str]:
        """The names of the instrumented regressors, as a list.

        They are not statsmodels' ``endog_names``, which is the name of the outcome.

        See Also
        --------
        IVModel.instrument_names : Their excluded instruments.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> model = weakiv.IVModel.from_formula("lwage ~ exper + [educ ~ nearc4]", card)
        >>> model.endogenous_names
        ['educ']
        """
        return list(self._sample.endogenous)

    @property
    def instrument_names(self) -> list[str]:
        """The names of the excluded instruments, as a list without the controls.

        See Also
        --------
        IVModel.endogenous_names : The regressors that they instrument.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> model = weakiv.IVModel.from_formula("lwage ~ exper + [educ ~ nearc4]", card)
        >>> model.instrument_names
        ['nearc4']
        """
        return list(self._sample.instruments)

    def predict(self, params: Any, exog: Any = None) -> Array:
        """Multiply the regressors by given coefficients, without any absorbed effects.

        Parameters
        ----------
        params : array_like
            A coefficient for each regressor, in the order of ``exog_names``. A Series with those
            labels may have any order.
        exog : array_like, optional
            The regressors themselves, which do not pass through the formula. By default, the
            sample's.

        Returns
        -------
        ndarray
            The product ``exog @ params``, with a value for each row.

        Raises
        ------
        ValueError
            If ``exog`` lacks a column for some regressor.

        See Also
        --------
        IVResults.predict : Uses the estimates, the formula and the absorbed effects.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> model = weakiv.IVModel.from_formula("lwage ~ exper + [educ ~ nearc4]", card)
        >>> model.predict([2.0, 0.1, 0.25], exog=[[1, 10, 12]]).tolist()
        [6.0]
        """
        if exog is not None:
            exog = new_regressors(self._sample, exog, False, {})[0]
        if isinstance(params, pd.Series) and set(params.index) == set(self.exog_names):
            params = params[self.exog_names]
        sample, params = self._sample, np.asarray(params)
        if exog is None and self._design is not None:
            self._design.require_rows("Predicting the sample", "Pass exog")
            if params.shape == (len(sample.regressors),):
                weights = np.zeros(len(sample.names))  # spares a copy of the regressors
                weights[sample.positions(sample.regressors)] = params
                return weights @ sample.columns
        return (self.exog if exog is None else exog) @ params

    def fit(
        self,
        method: str = "tsls",
        *,
        fuller: float = 1.0,
        kappa: float | None = None,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        heterogeneous: bool = False,
        **others: Any,
    ) -> IVResults:
        """Estimate the model, and choose the covariance that all its inference follows.

        With the controls projected out, and M the matrix that takes residuals from the instruments,
        the k-class estimate is::

            beta = inverse(X' (I - kappa M) X)  X' (I - kappa M) y

        A kappa of 0 gives OLS, and 1 gives two-stage least squares (TSLS). LIML takes the least
        value of u'u / u'Mu over the residuals u, which removes most of the bias that several weak
        instruments give TSLS, at the cost of long tails. Fuller's estimator takes a little less
        than that, which trims the tails.

        No estimator makes the usual t test valid with weak instruments. For that, use the result's
        tests and sets, which its summary shows.

        Parameters
        ----------
        method : str, default "tsls"
            The estimator.

            - "tsls" or "2sls", "liml", "fuller", "btsls" (bias-adjusted TSLS) and "kclass" are the
              k-class.
            - "gmm" is two-step GMM, and "cue" its continuously updated form. Both weight the
              instruments by the covariance.
            - "ujive", "ijive" and "jive1" leave each row or cluster out of its own first stage, for
              judge designs and other models with many instruments.
            - "ols" ignores the instruments, and fits the same equation on the same rows.
        fuller : float, default 1.0
            The constant of "fuller". Its kappa is LIML's, less this over the first stage's residual
            degrees of freedom.
        kappa : float, optional
            The kappa of "kclass", which needs one.
        cov_type : str, optional
            The covariance, which every test, set and bootstrap then follows. The default is
            "nonrobust" for a k-class estimator, and "HC0" for the others.

            - "nonrobust" takes the errors to be homoskedastic, and "HC0" to "HC3" do not.
            - "cluster" allows any correlation within clusters. "CR3" does so by leaving out each
              cluster in turn, which is safer when they are few or unequal.
            - "HAC" allows autocorrelation in one series, "hac-panel" within the units of a panel,
              and "driscoll-kraay" across its units too.
            - "conley" allows correlation between nearby places.
            - "many" is for LIML with many instruments, and "shift-share" for TSLS with a
              shift-share instrument.
        cov_kwds : dict, optional
            The covariance's keywords. Those of an earlier result give the same covariance again.

            - "cluster" and "CR3" take ``groups``, a column or a label for each row. For "cluster",
              a list of them clusters in several ways.
            - The three kinds of HAC take ``maxlags``, ``kernel``, the dates as ``time``, and their
              ``step``. "hac-panel" takes the units as ``groups``.
            - "conley" takes ``lat``, ``lon``, a ``cutoff`` in km and a ``kernel``.
            - "cluster", the kinds of HAC and "conley" take ``use_correction``, which chooses their
              small-sample multiplier.
            - "shift-share" takes ``shares``, with a row for each observation and a column for each
              shock; the ``shocks``, with any ``groups`` and ``controls`` of theirs; and a
              ``method``, "bhj" or "akm".
        use_t : bool, optional
            Whether Wald tests use t and F in place of the normal and chi-square. By default they do
            so only for "nonrobust" and "CR3".
        heterogeneous : bool, default False
            Whether the errors of TSLS allow the instruments to identify different effects (Lee
            2018). They need a robust covariance, which is then "HC0" by default. With as many
            instruments as regressors they are the usual ones.
        **others
            No other keyword is taken. That of another package, such as ``vcov`` or ``clusters``,
            gets an error that shows how to write it here.

        Returns
        -------
        IVResults
            The estimates, with their tests, confidence sets and diagnostics.

        Raises
        ------
        ValueError
            If the method or the covariance is unknown, or lacks a keyword that it needs.
        Unavailable
            If the estimator does not suit the covariance or the model, or the rows were discarded.

        See Also
        --------
        IVResults.summary : The estimates, with a verdict on the instruments.
        IVResults.get_robustcov_results : The same fit under another covariance.

        References
        ----------
        Andrews, D. W. K., Moreira, M. J. and Stock, J. H. (2007). Performance of conditional Wald
        tests in IV regression with weak instruments. *Journal of Econometrics* 139, 116-132. The
        k-class estimators are their equations (16) and (18) to (21).

        Fuller, W. A. (1977). Some properties of a modification of the limited information
        estimator. *Econometrica* 45, 939-953.

        Hansen, L. P. (1982). Large sample properties of generalized method of moments estimators.
        *Econometrica* 50, 1029-1054.

        Kolesár, M. (2013). Estimation in an instrumental variables model with treatment effect
        heterogeneity. Working paper.

        Lee, S. (2018). A consistent variance estimator for 2SLS when instruments identify different
        LATEs. *Journal of Business & Economic Statistics* 36, 400-410.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> model = weakiv.IVModel.from_formula(formula, card)
        >>> for method in ["ols", "tsls", "liml"]:
        ...     print(method, model.fit(method).params["educ"].round(3))
        ols 0.074
        tsls 0.161
        liml 0.175
        >>> res = model.fit("fuller", cov_type="cluster", cov_kwds={"groups": "age"})
        >>> res.method, res.cov_type
        ('fuller', 'cluster')
        """
        refuse_keywords(others, self.fit)
        estimator = read_estimator(method, fuller, kappa, heterogeneous)
        return self._fit(estimator, cov_type, cov_kwds, use_t)

    def _fit(self, estimator: Estimator, cov_type: Any, cov_kwds: Any, use_t: Any) -> IVResults:
        prepared = self._prepare(estimator, cov_type, cov_kwds)
        return prepared.model._estimate(prepared.design, estimator, prepared.bound, use_t)

    def _require_design(self) -> Design:
        if self._design is None:
            raise Unavailable(
                "no rows", "remove_data() discarded this model's rows.", "Build it again to refit."
            )
        return self._design

    def _prepare(self, estimator: Estimator, cov_type: Any, cov_kwds: Any) -> "Prepared":
        """Read the covariance, and drop the rows that it or the estimator cannot use."""
        design = self._require_design()
        if cov_type is None:
            cov_type = "HC0" if estimator.heterogeneous else estimator.default_cov_type
        covariance, sample, design = read_on_design(cov_type, cov_kwds, self._sample, design)
        if covariance.only_for not in (None, estimator.method):
            raise Unavailable(
                "estimator",
                f"cov_type={covariance.name!r} belongs to method={covariance.only_for!r}.",
                "Use that, or another cov_type. weakiv.Fits puts fits with different covariances "
                "in one table.",
            )
        if estimator.heterogeneous:
            _require_sandwich(covariance)
        bound = covariance.bound(design)
        unusable, kind = estimator.unusable_rows(design, bound)
        if unusable.any():
            sample, design = identify_without(sample, design, unusable, kind)
            covariance, _ = read_covariance(cov_type, cov_kwds, sample)
            bound = covariance.bound(design)
        model = self if sample is self._sample else self._of(sample, design)
        return Prepared(model, design, covariance, bound)

    def _estimate(
        self, design: Design, estimator: Estimator, bound: Covariance, use_t: Any
    ) -> IVResults:
        """Fit on the model's design, or on the form of it that a Dask frame's clusters need."""
        if use_t is not None:
            use_t = _checks.flag(use_t, "use_t")
        return self._results(fit_model(design, estimator, bound), use_t)

    def _results(self, fit: Fit, use_t: bool | None) -> IVResults:
        """Warn of what is amiss in a fit of this model, and wrap it."""
        if use_t is None:
            use_t = not fit.covariance.robust or fit.covariance.by_jackknife
        warn_of_variances(fit)
        for note in jackknife_error_notes(fit, self._sample):
            _checks.warn(note)
        for note in cancellation_notes(fit, self._sample):
            _checks.warn(note)
        return IVResults._of(self, fit, use_t)


class Prepared(NamedTuple):
    """A model on the rows that a fit can use, with its covariance as read and as bound."""

    model: IVModel
    design: Design
    covariance: Covariance
    bound: Covariance

    def bound_to(self, design: Design) -> Covariance:
        """The bound covariance for a design that differs at most in its outcome."""
        if design is not self.design and self.covariance.depends_on_outcome:
            return self.covariance.bound(design)
        return self.bound


def _require_sandwich(covariance: Covariance) -> None:
    """Lee's errors add a term to each row's score in a robust sandwich."""
    if not covariance.robust:
        raise Unavailable(
            "covariance",
            "heterogeneous=True needs a robust covariance: effects that differ make the errors "
            "heteroskedastic.",
            "Use cov_type='HC1' or 'cluster'.",
        )
    if covariance.by_jackknife:
        raise Unavailable(
            "covariance",
            "CR3 has no use for heterogeneous=True: it redoes the estimate without each cluster, "
            "and so allows for different effects already.",
            "Use one of the two.",
        )
