"""The description of a fit's compliers."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from weakiv._questions.shared.answer import Output
from weakiv._report.tables import Summary, Table
from weakiv._report.wording import number

TYPES = {"compliers": "Compliers", "always_takers": "Always-takers", "never_takers": "Never-takers"}
BY_TREATMENT = {
    "treated_compliers": "Treated compliers",
    "untreated_compliers": "Untreated compliers",
    "gap": "Gap",
}


@dataclass(frozen=True, repr=False, eq=False)
class Compliers(Output):
    """Whom the instruments move into treatment, as `IVResults.compliers` returns it.

    Attributes
    ----------
    shares : DataFrame
        The columns ``share`` and ``share_se``, for compliers, always-takers and never-takers.
    treatment : str
        The endogenous regressor.
    method : str
        The estimator of the means, and their covariance.
    notes : tuple of str
        What the means are, and what to know before using them.

    See Also
    --------
    IVResults.compliers : Computes it, and gives the formulas and their sources.

    Examples
    --------
    >>> import weakiv
    >>> card = weakiv.datasets.load_card()
    >>> res = weakiv.IVModel.from_formula("lwage ~ [I(educ > 12) ~ nearc4]", card).fit()
    >>> round(res.compliers(["black"]).share, 3)
    0.122
    """

    shares: pd.DataFrame
    treatment: str
    method: str
    notes: tuple[str, ...]
    _means: pd.DataFrame

    @property
    def share(self) -> float:
        """The share of compliers, or NaN unless the model has one binary instrument.

        See Also
        --------
        Compliers.share_se : Its standard error.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> model = weakiv.IVModel.from_formula("lwage ~ [I(educ > 12) ~ nearc4]", card)
        >>> found = model.fit(cov_type="HC1").compliers(["black"])
        >>> round(found.share, 3)
        0.122
        """
        return float(self.shares["share"]["compliers"])

    @property
    def share_se(self) -> float:
        """The standard error of the share of compliers.

        See Also
        --------
        Compliers.share : The share itself.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> model = weakiv.IVModel.from_formula("lwage ~ [I(educ > 12) ~ nearc4]", card)
        >>> found = model.fit(cov_type="HC1").compliers(["black"])
        >>> round(found.share_se, 3)
        0.019
        """
        return float(self.shares["share_se"]["compliers"])

    def to_frame(self) -> pd.DataFrame:
        """Return a row of means for each variable.

        Returns
        -------
        DataFrame
            The columns are ``sample``, ``compliers``, ``always_takers``, ``never_takers``,
            ``treated_compliers``, ``untreated_compliers`` and the ``gap`` between those two. Each
            has its standard error beside it, such as ``compliers_se``. ``nobs`` counts the rows.

        See Also
        --------
        Compliers.summary : The same as a table, with the shares and notes.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> model = weakiv.IVModel.from_formula("lwage ~ [I(educ > 12) ~ nearc4]", card)
        >>> found = model.fit(cov_type="HC1").compliers(["black"])
        >>> print(found.to_frame().loc["black", "compliers"].round(3))
        0.21
        """
        return self._means.copy()

    def summary(self) -> Summary:
        """Tabulate the shares and means, with notes on what they mean.

        Returns
        -------
        statsmodels Summary
            It has ``as_text``, ``as_html`` and ``as_latex``.

        See Also
        --------
        Compliers.to_frame : The means as numbers.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> model = weakiv.IVModel.from_formula("lwage ~ [I(educ > 12) ~ nearc4]", card)
        >>> found = model.fit(cov_type="HC1").compliers(["black"])
        >>> "Always-takers" in found.summary().as_text()
        True
        """
        has_types = not np.isnan(self.share)
        groups = {"sample": "Sample", **(TYPES if has_types else {"compliers": "Compliers"})}
        rows = self._rows(groups)
        if has_types:
            shares = self.shares.loc[list(TYPES)]
            errors = [_error(value) for value in shares["share_se"]]
            rows = [["Share", "", *map(number, shares["share"])], ["", "", *errors], *rows]
        parts = [
            Table(rows, ["", *groups.values()]),
            Table(self._rows(BY_TREATMENT), ["", *BY_TREATMENT.values()]),
        ]
        return Summary(f"Compliers with {self.treatment}: {self.method}", parts, self.notes)

    def _rows(self, columns: Mapping[str, str]) -> list[list[str]]:
        """Each variable's means, above their standard errors."""
        rows = []
        for name, means in self._means.iterrows():
            rows.append([str(name), *(number(means[column]) for column in columns)])
            rows.append([" ", *(_error(means[f"{column}_se"]) for column in columns)])
        return rows


def _error(value: float) -> str:
    return "" if np.isnan(value) else f"({number(value)})"
