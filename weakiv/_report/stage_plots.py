"""The pictures of a first stage or a reduced form. No point is left out without a mark."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from weakiv._arrays import Array
from weakiv._report.plots import axes, wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Beyond this many rows the points would be one blot, and only the bins are drawn.
_MOST_POINTS = 5000
_BLUE, _GREY = "#0072b2", "0.65"


class Labels(NamedTuple):
    title: str
    across: str
    up: str


class Points(NamedTuple):
    """Two variables that have the controls partialled out, and the rows' weights."""

    across: Array
    up: Array
    weights: Array

    @property
    def slope(self) -> float:
        weighted = self.weights * self.across
        return float(weighted @ self.up / (weighted @ self.across))

    def quantiles(self, shares: Array) -> Array:
        """The values across below which these shares of the weight lie."""
        order = np.argsort(self.across)
        below = np.cumsum(self.weights[order])
        return self.across[order[np.searchsorted(below, shares * below[-1])]]

    def binned(self) -> "Points":
        """The means in bins that hold about equal weight, with each bin's weight."""
        n_bins = min(20, len(self.across) // 5)
        edges = np.unique(self.quantiles(np.linspace(0, 1, n_bins + 1)[1:-1]))
        # Rows that tie, up to rounding, share a bin.
        edges = edges + 1e-9 * np.ptp(self.across)
        bins = np.unique(np.searchsorted(edges, self.across), return_inverse=True)[1]
        totals = np.bincount(bins, self.weights)
        across, up = (np.bincount(bins, self.weights * v) / totals for v in (self.across, self.up))
        return Points(across, up, totals)


def _padded(values: Array, share: float) -> tuple[float, float]:
    margin = share * np.ptp(values) or 1.0
    return values.min() - margin, values.max() + margin


def _draw_rows(ax: "Axes", points: Points, limits: tuple[float, float]) -> None:
    """Each row, with an area by its weight. One beyond the limits is an arrow at the edge."""
    weighted = np.ptp(points.weights) > 0
    areas = np.full(len(points.up), 6.0 if len(points.up) > 500 else 14.0)
    if weighted:
        areas = np.clip(10 * points.weights / points.weights.mean(), 5, 400)
    inset = 0.015 * (limits[1] - limits[0])
    heights = np.clip(points.up, limits[0] + inset, limits[1] - inset)
    above, below = points.up > heights, points.up < heights
    outside = np.count_nonzero(above | below)
    groups = [
        ("o", ~(above | below), "observations, sized by weight" if weighted else "observations"),
        ("^", above, f"{outside:,} beyond the axis" if above.any() else None),
        ("v", below, None if above.any() else f"{outside:,} beyond the axis"),
    ]
    for marker, chosen, label in groups:
        if chosen.any():
            sizes = areas[chosen] if marker == "o" else np.maximum(areas[chosen], 14)
            style: dict[str, Any] = {"color": _GREY, "linewidths": 0, "alpha": 0.7, "label": label}
            ax.scatter(points.across[chosen], heights[chosen], sizes, marker=marker, **style)


def _draw_histogram(ax: "Axes", points: Points, span: tuple[float, float]) -> None:
    """The weights' distribution along the foot of the axes. Its end bars hold the tails."""
    heights, edges = np.histogram(np.clip(points.across, *span), 40, span, weights=points.weights)
    ax.bar(
        edges[:-1],
        0.3 * heights / heights.max(),
        np.diff(edges),
        align="edge",
        color="#cfe3ef",
        edgecolor="white",
        transform=ax.get_xaxis_transform(),
        zorder=0,
        label="share of rows",
    )


def _label(ax: "Axes", labels: Labels) -> None:
    """Name the axes, and put the legend below them, where it covers no point."""
    ax.set(title=labels.title, xlabel=wrapped(labels.across, 75), ylabel=wrapped(labels.up, 45))
    legend = ax.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, -0.16),
        ncols=3 if len(ax.get_legend_handles_labels()[0]) < 4 else 2,
        frameon=False,
        fontsize="small",
        columnspacing=1.2,
        handletextpad=0.4,
    )
    for handle in legend.legend_handles:
        if hasattr(handle, "set_sizes"):
            handle.set_sizes([20])  # type: ignore[union-attr]


def binned_regression(
    points: Points, labels: Labels, ax: "Axes | None", histogram: bool = False
) -> "Figure":
    """Means in bins and the fitted line, over the rows or over a histogram of them."""
    figure, ax = axes(ax, height=4.6)
    means, slope = points.binned(), points.slope
    with_rows = len(points.across) <= _MOST_POINTS and not histogram
    reach = points.across if with_rows else points.quantiles(np.array([0.005, 0.995]))
    span = _padded(np.concatenate([reach, means.across]), 0.05)
    ends = np.array(span)
    # Weak instruments move the outcome little, so the range follows the means and not the rows.
    low, high = _padded(np.concatenate([slope * ends, means.up]), 0.15 if histogram else 0.5)
    if with_rows:
        if np.ptp(points.up) < 2 * (high - low):  # then all the rows fit at little cost
            low, high = _padded(np.concatenate([slope * ends, points.up]), 0.05)
        _draw_rows(ax, points, (low, high))
    if histogram:
        low -= 0.4 * (high - low)
        _draw_histogram(ax, points, span)
    ax.plot(means.across, means.up, "o", color=_BLUE, label="means of bins")
    ax.plot(ends, slope * ends, color="black", label=f"slope {slope:.3g}")
    ax.set(xlim=span, ylim=(low, high))
    _label(ax, labels)
    return figure


def two_means(
    values: Array, means: Array, reaches: Array, labels: Labels, ax: "Axes | None"
) -> "Figure":
    """The mean at each value of a binary instrument, and ``reaches`` to either side of it."""
    figure, ax = axes(ax, height=4.6)
    style: dict[str, Any] = {"fmt": "o", "color": _BLUE, "capsize": 5, "zorder": 3}
    ax.errorbar(values, means, reaches, label="means, with 95% intervals", **style)
    slope = (means[1] - means[0]) / (values[1] - values[0])
    ax.plot(values, means, color="black", label=f"slope {slope:.3g}")
    ax.set_xticks(values, [f"{value:g}" for value in values])
    ax.set_xlim(_padded(values, 0.5))
    _label(ax, labels)
    return figure
