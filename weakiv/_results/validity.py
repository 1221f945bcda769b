"""The tests of a fit's assumptions: that the instruments are valid, and that they are needed."""

from typing import Any

from weakiv._parallel import Runner
from weakiv._questions.shared.bootstrap_options import Drawing
from weakiv._questions.shared.test_result import TestResult
from weakiv._questions.validity import exogeneity, overid
from weakiv._questions.validity.sensitivity import ExclusionSensitivity, exclusion_sensitivity
from weakiv._results.wrapper import RegressionWrapper


class Validity(RegressionWrapper):
    """The methods of `IVResults` that question the instruments."""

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
        """Test whether the instruments agree with each other.

        With more instruments than endogenous regressors, valid instruments should all be
        uncorrelated with the residuals at the estimate. The test regresses the residuals on the
        instruments. Sargan's statistic is n times the R-squared of that regression for TSLS, and
        the LR statistic is -n log(1 - R-squared) for LIML. Hansen's J is the robust counterpart, at
        the two-step GMM estimate. Each is chi-square, with a degree of freedom for each instrument
        to spare.

        A rejection means that some instrument is invalid, or that the instruments identify
        different effects. Instruments that share one bias pass the test. With weak instruments the
        chi-square p-value can be far off, and a bootstrap of an LR statistic does better.

        Parameters
        ----------
        statistic : {"sargan", "basmann", "lr", "lr_linear", "lr_fuller", "hansen"}, optional
            The statistic. "basmann" and "lr_linear" are the ratio of the explained to the residual
            sum of squares, times the residual degrees of freedom, for TSLS and for LIML.
            "lr_fuller" is LR at Fuller's estimate. The default is "hansen" after a robust fit, and
            otherwise "lr" after LIML or CUE, "lr_fuller" after Fuller, and "sargan" after the
            others. With wild errors, each name but "hansen" stands for the robust statistic (49) of
            Davidson and MacKinnon on its estimator's residuals.
        suspect : str or list of str, optional
            Test only these instruments or controls, and trust the rest. The statistic is then C: J
            less the J without them, under one covariance of the moments.
        bootstrap : {"IV-R", "IV-ER", "LIML-ER", "F1-ER"}, optional
            The process whose draws give the p-value, which is asymptotic by default. The name gives
            the estimator of the equation: TSLS, LIML or Fuller's. "ER" estimates the first stage
            efficiently, and "R" by OLS. Davidson and MacKinnon favour the last two.
        reps : int, default 9999
            The number of bootstrap draws.
        errors : {"auto", "resample", "normal", "wild"}, default "auto"
            How the bootstrap draws its errors: from the residuals with replacement, from a normal
            distribution, or as the residuals times random weights. "auto" resamples after a
            nonrobust fit, and is wild after a robust one.
        wild : {"rademacher", "mammen", "webb"}, default "rademacher"
            The distribution of the weights by which a wild bootstrap multiplies the residuals:
            random signs, Mammen's two skewed values, or Webb's six values, which suit few clusters.
        rng : int or numpy Generator, optional
            The seed or the source of the random numbers. One seed gives one result, whatever
            ``n_jobs``. By default each call draws afresh.
        n_jobs : int, optional
            The number of joblib workers. By default joblib's configuration, or else up to four
            threads.
        progress : bool, optional
            Whether to show a progress bar. By default it appears when the work is long.

        Returns
        -------
        TestResult
            After a bootstrap, ``pvalue`` is the bootstrap's, and ``asymptotic_pvalue`` the
            chi-square's.

        Raises
        ------
        Unavailable
            If the model has no instrument to spare, if the statistic or the bootstrap does not suit
            the fit's covariance, or if the bootstrap meets several endogenous regressors.
        ValueError
            If ``suspect`` names no instrument or control, or comes with ``statistic`` or
            ``bootstrap``.

        See Also
        --------
        IVResults.exclusion_sensitivity : Asks how invalid an instrument may be, even the only one.

        References
        ----------
        Sargan, J. D. (1958). The estimation of economic relationships using instrumental variables.
        *Econometrica* 26, 393-415.

        Hansen, L. P. (1982). Large sample properties of generalized method of moments estimators.
        *Econometrica* 50, 1029-1054.

        Davidson, R. and MacKinnon, J. G. (2015). Bootstrap tests for overidentification in linear
        regression models. *Econometrics* 3, 825-863.

        Hayashi, F. (2000). *Econometrics*, section 3.6. Princeton University Press.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> round(res.overid_test().pvalue, 3)
        0.103
        >>> test = res.overid_test("lr", bootstrap="LIML-ER", reps=399, rng=0)
        >>> round(test.asymptotic_pvalue, 3), test.pvalue > 0.05
        (0.108, True)
        """
        drawing = Drawing(reps, errors, wild, rng)
        runner = Runner(n_jobs, progress)
        if suspect is not None:
            others_given = (statistic, bootstrap) != (None, None)
            return overid.suspect_test(self._fit, self._sample, suspect, others_given)
        return overid.overid_test(self._fit, statistic, bootstrap, drawing, runner)

    def exogeneity_test(self, statistic: str = "dwh") -> TestResult:
        """Test that the endogenous regressors are exogenous after all.

        If they are, OLS is consistent too, and differs from IV only by chance. The
        Durbin-Wu-Hausman test adds the first-stage residuals to the equation, fits it by OLS, and
        tests them by an F statistic under the fit's covariance. It takes the instruments to be
        valid. With weak instruments it has little power, so a high p-value is no reason to prefer
        OLS.

        Parameters
        ----------
        statistic : {"dwh", "c"}, default "dwh"
            Durbin, Wu and Hausman's F, or the C statistic: Hansen's J with the regressors among the
            instruments, less J without them. The second is ivreg2's ``endog()``.

        Returns
        -------
        TestResult
            The statistic, its p-value and its null distribution. It unpacks as
            ``statistic, pvalue``.

        Raises
        ------
        Unavailable
            If the outcome is fitted exactly, or if the covariance is singular.

        See Also
        --------
        IVResults.stages : Shows OLS beside IV.
        IVResults.overid_test : Tests the instruments.

        References
        ----------
        Hausman, J. A. (1978). Specification tests in econometrics. *Econometrica* 46, 1251-1271.

        Hayashi, F. (2000). *Econometrics*, section 3.6. Princeton University Press.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> test = res.exogeneity_test()
        >>> test.null, round(test.pvalue, 3)
        ('educ is exogenous', 0.049)
        """
        return exogeneity.exogeneity_test(self._fit, self._names, statistic)

    def exclusion_sensitivity(
        self, instrument: str | None = None, beta0: Any = 0, alpha: float = 0.05
    ) -> ExclusionSensitivity:
        """Ask how large a direct effect of an instrument would overturn the finding.

        The exclusion restriction says that an instrument z moves the outcome only through the
        regressor. If it also has a direct effect gamma, the restriction holds for y - gamma z. The
        result joins the confidence sets of that outcome over a range of gamma, and finds the gamma
        nearest zero at which beta0 is no longer rejected. The sets invert the default form of
        `ar_test`, where Conley, Hansen and Rossi use Wald's, so they hold with a weak instrument.

        Parameters
        ----------
        instrument : str, optional
            The instrument in doubt. It must be named if there are several.
        beta0 : float, default 0
            The value of the coefficient whose rejection is the finding.
        alpha : float, default 0.05
            The level of the test, and one less the coverage of the sets.

        Returns
        -------
        ExclusionSensitivity
            It has ``breakdown``, ``confidence_set(low, high)`` and ``plot()``.

        Raises
        ------
        Unavailable
            If several regressors are endogenous, or if the fit has no AR test.
        ValueError
            If ``instrument`` is not one of the excluded instruments.

        See Also
        --------
        IVResults.overid_test : Tests the instruments against each other.

        References
        ----------
        Conley, T. G., Hansen, C. B. and Rossi, P. E. (2012). Plausibly exogenous. *Review of
        Economics and Statistics* 94, 260-272.

        Examples
        --------
        How much may living near a college raise the log wage by itself, before a return to
        schooling of zero is no longer rejected?

        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> res = weakiv.IVModel.from_formula("lwage ~ exper + [educ ~ nearc4]", card).fit()
        >>> doubt = res.exclusion_sensitivity()
        >>> round(doubt.breakdown, 3)
        0.124
        >>> f"{doubt.confidence_set(0, 0.05):.3f}"
        '[0.127, 0.345]'
        """
        return exclusion_sensitivity(self._fit, self._sample, instrument, beta0, alpha)
