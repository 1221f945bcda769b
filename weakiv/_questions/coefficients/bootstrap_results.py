"""The result of bootstrapping the tests of the coefficients."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from weakiv import _checks
from weakiv._arrays import Array
from weakiv._bootstrap.coefficient import CoefficientBootstrap, percentile_t
from weakiv._bootstrap.engine import Engine
from weakiv._bootstrap.process import imposes_null
from weakiv._bootstrap.pvalues import LABELS, TESTS, available_tests
from weakiv._bootstrap.scheme import Scheme
from weakiv._covariances.base import Units
from weakiv._estimators.fit import Fit
from weakiv._inference.clr import clr_pvalue
from weakiv._parallel import Runner
from weakiv._questions.shared import common
from weakiv._questions.shared.answer import Output
from weakiv._questions.shared.bootstrap_options import independent_units, scope_notes
from weakiv._questions.shared.confidence_set import ConfidenceSet, make_set
from weakiv._refusals import Unavailable
from weakiv._report import draws_plot
from weakiv._report.tables import Summary, Table
from weakiv._report.wording import number, probability

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class BootstrapResults(Output):
    """Bootstrap p-values of the Wald, AR, K, LR and CLR tests, from one set of draws.

    `IVResults.bootstrap` returns it. Each draw is an artificial sample in which the coefficient
    is known, and a p-value is the share of draws whose statistic is more extreme than the
    sample's. That is more accurate than the asymptotic p-value with few rows or few clusters.
    After GMM and CUE the Wald test is absent, and the others are the same as after TSLS.

    Attributes
    ----------
    method : str
        The process that the draws come from, such as "REC".
    beta0 : float or tuple of float
        The coefficient under the null, or in a joint test each of them.
    notes : tuple of str
        What to know before using the result.

    See Also
    --------
    IVResults.bootstrap : Makes the draws.
    IVResults.clr_test : The asymptotic CLR test.

    References
    ----------
    Davidson, R. and MacKinnon, J. G. (2008). Bootstrap inference in a linear equation estimated
    by instrumental variables. *The Econometrics Journal* 11, 443-477.

    Davidson, R. and MacKinnon, J. G. (2010). Wild bootstrap tests for IV regression. *Journal of
    Business & Economic Statistics* 28, 128-144.

    Examples
    --------
    >>> import weakiv
    >>> card = weakiv.datasets.load_card()
    >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
    >>> res = weakiv.IVModel.from_formula(formula, card).fit()
    >>> boot = res.bootstrap("REC", reps=399, rng=0)
    >>> list(boot.pvalues.index), boot.pvalue < 0.01
    (['wald', 'ar', 'k', 'lr', 'clr'], True)
    >>> boot.confidence_set().kind
    'interval'
    """

    method: str
    beta0: float | tuple[float, ...]
    notes: tuple[str, ...]
    _name: str
    _scheme: Scheme
    _table: dict[str, Array]
    _draws: dict[str, Array]
    _fit: Fit
    _runner: Runner = field(default=Runner())
    _tested: tuple[int, ...] = (0,)  # positions among the endogenous regressors
    _more_names: tuple[str, ...] = ()  # of those tested, after ``_name``
    _way: str | int | None = None

    @property
    def _tests(self) -> tuple[str, ...]:
        """The tests that exist for this null. The last is the default."""
        return available_tests(self._fit, len(self._tested))

    def _series(self, name: str) -> pd.Series:
        return pd.Series(self._table[name], index=list(TESTS), name=name, copy=True)

    @property
    def statistics(self) -> pd.Series:
        """The sample's statistics, as a Series with an entry for each test.

        They are the fit's t, AR in F form, K, and LR for both LR and CLR. In a joint test,
        Wald's is the chi-square statistic.

        See Also
        --------
        BootstrapResults.pvalues : Their p-values.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> boot = res.bootstrap("REC", reps=399, rng=0)
        >>> print(boot.statistics["ar"].round(2))
        7.16
        """
        return self._series("statistic")

    @property
    def pvalues(self) -> pd.Series:
        """The bootstrap p-values, as a Series in which NaN marks a test that has none.

        That of t is equal-tailed: twice the smaller of the shares of draws above and below the
        sample's t. The others are shares of the draws that are more extreme than the sample.

        See Also
        --------
        BootstrapResults.to_frame : Sets them beside the asymptotic p-values.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> boot = res.bootstrap("REC", reps=399, rng=0)
        >>> bool(boot.pvalues["ar"] < 0.01)
        True
        """
        return self._series("pvalue")

    @property
    def pvalue(self) -> float:
        """The p-value of the bootstrapped CLR test.

        With several regressors it is that of K for all the coefficients, or of Wald for some.

        See Also
        --------
        BootstrapResults.pvalues : Those of all the tests.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> boot = res.bootstrap("REC", reps=399, rng=0)
        >>> boot.pvalue < 0.01
        True
        """
        return float(self.pvalues[self._tests[-1]])

    @property
    def reps(self) -> int:
        """The number of draws, which is 2**G when the signs of G clusters are enumerated.

        See Also
        --------
        BootstrapResults.draws : The statistics of each draw.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> boot = res.bootstrap("REC", reps=399, rng=0)
        >>> boot.reps
        399
        """
        return self._scheme.reps

    @cached_property
    def _conditional_pvalues(self) -> Array:
        k = self._fit.moments.n_instruments
        return clr_pvalue(self._draws["lr"], self._draws["strength"], k)

    @property
    def draws(self) -> pd.DataFrame:
        """The statistics of the draws: a row for each, with NaN where it is degenerate.

        The ``clr`` column holds the draw's conditional p-value, which is what Davidson and
        MacKinnon (2008) bootstrap.

        See Also
        --------
        BootstrapResults.plot : Draws their distribution.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> boot = res.bootstrap("REC", reps=399, rng=0)
        >>> boot.draws.shape
        (399, 5)
        """
        columns = {test: self._draws[test] for test in ("wald", "ar", "k", "lr")}
        columns["ar"] = columns["ar"] / self._fit.moments.n_instruments
        columns["clr"] = self._conditional_pvalues
        return pd.DataFrame(columns, copy=True)

    def _choose(self, test: str | None, only_wald: bool) -> str:
        """Return ``test`` or the default, and refuse a test that these draws do not give."""
        if test is None:
            test = "wald" if only_wald else self._tests[-1]
        if test == "wald" and not self._fit.estimator.on_moments:
            raise Unavailable(
                "estimator",
                f"After {self._fit.estimator.label}, the bootstrap has no Wald test.",
                f"Use test={self._tests[-1]!r}, or fit with method='tsls'.",
            )
        if test not in self._tests:
            raise Unavailable(
                "regressors",
                f"With several regressors, this null has no bootstrapped {LABELS[test]} test.",
                f"Use test={' or '.join(map(repr, self._tests))}.",
            )
        if only_wald and test != "wald":
            raise Unavailable(
                "data",
                f"The {self.method} bootstrap does not impose the null, so it serves test='wald' "
                "only.",
                f"For {LABELS[test]}, use bootstrap(method='REC').",
            )
        if np.isnan(self.pvalues[test]):
            others = " or ".join(map(repr, self.pvalues.dropna().index))
            raise Unavailable(
                "singular",
                f"The {LABELS[test]} test has no p-value in this bootstrap, because its "
                "covariance is singular.",
                f"Use test={others}, or fewer instruments.",
            )
        return test

    def confidence_set(
        self,
        alpha: float = 0.05,
        test: str | None = None,
        *,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> ConfidenceSet:
        """Find the values of the coefficient that a bootstrap test does not reject.

        The search covers the whole line. A process that imposes the null is estimated again at
        each value, and is driven by the same random numbers. The unrestricted and pairs
        bootstraps give the percentile-t interval: the estimate, less its standard error times
        two quantiles of the draws' t statistics.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the coverage.
        test : {"clr", "wald", "ar", "k", "lr"}, optional
            The test to invert. By default "clr", or "wald" for the unrestricted and pairs
            bootstraps, and for one of several regressors.
        n_jobs : int, optional
            The number of workers, by default that of the bootstrap. It changes no result.
        progress : bool, optional
            Whether to show a progress bar, by default as in the bootstrap.

        Returns
        -------
        ConfidenceSet
            With weak instruments it can be unbounded, or have several pieces.

        Raises
        ------
        Unavailable
            If the bootstrap tests several coefficients, if it has no p-value for ``test``, or if
            the rows are needed and were discarded.
        ValueError
            If the draws are too few for a test at ``alpha``.

        See Also
        --------
        IVResults.clr_confidence_set : The asymptotic set.

        References
        ----------
        Davidson, R. and MacKinnon, J. G. (2014). Confidence sets based on inverting
        Anderson-Rubin tests. *The Econometrics Journal* 17, S39-S58.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> boot = res.bootstrap("REC", reps=399, rng=0)
        >>> boot.confidence_set(test="wald").bounded
        True
        """
        alpha, test = _checks.probability(alpha), _read_test(test)
        runner = Runner(
            self._runner.n_jobs if n_jobs is None else n_jobs,
            self._runner.progress if progress is None else progress,
        )
        if len(self._tested) > 1:
            raise Unavailable(
                "regressors",
                "A confidence set is for one coefficient, and this bootstrap tests several.",
                f"Use bootstrap(beta0={{{self._name!r}: 0}}), or ar_confidence_set.",
            )
        test = self._choose(test, only_wald=not imposes_null(self.method))
        tails = 2 if test == "wald" else 1
        if self.reps < (needed := int(np.ceil(tails / alpha)) - 1):
            raise ValueError(
                f"A test at alpha={alpha:g} needs at least {needed} draws, but there are "
                f"{self.reps}. Raise reps, and with very few clusters use wild='webb'."
            )
        if imposes_null(self.method):
            return self._inverted_set(test, alpha, runner)
        return self._percentile_set(alpha)

    def _inverted_set(self, test: str, alpha: float, runner: Runner) -> ConfidenceSet:
        """Repeat this bootstrap's draws at each value that the search tries."""
        units = Units()
        if self._scheme.errors != "normal":
            _, units = independent_units(self._fit, "", self._way)
        engine = Engine(self._fit, self._scheme, runner, units)
        bootstrap = CoefficientBootstrap(engine, self.method, self._tested)
        pieces, undefined = bootstrap.invert(test, alpha)
        label, estimate = f"{self.method} bootstrap {LABELS[test]}", self._fit.beta[self._tested[0]]
        notes = [note for note in self.notes if "degenerate" in note] + scope_notes(engine, 1)
        return make_set(pieces, alpha, self._name, label, notes, undefined, estimate=estimate)

    def _percentile_set(self, alpha: float) -> ConfidenceSet:
        (j,) = self._tested
        estimate, label = self._fit.beta[j], f"{self.method} percentile-t"
        interval = percentile_t(estimate, self._fit.beta_se[j], self._draws["wald"], alpha)
        note = "A percentile-t interval is always bounded, so weak instruments invalidate it."
        return make_set(interval, alpha, self._name, label, [note], estimate=estimate)

    def plot(self, ax: "Axes | None" = None, *, test: str | None = None) -> "Figure":
        """Draw the bootstrap distribution, the asymptotic one and the observed statistic.

        Where the two distributions part, the asymptotic p-value is not to be trusted.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        test : {"clr", "wald", "ar", "k", "lr"}, optional
            The statistic to draw. By default "clr", shown as its conditional p-value, or "wald"
            for pairs. With several regressors the default is the test of `pvalue`.

        Returns
        -------
        matplotlib Figure
            The figure that holds the plot.

        Raises
        ------
        Unavailable
            If the bootstrap has no p-value for ``test``.

        See Also
        --------
        BootstrapResults.draws : The numbers behind the plot.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> boot = res.bootstrap("REC", reps=399, rng=0)
        >>> figure = boot.plot(test="wald")
        """
        test = self._choose(_read_test(test), only_wald=self.method == "pairs")
        values, title = self.draws[test].to_numpy(), f"{self.method} bootstrap of {LABELS[test]}"
        if test == "clr":
            labels = (title, "conditional p-value of LR", "asymptotic: uniform")
            observed = self._series("asymptotic_pvalue")[test]
            return draws_plot.draws(values, lambda p: p, labels, (0, 1), observed, ax)
        observed = self.statistics[test]
        low, high = np.nanquantile(values, [0.005, 0.995])
        if test == "wald" and len(self._tested) == 1:
            low, high = min(low, -3.3), max(high, 3.3)
            span = np.clip(1.1 * observed, 3 * low, low), np.clip(1.1 * observed, high, 3 * high)
            labels = (title, "t statistic", "asymptotic: N(0, 1)")
            return draws_plot.draws(values, special.ndtr, labels, span, observed, ax)
        df, divisor = len(self._tested), 1
        if test == "ar":  # it is reported in F form
            df = divisor = self._fit.moments.n_instruments
        law = f"chi2({df})/{divisor}" if divisor > 1 else f"chi2({df})"
        labels = (title, f"{LABELS[test]} statistic", f"asymptotic: {law}")
        span = 0, np.clip(1.1 * observed, high, 3 * high)
        return draws_plot.draws(
            values, lambda x: special.chdtr(df, divisor * x), labels, span, observed, ax
        )

    def summary(self) -> Summary:
        """Tabulate each test's statistic with its bootstrap and asymptotic p-values.

        Returns
        -------
        Summary
            A table with ``as_text``, ``as_html`` and ``as_latex``, followed by the notes.

        See Also
        --------
        BootstrapResults.to_frame : The same numbers, unrounded.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> boot = res.bootstrap("REC", reps=399, rng=0)
        >>> "bootstrap p" in boot.summary().as_text()
        True
        """
        names, values = (self._name, *self._more_names), np.atleast_1d(self.beta0)
        facts = [
            ("Null hypothesis", common.describe_null(names, range(len(names)), values)),
            ("Estimator", self._fit.estimator.label),
            ("Covariance Type", self._fit.covariance.label),
            ("Method", self.method),
            ("Errors", self._scheme.label),
            ("Draws", str(self.reps)),
        ]
        rows = [
            [LABELS[test], number(statistic), probability(pvalue), probability(asymptotic)]
            for test, statistic, pvalue, asymptotic in self.to_frame().itertuples()
            if test in self._tests
        ]
        table = Table(rows, ["", "statistic", "bootstrap p", "asymptotic p"])
        return Summary("Bootstrap Tests", [Table.of_pairs(facts), table], self.notes)

    def to_frame(self) -> pd.DataFrame:
        """Return the statistics and their p-values as a DataFrame.

        Returns
        -------
        DataFrame
            A row for each of the five tests, with the columns ``statistic``, ``pvalue`` and
            ``asymptotic_pvalue``. NaN marks a number that does not exist.

        See Also
        --------
        BootstrapResults.summary : The same as a printed table.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> boot = res.bootstrap("REC", reps=399, rng=0)
        >>> list(boot.to_frame().columns)
        ['statistic', 'pvalue', 'asymptotic_pvalue']
        """
        return pd.DataFrame(self._table, index=list(TESTS), copy=True)


def _read_test(test: str | None) -> str | None:
    return None if test is None else _checks.choice(test, TESTS, "test")
