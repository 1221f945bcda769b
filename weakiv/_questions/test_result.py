"""The result of a test."""

from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd

from weakiv._questions.answer import Output
from weakiv._report.tables import Summary, Table, number, probability


@dataclass(frozen=True, repr=False)
class TestResult(Output):
    """A test's statistic and p-value. It unpacks as ``statistic, pvalue``.

    Attributes
    ----------
    name : str
        The test.
    null : str
        The hypothesis.
    statistic : float
        The test statistic.
    pvalue : float
        The bootstrap's if there was one, else the one from ``distribution``.
    df : int or tuple of int
        The degrees of freedom: a pair for an F distribution.
    distribution : str
        The null distribution.
    asymptotic_pvalue : float
        The p-value without the bootstrap. NaN if the statistic has none.
    notes : tuple of str
        What to know before using the result.

    Examples
    --------
    >>> statistic, pvalue = res.ar_test()
    >>> round(statistic, 3), res.ar_test().df
    (7.155, (2, 3002))
    """

    __test__ = False  # despite its name, nothing for pytest to collect

    name: str
    null: str
    statistic: float
    pvalue: float
    df: int | tuple[int, int]
    distribution: str
    asymptotic_pvalue: float
    notes: tuple[str, ...] = ()

    def __iter__(self) -> Iterator[float]:
        return iter((self.statistic, self.pvalue))

    def summary(self) -> Summary:
        """Return a table with ``as_text``, ``as_html`` and ``as_latex``."""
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
        """Return one row, labelled by the test's name."""
        fields = ("statistic", "pvalue", "asymptotic_pvalue", "df", "distribution", "null")
        return pd.DataFrame([{name: getattr(self, name) for name in fields}], index=[self.name])
