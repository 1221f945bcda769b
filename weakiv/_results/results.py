"""The results of a fit, and the inference that they offer."""

from typing import Any

from weakiv._parallel import Runner
from weakiv._questions import (
    bootstrap,
    coefficient,
    exogeneity,
    first_stage,
    forms,
    ks,
    overid,
    sets,
)
from weakiv._questions.bootstrap import BootstrapResults
from weakiv._questions.confidence_set import ConfidenceSet
from weakiv._questions.first_stage import FirstStage
from weakiv._questions.ks import KSResults
from weakiv._questions.sensitivity import ExclusionSensitivity, exclusion_sensitivity
from weakiv._questions.test_result import TestResult
from weakiv._results.presentation import Presentation
from weakiv._results.regressions import regress_on_instruments


class IVResults(Presentation):
    """A fitted IV model, as `IVModel.fit` returns it.

    It is a statsmodels results object, with ``params``, ``bse``, ``conf_int``, ``t_test``,
    ``wald_test``, ``resid``, ``rsquared`` and the rest. Every test, set and bootstrap follows
    the fit's covariance, weights and absorbed effects.

    Attributes
    ----------
    method : str
        The estimator.
    kappa : float
        Its k-class parameter, or NaN if it has none.

    Examples
    --------
    The examples in this reference use these names.

    >>> import weakiv
    >>> from weakiv import IVModel
    >>> card = weakiv.datasets.load_card()
    >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
    >>> res = IVModel.from_formula(formula, card).fit("liml")
    >>> print(res.params["educ"].round(4))
    0.1746
    """

    @property
    def effective_clusters(self) -> float | None:
        """How many equal clusters would make the robust covariance as noisy as it is.

        It is the eta of the adjusted form. It is None after a nonrobust fit.

        Examples
        --------
        >>> round(res.get_robustcov_results("cluster", groups="age").effective_clusters)
        10
        """
        return forms.effective_clusters(self._fit)

    def ar_test(
        self, beta0: Any = 0, *, form: str | None = None, others: str = "weak"
    ) -> TestResult:
        """Anderson-Rubin test, in F form: DM08 (8).

        Parameters
        ----------
        beta0 : float, sequence or dict
            The endogenous coefficients under the null. A dict may name some of them only,
            or controls. AR is then minimised over the others.
        form : {None, "adjusted", "score", "wald"}
            Under a robust covariance, "score" estimates the variance under the null and "wald"
            from the reduced form's residuals. "adjusted" is weakiv's own calibration of the
            score form for few clusters, many controls or short series. The default is the score
            form where its 5% test has a size of 4 to 6%, and otherwise the adjusted form.
        others : {"weak", "strong"}
            Under a robust covariance, "strong" takes off a degree of freedom for each
            coefficient left free, which needs those to be well identified.

        Returns
        -------
        TestResult

        Examples
        --------
        >>> round(res.ar_test(0.1).pvalue, 3)
        0.083
        """
        return coefficient.coefficient_test(
            self._fit, self.model._sample, "ar", beta0, form, others
        )

    def k_test(self, beta0: Any = 0, *, form: str | None = None) -> TestResult:
        """Kleibergen's K test, a score test that is valid with weak instruments: DM08 (12).

        Parameters
        ----------
        beta0, form
            As in `ar_test`, for all the endogenous coefficients.

        Returns
        -------
        TestResult

        Examples
        --------
        >>> res.k_test().distribution
        'chi2(1)'
        """
        return coefficient.coefficient_test(self._fit, self.model._sample, "k", beta0, form)

    def lr_test(self, beta0: Any = 0, *, form: str | None = None) -> TestResult:
        """Likelihood ratio test: AMS07 (24), with a chi-square p-value.

        It over-rejects with weak instruments, which `clr_test` does not.

        Parameters
        ----------
        beta0, form
            As in `ar_test`.

        Returns
        -------
        TestResult

        Examples
        --------
        >>> res.lr_test().statistic == res.clr_test().statistic
        True
        """
        return coefficient.coefficient_test(self._fit, self.model._sample, "lr", beta0, form)

    def clr_test(self, beta0: Any = 0, *, form: str | None = None) -> TestResult:
        """Moreira's conditional likelihood ratio test, with the p-value of AMS07 (41).

        Parameters
        ----------
        beta0, form
            As in `ar_test`. With several endogenous regressors the fit must be nonrobust.

        Returns
        -------
        TestResult

        Examples
        --------
        >>> round(res.clr_test().pvalue, 4)
        0.0009
        """
        return coefficient.coefficient_test(self._fit, self.model._sample, "clr", beta0, form)

    def conditional_wald_test(self, beta0: Any = 0) -> TestResult:
        """The fit's Wald statistic, judged by its distribution given Q_T: AMS07 (17).

        AMS07 find that this test is biased and often has almost no power, and advise
        against it even as a robustness check. Prefer `clr_test`. The p-value comes from a
        fixed lattice, so it is the same on every call and accurate to about 0.0005.

        Parameters
        ----------
        beta0 : float
            The coefficient under the null.

        Returns
        -------
        TestResult

        Examples
        --------
        >>> res.conditional_wald_test().pvalue < 0.05
        True
        """
        return coefficient.conditional_wald_test(self._fit, self._names, beta0)

    def ar_confidence_set(
        self,
        alpha: float = 0.05,
        *,
        name: str | None = None,
        form: str | None = None,
        others: str = "weak",
    ) -> ConfidenceSet:
        """The values that `ar_test` accepts: DM11 (4).

        The set can be empty, or misleadingly short, when the over-identifying restrictions
        fit badly. It says so when printed.

        Parameters
        ----------
        alpha : float
            One less the coverage.
        name : str, optional
            The regressor, if several are endogenous, or a control.
        form, others
            As in `ar_test`.

        Returns
        -------
        ConfidenceSet

        Examples
        --------
        >>> f"{res.ar_confidence_set():.3f}"
        '[0.086, 0.317]'
        """
        return sets.confidence_set(self._fit, self.model._sample, "ar", alpha, name, form, others)

    def k_confidence_set(
        self, alpha: float = 0.05, *, name: str | None = None, form: str | None = None
    ) -> ConfidenceSet:
        """The values that `k_test` accepts, with the piece around the maximum of AR.

        Parameters
        ----------
        alpha, name, form
            As in `ar_confidence_set`, for a model with one endogenous regressor.

        Returns
        -------
        ConfidenceSet

        Examples
        --------
        >>> res.k_confidence_set().kind
        'union'
        """
        return sets.confidence_set(self._fit, self.model._sample, "k", alpha, name, form)

    def clr_confidence_set(
        self, alpha: float = 0.05, *, name: str | None = None, form: str | None = None
    ) -> ConfidenceSet:
        """The values that `clr_test` accepts.

        Parameters
        ----------
        alpha, name, form
            As in `ar_confidence_set`. With several endogenous regressors the fit must be nonrobust.

        Returns
        -------
        ConfidenceSet

        Examples
        --------
        >>> f"{res.clr_confidence_set():.3f}"
        '[0.079, 0.337]'
        """
        return sets.confidence_set(self._fit, self.model._sample, "clr", alpha, name, form)

    def tf_confidence_set(self, alpha: float = 0.05) -> ConfidenceSet:
        """The tF interval of Lee, McCrary, Moreira and Porter (2022), for one instrument.

        It is the TSLS Wald interval, with a critical value that depends on the first-stage F.

        Parameters
        ----------
        alpha : {0.05, 0.01}
            One less the coverage.

        Returns
        -------
        ConfidenceSet

        Examples
        --------
        >>> IVModel.from_formula("lwage ~ [educ ~ nearc4]", card).fit().tf_confidence_set().kind
        'interval'
        """
        return sets.tf_confidence_set(self._fit, self._names, alpha)

    def overid_test(
        self,
        statistic: str | None = None,
        *,
        suspect: Any = None,
        bootstrap: str | None = None,
        reps: int = 9999,
        errors: str = "auto",
        wild: str = "rademacher",
        rng: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> TestResult:
        """Test the over-identifying restrictions: DM15, sections 2, 5 and 9.

        Parameters
        ----------
        statistic : {"sargan", "basmann", "lr", "lr_linear", "lr_fuller", "hansen"}, optional
            By default LR after LIML, Fuller's LR after Fuller, else Sargan; and Hansen's J
            under a robust covariance. With wild errors, each name but "hansen" stands for the
            robust statistic DM15 (49) on its estimator's residuals.
        suspect : str or list of str, optional
            Test only these instruments or controls, by the C statistic: J less the J without
            them, under one covariance of the moments (Hayashi 2000, section 3.6).
        bootstrap : {"IV-R", "IV-ER", "LIML-ER", "F1-ER"}, optional
            The process that gives the p-value. DM15 favour the last two, with an LR statistic.
        reps, errors, wild, rng, n_jobs, progress
            As in `bootstrap`.

        Returns
        -------
        TestResult

        Examples
        --------
        >>> test = res.overid_test("lr", bootstrap="LIML-ER", reps=999, rng=0)
        >>> round(test.asymptotic_pvalue, 3), test.pvalue > 0.05
        (0.108, True)
        """
        if suspect is not None:
            others_given = (statistic, bootstrap) != (None, None)
            return overid.suspect_test(self._fit, self.model._sample, suspect, others_given)
        drawing = {"reps": reps, "errors": errors, "wild": wild, "rng": rng}
        return overid.overid_test(
            self._fit, statistic, bootstrap, Runner(n_jobs, progress), **drawing
        )

    def exogeneity_test(self, statistic: str = "dwh") -> TestResult:
        """Test that the endogenous regressors are exogenous after all.

        Parameters
        ----------
        statistic : {"dwh", "c"}
            Durbin-Wu-Hausman's F test of the first-stage residuals added to the model, or the
            C test of the regressors as suspect instruments, which is ivreg2's ``endog()``.

        Returns
        -------
        TestResult

        Examples
        --------
        >>> res.exogeneity_test().null
        'educ is exogenous'
        """
        return exogeneity.exogeneity_test(self._fit, self._names, statistic)

    def exclusion_sensitivity(
        self, instrument: str | None = None, beta0: Any = 0, alpha: float = 0.05
    ) -> ExclusionSensitivity:
        """Let an instrument affect the outcome directly: Conley, Hansen and Rossi (2012).

        The sets invert the default form of `ar_test`, so they hold with a weak instrument.

        Parameters
        ----------
        instrument : str, optional
            The instrument in doubt, if there are several.
        beta0 : float
            The value whose rejection is the finding.
        alpha : float
            The level of the test.

        Returns
        -------
        ExclusionSensitivity
            It has ``confidence_set(low, high)``, ``breakdown`` and ``plot()``.

        Examples
        --------
        >>> 0 in res.exclusion_sensitivity("nearc4").confidence_set(0, 0.005)
        False
        """
        return exclusion_sensitivity(self._fit, self.model._sample, instrument, beta0, alpha)

    def bootstrap(
        self,
        method: str = "REC",
        beta0: Any = 0,
        *,
        reps: int = 9999,
        errors: str = "auto",
        wild: str = "rademacher",
        cluster: str | int | None = None,
        rng: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> BootstrapResults:
        """Bootstrap the Wald, AR, K, LR and CLR tests: DM08 section 5 and DM11 section 5.

        Parameters
        ----------
        method : {"REC", "RE", "RI", "UE", "UI", "pairs", "WREC", "WRE"}
            R imposes the null and U does not. E estimates the first stage efficiently and I by
            OLS. C corrects its bias, and W asks for wild errors.
        beta0 : float, sequence or dict
            The coefficients under the null. With several regressors, a value for each gives the
            joint Wald, AR and K tests. A dict that names some gives their Wald test, with the
            others estimated under the null, which needs those to be well identified.
        reps : int
            The number of draws. If G clusters have no more than ``reps`` patterns of
            Rademacher signs, each is used once.
        errors : {"auto", "resample", "normal", "wild"}
            "auto" resamples residuals after a nonrobust fit, and is wild after a robust one.
        wild : {"rademacher", "mammen", "webb"}
            The distribution of the wild weights.
        cluster : str or int, optional
            After multi-way clusters, the name or position of the way whose clusters get the
            wild weights. By default, the one with fewest.
        rng : int or numpy Generator, optional
            One seed gives one result, whatever ``n_jobs``.
        n_jobs : int, optional
            The number of joblib workers. By default joblib's configuration, or else up to
            four threads.
        progress : bool, optional
            Whether to show a progress bar. By default it appears when the work is long.

        Returns
        -------
        BootstrapResults

        Examples
        --------
        >>> res.bootstrap("REC", beta0=0.15, reps=999, rng=0).pvalue > 0.05
        True
        """
        drawing = {"reps": reps, "errors": errors, "wild": wild, "rng": rng, "way": cluster}
        runner = Runner(n_jobs, progress)
        return bootstrap.bootstrap(
            self._fit, self._names, self._t_df, method, beta0, runner, **drawing
        )

    def weak_iv_ks(
        self,
        *,
        reps: int = 10000,
        outer_reps: int = 999,
        threshold: float = 0.05,
        alpha: float = 0.05,
        rng: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> KSResults:
        """Measure how far the TSLS estimator is from normal: Z17, section 3.

        After a robust fit this is weakiv's extension, which resamples rows or clusters whole
        and standardises by the robust standard error.

        Parameters
        ----------
        reps : int
            The draws behind each distance.
        outer_reps : int
            The resamples of the double bootstrap. Zero skips the interval and the test.
        threshold : float
            The distance above which the instruments are weak.
        alpha : float
            The level of the one-sided test.
        rng, n_jobs, progress
            As in `bootstrap`.

        Returns
        -------
        KSResults

        Examples
        --------
        >>> res.weak_iv_ks(outer_reps=0, rng=0).statistic < 0.1
        True
        """
        runner = Runner(n_jobs, progress)
        return ks.weak_iv_ks(
            self._fit, self._names, reps, outer_reps, threshold, alpha, rng, runner
        )

    def first_stage(self) -> FirstStage:
        """Measure the strength of the instruments, under the fit's covariance.

        Returns
        -------
        FirstStage

        Examples
        --------
        >>> round(res.first_stage().effective_f, 2)
        9.45
        """
        return first_stage.first_stage(self._fit, self.__copy__())

    def _regression(self, which: int) -> Any:
        return regress_on_instruments(self, which)

    def reduced_form(self) -> Any:
        """Regress the outcome on the controls and instruments, under the fit's covariance.

        Returns
        -------
        statsmodels RegressionResults
            With absorbed effects, the regression of the demeaned variables.

        Examples
        --------
        >>> print(res.reduced_form().params["nearc4"].round(3))
        0.042
        """
        return self._regression(len(self._names))
