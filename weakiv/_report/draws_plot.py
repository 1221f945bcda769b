"""The histogram of a bootstrap's draws."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from weakiv._arrays import Array
from weakiv._report.plots import axes, wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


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
    beyond, label = np.mean((values < span[0]) | (values > span[1])), "bootstrap"
    if beyond > 0.015:  # the usual range leaves out a hundredth
        label += f" ({beyond:.0%} beyond the axis)"
    ax.stairs(heights, edges, fill=True, color="0.75", label=label)
    middles = (edges[1:] + edges[:-1]) / 2
    ax.plot(middles, np.diff(cdf(edges)) / np.diff(edges), color="black", label=labels[2])
    if observed is not None:
        shown = float(np.clip(observed, *span))
        label = f"observed: {observed:.3g}" + ("" if shown == observed else " (beyond the axis)")
        ax.axvline(shown, color="#d55e00", linestyle="--", linewidth=2, label=label)
    ax.set(title=wrapped(labels[0], 65), xlabel=labels[1], ylabel="density")
    ax.set_ylim(top=1.25 * ax.get_ylim()[1])  # room for the legend
    ax.legend(frameon=False)
    return figure
