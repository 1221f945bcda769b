"""Plots of many estimates, each with its robust set and its Wald interval."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from itertools import cycle, groupby
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from weakiv._report.plots import Intervals, axes, for_legend, literal, span_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLORS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#555555")
_MARKERS = "osD^vP"
_LABEL_LENGTH, _TALLEST = 44, 60.0  # characters, and inches

Span = tuple[float, float]


class Point(NamedTuple):
    """One estimate. ``robust`` is None if the fit has no such set."""

    estimate: float
    wald: Span
    robust: Intervals | None
    doubt: str = ""  # why its sets are not to be taken as they look


class Legend(NamedTuple):
    """What the legend calls the two kinds of set."""

    robust: str
    wald: str


def _span(points: Sequence[Point]) -> Span:
    """A range that holds every estimate, and every end of a set that is not far out."""
    estimates = [point.estimate for point in points if math.isfinite(point.estimate)]
    sets = [[point.wald, *(point.robust or ())] for point in points]
    low, high = span_of(sets, estimates)
    margin = 0.05 * (max([high, *estimates]) - min([low, *estimates]))
    low = min([low, *(estimate - margin for estimate in estimates)])
    return low, max([high, *(estimate + margin for estimate in estimates)])


def _bar(ax: "Axes", piece: Span, place: float, span: Span, upright: bool, **style: Any) -> None:
    """One piece of a set. An arrow shows that it runs on, and is open if the end is finite."""
    if np.isnan(piece).any():
        return
    inset = 0.015 * (span[1] - span[0])
    ends = np.clip(piece, span[0] + inset, span[1] - inset)

    def draw(values: Sequence[float], **options: Any) -> None:
        places = [place] * len(values)
        ax.plot(*((places, values) if upright else (values, places)), **options)

    draw(ends.tolist(), solid_capstyle="butt", **style)
    for end, shown in zip(piece, ends, strict=True):
        if end != shown:
            lower, higher = "v^" if upright else "<>"
            face = "white" if math.isfinite(end) else style["color"]
            marker = lower if end < shown else higher
            draw([shown], marker=marker, color=style["color"], mfc=face, ms=6, linestyle="")


def _zero_line(ax: "Axes", span: Span, upright: bool) -> None:
    if span[0] < 0 < span[1]:
        draw = ax.axhline if upright else ax.axvline
        draw(0, color="0.6", linewidth=0.8, zorder=0)


def _mark_doubts(ax: "Axes", marked: Sequence[tuple[Point, float, float]]) -> None:
    """Ring each doubtful point, given its two coordinates, and say why in the legend."""
    doubts = dict.fromkeys(point.doubt for point, _, _ in marked if point.doubt)
    for doubt, shape in zip(doubts, cycle("os")):
        xs, ys = zip(*((x, y) for point, x, y in marked if point.doubt == doubt), strict=True)
        ax.plot(xs, ys, shape, color="#b00020", mfc="none", ms=11, label=doubt)


def _shortened(label: str) -> str:
    """A long label on two lines, with its middle left out if it is longer still."""
    lines = textwrap.wrap(label, _LABEL_LENGTH)
    return "\n".join(lines if len(lines) <= 2 else [f"{lines[0]} ...", lines[-1]])


def _legend_above(ax: "Axes", is_wide: bool = True) -> None:
    columns = 3 if is_wide and len(ax.get_legend_handles_labels()[1]) <= 3 else 2
    ax.legend(
        loc="lower center", bbox_to_anchor=(0.5, 1), ncols=columns, frameon=False, fontsize="small"
    )


def forest(
    labels: Sequence[str], points: Sequence[Point], title: str, legend: Legend, ax: "Axes | None"
) -> "Figure":
    """A row for each estimate. ``title`` names the horizontal axis."""
    figure, ax = axes(ax, height=min(1.4 + 0.45 * len(points), _TALLEST))
    span, color = _span(points), _COLORS[0]
    for row, point in enumerate(points):
        _bar(ax, point.wald, row, span, False, color="black", linewidth=1)
        for piece in point.robust or ():
            _bar(ax, piece, row + 0.22, span, False, color=color, linewidth=3.5)
        if point.robust is not None and not point.robust:
            ax.text(point.estimate, row + 0.3, "empty set", color=color, ha="center", va="center")
    estimates = [point.estimate for point in points]
    ax.plot(estimates, range(len(points)), "o", color="black", ms=5, label="estimate")
    ax.plot([], [], color="black", linewidth=1, label=legend.wald)
    if any(point.robust is not None for point in points):
        ax.plot([], [], color=color, linewidth=3.5, label=legend.robust)
    _mark_doubts(ax, [(point, point.estimate, row) for row, point in enumerate(points)])
    _zero_line(ax, span, upright=False)
    ax.set_yticks(range(len(points)), [literal(_shortened(label)) for label in labels])
    ax.set(xlim=span, ylim=(len(points) - 0.3, -0.6), xlabel=literal(_shortened(title)))
    ax.grid(axis="x", color="0.92")
    _legend_above(ax, is_wide=max(map(len, labels)) <= 20)
    return figure


def _is_interval(point: Point, span: Span) -> bool:
    """Whether the robust set is one piece within the picture, which a band can show."""
    pieces = point.robust or ()
    return len(pieces) == 1 and span[0] < pieces[0][0] and pieces[0][1] < span[1]


def _robust_band(
    ax: "Axes", path: Mapping[int, Point], span: Span, shift: float, color: str
) -> None:
    """A band through neighbouring intervals, and bars for the sets that no band can show."""
    for is_band, run in groupby(path, key=lambda horizon: _is_interval(path[horizon], span)):
        horizons = list(run)
        if is_band and len(horizons) > 1:
            lows, highs = zip(*(path[h].robust[0] for h in horizons), strict=True)  # type: ignore[index]
            ax.fill_between(horizons, lows, highs, color=color, alpha=0.22, linewidth=0)
            continue
        for horizon in horizons:
            point = path[horizon]
            for piece in point.robust or ():
                _bar(ax, piece, horizon + shift, span, True, color=color, linewidth=4, alpha=0.3)
            if point.robust is not None and not point.robust:
                place = horizon + shift, span[0] + 0.02 * (span[1] - span[0])
                ax.text(*place, "empty set", color=color, ha="center", rotation=90, size="small")


def response(
    paths: Mapping[str, Mapping[int, Point]], title: str, legend: Legend, ax: "Axes | None"
) -> "Figure":
    """Each path's estimates by horizon. ``title`` names the vertical axis."""
    from matplotlib.ticker import MaxNLocator

    figure, ax = axes(ax)
    points = [point for path in paths.values() for point in path.values()]
    span = _span(points)
    shifts = 0.5 * (np.arange(len(paths)) - (len(paths) - 1) / 2) / len(paths)
    for name, shift, color, marker in zip(paths, shifts, cycle(_COLORS), cycle(_MARKERS)):
        path = dict(sorted(paths[name].items()))
        _robust_band(ax, path, span, shift, color)
        estimates, walds = [p.estimate for p in path.values()], [p.wald for p in path.values()]
        label = for_legend(literal(_shortened(name))) if len(paths) > 1 else "estimate"
        ax.plot(list(path), estimates, color=color, marker=marker, ms=3.5, label=label)
        ends = "_" if len(path) == 1 else ""
        ax.plot(list(path), walds, color=color, linestyle="--", linewidth=1, marker=ends)
    key = _COLORS[0] if len(paths) == 1 else "0.3"
    ax.plot([], [], color=key, linestyle="--", linewidth=1, label=legend.wald)
    if any(point.robust is not None for point in points):
        ax.fill([], [], color=key, alpha=0.25, linewidth=0, label=legend.robust)
    _mark_doubts(ax, [(p, h, p.estimate) for path in paths.values() for h, p in path.items()])
    _zero_line(ax, span, upright=True)
    ax.set(ylim=span, xlabel="horizon", ylabel=literal(_shortened(title)))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    _legend_above(ax)
    return figure
