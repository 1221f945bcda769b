"""`IVResults` itself, which joins the topics and adds the diagnostics of a fit."""

from typing import Any

from weakiv._questions.influence.compute import get_influence
from weakiv._questions.influence.result import Influence
from weakiv._questions.shift_share import ShiftShareResults, shift_share
from weakiv._questions.strength import first_stage
from weakiv._questions.strength.first_stage import FirstStage
from weakiv._results.bootstraps import Bootstraps
from weakiv._results.coefficient_tests import CoefficientTests
from weakiv._results.confidence_sets import ConfidenceSets
from weakiv._results.presentation import Presentation
from weakiv._results.regressions import regress_on_instruments
from weakiv._results.related_fits import RelatedFits
from weakiv._results.validity import Validity


class IVResults(Presentation, CoefficientTests, ConfidenceSets, Validity, Bootstraps, RelatedFits):
    """A fitted IV model, with the tests and sets that stay valid with weak instruments.

    `IVModel.fit` returns it, and it is not built by hand. Start with `summary`, which judges the
    strength of the instruments and names the confidence set to report. Every test, set and
    bootstrap follows the fit's covariance, weights and absorbed effects.

    It is also a statsmodels results object. Its ``bse``, ``pvalues``, `conf_int` and `t_test` take
    the estimate to be normal, which needs strong instruments. `ar_test`, `clr_test` and their sets
    do not.

    Attributes
    ----------
    params : Series
        The estimated coefficients.
    bse : Series
        Their standard errors, under the fit's covariance.
    tvalues : Series
        Each coefficient over its standard error.
    nobs : int
        The number of observations.
    df_resid : int
        The observations less the coefficients and absorbed levels.
    rsquared : float
        One less the residuals' share of the outcome's variation. After IV it can be negative.
    method : str
        The estimator, such as "tsls".
    kappa : float
        Its k-class parameter, or NaN if it has none.
    cov_type : str
        The name of the covariance.
    cov_kwds : dict
        The covariance's keywords, which give the same covariance in another fit.
    model : IVModel
        The model that was fitted.

    See Also
    --------
    IVModel.fit : Chooses the estimator and the covariance.
    Fits : Several fits in one table.

    References
    ----------
    Andrews, I., Stock, J. H. and Sun, L. (2019). Weak instruments in instrumental variables
    regression: theory and practice. *Annual Review of Economics* 11, 727-753.

    Examples
    --------
    >>> import weakiv
    >>> card = weakiv.datasets.load_card()
    >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
    >>> res = weakiv.IVModel.from_formula(formula, card).fit()
    >>> print(res.params["educ"].round(3), res.bse["educ"].round(3))
    0.161 0.049
    >>> round(res.first_stage().effective_f, 2)
    9.45
    >>> f"{res.clr_confidence_set():.3f}"
    '[0.079, 0.337]'
    """

    def first_stage(self) -> FirstStage:
        """Measure the strength of the instruments, under the fit's covariance.

        The first stage regresses each endogenous regressor on the controls and the instruments, and
        its F statistic tests that the instruments' coefficients are all zero. A significant F is
        not enough: TSLS is biased towards OLS, and its t test misleads, until F passes a much
        higher critical value. After a robust fit, judge by the effective F. With several
        regressors, judge by Lewis and Mertens' test, since each F can be large while the
        instruments cannot tell the regressors apart.

        Returns
        -------
        FirstStage
            The statistics and their critical values. It prints as a table.

        See Also
        --------
        FirstStage.lewis_mertens : The test for any number of regressors and any covariance.
        IVResults.plot_first_stage : Draws the first stage.
        IVResults.clr_confidence_set : A set that holds at any strength.

        References
        ----------
        Stock, J. H. and Yogo, M. (2005). Testing for weak instruments in linear IV regression. In
        Andrews, D. W. K. and Stock, J. H. (eds), *Identification and Inference for Econometric
        Models*, 80-108. Cambridge University Press.

        Montiel Olea, J. L. and Pflueger, C. (2013). A robust test for weak instruments. *Journal of
        Business & Economic Statistics* 31, 358-369.

        Examples
        --------
        Card's F is below the value that would keep the size of a 5% t test under 10%.

        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> first = res.first_stage()
        >>> round(first.effective_f, 2)
        9.45
        >>> print(first.critical_values.loc["stock_yogo_size", 0.10].round())
        20.0
        """
        return first_stage.first_stage(self._fit, self.__copy__())

    def shift_share(self) -> ShiftShareResults:
        """Show which shocks drive the estimate of a fit with ``cov_type="shift-share"``.

        The estimate is an average of one estimate for each shock, which takes that shock's
        shares alone as the instrument. A shock's Rotemberg weight in the average is its part of
        the first stage: the shock, times the covariance of its shares with the regressor.

        Returns
        -------
        ShiftShareResults
            It has ``effective_shocks``, ``effective_clusters``, ``largest_weight``, the Series
            ``rotemberg``, ``summary()``, ``to_frame()`` with a row for each shock, and ``plot()``
            of the first stage and the reduced form at the level of the shocks.

        Raises
        ------
        Unavailable
            After another covariance, which does not know the shares.

        See Also
        --------
        ar_confidence_set : The set to report, which follows the shift-share covariance.

        References
        ----------
        Borusyak, K., Hull, P. and Jaravel, X. (2022). Quasi-Experimental Shift-Share Research
        Designs. Review of Economic Studies 89, 181-213.

        Goldsmith-Pinkham, P., Sorkin, I. and Swift, H. (2020). Bartik Instruments: What, When,
        Why, and How. American Economic Review 110, 2586-2624.

        Examples
        --------
        >>> import numpy as np, weakiv
        >>> rng = np.random.default_rng(0)
        >>> shares, shocks = rng.dirichlet(np.full(60, 0.1), 500), rng.normal(size=60)
        >>> z, u = shares @ shocks, rng.normal(size=500)
        >>> data = {"z": z, "x": z + u, "y": z + rng.normal(size=500)}
        >>> res = weakiv.IVModel.from_formula("y ~ 1 + [x ~ z]", data).fit(
        ...     cov_type="shift-share", cov_kwds={"shares": shares, "shocks": shocks}
        ... )
        >>> found = res.shift_share()
        >>> round(found.effective_shocks), round(float(found.rotemberg.sum()), 6)
        (59, 1.0)
        """
        return shift_share(self._fit, self._sample)

    def get_influence(self, groups: Any = None) -> Influence:
        """Leave out each row in turn, or each cluster after a clustered fit.

        Many published IV results rest on one or two clusters (Young 2022). With E the residuals
        of a projection H, leaving out group g takes E_g'(I - H_gg)^+ E_g from their
        cross-products. So each estimate is exactly that of a fit on the other rows, with the same
        weights, effects and columns, and needs no such fit.

        Parameters
        ----------
        groups : str or array_like, optional
            A column or a label for each row, which says what leaves together. By default the
            fit's clusters, or those of its way with fewest, or else each row. For rows after a
            clustered fit, pass ``data.index``.

        Returns
        -------
        Influence
            It has ``params_not_obsi`` and ``dfbeta``, as in statsmodels but labelled, and
            ``summary_frame()``, ``summary()`` and ``plot()``. The frame adds the first-stage F
            and the AR p-value, under the fit's covariance.

        Raises
        ------
        Unavailable
            After CUE and the jackknife estimators, which have no updating formula. After GMM, if
            the groups are not its own clusters or independent rows. If the rows were discarded
            or are in a Dask DataFrame.

        See Also
        --------
        IVModel.fit : ``cov_type="CR3"`` makes standard errors of these estimates.

        References
        ----------
        Young, A. (2022). Consistency without Inference: Instrumental Variables in Practical
        Application. European Economic Review 147, 104112.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> model = weakiv.IVModel.from_formula("lwage ~ exper + [educ ~ nearc4]", card)
        >>> influence = model.fit(cov_type="cluster", cov_kwds={"groups": "age"}).get_influence()
        >>> influence.params_not_obsi.index[:3].tolist()
        [24, 25, 26]
        """
        return get_influence(self._fit, self._sample, groups)

    def _regression(self, which: int) -> Any:
        return regress_on_instruments(self, which)

    def reduced_form(self) -> Any:
        """Regress the outcome on the controls and instruments, under the fit's covariance.

        The instruments' coefficients are their total effects on the outcome. This regression is
        OLS, so weak instruments do not harm it. With one instrument, the IV estimate is its
        coefficient here over its coefficient in the first stage.

        Returns
        -------
        statsmodels RegressionResults
            With absorbed effects, the regression of the demeaned variables.

        Raises
        ------
        Unavailable
            If the rows were discarded by ``remove_data``, or are in a Dask DataFrame.

        See Also
        --------
        FirstStage.regressions : The same for each endogenous regressor.
        IVResults.stages : All these regressions in one table.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> res = weakiv.IVModel.from_formula("lwage ~ exper + [educ ~ nearc4]", card).fit()
        >>> on_wage = res.reduced_form().params["nearc4"]
        >>> on_schooling = res.first_stage().regressions["educ"].params["nearc4"]
        >>> print(round(on_wage / on_schooling, 4), res.params["educ"].round(4))
        0.262 0.262
        """
        return self._regression(len(self._names))
