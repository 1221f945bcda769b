"""The numbers behind a fit's plots."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from weakiv import _checks
from weakiv._analysis import common, sets
from weakiv._estimators.fit import Fit
from weakiv._inputs.sample import Sample
from weakiv._report import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_pvalues(
    fit: Fit, names: Sequence[str], wald: Any, alpha: float, ax: "Axes | None"
) -> "Figure":
    """``wald`` is the fit's distribution of t, as a frozen scipy distribution."""
    common.require_one_regressor(fit, "plot_pvalues")
    alpha, scores = _checks.probability(alpha), common.robust_scores(fit, "score", "The plot")
    estimate, se = fit.beta[0], fit.beta_se[0]
    reach = se * wald.isf(alpha / 2)
    curves = {"Wald": lambda betas: 2 * wald.sf(abs(betas - estimate) / se)}
    found: dict[str, plots.Intervals] = {"Wald": [(estimate - reach, estimate + reach)]}
    for test in ("ar", "k", "clr"):
        curves[test.upper()] = sets.pvalue_curve(fit, scores, test)
        found[test.upper()] = sets.confidence_set(fit, names, test, alpha, None, "score").intervals
    return plots.pvalues(curves, found, sets.search_for(fit, scores).betas, alpha, names[0], ax)


def plot_stage(
    fit: Fit, sample: Sample, reduced_form: bool, name: str | None, ax: "Axes | None"
) -> "Figure":
    rows, j = fit.rows, common.position(name, sample.endogenous)
    x, fitted = rows.outcomes[j + 1], rows.outcomes[j + 1] - rows.residuals[j + 1]
    across = f"fitted {sample.endogenous[j]}"
    if len(sample.instruments) == 1:
        p = rows.layout.controls
        fitted, across = rows.instruments[0] * rows.factor[p, p], sample.instruments[0]
    values, label, title = x, sample.endogenous[j], "First stage"
    if reduced_form:
        values = np.append(1, fit.moments.origin) @ rows.outcomes
        label, title = sample.outcome, "Reduced form"
    suffix = ", controls partialled out" * bool(fit.moments.n_controls)
    root = rows.root_weights
    labels = (title, across + suffix, label + suffix)
    return plots.partial_regression(fitted / root, values / root, root**2, labels, ax)
