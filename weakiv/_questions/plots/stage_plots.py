"""What the plots of a first stage and of a reduced form set against each other."""

from typing import TYPE_CHECKING

import numpy as np

from weakiv._arrays import Array
from weakiv._covariances.independent import HC0
from weakiv._designs.basis import DenseBasis
from weakiv._estimators.fit import Fit
from weakiv._estimators.jackknife import can_leave_out, leave_out_prediction
from weakiv._inference.statistics import wald_critical
from weakiv._inputs.sample import Sample
from weakiv._questions.shared import common
from weakiv._questions.summary.verdict import rests_on_jackknife
from weakiv._report.stage_plots import Labels, Points, binned_regression, two_means

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _left_out_prediction(fit: Fit) -> tuple[Array, str]:
    """Each row's prediction without its cluster, or if that cannot be had, without the row."""
    clustered = bool(fit.covariance.n_clusters) and can_leave_out(fit.covariance)
    if clustered and common.keeps_residuals(fit):
        return leave_out_prediction(fit.design, fit.covariance, "This plot"), "cluster"
    return leave_out_prediction(fit.design, HC0.bound(fit.design), "This plot"), "row"


def _binary_values(sample: Sample) -> Array | None:
    """The two values of the only instrument, if it has two and the model has a constant."""
    if len(sample.instruments) > 1 or not sample.has_constant:
        return None
    values = np.unique(sample.columns[len(sample.controls)])
    return values if len(values) == 2 else None


def _means(fit: Fit, sample: Sample, name: str, mix: Array, values: Array) -> tuple[Array, Array]:
    """The variable's mean if every row had one of the instrument's two ``values``, for each.

    ``mix`` gives the variable as weights on [y - X offset, X]. The two means differ by the
    instrument's coefficient, and without controls they are the two groups' own. The half-widths
    of their 95% intervals are returned too.
    """
    design, covariance, moments = fit.design, fit.covariance, fit.moments
    root, instrument = design.root_weights, sample.columns[len(sample.controls)]
    total = root @ root
    variable = sample.columns[sample.names.index(name)]
    p = design.layout.controls
    # Each mean is a combination of two sums: with the constant, and with the instrument's basis.
    distances = (values - root**2 @ instrument / total) / design.factor[p, p]
    weights = np.column_stack([np.full(2, 1 / np.sqrt(total)), distances])
    means = weights @ [root**2 @ variable / np.sqrt(total), fit.sums[0] @ mix]
    meat = np.eye(2) * (mix @ moments.residual @ mix) / moments.df_resid
    if covariance.robust:
        basis = DenseBasis(np.vstack([root / np.sqrt(total), design.instruments.values]))
        sizes = moments.nobs, moments.nobs - moments.df_resid
        residuals = mix[None] @ design.residuals
        meat = covariance.adjusted_meat(residuals, basis, *sizes, design.reduced_form_leverage)
        meat = meat[:, :, 0, 0]
    variances = np.einsum("ia,ab,ib->i", weights, meat, weights)
    errors = np.sqrt(np.where(variances >= 0, variances, np.nan))
    return means, wald_critical(0.05, covariance.df(moments.df_resid)) * errors


def plot_stage(
    fit: Fit, sample: Sample, reduced_form: bool, name: str | None, ax: "Axes | None"
) -> "Figure":
    """Plot the regressor ``name``, or the outcome, against what the instruments predict of it."""
    design, j = fit.design, common.position(name, sample.endogenous)
    design.require_rows("This plot", "Use plot_pvalues")
    regressor, k = sample.endogenous[j], fit.moments.n_instruments
    title, shown, mix = "First stage", regressor, np.eye(len(sample.endogenous) + 1)[j + 1]
    if reduced_form:
        title, shown, mix = "Reduced form", sample.outcome, np.append(1, fit.moments.offset)
    if (values := _binary_values(sample)) is not None:
        up = f"mean of {shown}"
        if fit.moments.n_controls > 1:
            up += ", adjusted for the controls"
        means, reaches = _means(fit, sample, shown, mix, values)
        return two_means(values, means, reaches, Labels(title, sample.instruments[0], up), ax)
    root = design.root_weights
    partialled = ", controls partialled out" if fit.moments.n_controls else ""
    # With many instruments a row helps to predict itself, so that even noise would line up.
    many = rests_on_jackknife(fit, sample) or k >= common.MANY_INSTRUMENTS
    leave_out = many and len(sample.endogenous) == 1
    if leave_out:
        across, unit = _left_out_prediction(fit)
        label = f"{regressor} as the instruments predict it without each {unit}"
    elif k == 1:
        p = design.layout.controls
        across = design.instruments.values[0] * design.factor[p, p] / root
        label = sample.instruments[0] + partialled
    else:
        across = (design.outcomes[j + 1] - design.residuals[j + 1]) / root
        label = f"fitted {regressor}{partialled}"
        if many:
            title += f"\nWith {k:,} instruments even noise would fit its own rows"
    used = ~np.isnan(across)
    if not used.all():
        title += f"\nRows that no other can predict are left out: {np.count_nonzero(~used):,}"
    points = Points(across[used], (mix @ design.outcomes / root)[used], root[used] ** 2)
    return binned_regression(points, Labels(title, label, shown + partialled), ax, leave_out)
