"""First-stage diagnostics."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from weakiv._arrays import Array
from weakiv._outputs.base import Output
from weakiv._outputs.test_result import TestResult
from weakiv._report.tables import Summary, Table, number, probability

_CRITERIA = {
    "stock_yogo_size": "Stock-Yogo, size of the 5% Wald test",
    "stock_yogo_bias": "Stock-Yogo, TSLS bias",
    "effective_f_tsls": "Effective F, TSLS bias",
    "effective_f_liml": "Effective F, LIML bias",
}


@dataclass(frozen=True, repr=False, eq=False)
class FirstStage(Output):
    """The strength of the instruments. NaN marks a statistic that ``notes`` explains.

    Attributes
    ----------
    effective_f : float
        Montiel Olea and Pflueger's statistic, for one endogenous regressor.
    cragg_donald : float
        The Cragg-Donald F, which assumes homoskedastic errors under any fit.
    kleibergen_paap_f : float
        The Kleibergen-Paap Wald F. After a nonrobust fit it equals Cragg-Donald's.
    rank_test : TestResult
        The LM test of under-identification: Anderson's, or Kleibergen and Paap's if robust.
    notes : tuple of str
        What to know before using the result.

    Examples
    --------
    >>> first = res.first_stage()
    >>> print(round(first.table.loc["educ", "f"], 2))
    9.45
    >>> print(round(first.critical_values.loc["stock_yogo_size", 0.10]))
    20
    """

    effective_f: float
    cragg_donald: float
    kleibergen_paap_f: float
    rank_test: TestResult
    notes: tuple[str, ...]
    _table: dict[str, Array]
    _critical_values: dict[str, dict[float, float]]
    _results: Any

    @property
    def table(self) -> pd.DataFrame:
        """A row for each regressor: ``f``, ``pvalue``, ``partial_r2``, ``shea_r2``, ``sw_f``."""
        return pd.DataFrame(self._table, index=self._results.model.endogenous_names, copy=True)

    @property
    def critical_values(self) -> pd.DataFrame:
        """5% critical values: a row for each criterion, a column for each size or bias."""
        return pd.DataFrame(self._critical_values).T.sort_index(axis=1)

    @property
    def regressions(self) -> dict[str, Any]:
        """statsmodels results for each first stage, under the fit's covariance."""
        names = self._results.model.endogenous_names
        return {name: self._results._regression(j) for j, name in enumerate(names)}

    def summary(self) -> Summary:
        """Return a table with ``as_text``, ``as_html`` and ``as_latex``."""
        rows = [
            [name, number(f), probability(p), number(partial), number(shea), number(sw)]
            for name, f, p, partial, shea, sw in self.table.itertuples()
        ]
        header = ["", "F", "P>F", "partial R2", "Shea R2", "SW F"]
        facts = [
            ("Covariance Type", self._results._fit.covariance.label),
            ("Effective F", number(self.effective_f)),
            ("Cragg-Donald F", number(self.cragg_donald)),
            ("Kleibergen-Paap F", number(self.kleibergen_paap_f)),
            ("Rank LM", number(self.rank_test.statistic)),
            ("Prob (rank LM)", probability(self.rank_test.pvalue)),
        ]
        critical = self.critical_values
        limits = [
            [_CRITERIA[name], *(number(v, 2) for v in row)] for name, *row in critical.itertuples()
        ]
        levels = ["Critical F at a tolerance of", *(f"{level:.0%}" for level in critical.columns)]
        parts = [Table(rows, header), Table.of_pairs(facts), Table(limits, levels)]
        return Summary("First-Stage Diagnostics", parts, self.notes)

    def to_frame(self) -> pd.DataFrame:
        """Return `table`, with the joint statistics as further columns."""
        joint = ("effective_f", "cragg_donald", "kleibergen_paap_f")
        return self.table.assign(**{name: getattr(self, name) for name in joint})
