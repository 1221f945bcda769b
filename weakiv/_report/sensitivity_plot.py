"""The picture of a confidence set as an assumption moves."""

from typing import TYPE_CHECKING

import numpy as np

from weakiv._arrays import Array
from weakiv._report.plots import axes, literal
from weakiv._report.wording import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def sensitivity(
    effects: Array,
    betas: Array,
    pvalues: Array,
    alpha: float,
    point: tuple[float, float],
    names: tuple[str, str],
    ax: "Axes | None",
) -> "Figure":
    """Shade where (beta, effect) is accepted. ``point`` is the breakdown, and beta0."""
    figure, ax = axes(ax)
    accepted = np.log(np.nan_to_num(pvalues, nan=1).clip(1e-12) / alpha)
    if accepted.max() > 0:
        ax.contourf(effects, betas, accepted, [0, 100], colors=["#b8d8ea"])
    ax.fill([], [], color="#b8d8ea", label=f"{percent(alpha)} AR set")
    ax.axhline(point[1], color="black", linewidth=0.8, label=f"beta0 = {point[1]:g}")
    ax.axvline(0, color="0.5", linewidth=0.8, linestyle=":")
    if not np.isnan(point[0]):
        ax.plot(*point, "D", color="#d55e00", label=f"breakdown at {point[0]:.3g}")
    ax.set(xlabel=literal(f"direct effect of {names[0]} on the outcome"))
    ax.set(ylabel=literal(f"coefficient of {names[1]}"), title="If the exclusion restriction fails")
    ax.legend(framealpha=0.95)  # on white, since the set may fill the whole picture
    return figure
