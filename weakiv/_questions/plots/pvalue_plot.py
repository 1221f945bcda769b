"""The numbers behind the plot of a fit's p-values."""

from functools import partial
from typing import TYPE_CHECKING

from weakiv import _checks
from weakiv._estimators.fit import Fit
from weakiv._inference.statistics import wald_critical, wald_pvalue
from weakiv._inputs.sample import Sample
from weakiv._questions.coefficients import jackknife, sets
from weakiv._questions.shared import common
from weakiv._questions.shared.forms import choose_form
from weakiv._questions.summary.verdict import rests_on_jackknife, verdict
from weakiv._report import plots, set_plots
from weakiv._report.wording import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_pvalues(
    fit: Fit, sample: Sample, df: int | None, alpha: float, ax: "Axes | None"
) -> "Figure":
    """``df`` is that of the fit's t statistics, or None if they are normal."""
    common.require_one_regressor(fit, "plot_pvalues")
    alpha = _checks.probability(alpha)
    estimate, se = fit.beta[0], fit.beta_se[0]
    reach = se * wald_critical(alpha, df)
    curves = {"Wald": lambda betas: wald_pvalue((betas - estimate) / se, df)}
    found: dict[str, plots.Intervals] = {"Wald": [(estimate - reach, estimate + reach)]}
    judged, (name,) = verdict(fit, sample, alpha), sample.endogenous
    title = f"P-values and {percent(alpha)} confidence sets"
    if rests_on_jackknife(fit, sample):
        curves["Jackknife"] = partial(jackknife.pvalue_curve, fit)
        found["Jackknife"] = jackknife.jackknife_confidence_set(fit, [name], alpha).intervals
        return set_plots.pvalues(curves, found, fit.beta, alpha, name, title, ax)
    form = choose_form(fit, None, "The plot")
    tests = ["ar"]
    if fit.moments.n_restrictions:  # with one instrument K and CLR are AR
        # The verdict falls back on AR only where CLR is refused.
        tests += ["k"] if judged.test == "ar" else ["k", "clr"]
    for test in tests:
        curves[test.upper()] = form.curve(test)
        found[test.upper()] = sets.confidence_set(fit, sample, test, alpha, None, None).intervals
    if form.name:
        title += f", {form.name} form"
    if judged.disagree:
        title += "\nThe instruments disagree, so no set means what it seems to"
    landmarks = sets.search_for(fit, form, "clr").betas
    return set_plots.pvalues(curves, found, landmarks, alpha, name, title, ax)
