"""The result of Z17's diagnostic."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from weakiv import _checks
from weakiv._arrays import Array
from weakiv._outputs.base import Output
from weakiv._report import plots, tables

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class KSResults(Output):
    """How far the standardised TSLS estimator is from the normal distribution.

    Attributes
    ----------
    statistic : float
        KS*, the Kolmogorov-Smirnov distance of Z17 (11).
    edgeworth : float or None
        The distance by the Edgeworth expansion, Z17 (6). It exists for one instrument and
        homoskedastic errors.
    threshold : float
        The distance above which the instruments are weak.
    alpha : float
        The level of the one-sided test.
    notes : tuple of str
        What to know before using the result.

    Examples
    --------
    >>> ks = res.weak_iv_ks(outer_reps=49, rng=0)
    >>> low, high = ks.conf_int()
    >>> low < ks.statistic < high, ks.weak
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
        """The standardised bootstrap estimates, with NaN for a degenerate draw."""
        return self._draws.copy()

    @property
    def pvalue(self) -> float:
        """The share of outer distances at or below the threshold. NaN if there are none."""
        return float(np.mean(self._outer <= self.threshold)) if len(self._outer) else np.nan

    @property
    def weak(self) -> bool | None:
        """Whether the test rejects strong instruments. None without the double bootstrap."""
        return self.pvalue < self.alpha if len(self._outer) else None

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """Return the double-bootstrap interval for the distance (Z17, section 3.3).

        Parameters
        ----------
        alpha : float
            One less the coverage.

        Returns
        -------
        tuple of float

        Examples
        --------
        >>> low, high = res.weak_iv_ks(outer_reps=49, rng=0).conf_int(0.10)
        """
        alpha = _checks.probability(alpha)
        if not len(self._outer):
            raise ValueError("The interval needs the double bootstrap. Pass outer_reps=999.")
        low, high = np.quantile(self._outer, [alpha / 2, 1 - alpha / 2], method="weibull")
        return float(low), float(high)

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the bootstrap density against the normal, as in Z17's Figure 1.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> figure = res.weak_iv_ks(outer_reps=0, rng=0).plot()
        """
        low, high = np.nanquantile(self._draws, [0.1, 0.9])
        span = min(low - 2.5, -4), max(high + 2.5, 4)
        title = f"TSLS for {self._name}: KS distance {self.statistic:.3f}"
        labels = (title, "standardised estimate", "N(0, 1)")
        return plots.draws(self._draws, special.ndtr, labels, span, None, ax)

    def summary(self) -> tables.Summary:
        """Return a table with ``as_text``, ``as_html`` and ``as_latex``."""
        lines = [("KS distance", f"{self.statistic:.4f}")]
        if self.edgeworth is not None:
            lines.append(("Edgeworth approximation", f"{self.edgeworth:.4f}"))
        if len(self._outer):
            verdict = "weak instruments" if self.weak else "strong instruments are not rejected"
            lines += [
                (
                    f"{tables.percent(self.alpha)} interval",
                    tables.intervals([self.conf_int(self.alpha)]),
                ),
                (f"P-value of KS <= {self.threshold:g}", tables.probability(self.pvalue)),
                (f"Verdict at {self.alpha:g}", verdict),
            ]
        lines.append(("Draws", f"{len(self._draws)}, and {len(self._outer)} outer resamples"))
        title = f"Distance of TSLS from normality for {self._name}"
        return tables.Summary(title, [tables.Table.of_lines(lines)], self.notes)

    def to_frame(self) -> pd.DataFrame:
        """Return one row, with the interval at the test's level."""
        low, high = self.conf_int(self.alpha) if len(self._outer) else (np.nan, np.nan)
        row = {"statistic": self.statistic, "low": low, "high": high, "pvalue": self.pvalue}
        edgeworth = np.nan if self.edgeworth is None else self.edgeworth
        return pd.DataFrame([row | {"weak": self.weak, "edgeworth": edgeworth}], index=[self._name])
