"""The confidence sets that invert the tests of a fit's coefficients."""

from weakiv._questions.coefficients import jackknife, sets
from weakiv._questions.shared.confidence_set import ConfidenceSet
from weakiv._results.wrapper import RegressionWrapper


class ConfidenceSets(RegressionWrapper):
    """The sets of `IVResults` that stay valid with weak instruments."""

    def ar_confidence_set(
        self,
        alpha: float = 0.05,
        *,
        name: str | None = None,
        form: str | None = None,
        others: str = "weak",
    ) -> ConfidenceSet:
        """Find the values of a coefficient that the Anderson-Rubin test does not reject.

        The set holds each beta0 at which the instruments fail to explain y - X beta0, so its
        coverage does not depend on their strength. After a nonrobust fit it solves a quadratic
        inequality, and after a robust one it comes from a search of the whole line.

        Its shape is a finding. Two rays or the whole line mean that the first stage is not
        significant, so the data cannot bound the effect. With several instruments the set can be
        empty, or misleadingly short, when they disagree with each other. The printed set says so.

        Parameters
        ----------
        alpha : float, default 0.05
            The level of the test, so that the set covers the true value with probability 1 - alpha.
        name : str, optional
            The regressor, if several are endogenous, or a control. It may be a sum of coefficients,
            such as ``"x1 + 2*x2"``. AR is minimised over the endogenous coefficients that are left
            free.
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
        ConfidenceSet
            It can be unbounded or empty, or have several pieces.

        Raises
        ------
        Unavailable
            If the outcome is fitted exactly, or if the covariance is singular.
        ValueError
            If several regressors are endogenous and ``name`` does not choose one.

        See Also
        --------
        IVResults.ar_test : The test that is inverted.
        IVResults.clr_confidence_set : The better set with several instruments.

        References
        ----------
        Anderson, T. W. and Rubin, H. (1949). Estimation of the parameters of a single equation in a
        complete system of stochastic equations. *Annals of Mathematical Statistics* 20, 46-63.

        Davidson, R. and MacKinnon, J. G. (2011). Confidence sets based on inverting Anderson-Rubin
        tests. Queen's Economics Department Working Paper 1257.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> f"{res.ar_confidence_set():.3f}"
        '[0.086, 0.317]'

        Living near a two-year college is too weak an instrument to bound the effect by itself.

        >>> weak = weakiv.IVModel.from_formula(formula.replace(" + nearc4", ""), card).fit()
        >>> weak.ar_confidence_set().kind
        'two rays'
        """
        return sets.confidence_set(self._fit, self._sample, "ar", alpha, name, form, others)

    def k_confidence_set(
        self, alpha: float = 0.05, *, name: str | None = None, form: str | None = None
    ) -> ConfidenceSet:
        """Find the values of the coefficient that Kleibergen's K test does not reject.

        K is zero at the maximum of the Anderson-Rubin statistic as well as at its minimum. With
        several instruments, the set therefore has a second piece around the value that fits worst.
        That piece is kept, because it belongs to the test.

        Parameters
        ----------
        alpha : float, default 0.05
            The level of the test, so that the set covers the true value with probability 1 - alpha.
        name : str, optional
            The endogenous regressor. The model must have only one, so this can be left out.
        form : {"score", "wald", "adjusted"}, optional
            How the variance is estimated after a robust fit. "score" estimates it under the null,
            and "wald" from the reduced form's residuals. "adjusted" is weakiv's own calibration of
            the score form for few clusters, many controls or short series. The default is the score
            form where its 5% test has a size of 4 to 6%, and otherwise the adjusted form.

        Returns
        -------
        ConfidenceSet
            It often has several pieces, and can be unbounded.

        Raises
        ------
        Unavailable
            If several regressors are endogenous, if the outcome is fitted exactly, or if the
            covariance is singular.

        See Also
        --------
        IVResults.k_test : The test that is inverted.
        IVResults.clr_confidence_set : Has no piece around the worst value.

        References
        ----------
        Kleibergen, F. (2002). Pivotal statistics for testing structural parameters in instrumental
        variables regression. *Econometrica* 70, 1781-1803.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> found = res.k_confidence_set()
        >>> found.to_frame().round(3)
             low   high
        0 -0.521 -0.177
        1  0.074  0.351
        """
        return sets.confidence_set(self._fit, self._sample, "k", alpha, name, form)

    def clr_confidence_set(
        self, alpha: float = 0.05, *, name: str | None = None, form: str | None = None
    ) -> ConfidenceSet:
        """Find the values of a coefficient that the CLR test does not reject.

        This is the set to report in place of the Wald interval when one endogenous regressor has
        several instruments. It holds each beta0 whose conditional likelihood ratio has a p-value of
        at least alpha, so its coverage does not depend on the instruments' strength.

        After a nonrobust fit it holds the LIML estimate, and is an interval, two rays or the whole
        line. An unbounded set means that the instruments are too weak to bound the effect. After a
        robust fit it comes from a search of the whole line. It does not show whether the
        instruments disagree, so look at `overid_test` too.

        Parameters
        ----------
        alpha : float, default 0.05
            The level of the test, so that the set covers the true value with probability 1 - alpha.
        name : str, optional
            The regressor, if several are endogenous. The others are left free.
        form : {"score", "wald", "adjusted"}, optional
            How the variance is estimated after a robust fit. "score" estimates it under the null,
            and "wald" from the reduced form's residuals. "adjusted" is weakiv's own calibration of
            the score form for few clusters, many controls or short series. The default is the score
            form where its 5% test has a size of 4 to 6%, and otherwise the adjusted form.

        Returns
        -------
        ConfidenceSet
            It need not be symmetric about the estimate, and can be unbounded.

        Raises
        ------
        Unavailable
            If several endogenous regressors meet a robust covariance, where `ar_confidence_set` is
            still valid. Also if the outcome is fitted exactly, or if the covariance is singular.
        ValueError
            If several regressors are endogenous and ``name`` does not choose one.

        See Also
        --------
        IVResults.clr_test : The test that is inverted, with its formula.
        IVResults.plot_pvalues : Draws the p-value of each beta0.

        References
        ----------
        Moreira, M. J. (2003). A conditional likelihood ratio test for structural models.
        *Econometrica* 71, 1027-1048.

        Mikusheva, A. (2010). Robust confidence sets in the presence of weak instruments. *Journal
        of Econometrics* 157, 236-247.

        Examples
        --------
        The set reaches further up than the Wald interval does.

        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> f"{res.clr_confidence_set():.3f}"
        '[0.079, 0.337]'
        >>> res.conf_int().loc["educ"].round(3).tolist()
        [0.065, 0.256]
        """
        return sets.confidence_set(self._fit, self._sample, "clr", alpha, name, form)

    def tf_confidence_set(self, alpha: float = 0.05) -> ConfidenceSet:
        """Widen the TSLS interval by the first-stage F, for a model with one instrument.

        The tF interval is the estimate, plus and minus its standard error times a critical value
        that depends on the first-stage F. At the 5% level that value is 1.96 once F passes 104.7,
        and about 3.4 at an F of 10. Below an F of 3.84 the interval is the whole line. It needs
        only the figures that a published table shows.

        Parameters
        ----------
        alpha : {0.05, 0.01}, default 0.05
            One less the coverage. The method is defined for these two levels.

        Returns
        -------
        ConfidenceSet
            An interval that is symmetric about the estimate, or the whole line. Its notes give the
            critical value.

        Raises
        ------
        Unavailable
            Unless the fit is TSLS, with one endogenous regressor and one instrument.
        ValueError
            If ``alpha`` is neither 0.05 nor 0.01.

        See Also
        --------
        IVResults.ar_confidence_set : Serves any level and any number of instruments.

        References
        ----------
        Lee, D. S., McCrary, J., Moreira, M. J. and Porter, J. (2022). Valid t-ratio inference for
        IV. *American Economic Review* 112, 3260-3290.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> res = weakiv.IVModel.from_formula("lwage ~ exper + [educ ~ nearc4]", card).fit()
        >>> f"{res.tf_confidence_set():.3f}"
        '[0.190, 0.334]'
        """
        return sets.tf_confidence_set(self._fit, self._names, alpha)

    def jackknife_confidence_set(self, alpha: float = 0.05) -> ConfidenceSet:
        """Find the values of the coefficient that the jackknife test does not reject.

        This is the set to report with many instruments, as in a design with many judges. It holds
        each beta0 at which the leave-out prediction of the regressor is not significantly
        correlated with y - x beta0. Its ends solve quadratic equations, so it needs no search.

        Parameters
        ----------
        alpha : float, default 0.05
            The level of the test, so that the set covers the true value with probability 1 - alpha.

        Returns
        -------
        ConfidenceSet
            With weak instruments it can be unbounded.

        Raises
        ------
        Unavailable
            If several regressors are endogenous, if the covariance has no separate rows or clusters
            to leave out, or if the rows are needed and are not at hand.

        See Also
        --------
        IVResults.jackknife_test : The test that is inverted, whose variance is weakiv's own.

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
        >>> f"{res.jackknife_confidence_set():.2f}"
        '[0.85, 1.01]'
        """
        return jackknife.jackknife_confidence_set(self._fit, self._names, alpha)
