"""The result of bootstrapping the tests of a coefficient."""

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
from weakiv._bootstrap.pvalues import TESTS
from weakiv._bootstrap.scheme import Scheme
from weakiv._estimators.fit import Fit
from weakiv._inference.clr import clr_pvalue
from weakiv._outputs.base import Output
from weakiv._outputs.confidence_set import ConfidenceSet, make_set
from weakiv._parallel import Runner
from weakiv._report import plots
from weakiv._report.tables import Summary, Table, number, probability

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

LABELS = {"wald": "Wald", "ar": "AR", "k": "K", "lr": "LR", "clr": "CLR"}


@dataclass(frozen=True, repr=False, eq=False)
class BootstrapResults(Output):
    """Bootstrap p-values of the Wald, AR, K, LR and CLR tests, from one set of draws.

    Attributes
    ----------
    method : str
        The bootstrap process.
    beta0 : float
        The coefficient under the null.
    notes : tuple of str
        What to know before using the result.

    Examples
    --------
    >>> boot = res.bootstrap("REC", reps=999, rng=0)
    >>> list(boot.pvalues.index), boot.pvalue < 0.01
    (['wald', 'ar', 'k', 'lr', 'clr'], True)
    >>> boot.confidence_set().kind
    'interval'
    """

    method: str
    beta0: float
    notes: tuple[str, ...]
    _name: str
    _scheme: Scheme
    _table: dict[str, Array]
    _draws: dict[str, Array]
    _fit: Fit
    _runner: Runner = field(default=Runner(), metadata={"stored": False})

    def _series(self, name: str) -> pd.Series:
        return pd.Series(self._table[name], index=list(TESTS), name=name, copy=True)

    @property
    def statistics(self) -> pd.Series:
        """The sample's statistics: the fit's t, AR in F form, K, and LR for both LR and CLR."""
        return self._series("statistic")

    @property
    def pvalues(self) -> pd.Series:
        """The bootstrap p-values. Wald's is equal-tailed, and NaN marks a test with none."""
        return self._series("pvalue")

    @property
    def pvalue(self) -> float:
        """The p-value of the bootstrapped CLR test."""
        return float(self.pvalues["clr"])

    @property
    def reps(self) -> int:
        """The number of draws, which is 2**G when the signs are enumerated."""
        return self._scheme.reps

    @cached_property
    def _conditional_pvalues(self) -> Array:
        k = self._fit.moments.n_instruments
        return clr_pvalue(self._draws["lr"], self._draws["strength"], k)

    @property
    def draws(self) -> pd.DataFrame:
        """A row for each draw, with NaN where it is degenerate.

        The ``clr`` column holds the draw's conditional p-value, which is what DM08 bootstraps.
        """
        columns = {test: self._draws[test] for test in TESTS[:-1]}
        columns["ar"] = columns["ar"] / self._fit.moments.n_instruments
        return pd.DataFrame(columns | {"clr": self._conditional_pvalues}, copy=True)

    def _choose(self, test: str | None, restricted_only: bool) -> str:
        limited = self.method == "pairs" or (restricted_only and not imposes_null(self.method))
        test = _checks.choice(test or ("wald" if limited else "clr"), TESTS, "test")
        if limited and test != "wald":
            raise ValueError(
                f"The {self.method} bootstrap does not impose the null, so it serves test='wald' "
                f"only. For {LABELS[test]}, use bootstrap(method='REC')."
            )
        if np.isnan(self.pvalues[test]):
            raise ValueError(
                f"The {LABELS[test]} test has no p-value in this bootstrap, because its covariance "
                "is singular. Use a test that has one, or fewer instruments."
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
        """Invert a bootstrap test over the whole line, on the same draws (DM11, section 5).

        A restricted process is estimated again at each beta0. The unrestricted and pairs
        bootstraps give the percentile-t interval.

        Parameters
        ----------
        alpha : float
            One less the coverage.
        test : {"clr", "wald", "ar", "k", "lr"}, optional
            By default "clr", or "wald" for the unrestricted and pairs bootstraps.
        n_jobs, progress : optional
            By default, those of the bootstrap.

        Returns
        -------
        ConfidenceSet

        Examples
        --------
        >>> res.bootstrap("RE", reps=399, rng=0).confidence_set(test="wald").bounded
        True
        """
        alpha, test = _checks.probability(alpha), self._choose(test, restricted_only=True)
        if (needed := int(np.ceil((1 + (test == "wald")) / alpha)) - 1) > self.reps:
            raise ValueError(
                f"A test at alpha={alpha:g} needs at least {needed} draws, but there are "
                f"{self.reps}. Raise reps, and with very few clusters use wild='webb'."
            )
        fit = self._fit
        if not imposes_null(self.method):
            interval = percentile_t(fit.beta[0], fit.beta_se[0], self._draws["wald"], alpha)
            note = "A percentile-t interval is always bounded, so weak instruments invalidate it."
            return make_set(interval, alpha, self._name, f"{self.method} percentile-t", [note])
        runner = Runner(
            self._runner.n_jobs if n_jobs is None else n_jobs,
            self._runner.progress if progress is None else progress,
        )
        bootstrap = CoefficientBootstrap(Engine(fit, self._scheme, runner), self.method)
        intervals, undefined = bootstrap.invert(test, alpha)
        label = f"{self.method} bootstrap {LABELS[test]}"
        notes = [note for note in self.notes if "degenerate" in note]
        return make_set(intervals, alpha, self._name, label, notes, undefined)

    def plot(self, ax: "Axes | None" = None, *, test: str | None = None) -> "Figure":
        """Draw the bootstrap distribution, the asymptotic one and the observed statistic.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.
        test : {"clr", "wald", "ar", "k", "lr"}, optional
            By default "clr", shown as its conditional p-value, or "wald" for pairs.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> figure = res.bootstrap(reps=999, rng=0).plot(test="wald")
        """
        test = self._choose(test, restricted_only=False)
        values, title = self.draws[test].to_numpy(), f"{self.method} bootstrap of {LABELS[test]}"
        if test == "clr":
            labels = (title, "conditional p-value of LR", "asymptotic: uniform")
            observed = self._series("asymptotic_pvalue")[test]
            return plots.draws(values, lambda p: p, labels, (0, 1), observed, ax)
        observed, df = self.statistics[test], self._fit.moments.n_instruments if test == "ar" else 1
        low, high = np.nanquantile(values, [0.005, 0.995])
        if test == "wald":
            low, high = min(low, -3.3), max(high, 3.3)
            span = np.clip(1.1 * observed, 3 * low, low), np.clip(1.1 * observed, high, 3 * high)
            labels = (title, "t statistic", "asymptotic: N(0, 1)")
            return plots.draws(values, special.ndtr, labels, span, observed, ax)
        labels = (
            title,
            f"{LABELS[test]} statistic",
            f"asymptotic: chi2({df})" + f"/{df}" * (df > 1),
        )
        span = 0, np.clip(1.1 * observed, high, 3 * high)
        return plots.draws(values, lambda x: special.chdtr(df, df * x), labels, span, observed, ax)

    def summary(self) -> Summary:
        """Return a table with ``as_text``, ``as_html`` and ``as_latex``."""
        facts = [
            ("Null hypothesis", f"{self._name} = {self.beta0:g}"),
            ("Estimator", self._fit.estimator.label),
            ("Covariance Type", self._fit.covariance.label),
            ("Method", self.method),
            ("Errors", self._scheme.label),
            ("Draws", str(self.reps)),
        ]
        rows = [
            [LABELS[test], number(statistic), probability(pvalue), probability(asymptotic)]
            for test, statistic, pvalue, asymptotic in self.to_frame().itertuples()
        ]
        table = Table(rows, ["", "statistic", "bootstrap p", "asymptotic p"])
        return Summary("Bootstrap Tests", [Table.of_pairs(facts), table], self.notes)

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each test: ``statistic``, ``pvalue`` and ``asymptotic_pvalue``."""
        return pd.DataFrame(self._table, index=list(TESTS), copy=True)
