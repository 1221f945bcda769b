"""The first stage and the reduced form of a shift-share fit, with a circle for each shock."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from weakiv._arrays import Array
from weakiv._report import plots
from weakiv._report.wording import counted

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The plot's range may leave out this much of the shocks' importance at each end of an axis.
_TAIL = 0.005


def plot_shocks(table: pd.DataFrame, regressor: str, outcome: str, ax: Any) -> "Figure":
    """``table`` is that of `ShiftShareResults.to_frame`."""
    figure, first, second = _two_axes(ax)
    stages = [
        (first, "First stage", "regressor", regressor, plots.STYLES[1]),
        (second, "Reduced form", "outcome", outcome, plots.STYLES[2]),
    ]
    for axes, title, column, name, style in stages:
        _draw(axes, table, table[column].to_numpy(), name, style)
        axes.set(title=title, ylabel=plots.literal(f"mean of {name}, after the controls"))
    if first is second:
        first.set(title="First stage and reduced form", ylabel="mean, after the controls")
        _set_range(first, table, ["regressor", "outcome"])
    else:
        _set_range(first, table, ["regressor"])
        _set_range(second, table, ["outcome"])
    return figure


def _draw(ax: "Axes", table: pd.DataFrame, means: Array, name: str, style: dict[str, Any]) -> None:
    shocks, weights = table["residual_shock"].to_numpy(), table["weight"].to_numpy()
    areas = weights * min(6000, 400 / weights.max())
    ax.scatter(shocks, means, areas, style["color"], alpha=0.45, linewidths=0)
    slope = (weights * shocks) @ means / ((weights * shocks) @ shocks)
    ends = np.array([shocks.min(), shocks.max()])
    label = plots.literal(f"{name}: slope {slope:.3g}")
    ax.plot(ends, slope * ends, color="black", linestyle=style["linestyle"], label=label)
    ax.legend(frameon=False)


def _set_range(ax: "Axes", table: pd.DataFrame, columns: list[str]) -> None:
    """Shocks of almost no exposure have wild means, which would hide all the others."""
    influence = table["rotemberg"].abs()
    importance = (table["weight"] + influence / influence.sum()) / 2
    left, right = _span(table["residual_shock"], importance)
    spans = np.array([_span(table[column], importance) for column in columns])
    bottom, top = spans.min(), spans.max()
    inside = table["residual_shock"].between(left, right).to_numpy()
    for column in columns:
        inside = inside & table[column].between(bottom, top).to_numpy()
    label = "residual shock"
    if hidden := np.count_nonzero(~inside):
        exposure = table["weight"].to_numpy()[~inside].sum()
        label += f"\n(beyond the axes: {counted(int(hidden), 'shock')}, weight {exposure:.2g})"
    ax.set(xlim=(left, right), ylim=(bottom, top), xlabel=label)


def _span(values: pd.Series, weights: pd.Series) -> tuple[float, float]:
    order = np.argsort(values.to_numpy())
    places = np.searchsorted(np.cumsum(weights.to_numpy()[order]), [_TAIL, 1 - _TAIL])
    low, high = values.to_numpy()[order[places]]
    margin = 0.15 * (high - low) or 1.0
    return low - margin, high + margin


def _two_axes(ax: Any) -> tuple["Figure", "Axes", "Axes"]:
    if ax is None:
        import matplotlib.pyplot as plt

        figure, (first, second) = plt.subplots(1, 2, figsize=(9, 4.2), layout="constrained")
        return figure, first, second
    pair = list(np.ravel(ax)) if isinstance(ax, list | tuple | np.ndarray) else [ax, ax]
    if len(pair) != 2:
        raise ValueError(f"ax must be one matplotlib Axes or a pair of them, not {len(pair)}.")
    figure, first = plots.axes(pair[0])
    return figure, first, plots.axes(pair[1])[1]
