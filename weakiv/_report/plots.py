"""Plots that choose their own range and read in greyscale."""

from collections.abc import Callable, Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from weakiv._arrays import Array
from weakiv._report.escape import escape_latex
from weakiv._report.tables import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Intervals = Sequence[tuple[float, float]]

STYLES: tuple[dict[str, Any], ...] = (
    {"color": "#777777", "linestyle": ":", "marker": "o"},
    {"color": "#0072b2", "linestyle": "--", "marker": "s"},
    {"color": "#d55e00", "linestyle": "-.", "marker": "^"},
    {"color": "#000000", "linestyle": "-", "marker": "D"},
    {"color": "#009e73", "linestyle": (0, (5, 1, 1, 1, 1, 1)), "marker": "v"},
    {"color": "#cc79a7", "linestyle": (0, (8, 3)), "marker": "x"},
    {"color": "#e69f00", "linestyle": (0, (2, 1)), "marker": "+"},
)


def literal(text: object) -> str:
    """Keep matplotlib from typesetting a name as mathematics or LaTeX."""
    from matplotlib import rcParams

    if rcParams["text.usetex"]:
        return escape_latex(str(text))
    return str(text).replace("$", r"\$") if rcParams["text.parse_math"] else str(text)


def axes(ax: "Axes | None", height: float = 4.2) -> tuple["Figure", "Axes"]:
    if ax is None:
        import matplotlib.pyplot as plt

        return plt.subplots(figsize=(7, height), layout="constrained")
    if not hasattr(ax, "plot"):
        raise ValueError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    return ax.figure.figure, ax


def span_of(sets: Sequence[Intervals], anchors: Sequence[float] = ()) -> tuple[float, float]:
    """A range that shows the sets' ends, except any so far out that it would hide the rest."""
    ends = [end for pieces in sets for piece in pieces for end in piece]
    points = np.array([point for point in (*ends, *anchors) if np.isfinite(point)] or [0.0])
    distances = abs(points - np.median(points))
    points = points[distances <= 15 * np.median(distances)] if np.median(distances) else points
    margin = 0.15 * np.ptp(points) or max(abs(points[0]), 1.0)
    return float(points.min() - margin), float(points.max() + margin)


def _draw_set(
    ax: "Axes", pieces: Intervals, height: float, span: tuple[float, float], color: str
) -> None:
    """Bars with ticks at their ends, and arrows where they run on."""
    inset = 0.012 * (span[1] - span[0])
    left, right = span[0] + inset, span[1] - inset
    if not pieces:
        ax.text(np.mean(span).item(), height, "empty", ha="center", va="center", style="italic")
    for low, high in pieces:
        ends = np.clip([low, high], left, right)
        ax.plot(ends, [height] * 2, color=color, linewidth=2.5, solid_capstyle="butt")
        for end, shown in zip((low, high), ends, strict=True):
            marker = "<" if end < left else ">" if end > right else "|"
            # An open arrow marks a finite end that lies outside the picture.
            face = "white" if np.isfinite(end) else color
            ax.plot(shown, height, marker=marker, color=color, mfc=face, ms=8, mew=1.5)


def confidence_sets(sets: Mapping[str, Intervals], name: str, ax: "Axes | None") -> "Figure":
    figure, ax = axes(ax, height=1.2 + 0.42 * len(sets))
    span = span_of(list(sets.values()))
    for row, pieces in enumerate(sets.values()):
        _draw_set(ax, pieces, row, span, "black")
    ax.set_yticks(range(len(sets)), [literal(label) for label in sets])
    ax.set(xlim=span, ylim=(len(sets) - 0.4, -0.6), xlabel=literal(f"coefficient of {name}"))
    ax.set_ylabel("confidence set")
    ax.grid(axis="x", color="0.9")
    return figure


def pvalues(
    curves: Mapping[str, Callable[[Array], Array]],
    sets: Mapping[str, Intervals],
    landmarks: Array,
    alpha: float,
    name: str,
    form: str,
    ax: "Axes | None",
) -> "Figure":
    """Each test's p-value against beta0, over its set. ``landmarks`` locate narrow peaks."""
    figure, ax = axes(ax, height=4.8)
    # K's second piece may lie anywhere, and is no reason to lose sight of the others.
    span = span_of([pieces for label, pieces in sets.items() if label != "K"])
    near = span[0] - 2 * (span[1] - span[0]), span[1] + 2 * (span[1] - span[0])
    ends = [end for piece in sets.get("K", ()) for end in piece if near[0] < end < near[1]]
    if ends and not span[0] < min(ends) <= max(ends) < span[1]:
        margin = 0.1 * (span[1] - span[0])
        span = min(span[0], min(ends) - margin), max(span[1], max(ends) + margin)
    inside = landmarks[(span[0] < landmarks) & (landmarks < span[1])]
    betas = np.union1d(np.linspace(*span, 400), inside)
    for row, ((label, curve), style) in enumerate(zip(curves.items(), cycle(STYLES)), 1):
        ax.plot(betas, curve(betas), label=label, color=style["color"], ls=style["linestyle"])
        _draw_set(ax, sets[label], -0.07 * row, span, style["color"])
    ax.axhline(alpha, color="0.3", linewidth=0.8, label=f"level {alpha:g}")
    ax.axhspan(-1, 0, color="0.95", zorder=0)
    levels = np.linspace(0, 1, 6)
    ax.set_yticks(
        [*levels, *(-0.07 * np.arange(1, len(curves) + 1))],
        [*(f"{level:.1f}" for level in levels), *(f"{label} set" for label in curves)],
    )
    ax.set(xlim=span, ylim=(-0.07 * len(curves) - 0.05, 1.03), ylabel="p-value")
    ax.set(xlabel=literal(f"beta0, the coefficient of {name} under the null"))
    ax.set_title(
        literal(f"P-values and {percent(alpha)} confidence sets" + f", {form} form" * bool(form))
    )
    ax.legend(frameon=False)
    return figure


def draws(
    values: Array,
    cdf: Callable[[Array], Array],
    labels: tuple[str, str, str],
    span: tuple[float, float],
    observed: float | None,
    ax: "Axes | None",
) -> "Figure":
    """A histogram against a reference distribution. ``labels``: title, x axis, reference."""
    figure, ax = axes(ax)
    values = values[~np.isnan(values)]
    edges = np.linspace(*span, int(np.clip(np.sqrt(len(values)) / 1.5, 10, 70)) + 1)
    # Scaled by all the draws, so that tails outside the range do not inflate it.
    heights = np.histogram(values, edges)[0] / (len(values) * np.diff(edges))
    ax.stairs(heights, edges, fill=True, color="0.75", label="bootstrap")
    middles = (edges[1:] + edges[:-1]) / 2
    ax.plot(middles, np.diff(cdf(edges)) / np.diff(edges), color="black", label=labels[2])
    if observed is not None:
        shown = float(np.clip(observed, *span))
        label = f"observed: {observed:.3g}" + " (beyond the axis)" * bool(shown != observed)
        ax.axvline(shown, color="#d55e00", linestyle="--", linewidth=2, label=label)
    ax.set(title=literal(labels[0]), xlabel=labels[1], ylabel="density")
    ax.set_ylim(top=1.25 * ax.get_ylim()[1])  # room for the legend
    ax.legend(frameon=False)
    return figure


def partial_regression(
    x: Array, y: Array, weights: Array, labels: tuple[str, str, str], ax: "Axes | None"
) -> "Figure":
    """Means in bins of equal size, with the fitted line. ``labels``: title, x axis, y axis."""
    figure, ax = axes(ax)
    if len(x) <= 5000:
        ax.scatter(x, y, s=5, color="0.8", linewidths=0, label="observations")
    edges = np.unique(np.quantile(x, np.linspace(0, 1, min(20, len(x) // 5) + 1)[1:-1]))
    bins = np.unique(np.searchsorted(edges, x), return_inverse=True)[1]
    means = [np.bincount(bins, weights * v) / np.bincount(bins, weights) for v in (x, y)]
    slope = (weights * x) @ y / ((weights * x) @ x)
    ends = np.array(_padded(np.quantile(x, [0.005, 0.995]), means[0], 0.05))
    ax.plot(*means, "o", color="#0072b2", label="means of bins")
    ax.plot(ends, slope * ends, color="black", label=f"slope {slope:.3g}")
    # Weak instruments move y little, so the range follows the means and not the cloud.
    ax.set(xlim=tuple(ends), ylim=_padded(slope * ends, means[1], 0.5))
    ax.set(title=labels[0], xlabel=literal(labels[1]), ylabel=literal(labels[2]))
    ax.legend()
    return figure


def _padded(first: Array, second: Array, share: float) -> tuple[float, float]:
    points = np.concatenate([first, second])
    margin = share * np.ptp(points) or 1.0
    return points.min() - margin, points.max() + margin
