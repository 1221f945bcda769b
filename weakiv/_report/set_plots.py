"""Plots of confidence sets, alone or under the p-values of their tests."""

from collections.abc import Callable, Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np

from weakiv._arrays import Array
from weakiv._report.plots import STYLES, Intervals, axes, literal, span_of, wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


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


def confidence_sets(
    sets: Mapping[str, Intervals], estimates: Sequence[float], name: str, ax: "Axes | None"
) -> "Figure":
    """A row for each set, with a dot at its estimate unless that is NaN."""
    # An empty set has a word in its row, which a dot would cover.
    estimates = [
        estimate if pieces else np.nan
        for estimate, pieces in zip(estimates, sets.values(), strict=True)
    ]
    labels = [wrapped(label, 30) for label in sets]
    lines = max(label.count("\n") for label in labels) + 1
    figure, ax = axes(ax, height=1.4 + max(0.42, 0.2 * lines + 0.1) * len(sets))
    span = span_of(list(sets.values()))
    if not all(span[0] < estimate < span[1] for estimate in estimates if not np.isnan(estimate)):
        span = span_of([[span]], np.unique(estimates).tolist())
    for row, pieces in enumerate(sets.values()):
        _draw_set(ax, pieces, row, span, "black")
    inside = [row for row, estimate in enumerate(estimates) if span[0] <= estimate <= span[1]]
    if inside:
        dots = [estimates[row] for row in inside]
        ax.plot(dots, inside, "o", color="#d55e00", mec="white", ms=8, label="estimate")
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderaxespad=0)
    for row, estimate in enumerate(estimates):
        if row not in inside and not np.isnan(estimate):
            side = "right" if estimate > span[1] else "left"
            edge = float(np.clip(estimate, *span))
            ax.text(edge, row - 0.15, f" estimate {estimate:.3g} ", ha=side, color="#d55e00")
    ax.set_yticks(range(len(sets)), labels)
    ax.set(xlim=span, ylim=(len(sets) - 0.4, -0.6), xlabel=wrapped(f"coefficient of {name}", 55))
    ax.set_ylabel("confidence set")
    ax.grid(axis="x", color="0.9")
    return figure


def pvalues(
    curves: Mapping[str, Callable[[Array], Array]],
    sets: Mapping[str, Intervals],
    landmarks: Array,
    alpha: float,
    name: str,
    title: str,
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
    ax.set(xlabel=wrapped(f"beta0, the coefficient of {name} under the null", 75))
    ax.set_title(literal(title))
    ax.legend(frameon=False)
    return figure
