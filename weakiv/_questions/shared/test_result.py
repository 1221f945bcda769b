"""The result of a test."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pandas as pd
from scipy import special

from weakiv._questions.shared.answer import Output
from weakiv._report.tables import Summary, Table
from weakiv._report.wording import number, probability


@dataclass(frozen=True, repr=False)
class TestResult(Output):
    """The statistic of a test, with its p-value and its null distribution.

    Every test of a fit returns one. It prints as a table, and unpacks as ``statistic, pvalue``. The
    test rejects at the level alpha if the p-value is below alpha.

    Attributes
    ----------
    name : str
        The name of the test.
    null : str
        The null hypothesis, in words.
    statistic : float
        The test statistic.
    pvalue : float
        The bootstrap's p-value if there was one, and otherwise the one from ``distribution``.
    df : int or tuple
        The degrees of freedom, which are a pair for an F distribution.
    distribution : str
        The distribution of the statistic under the null.
    asymptotic_pvalue : float
        The p-value without the bootstrap, or NaN if the statistic has none.
    notes : tuple of str
        What to know before using the result.

    See Also
    --------
    IVResults.clr_test : A test of the coefficients.
    IVResults.overid_test : A test of the instruments.

    Examples
    --------
    >>> import weakiv
    >>> card = weakiv.datasets.load_card()
    >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
    >>> res = weakiv.IVModel.from_formula(formula, card).fit()
    >>> test = res.ar_test(0)
    >>> statistic, pvalue = test
    >>> test.null, round(statistic, 3), test.df
    ('educ = 0', 7.155, (2, 3002))
    """

    __test__ = False  # despite its name, nothing for pytest to collect

    name: str
    null: str
    statistic: float
    pvalue: float
    df: int | tuple[int, float]
    distribution: str
    asymptotic_pvalue: float
    notes: tuple[str, ...] = ()

    def __iter__(self) -> Iterator[float]:
        return iter((self.statistic, self.pvalue))

    def summary(self) -> Summary:
        """Tabulate the hypothesis, the statistic, its p-value and its distribution.

        Returns
        -------
        Summary
            A table with ``as_text``, ``as_html`` and ``as_latex``, followed by the notes.

        See Also
        --------
        TestResult.to_frame : The same numbers, unrounded.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> "Anderson-Rubin test" in res.ar_test(0).summary().as_text()
        True
        """
        lines = [
            ("Null hypothesis", self.null),
            ("Statistic", number(self.statistic)),
            ("P-value", probability(self.pvalue)),
            ("Distribution", self.distribution),
        ]
        if self.asymptotic_pvalue != self.pvalue and not pd.isna(self.asymptotic_pvalue):
            lines.append(("Asymptotic p-value", probability(self.asymptotic_pvalue)))
        return Summary(self.name, [Table.of_lines(lines)], self.notes)

    def to_frame(self) -> pd.DataFrame:
        """Return the test as a row, which can be stacked with those of other tests.

        Returns
        -------
        DataFrame
            One row, labelled by the test's name, with the columns ``statistic``, ``pvalue``,
            ``asymptotic_pvalue``, ``df``, ``distribution`` and ``null``.

        See Also
        --------
        TestResult.summary : The same as a printed table.

        Examples
        --------
        >>> import pandas as pd
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> both = pd.concat([res.ar_test(0).to_frame(), res.k_test(0).to_frame()])
        >>> both["pvalue"].round(4).to_dict()
        {'Anderson-Rubin test': 0.0008, "Kleibergen's K test": 0.0025}
        """
        fields = ("statistic", "pvalue", "asymptotic_pvalue", "df", "distribution", "null")
        return pd.DataFrame([{name: getattr(self, name) for name in fields}], index=[self.name])


def chi2_result(
    name: str, null: str, statistic: float, df: int, notes: Sequence[str] = ()
) -> TestResult:
    """The result for a statistic that is chi-square under the null."""
    pvalue = float(special.chdtrc(df, statistic))
    return TestResult(name, null, statistic, pvalue, df, f"chi2({df})", pvalue, tuple(notes))


def f_result(
    name: str, null: str, statistic: float, df: tuple[int, float], notes: Sequence[str] = ()
) -> TestResult:
    """The result for a statistic that has an F distribution under the null."""
    pvalue, distribution = float(special.fdtrc(*df, statistic)), f"F({df[0]}, {round(df[1], 1)})"
    return TestResult(name, null, statistic, pvalue, df, distribution, pvalue, tuple(notes))
