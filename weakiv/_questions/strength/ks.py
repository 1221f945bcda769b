"""Z17's diagnostic for weak instruments."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from weakiv import _checks
from weakiv._arrays import Array
from weakiv._bootstrap.ks import Population, double_bootstrap, edgeworth_distance, ks_distance
from weakiv._bootstrap.ks_robust import robust_double_bootstrap, unit_sums
from weakiv._covariances.base import Units
from weakiv._estimators.fit import Fit
from weakiv._estimators.kclass import TSLS
from weakiv._parallel import Runner, make_seed
from weakiv._questions.shared import common
from weakiv._questions.shared.answer import Output
from weakiv._questions.shared.bootstrap_options import (
    check_rng,
    degenerate_notes,
    independent_units,
    require_one_way,
)
from weakiv._refusals import Unavailable
from weakiv._report import draws_plot, tables, wording

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class KSResults(Output):
    """How far the standardised TSLS estimator is from the normal distribution.

    `IVResults.weak_iv_ks` returns it. With strong instruments, the estimate less its true value,
    over its standard error, is nearly normal. The bootstrap estimates its actual distribution,
    and the Kolmogorov-Smirnov (KS) distance is the largest gap between the two distribution
    functions. A second bootstrap, of outer resamples, shows how uncertain that distance is.

    Attributes
    ----------
    statistic : float
        The KS distance: equation (11) of Zhan (2017).
    edgeworth : float or None
        The distance by the Edgeworth expansion, which is his equation (6). It exists for one
        instrument and homoskedastic errors.
    threshold : float
        The distance above which the instruments are weak.
    alpha : float
        The level of the one-sided test.
    notes : tuple of str
        What to know before using the result.

    See Also
    --------
    IVResults.weak_iv_ks : Computes it.
    IVResults.first_stage : The usual measures of the instruments' strength.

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

    statistic: float
    edgeworth: float | None
    threshold: float
    alpha: float
    notes: tuple[str, ...]
    _name: str
    _draws: Array
    _outer: Array

    @property
    def draws(self) -> Array:
        """The standardised bootstrap estimates, as an array with NaN for a degenerate draw.

        See Also
        --------
        KSResults.plot : Draws their density.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> ks = res.weak_iv_ks(reps=2000, outer_reps=19, rng=0)
        >>> ks.draws.shape
        (2000,)
        """
        return self._draws.copy()

    @property
    def pvalue(self) -> float:
        """The p-value of the null that the instruments are strong.

        It is the share of outer resamples whose distance is at or below the threshold, or NaN
        if there are none.

        See Also
        --------
        KSResults.weak : The verdict at the level ``alpha``.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> ks = res.weak_iv_ks(reps=2000, outer_reps=19, rng=0)
        >>> ks.pvalue > 0.05
        True
        """
        return float(np.mean(self._outer <= self.threshold)) if len(self._outer) else np.nan

    @property
    def weak(self) -> bool | None:
        """Whether the test rejects strong instruments, or None without outer resamples.

        False does not show that they are strong, only that the data allow it.

        See Also
        --------
        KSResults.conf_int : How uncertain the distance is.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> ks = res.weak_iv_ks(reps=2000, outer_reps=19, rng=0)
        >>> ks.weak
        False
        """
        return self.pvalue < self.alpha if len(self._outer) else None

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """Return a confidence interval for the KS distance.

        Its ends are the alpha / 2 and 1 - alpha / 2 quantiles of the outer resamples' distances,
        as in section 3.3 of Zhan (2017).

        Parameters
        ----------
        alpha : float, default 0.05
            One less the coverage.

        Returns
        -------
        tuple of float
            The lower and the upper end.

        Raises
        ------
        ValueError
            If the diagnostic was run with ``outer_reps=0``.

        See Also
        --------
        KSResults.weak : The one-sided test against the threshold.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> ks = res.weak_iv_ks(reps=2000, outer_reps=19, rng=0)
        >>> low, high = ks.conf_int(0.10)
        >>> low < ks.statistic < high
        True
        """
        alpha = _checks.probability(alpha)
        if not len(self._outer):
            raise ValueError("The interval needs the double bootstrap. Pass outer_reps=999.")
        low, high = np.quantile(self._outer, [alpha / 2, 1 - alpha / 2], method="weibull")
        return float(low), float(high)

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the density of the standardised bootstrap estimates against the normal.

        Weak instruments show as a shift, as skewness or as long tails.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib Figure
            The figure that holds the plot.

        See Also
        --------
        KSResults.draws : The numbers behind the plot.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> ks = res.weak_iv_ks(reps=2000, outer_reps=19, rng=0)
        >>> figure = ks.plot()
        """
        low, high = np.nanquantile(self._draws, [0.1, 0.9])
        span = min(low - 2.5, -4), max(high + 2.5, 4)
        title = f"TSLS for {self._name}: KS distance {self.statistic:.3f}"
        labels = (title, "standardised estimate", "N(0, 1)")
        return draws_plot.draws(self._draws, special.ndtr, labels, span, None, ax)

    def summary(self) -> tables.Summary:
        """Tabulate the distance, with its interval and the verdict of the test.

        Returns
        -------
        Summary
            A table with ``as_text``, ``as_html`` and ``as_latex``, followed by the notes.

        See Also
        --------
        KSResults.to_frame : The same numbers, unrounded.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> ks = res.weak_iv_ks(reps=2000, outer_reps=19, rng=0)
        >>> "strong instruments are not rejected" in ks.summary().as_text()
        True
        """
        lines = [("KS distance", f"{self.statistic:.4f}")]
        if self.edgeworth is not None:
            lines.append(("Edgeworth approximation", f"{self.edgeworth:.4f}"))
        if len(self._outer):
            verdict = "weak instruments" if self.weak else "strong instruments are not rejected"
            lines += [
                (
                    f"{wording.percent(self.alpha)} interval",
                    wording.intervals([self.conf_int(self.alpha)]),
                ),
                (f"P-value of KS <= {self.threshold:g}", wording.probability(self.pvalue)),
                (f"Verdict at {self.alpha:g}", verdict),
            ]
        lines.append(("Draws", f"{len(self._draws)}, and {len(self._outer)} outer resamples"))
        title = f"Distance of TSLS from normality for {self._name}"
        return tables.Summary(title, [tables.Table.of_lines(lines)], self.notes)

    def to_frame(self) -> pd.DataFrame:
        """Return the distance and its test as a DataFrame.

        Returns
        -------
        DataFrame
            One row, named after the regressor. ``low`` and ``high`` are the ends of the interval
            at the test's level.

        See Also
        --------
        KSResults.summary : The same as a printed table.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> ks = res.weak_iv_ks(reps=2000, outer_reps=19, rng=0)
        >>> list(ks.to_frame().columns)
        ['statistic', 'low', 'high', 'pvalue', 'weak', 'edgeworth']
        """
        low, high = self.conf_int(self.alpha) if len(self._outer) else (np.nan, np.nan)
        row = {"statistic": self.statistic, "low": low, "high": high, "pvalue": self.pvalue}
        edgeworth = np.nan if self.edgeworth is None else self.edgeworth
        return pd.DataFrame([row | {"weak": self.weak, "edgeworth": edgeworth}], index=[self._name])


def _population(fit: Fit) -> Population:
    population = Population.of_sample(fit.design.instruments.values, *fit.design.outcomes)
    # Controls and absorbed effects shrink the residuals, which would flatter the instruments.
    nobs, n_controls = fit.moments.nobs, fit.moments.n_controls
    return population._replace(errors=population.errors * np.sqrt(nobs / (nobs - n_controls)))


def _edgeworth(population: Population) -> float:
    (uu, uv), (_, vv) = population.errors @ population.errors.T
    concentration = population.errors.shape[1] * population.first_stage[0] ** 2 / vv
    return edgeworth_distance(uv / np.sqrt(uu * vv), concentration)


def _unit_sums(fit: Fit, units: Units) -> Array:
    k = fit.moments.n_instruments
    if not common.has_enough_clusters(fit):
        raise common.singular(fit, "The KS diagnostic")
    if 32 * units.count(fit.moments.nobs) * k * (k + 2) > _checks.memory_limit():
        raise Unavailable(
            "too large",
            f"The robust KS diagnostic keeps a {k} x {k} matrix for each row or cluster, which is "
            "too large for the memory.",
            "Use first_stage().effective_f.",
        )
    return unit_sums(fit.design.instruments.values, fit.design.outcomes, units.codes)


def weak_iv_ks(
    fit: Fit,
    names: Sequence[str],
    reps: int,
    outer_reps: int,
    threshold: float,
    alpha: float,
    rng: Any,
    runner: Runner,
) -> KSResults:
    reps = _checks.count(reps, "reps", high=_checks.MAX_DRAWS)
    outer_reps = _checks.count(outer_reps, "outer_reps", low=0, high=_checks.MAX_DRAWS)
    threshold, alpha = _checks.probability(threshold, "threshold"), _checks.probability(alpha)
    check_rng(rng)
    common.require_one_regressor(fit, "The KS diagnostic")
    require_one_way(fit, "The KS diagnostic", "first_stage().effective_f")
    fit.design.require_rows("The KS diagnostic", "Use first_stage().effective_f")
    fit, units = independent_units(fit, "first_stage().effective_f")
    seed = make_seed(rng)
    edgeworth, notes = None, []
    if fit.covariance.robust:
        sums = _unit_sums(fit, units)
        draws, outer = robust_double_bootstrap(sums, reps, outer_reps, seed, runner)
        notes.append(
            f"This is weakiv's extension of Zhan (2017): it resamples whole "
            f"{'rows' if units.codes is None else 'clusters'} and standardises by the robust "
            "standard error."
        )
        notes += common.crowding_notes(fit, "the distance is too small. Cluster on the effects.")
    else:
        population = _population(fit)
        draws, outer = double_bootstrap(population, reps, outer_reps, seed, runner)
        edgeworth = _edgeworth(population) if fit.moments.n_instruments == 1 else None
    if fit.estimator != TSLS:
        notes.append(f"The distance is that of TSLS, not of the fit's {fit.estimator.label}.")
    noise = 0.87 / np.sqrt(reps)  # even normal draws are this far from the normal, on average
    if noise > threshold / 3:
        notes.append(f"With {reps} draws, chance alone gives a distance of about {noise:.3f}.")
    notes += degenerate_notes(np.isnan(draws))
    notes += degenerate_notes(np.isnan(outer), "outer resamples")
    outer = outer[~np.isnan(outer)]
    return KSResults(
        ks_distance(draws), edgeworth, threshold, alpha, tuple(notes), names[0], draws, outer
    )
