"""What the plots share: axes, a range, styles that read in greyscale, and labels as text."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from weakiv._report.escape import escape_latex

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


def wrapped(text: object, width: int) -> str:
    """`literal`, on as many lines as keep a long label inside the figure."""
    return "\n".join(map(literal, textwrap.wrap(str(text), width)))


def for_legend(label: str) -> str:
    """matplotlib leaves a label out of the legend if it starts with an underscore."""
    return f" {label}" if label.startswith("_") else label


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
    if np.median(distances):
        points = points[distances <= 15 * np.median(distances)]
    margin = 0.15 * np.ptp(points) or max(abs(points[0]), 1.0)
    return float(points.min() - margin), float(points.max() + margin)
