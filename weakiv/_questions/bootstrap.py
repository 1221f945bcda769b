"""The bootstrap tests of the coefficient."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from weakiv import _checks
from weakiv._arrays import Array
from weakiv._bootstrap.coefficient import CoefficientBootstrap, observed, percentile_t
from weakiv._bootstrap.engine import Engine
from weakiv._bootstrap.process import RECIPES, imposes_null
from weakiv._bootstrap.pvalues import TESTS, Outcomes, bootstrap_pvalue
from weakiv._bootstrap.scheme import Scheme
from weakiv._covariances.base import Units
from weakiv._estimators.fit import Fit
from weakiv._inference.clr import clr_pvalue
from weakiv._inference.statistics import Statistics, wald_pvalue
from weakiv._parallel import Runner
from weakiv._questions import common
from weakiv._questions.answer import Output
from weakiv._questions.confidence_set import ConfidenceSet, make_set
from weakiv._questions.drawing import (
    degenerate_notes,
    enumeration_notes,
    independent_units,
    make_engine,
)
from weakiv._questions.forms import Form
from weakiv._report import plots
from weakiv._report.tables import Summary, Table, number, probability

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

METHODS = (*RECIPES, "pairs", "WRE", "WREC")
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
    _runner: Runner = field(default=Runner())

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
        runner = Runner(
            self._runner.n_jobs if n_jobs is None else n_jobs,
            self._runner.progress if progress is None else progress,
        )
        return _invert(
            self, _checks.probability(alpha), self._choose(test, restricted_only=True), runner
        )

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


def read_method(method: str, errors: str) -> tuple[str, str]:
    """The process and the errors, given that a leading W asks for wild ones."""
    method = _checks.choice(method, METHODS, "method")
    if not method.startswith("W"):
        return method, errors
    if str(errors).lower() not in ("auto", "wild"):
        raise ValueError(f"{method} has wild errors. For errors={errors!r}, use {method[1:]!r}.")
    return method[1:], "wild"


def _method_notes(bootstrap: CoefficientBootstrap, beta0: float) -> list[str]:
    notes = []
    if not imposes_null(bootstrap.method):
        notes.append(
            "These draws are centred on the estimate, not on the null, and are unreliable with "
            "weak instruments. Prefer method='REC'."
        )
    if bootstrap.method == "pairs":
        notes.append(
            "AR, K, LR and CLR have no pairs p-value: they need draws in which all the moment "
            "conditions hold, and resampled rows do not impose them."
        )
        notes += common.crowding_notes(bootstrap.engine.fit, "the draws are too spread out.")
    elif bootstrap.process(beta0).shrinkage == 0:
        notes.append(
            "REC's correction shrank the first stage to zero, so the instruments are irrelevant in "
            "the draws. They are very weak in the sample."
        )
    return notes


def bootstrap(
    fit: Fit,
    names: Sequence[str],
    df: int | None,
    method: str,
    beta0: object,
    runner: Runner,
    errors: str,
    **drawing: Any,
) -> BootstrapResults:
    """``df`` is that of the fit's t statistics, or None if they are normal."""
    method, errors = read_method(method, errors)
    instead = "clr_test or ar_test"
    common.require_one_regressor(fit, "The bootstrap")
    if not fit.estimator.on_moments:
        raise ValueError(
            f"The bootstraps draw k-class estimates, not {fit.estimator.label} ones. Fit with "
            "method='tsls' or 'liml': AR, K and CLR do not depend on the estimator."
        )
    if len(fit.covariance.n_clusters) > 1:
        raise ValueError("No bootstrap here is valid with two-way clusters. Use clr_test.")
    engine = make_engine(fit, runner, instead, errors=errors, pairs=method == "pairs", **drawing)
    fit = engine.fit
    beta0, k = float(common.read_null(beta0, names)[1][0]), fit.moments.n_instruments
    sample = Outcomes(*(values[0] for values in observed(fit, np.array([beta0]))))
    if not common.has_enough_clusters(fit):
        sample = Outcomes(sample.wald, *np.full(4, np.nan))
    resampler = CoefficientBootstrap(engine, method)
    draws, notes = resampler.draws(beta0), _method_notes(resampler, beta0)
    with np.errstate(invalid="ignore"):
        pvalues = np.array([bootstrap_pvalue(test, sample, draws, k) for test in TESTS])
    statistics = np.array([sample.wald, sample.ar / k, sample.k, sample.lr, sample.lr])
    null, others = Form(fit, "score" * fit.covariance.robust).reference(), Statistics(*sample[1:])
    asymptotic = [wald_pvalue(sample.wald, df), *(null.pvalue(test, others) for test in TESTS[1:])]

    attempted = range(1 if method == "pairs" else len(TESTS))
    if absent := [LABELS[TESTS[j]] for j in attempted if np.isnan(pvalues[j])]:
        cause = (
            common.negative_variance if absent == ["Wald"] and fit.kappa > 1 else common.singular
        )
        error = cause(fit, f"The bootstrap of {', '.join(absent)}")
        if len(absent) == len(attempted):
            raise error
        notes.append(str(error))
    defined = [values for values, p in zip(draws[:4], pvalues, strict=False) if not np.isnan(p)]
    notes += degenerate_notes(np.isnan(np.sum(defined, axis=0)))
    notes += enumeration_notes(engine)
    return BootstrapResults(
        method=method,
        beta0=beta0,
        notes=tuple(notes),
        _name=names[0],
        _scheme=engine.scheme,
        _table={
            "statistic": statistics,
            "pvalue": pvalues,
            "asymptotic_pvalue": np.array(asymptotic),
        },
        _draws=draws._asdict(),
        _fit=fit,
        _runner=runner,
    )


def _invert(boot: BootstrapResults, alpha: float, test: str, runner: Runner) -> ConfidenceSet:
    if (needed := int(np.ceil((1 + (test == "wald")) / alpha)) - 1) > boot.reps:
        raise ValueError(
            f"A test at alpha={alpha:g} needs at least {needed} draws, but there are "
            f"{boot.reps}. Raise reps, and with very few clusters use wild='webb'."
        )
    fit = boot._fit
    if not imposes_null(boot.method):
        interval = percentile_t(fit.beta[0], fit.beta_se[0], boot._draws["wald"], alpha)
        note = "A percentile-t interval is always bounded, so weak instruments invalidate it."
        return make_set(interval, alpha, boot._name, f"{boot.method} percentile-t", [note])
    units = Units() if boot._scheme.errors == "normal" else independent_units(fit, "")[1]
    bootstrap = CoefficientBootstrap(Engine(fit, boot._scheme, runner, units), boot.method)
    intervals, undefined = bootstrap.invert(test, alpha)
    label = f"{boot.method} bootstrap {LABELS[test]}"
    notes = [note for note in boot.notes if "degenerate" in note]
    return make_set(intervals, alpha, boot._name, label, notes, undefined)
