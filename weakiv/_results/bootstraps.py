"""The bootstraps of a fit."""

from typing import Any

from weakiv._parallel import Runner
from weakiv._questions.coefficients import bootstrap
from weakiv._questions.coefficients.bootstrap_results import BootstrapResults
from weakiv._questions.shared.bootstrap_options import Drawing
from weakiv._questions.strength import ks
from weakiv._questions.strength.ks import KSResults
from weakiv._results.wrapper import RegressionWrapper


class Bootstraps(RegressionWrapper):
    """The methods of `IVResults` that draw new samples."""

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
        """Bootstrap the Wald, AR, K, LR and CLR tests.

        The bootstrap estimates the equation and its first stage, and draws artificial samples from
        them, in which the coefficient is known. A p-value is the share of those samples whose
        statistic is more extreme than the real one. That helps with few rows or few clusters, where
        asymptotic p-values are rough. It does not make the Wald test valid with very weak
        instruments, so report AR or CLR.

        After GMM and CUE the method must impose the null on every endogenous coefficient. The Wald
        test is then absent, and the others are the same as after TSLS.

        Parameters
        ----------
        method : {"REC", "RE", "RI", "UE", "UI", "pairs", "WREC", "WRE"}, default "REC"
            The process that the samples come from. R imposes the null, and U uses the estimate. I
            fits the first stage by OLS, and E fits it efficiently, with the equation's residuals
            added. C corrects the upward bias in its strength, and W asks for wild errors. "pairs"
            resamples whole rows or clusters, and serves only the Wald test.
        beta0 : float, sequence or dict, default 0
            The coefficients under the null. With several regressors, a value for each gives the
            joint Wald, AR and K tests. A dict that names some gives their Wald test, with the
            others estimated under the null, which needs those to be well identified.
        reps : int, default 9999
            The number of draws. If G clusters have no more than ``reps`` patterns of Rademacher
            signs, each of the 2**G patterns is used once.
        errors : {"auto", "resample", "normal", "wild"}, default "auto"
            How the errors are drawn: from the residuals with replacement, from a normal
            distribution, or as the residuals times a random weight for each row or cluster. "auto"
            resamples after a nonrobust fit, and is wild after a robust one.
        wild : {"rademacher", "mammen", "webb"}, default "rademacher"
            The distribution of the weights by which a wild bootstrap multiplies the residuals:
            random signs, Mammen's two skewed values, or Webb's six values, which suit few clusters.
        cluster : str or int, optional
            After multi-way clusters, the name or position of the way whose clusters get the
            wild weights. By default, the one with fewest.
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
        BootstrapResults
            It has ``pvalues``, ``confidence_set()`` and ``plot()``.

        Raises
        ------
        Unavailable
            If the covariance has no independent rows or clusters to draw, as with HAC, and after
            OLS. Also if the method does not suit the estimator or the number of regressors, or
            needs rows that are not at hand.
        ValueError
            If ``method`` asks for wild errors and ``errors`` for others.

        See Also
        --------
        BootstrapResults.confidence_set : Inverts a bootstrap test.
        IVResults.clr_test : The asymptotic test.

        References
        ----------
        Davidson, R. and MacKinnon, J. G. (2008). Bootstrap inference in a linear equation estimated
        by instrumental variables. *The Econometrics Journal* 11, 443-477.

        Davidson, R. and MacKinnon, J. G. (2010). Wild bootstrap tests for IV regression. *Journal
        of Business & Economic Statistics* 28, 128-144.

        Davidson, R. and MacKinnon, J. G. (2011). Confidence sets based on inverting Anderson-Rubin
        tests. Queen's Economics Department Working Paper 1257.

        Examples
        --------
        This takes few draws, to be quick. Keep the default for a paper.

        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> boot = res.bootstrap("REC", beta0=0, reps=399, rng=0)
        >>> boot.pvalue < 0.01, 0.15 in boot.confidence_set()
        (True, True)
        """
        runner = Runner(n_jobs, progress)
        drawing = Drawing(reps, errors, wild, rng, cluster)
        return bootstrap.bootstrap(
            self._fit, self._names, self._t_df, method, beta0, drawing, runner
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
        """Detect weak instruments by how far the TSLS estimator is from normal.

        With strong instruments, the estimate less its true value, over its standard error, is
        nearly standard normal. Zhan's diagnostic bootstraps that ratio. Its Kolmogorov-Smirnov (KS)
        distance is the largest gap between the bootstrap distribution function and the normal one.
        A second bootstrap, around the first, tests the null that the distance is at most
        ``threshold``, which means that the instruments are strong.

        After a robust fit this is weakiv's own extension, which resamples rows or clusters whole
        and standardises by the robust standard error.

        Parameters
        ----------
        reps : int, default 10000
            The number of draws behind each distance.
        outer_reps : int, default 999
            The number of resamples in the second bootstrap. Zero skips the interval and the test.
        threshold : float, default 0.05
            The distance above which the instruments are weak.
        alpha : float, default 0.05
            The level of the one-sided test.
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
        KSResults
            It has the distance as ``statistic``, the verdict as ``weak``, and ``plot()``.

        Raises
        ------
        Unavailable
            If several regressors are endogenous, if the covariance has no independent rows or
            one-way clusters to resample, or if the rows are not at hand.

        See Also
        --------
        IVResults.first_stage : The usual measures of strength.

        References
        ----------
        Zhan, Z. (2017). Detecting weak identification by bootstrap. Working paper, May 2017.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> ks = res.weak_iv_ks(reps=2000, outer_reps=19, rng=0)
        >>> ks.statistic < 0.1, ks.weak
        (True, False)
        """
        runner = Runner(n_jobs, progress)
        return ks.weak_iv_ks(
            self._fit, self._names, reps, outer_reps, threshold, alpha, rng, runner
        )
