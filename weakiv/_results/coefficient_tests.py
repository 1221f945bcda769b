"""The tests of a fit's coefficients."""

from typing import Any

from weakiv._questions.coefficients import coefficient, jackknife
from weakiv._questions.shared import forms
from weakiv._questions.shared.test_result import TestResult
from weakiv._results.wrapper import RegressionWrapper


class CoefficientTests(RegressionWrapper):
    """The tests of `IVResults` that stay valid with weak instruments."""

    @property
    def effective_clusters(self) -> float | None:
        """How many equal clusters would make the robust covariance as noisy as it is.

        It falls below the number of clusters when a few of them hold most of the instruments'
        variation. When it is small, the chi-square p-values of robust tests are unreliable, and the
        tests take the adjusted form, whose Beta distribution depends on this number. The measure is
        weakiv's own. It is None after a nonrobust fit.

        See Also
        --------
        IVResults.ar_test : Its ``form`` chooses the calibration.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> model = weakiv.IVModel.from_formula(formula, card)
        >>> res = model.fit(cov_type="cluster", cov_kwds={"groups": "age"})
        >>> card["age"].nunique(), round(res.effective_clusters, 1)
        (11, 9.9)
        """
        return forms.effective_clusters(self._fit)

    def ar_test(
        self,
        beta0: Any = 0,
        *,
        name: str | None = None,
        form: str | None = None,
        others: str = "weak",
    ) -> TestResult:
        """Test the coefficients by Anderson and Rubin's test, which allows weak instruments.

        If beta0 is the true coefficient, then u = y - X beta0 is the structural error, and valid
        instruments cannot explain it. AR is the F statistic of the instruments in a regression of u
        on the instruments and controls::

            AR = (explained sum of squares / k) / (residual sum of squares / (n - p - k))

        for n rows, p controls and k excluded instruments. No first stage is estimated, so its
        strength does not matter. After a nonrobust fit AR is F(k, n - p - k), exactly so if the
        errors are normal. After a robust fit it uses that covariance.

        With one instrument this is the test to report. With many it loses power, and it also
        rejects when the instruments disagree with each other, so `clr_test` is then better.

        Parameters
        ----------
        beta0 : float, sequence, dict or str, default 0
            The endogenous coefficients under the null. A dict may name only some of them, or
            controls. Text, or a list of texts, states linear restrictions, such as ``"x1 = x2"`` or
            ``"x1 + 2*x2 = 1, w = 0"``. AR is minimised over any endogenous coefficient that is left
            free, and its p-value is then an upper bound.
        name : str, optional
            The one regressor, control or sum of them to test. ``ar_test(1, name="x")`` is
            ``ar_test({"x": 1})``.
        form : {"score", "wald", "adjusted"}, optional
            How the variance is estimated after a robust fit. "score" estimates it under the null,
            and "wald" from the reduced form's residuals. "adjusted" is weakiv's own calibration of
            the score form for few clusters, many controls or short series. The default is the score
            form where its 5% test has a size of 4 to 6%, and otherwise the adjusted form.
        others : {"weak", "strong"}, default "weak"
            What to assume, after a robust fit, of the endogenous coefficients that are left free.
            "weak" assumes nothing. "strong" takes off a degree of freedom for each, which gains
            power and needs those to be well identified.

        Returns
        -------
        TestResult
            The statistic, its p-value and its null distribution. It unpacks as
            ``statistic, pvalue``.

        Raises
        ------
        Unavailable
            If the outcome is fitted exactly, if the covariance is singular, as it is with fewer
            clusters than instruments, or if a control is named and the rows were discarded.
        ValueError
            If a name is unknown, or the restrictions are redundant, contradictory or not linear.

        See Also
        --------
        IVResults.ar_confidence_set : The values that this test does not reject.
        IVResults.clr_test : Has more power with several instruments.
        IVResults.bootstrap : Gives the test a bootstrap p-value.

        References
        ----------
        Anderson, T. W. and Rubin, H. (1949). Estimation of the parameters of a single equation in a
        complete system of stochastic equations. *Annals of Mathematical Statistics* 20, 46-63.

        Guggenberger, P., Kleibergen, F., Mavroeidis, S. and Chen, L. (2012). On the asymptotic
        sizes of subset Anderson-Rubin and Lagrange multiplier tests in linear instrumental
        variables regression. *Econometrica* 80, 2649-2666.

        Examples
        --------
        Card's data reject a return to schooling of zero, but not one of 10% a year.

        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> test = res.ar_test(0)
        >>> round(test.statistic, 2), test.distribution, round(test.pvalue, 4)
        (7.16, 'F(2, 3002)', 0.0008)
        >>> round(res.ar_test(0.1).pvalue, 3)
        0.083

        A restriction can tie the endogenous coefficient to that of a control.

        >>> res.ar_test("educ = 2*exper").null
        'educ - 2*exper = 0'
        """
        return coefficient.coefficient_test(
            self._fit, self._sample, "ar", beta0, form, others, name
        )

    def k_test(
        self, beta0: Any = 0, *, name: str | None = None, form: str | None = None
    ) -> TestResult:
        """Test the coefficients by Kleibergen's K, a score test that allows weak instruments.

        The Anderson-Rubin test asks whether the k instruments explain u = y - X beta0, and spends k
        degrees of freedom on it. K looks only along the first stage's fitted values. It first
        purges these of their correlation with u, so that they are independent of the instruments'
        fit of u, however weak they are::

            K = (sum of squares of u that the purged fit explains) / (variance of the error)

        Under the null K is chi-square, with a degree of freedom for each endogenous regressor. It
        is zero wherever AR has a turning point, at its maximum too, so it has little power against
        some distant values. `clr_test` has no such gap.

        Parameters
        ----------
        beta0 : float, sequence or dict, default 0
            The coefficients of all the endogenous regressors under the null, in order or by name.
        name : str, optional
            The regressor that ``beta0`` belongs to. K has no form for only some of the endogenous
            regressors, so the model must have no other.
        form : {"score", "wald", "adjusted"}, optional
            How the variance is estimated after a robust fit. "score" estimates it under the null,
            and "wald" from the reduced form's residuals. "adjusted" is weakiv's own calibration of
            the score form for few clusters, many controls or short series. The default is the score
            form where its 5% test has a size of 4 to 6%, and otherwise the adjusted form.

        Returns
        -------
        TestResult
            The statistic, its p-value and its null distribution. It unpacks as
            ``statistic, pvalue``.

        Raises
        ------
        Unavailable
            If the null leaves an endogenous coefficient free, if the outcome is fitted exactly, or
            if the covariance is singular.
        ValueError
            If ``beta0`` or ``name`` does not match the model's coefficients.

        See Also
        --------
        IVResults.k_confidence_set : The values that this test does not reject.
        IVResults.clr_test : Combines K and AR.

        References
        ----------
        Kleibergen, F. (2002). Pivotal statistics for testing structural parameters in instrumental
        variables regression. *Econometrica* 70, 1781-1803.

        Kleibergen, F. (2005). Testing parameters in GMM without assuming that they are identified.
        *Econometrica* 73, 1103-1123.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> test = res.k_test(0)
        >>> round(test.statistic, 2), test.distribution, round(test.pvalue, 4)
        (9.15, 'chi2(1)', 0.0025)
        """
        return coefficient.coefficient_test(self._fit, self._sample, "k", beta0, form, name=name)

    def lr_test(
        self, beta0: Any = 0, *, name: str | None = None, form: str | None = None
    ) -> TestResult:
        """Test the coefficients by the likelihood ratio, with a chi-square p-value.

        LR measures how much worse beta0 fits than the best coefficient does. After a nonrobust fit
        with k instruments, it is k times the Anderson-Rubin statistic at beta0, less the least
        value of the same, which LIML attains. The chi-square p-value needs strong instruments, and
        with weak ones this test rejects a true null too often. It is here for comparison:
        `clr_test` has the same statistic and a valid p-value.

        Parameters
        ----------
        beta0 : float, sequence or dict, default 0
            The endogenous coefficients under the null. After a nonrobust fit, a dict may name only
            some of them, and the others are left free.
        name : str, optional
            The one endogenous regressor to test.
        form : {"score", "wald", "adjusted"}, optional
            How the variance is estimated after a robust fit. "score" estimates it under the null,
            and "wald" from the reduced form's residuals. "adjusted" is weakiv's own calibration of
            the score form for few clusters, many controls or short series. The default is the score
            form where its 5% test has a size of 4 to 6%, and otherwise the adjusted form.

        Returns
        -------
        TestResult
            The statistic, its p-value and its null distribution. It unpacks as
            ``statistic, pvalue``.

        Raises
        ------
        Unavailable
            If several endogenous regressors meet a robust covariance, if the outcome is fitted
            exactly, or if the covariance is singular.
        ValueError
            If ``beta0`` or ``name`` does not match the model's coefficients.

        See Also
        --------
        IVResults.clr_test : The test to report.

        References
        ----------
        Andrews, D. W. K., Moreira, M. J. and Stock, J. H. (2007). Performance of conditional Wald
        tests in IV regression with weak instruments. *Journal of Econometrics* 139, 116-132. The
        statistic is their equation (24).

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> lr, clr = res.lr_test(0), res.clr_test(0)
        >>> lr.statistic == clr.statistic, lr.pvalue < clr.pvalue
        (True, True)
        """
        return coefficient.coefficient_test(self._fit, self._sample, "lr", beta0, form, name=name)

    def clr_test(
        self, beta0: Any = 0, *, name: str | None = None, form: str | None = None
    ) -> TestResult:
        """Test the coefficients by Moreira's conditional likelihood ratio (CLR).

        The usual t test can reject a true null far too often when the instruments are weak. CLR
        keeps its level at any strength, and with homoskedastic errors it has nearly the most power
        that such a test can have. It is the test to report when one endogenous regressor has
        several instruments. With one instrument it is the Anderson-Rubin test.

        The statistic measures how much worse beta0 fits than the best coefficient does::

            LR = (S - r + sqrt((S - r)**2 + 4 K r)) / 2

        S is the statistic of `ar_test` times the number of instruments, k, and K is that of
        `k_test`. r measures the strength of the instruments: it is the chi-square statistic of the
        first stage, once that is purged of the residuals y - X beta0. The result calls it Q_T.

        The distribution of LR depends on the true strength, which is unknown. Given r it does not,
        so the p-value is taken *conditional* on r. The critical value then moves from that of
        chi-square(k), when r is near zero, to that of chi-square(1), when r is large. The p-value
        is one numerical integral, and needs no simulation. After a robust fit, S, K and r all use
        that covariance, as in Kleibergen (2005).

        Parameters
        ----------
        beta0 : float, sequence, dict or str, default 0
            The endogenous coefficients under the null. With several regressors, give a value for
            each, a dict that names some, or linear restrictions such as ``"x1 = x2"``. The rest is
            left free, and the p-value is then an upper bound.
        name : str, optional
            The one endogenous regressor to test. ``clr_test(1, name="x")`` is
            ``clr_test({"x": 1})``.
        form : {"score", "wald", "adjusted"}, optional
            How the variance is estimated after a robust fit. "score" estimates it under the null,
            and "wald" from the reduced form's residuals. "adjusted" is weakiv's own calibration of
            the score form for few clusters, many controls or short series. The default is the score
            form where its 5% test has a size of 4 to 6%, and otherwise the adjusted form.

        Returns
        -------
        TestResult
            The statistic, its p-value and its null distribution. It unpacks as
            ``statistic, pvalue``.

        Raises
        ------
        Unavailable
            If several endogenous regressors meet a robust covariance, where `ar_test` is still
            valid. Also if the outcome is fitted exactly, or if the covariance is singular, as it is
            with fewer clusters than instruments.
        ValueError
            If ``beta0`` or ``name`` does not match the model's coefficients.

        See Also
        --------
        IVResults.clr_confidence_set : The values that this test does not reject.
        IVResults.ar_test : Also tests controls, and several coefficients after a robust fit.
        IVResults.bootstrap : Gives the test a bootstrap p-value.

        References
        ----------
        Moreira, M. J. (2003). A conditional likelihood ratio test for structural models.
        *Econometrica* 71, 1027-1048.

        Andrews, D. W. K., Moreira, M. J. and Stock, J. H. (2007). Performance of conditional Wald
        tests in IV regression with weak instruments. *Journal of Econometrics* 139, 116-132. The
        p-value is their equation (41).

        Kleibergen, F. (2005). Testing parameters in GMM without assuming that they are identified.
        *Econometrica* 73, 1103-1123.

        Kleibergen, F. (2021). Efficient size correct subset inference in homoskedastic linear
        instrumental variables regression. *Journal of Econometrics* 221, 78-96.

        Examples
        --------
        Card's two instruments for schooling are rather weak, with a first-stage F below 10. CLR
        still rejects a return to schooling of zero, but not one of 10% a year.

        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> test = res.clr_test(0)
        >>> round(test.statistic, 2), round(test.pvalue, 4)
        (11.73, 0.0009)
        >>> round(res.clr_test(0.1).pvalue, 3)
        0.13

        The test follows the covariance of the fit.

        >>> round(res.get_robustcov_results("HC1").clr_test(0).pvalue, 4)
        0.001
        """
        return coefficient.coefficient_test(self._fit, self._sample, "clr", beta0, form, name=name)

    def conditional_wald_test(self, beta0: Any = 0) -> TestResult:
        """Judge the fit's Wald statistic by its distribution given the instruments' strength.

        The statistic is the squared distance of the estimate from beta0, in standard errors. Its
        p-value is conditional on Q_T, the measure of strength that `clr_test` conditions on, so the
        test keeps its level with weak instruments. But Andrews, Moreira and Stock find that it is
        biased and often has almost no power, and they advise against it even as a check. The
        p-value comes from a fixed lattice, so it is the same on every call, and accurate to about
        0.0005.

        Parameters
        ----------
        beta0 : float, default 0
            The coefficient of the endogenous regressor under the null.

        Returns
        -------
        TestResult
            The statistic, its p-value and its null distribution. It unpacks as
            ``statistic, pvalue``.

        Raises
        ------
        Unavailable
            Unless the fit is nonrobust, by a k-class estimator, with one endogenous regressor.

        See Also
        --------
        IVResults.clr_test : The test to prefer.

        References
        ----------
        Andrews, D. W. K., Moreira, M. J. and Stock, J. H. (2007). Performance of conditional Wald
        tests in IV regression with weak instruments. *Journal of Econometrics* 139, 116-132. The
        test is their equation (17).

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> res.conditional_wald_test(0).pvalue < 0.05
        True
        """
        return coefficient.conditional_wald_test(self._fit, self._names, beta0)

    def jackknife_test(self, beta0: Any = 0) -> TestResult:
        """Test the coefficient with many instruments, as in a design with many judges.

        With many instruments, a row's own error leaks into its fitted first stage. This test takes
        UJIVE's prediction of the regressor, which leaves out each row or cluster, and asks whether
        it is correlated with the residuals y - x beta0, net of the controls. The statistic is the
        squared sum of their products, over its variance, and is referred to chi-square(1).

        It holds with weak instruments, many controls, heteroskedasticity, clusters, and effects
        that differ between instruments. The variance is the larger of one for a common effect and
        one for differing effects. That choice is weakiv's own, and rests on simulation.

        Parameters
        ----------
        beta0 : float, default 0
            The coefficient of the endogenous regressor under the null.

        Returns
        -------
        TestResult
            The statistic, its p-value and its null distribution. It unpacks as
            ``statistic, pvalue``.

        Raises
        ------
        Unavailable
            If several regressors are endogenous, if the covariance has no separate rows or clusters
            to leave out, if the rows are needed and are not at hand, or if neither variance is
            positive.

        See Also
        --------
        IVResults.jackknife_confidence_set : The values that this test does not reject.
        FirstStage.jackknife_f : The strength of many instruments.

        References
        ----------
        Kolesár, M. (2013). Estimation in an instrumental variables model with treatment effect
        heterogeneity. Working paper.

        Mikusheva, A. and Sun, L. (2022). Inference with many weak instruments. *Review of Economic
        Studies* 89, 2663-2686.

        Examples
        --------
        Each of 50 judges hears 20 cases, and the true effect is 1.

        >>> import numpy as np, weakiv
        >>> rng = np.random.default_rng(0)
        >>> judge, (u, v) = np.arange(1000) // 20, rng.standard_normal((2, 1000))
        >>> x = rng.standard_normal(50)[judge] + u + v
        >>> cases = {"y": x + u, "x": x, "judge": judge}
        >>> res = weakiv.IVModel.from_formula("y ~ [x ~ C(judge)]", cases).fit("ujive")
        >>> res.jackknife_test(0).pvalue < 0.05, res.jackknife_test(1).pvalue < 0.05
        (True, False)
        """
        return jackknife.jackknife_test(self._fit, self._names, beta0)
