"""Lewis and Mertens' test of a fit's instruments, and its result."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from weakiv import _checks
from weakiv._arrays import Array
from weakiv._designs.basis import DenseBasis
from weakiv._estimators.fit import Fit
from weakiv._inference import lewis_mertens
from weakiv._questions.shared import common, weakness
from weakiv._questions.shared.answer import Output
from weakiv._report.tables import Summary, Table
from weakiv._report.wording import number


@dataclass(frozen=True, repr=False)
class LewisMertens(Output):
    """Lewis and Mertens' test for weak instruments, as `FirstStage.lewis_mertens` returns it.

    Attributes
    ----------
    statistic : float
        g_min, or NaN where ``notes`` say that it is not defined.
    critical_value : float
        The 5% critical value. The instruments are weak unless the statistic exceeds it.
    tau : float
        The bias that is tolerated, as a share of the benchmark.
    criterion : str
        "relative" or "absolute".
    sharp : bool
        Whether the sharp bound was asked for.
    notes : tuple of str
        What to know before using the result.

    See Also
    --------
    FirstStage.lewis_mertens : Runs the test, and gives its formula and source.

    Examples
    --------
    >>> import weakiv
    >>> card = weakiv.datasets.load_card()
    >>> res = weakiv.IVModel.from_formula("lwage ~ exper + [educ ~ nearc4]", card).fit()
    >>> test = res.first_stage().lewis_mertens()
    >>> test.statistic > test.critical_value
    True
    """

    statistic: float
    critical_value: float
    tau: float
    criterion: str
    sharp: bool
    notes: tuple[str, ...] = ()

    def summary(self) -> Summary:
        """Tabulate the statistic, its critical value and the verdict.

        Returns
        -------
        Summary
            A table with ``as_text``, ``as_html`` and ``as_latex``, followed by the notes.

        See Also
        --------
        LewisMertens.to_frame : The same numbers, unrounded.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> "weak instruments" in res.first_stage().lewis_mertens().summary().as_text()
        True
        """
        bound = "sharp" if self.sharp else "simplified"
        lines = [
            ("Null hypothesis", f"the {self.criterion} bias of TSLS may exceed {self.tau:g}"),
            ("Statistic, g_min", number(self.statistic)),
            ("5% critical value", f"{number(self.critical_value)}, by the {bound} bound"),
        ]
        if not np.isnan(self.critical_value):
            weak = self.statistic < self.critical_value
            lines.append(("Verdict", "weak instruments" if weak else "weakness is rejected"))
        title = "Lewis-Mertens test for weak instruments"
        return Summary(title, [Table.of_lines(lines)], self.notes)

    def to_frame(self) -> pd.DataFrame:
        """Return the test as a DataFrame.

        Returns
        -------
        DataFrame
            One row, with the columns ``statistic``, ``critical_value``, ``tau``, ``criterion`` and
            ``sharp``.

        See Also
        --------
        LewisMertens.summary : The same as a printed table.

        Examples
        --------
        >>> import weakiv
        >>> card = weakiv.datasets.load_card()
        >>> formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
        >>> res = weakiv.IVModel.from_formula(formula, card).fit()
        >>> res.first_stage().lewis_mertens().to_frame()[["statistic", "tau"]].round(2)
                       statistic  tau
        Lewis-Mertens       9.45  0.1
        """
        fields = ("statistic", "critical_value", "tau", "criterion", "sharp")
        row = {name: getattr(self, name) for name in fields}
        return pd.DataFrame([row], index=["Lewis-Mertens"])


def _error_covariance(fit: Fit) -> Array:
    """The meat of the reduced form's residuals themselves, up to a scale that cancels."""
    if not fit.covariance.robust:
        return fit.moments.residual
    design = fit.design
    design.require_rows("The absolute criterion", "Use criterion='relative'")
    # A row that stands for several observations adds each of their residuals.
    counts = np.ones(design.n_rows) if design.copies is None else design.copies
    ones = DenseBasis(np.sqrt(counts)[None])
    n_params = design.nobs - fit.moments.df_resid
    return fit.covariance.corrected_meat(design.residuals, ones, design.nobs, n_params)[0, 0]


def _is_usable(errors: Array, fit: Fit) -> bool:
    """Residuals that cancel within every cluster leave only rounding error."""
    left = np.diag(errors) > 1e-12 * np.diag(fit.moments.residual)
    return bool(left.all()) and lewis_mertens.is_definite(errors)


def lewis_mertens_test(fit: Fit, tau: float, criterion: str, sharp: bool) -> LewisMertens:
    tau, sharp = _checks.probability(tau, "tau"), _checks.flag(sharp, "sharp")
    criterion = _checks.choice(criterion, ("relative", "absolute"), "criterion")
    common.require_noise(fit)
    statistic, k, m = weakness.g_min(fit), fit.moments.n_instruments, fit.moments.n_endogenous
    if np.isnan(statistic):
        note = (
            "The test is not defined, because the covariance of the reduced form is singular or "
            "not positive definite. That happens when the first stages' residuals are collinear, "
            "or cancel within the clusters. Use ar_confidence_set, which needs no such test."
        )
        return LewisMertens(np.nan, np.nan, tau, criterion, sharp, (note,))
    errors = _error_covariance(fit) if criterion == "absolute" else None
    if errors is not None and not _is_usable(errors, fit):
        note = (
            "The absolute bias is not defined, because the covariance of the residuals is singular "
            "or not positive definite, as it is with effects nested in the clusters. Use "
            "criterion='relative'."
        )
        return LewisMertens(statistic, np.nan, tau, criterion, sharp, (note,))
    meat, notes = fit.scores("corrected").meat, []
    critical = lewis_mertens.critical_value(
        meat, lewis_mertens.bias_bound(meat, errors, sharp), tau
    )
    if k == m:
        notes.append("The model is exactly identified, so the bias is that of the median.")
    if sharp and k <= m + 1:
        notes.append(
            "The sharp bound needs two more instruments than regressors, so this is the "
            "simplified one."
        )
    if weakness.is_measurable(fit):
        notes += weakness.strength_notes(fit)
    return LewisMertens(statistic, critical, tau, criterion, sharp, tuple(notes))
