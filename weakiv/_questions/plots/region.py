"""The numbers behind the plot of two coefficients' joint AR region."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from weakiv import _checks
from weakiv._arrays import Array
from weakiv._estimators.fit import Fit
from weakiv._inference.region import Region, Span
from weakiv._inference.sets import Intervals, ar_arc, to_intervals
from weakiv._inputs.restrictions import Combination, read_combination
from weakiv._inputs.sample import Sample
from weakiv._questions.coefficients import sets
from weakiv._questions.shared.forms import Form, choose_form
from weakiv._questions.shared.hypotheses import are_independent, estimates_of, target_of, weights_on
from weakiv._questions.summary.verdict import verdict
from weakiv._refusals import Unavailable
from weakiv._report import plots, region_plot, wording

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_ar_region(
    fit: Fit, sample: Sample, names: Any, df: int | None, alpha: float, ax: "Axes | None"
) -> "Figure":
    """``df`` is that of the fit's t statistics, or None if they are normal."""
    alpha, combinations = _checks.probability(alpha), _read_pair(names, sample)
    reduced, tested = target_of(fit, sample, combinations, "ar")
    form = choose_form(reduced, None, "The AR region")
    region = Region(form.readings_with_scores(n_tested=2), reduced.moments, tested, alpha)
    ranges = [_range_of(fit, form, position, alpha) for position in tested]
    estimate, cov = estimates_of(fit, sample, combinations)
    ellipse = _wald_ellipse(estimate, cov, df, alpha)
    bounded = all(np.isfinite(pieces).all() for pieces in ranges)
    across, up = (
        _span(ranges[axis], estimate[axis], ellipse[:, axis], bounded) for axis in range(2)
    )
    outline = region_plot.Outline(across, up, bounded)
    if all(ranges):
        with sets.small_products(fit):
            outline = _trace(region, ranges[0], outline)

    labels = [str(combination) for combination in combinations]
    title = f"{wording.percent(alpha)} AR region"
    if form.name:
        title += f", {form.name} form"
    if len(reduced.moments.offset) > 2:
        title += ", other coefficients left free"
    notes = _extent(labels, ranges, bounded)
    if all(ranges) and verdict(fit, sample, alpha).disagree:
        notes.append("The instruments disagree, so the region does not mean what it seems to.")
    if region.met_undefined:
        notes.append("It keeps values at which the covariance is not positive definite.")
    if not len(ellipse):
        notes.append("There is no Wald ellipse: the covariance is not positive definite.")
    estimates = region_plot.WaldEllipse(fit.estimator.label, estimate, ellipse)
    return region_plot.draw(outline, estimates, labels, title, notes, ax)


def _read_pair(names: Any, sample: Sample) -> list[Combination]:
    if names is None and len(sample.endogenous) == 1:
        raise Unavailable(
            "regressors",
            "The AR region is that of two coefficients, and one regressor is endogenous.",
            f"Pass names=[{sample.endogenous[0]!r}, a control], or use plot_pvalues.",
        )
    given = sample.endogenous if names is None else names
    listed = list(given) if np.iterable(given) and not isinstance(given, str | set) else []
    if len(listed) != 2 or not all(isinstance(name, str) for name in listed):
        raise ValueError(
            "names must be a list of two coefficients. The endogenous ones are: "
            f"{', '.join(sample.endogenous)}."
        )
    combinations = [read_combination(name, sample) for name in listed]
    if not are_independent(weights_on(combinations, sample.regressors)):
        raise ValueError(f"names must be two different coefficients, not {listed}.")
    return combinations


def _range_of(fit: Fit, form: Form, position: int, alpha: float) -> Intervals:
    """The values that one coefficient takes in the region. Under a robust fit, that is its set."""
    if form.name:
        return list(sets.invert(fit, form, "ar", alpha, position, "", "weak").intervals)
    return to_intervals([ar_arc(form.fit.moments, alpha, position, n_tested=2)])


def _wald_ellipse(estimate: Array, cov: Array, df: int | None, alpha: float) -> Array:
    """Points on the edge of the pairs that ``wald_test`` accepts, or none if it has no edge."""
    if not (cov[0, 0] > 0 and cov[0, 0] * cov[1, 1] > cov[0, 1] ** 2):
        return np.empty((0, 2))
    critical = special.chdtri(2, alpha) if df is None else 2 * special.fdtri(2, df, 1 - alpha)
    angles = np.linspace(0, 2 * np.pi, 241)
    circle = np.sqrt(critical) * np.column_stack([np.cos(angles), np.sin(angles)])
    first_error = np.sqrt(cov[0, 0])
    given_first = np.sqrt((cov[0, 0] * cov[1, 1] - cov[0, 1] ** 2) / cov[0, 0])
    return estimate + circle @ [[first_error, cov[0, 1] / first_error], [0, given_first]]


def _widened(span: Span, factor: float) -> Span:
    middle, reach = (span[0] + span[1]) / 2, factor * (span[1] - span[0]) / 2
    return middle - reach, middle + reach


def _span(pieces: Intervals, estimate: float, ellipse: Array, bounded: bool) -> Span:
    wald = [(ellipse.min(), ellipse.max())] if len(ellipse) else []
    span = plots.span_of([pieces, wald], [estimate])
    if wald:  # a tiny region must not push the ellipse out of the picture
        low, high = _widened(wald[0], 1.2)
        span = min(span[0], low), max(span[1], high)
    return span if bounded else _widened(span, 1.6)


def _trace(region: Region, first: Intervals, window: region_plot.Outline) -> region_plot.Outline:
    """Trace the region. The window grows until it holds some of it."""
    across, up = window.across, window.up
    for _ in range(8):
        left, right = region.slices(0, np.array(across), up)
        bottom, top = region.slices(1, np.array(up), across)
        polygons = region.polygons([*first, *bottom, *top], across, up)
        if polygons:
            edges = {"left": left, "right": right, "bottom": bottom, "top": top}
            return region_plot.Outline(across, up, window.bounded, polygons, edges)
        across, up = _widened(across, 4), _widened(up, 4)
    return window


def _extent(labels: Sequence[str], ranges: Sequence[Intervals], bounded: bool) -> list[str]:
    if not all(ranges):
        return [
            "The region is empty: the test rejects every pair of values. That is evidence against "
            "the instruments' validity, not a precise estimate."
        ]
    first, second = (
        f"{label} in {wording.intervals(pieces, '{:.3g}'.format)}"
        for label, pieces in zip(labels, ranges, strict=True)
    )
    shape = "bounded" if bounded else "unbounded"
    return [f"The region is {shape}, with {first}", f"and {second}."]
