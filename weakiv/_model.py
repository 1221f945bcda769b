"""The model: its data, read and checked once."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import Model

from weakiv import _checks
from weakiv._arrays import Array
from weakiv._covariances.covariance import COV_TYPES, Covariance
from weakiv._designs.identification import identify, project
from weakiv._designs.projection import Projection
from weakiv._estimators.fit import fit_kclass
from weakiv._estimators.kclass import METHODS, Estimator
from weakiv._inputs.arrays import read_arrays
from weakiv._inputs.covariance import check_keywords, read_groups
from weakiv._inputs.formula import FormulaReader, caller_names
from weakiv._inputs.sample import Sample
from weakiv._outputs.base import Stored
from weakiv._results.labels import model_data
from weakiv._results.prediction import new_regressors
from weakiv._results.results import IVResults

_MISSING = ("drop", "raise", "none")


class IVModel(Stored, Model):
    """A linear instrumental-variables model.

    The arguments are those of statsmodels' ``IV2SLS``. No constant is added. Most users
    will prefer `from_formula`.

    Parameters
    ----------
    endog : array_like
        The outcome.
    exog : array_like
        All regressors.
    instrument : array_like
        All instruments. A regressor that they span is a control.
    endogenous : list of str or int, optional
        The endogenous columns of ``exog``. The others then join the instruments.
    weights : array_like, optional
        Analytic weights, as in WLS. Rows of weight zero leave the sample.
    absorb : array_like or list of array_like, optional
        Categories whose fixed effects are absorbed.
    missing : {"raise", "drop"}
        What to do with rows that have a missing value.

    Examples
    --------
    >>> data = card.assign(const=1)
    >>> model = IVModel(data.lwage, data[["const", "educ"]], data[["const", "nearc4"]])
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
        absorb: Any = None,
        missing: str = "raise",
    ) -> None:
        missing = _checks.choice(missing, _MISSING, "missing")
        sample = read_arrays(endog, exog, instrument, endogenous, weights, absorb, missing)
        self._hold(*identify(sample, infer_controls=endogenous is None))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        weights: Any = None,
        absorb: Any = None,
        subset: Any = None,
        missing: str = "drop",
        eval_env: Any = 0,
    ) -> "IVModel":
        """Build a model from a formula, whose terms patsy evaluates.

        Parameters
        ----------
        formula : str
            ``"y ~ w + [x ~ z1 + z2]"``, or the spelling of R's ivreg or of fixest.
        data : DataFrame or dict
            A pandas or polars frame, or a dict of columns. It is not changed.
        weights : str or array_like, optional
            Analytic weights, as in WLS. Rows of weight zero leave the sample.
        absorb : str, array_like or a list of them, optional
            Categories whose fixed effects are absorbed.
        subset : array_like, optional
            A boolean mask or index labels.
        missing : {"drop", "raise"}
            What to do with rows that have a missing value.
        eval_env : int or dict
            Where other names in the formula come from: that many frames above the caller.

        Returns
        -------
        IVModel

        Examples
        --------
        >>> model = IVModel.from_formula("lwage ~ exper + [educ ~ nearc2 + nearc4]", card)
        >>> model.endogenous_names, model.instrument_names
        (['educ'], ['nearc2', 'nearc4'])
        """
        missing = _checks.choice(missing, _MISSING, "missing")
        reader = FormulaReader(formula, data, caller_names(eval_env, depth=1))
        return cls._of(*identify(reader.read(weights, absorb, subset, missing)))

    @classmethod
    def _of(cls, sample: Sample, projection: Projection | None = None) -> "IVModel":
        model = cls.__new__(cls)
        model._hold(sample, projection or (project(sample) if sample.columns.size else None))
        return model

    def _hold(self, sample: Sample, projection: Projection | None) -> None:
        self._sample, self._projection = sample, projection
        data = model_data(sample)
        Model.__init__(self, data.endog, hasconst=False)
        del self.exog  # the property below takes over
        self.data, self.k_constant = data, data.k_constant
        if sample.formula is not None:
            self.formula = sample.formula
        if projection is None:
            self.endog = self.exog = None

    @cached_property
    def exog(self) -> Any:
        """The regressors, as an array."""
        return self.data.exog

    @property
    def endogenous_names(self) -> list[str]:
        """The instrumented regressors."""
        return list(self._sample.endogenous)

    @property
    def instrument_names(self) -> list[str]:
        """The excluded instruments."""
        return list(self._sample.instruments)

    def predict(self, params: Any, exog: Any = None) -> Array:
        """Return ``exog @ params``, without any absorbed effects.

        Parameters
        ----------
        params : array_like
            A coefficient for each regressor.
        exog : array_like, optional
            The regressors. By default, the sample's.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> res.model.predict(res.params).shape
        (3010,)
        """
        if exog is not None:
            exog = new_regressors(self._sample, exog, False, {})[0]
        if isinstance(params, pd.Series) and set(params.index) == set(self.exog_names):
            params = params[self.exog_names]
        return (self.exog if exog is None else exog) @ np.asarray(params)

    def fit(
        self,
        method: str = "tsls",
        *,
        fuller: float = 1.0,
        kappa: float | None = None,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> IVResults:
        """Estimate the model by a k-class estimator: AMS07 (16) and (18) to (21).

        Parameters
        ----------
        method : {"tsls", "liml", "fuller", "btsls", "kclass"}
            The estimator. "2sls" also names TSLS, and "btsls" is bias-adjusted TSLS.
        fuller : float
            Fuller's constant.
        kappa : float, optional
            The kappa of "kclass": 0 is OLS and 1 is TSLS.
        cov_type : {"nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster", "HAC"}
            The covariance, which every test, set and bootstrap then follows.
        cov_kwds : dict, optional
            ``groups`` (one or two) for "cluster", ``maxlags`` for "HAC", and
            ``use_correction`` for either.
        use_t : bool, optional
            Whether to use t and F in place of the normal and chi-square. By default, only
            for "nonrobust", as in statsmodels.

        Returns
        -------
        IVResults

        Examples
        --------
        >>> robust = res.model.fit("fuller", cov_type="cluster", cov_kwds={"groups": "age"})
        >>> robust.method, robust.cov_type
        ('fuller', 'cluster')
        """
        return self._fit(_read_estimator(method, fuller, kappa), cov_type, cov_kwds, use_t)

    def _fit(self, estimator: Estimator, cov_type: str, cov_kwds: Any, use_t: Any) -> IVResults:
        cov_type = _checks.choice(cov_type, COV_TYPES, "cov_type")
        use_t = cov_type == "nonrobust" if use_t is None else _checks.flag(use_t, "use_t")
        keywords = check_keywords(cov_type, cov_kwds)
        if self._projection is None:
            raise ValueError("remove_data() discarded this model's rows. Build it again to refit.")
        model, rows = self, self._projection
        covariance = Covariance(cov_type, use_correction=keywords["use_correction"])
        if cov_type == "HAC":
            maxlags = _checks.count(keywords["maxlags"], "maxlags", low=0, high=rows.nobs - 1)
            covariance = replace(covariance, maxlags=maxlags)
        elif cov_type == "cluster":
            sample, groups = read_groups(self._sample, keywords["groups"])
            if sample is not self._sample:
                sample, rows = identify(sample)
                model = self._of(sample, rows)
            covariance = Covariance.clustered(groups, rows.absorber, keywords["use_correction"])
            if min(covariance.n_clusters) < 2:
                raise ValueError("groups has a single cluster. Clustering needs at least two.")
        fit = fit_kclass(rows, estimator, covariance)
        if (np.diag(fit.cov) < 0).any():
            cause = "Two-way clustering" if covariance.robust else f"A kappa of {fit.kappa:g}"
            _checks.warn(f"{cause} gives negative variances here, whose standard errors are NaN.")
        elif np.isnan(fit.cov).any():
            _checks.warn(
                "The scores cancel within each cluster or row, so some standard errors are NaN. "
                "An instrument must vary over more clusters or rows than it does here."
            )
        return IVResults._of(model, fit, use_t)


def _read_estimator(method: str, fuller: float, kappa: float | None) -> Estimator:
    method = _checks.choice(method, (*METHODS, "2sls"), "method").replace("2sls", "tsls")
    if (kappa is None) == (method == "kclass"):
        raise ValueError("kappa and method='kclass' go together: pass both or neither.")
    if _checks.number(fuller, "fuller") < 0 or (fuller != 1 and method != "fuller"):
        raise ValueError("fuller must not be negative, and applies to method='fuller' only.")
    return Estimator(method, float(fuller) if kappa is None else _checks.number(kappa, "kappa"))
