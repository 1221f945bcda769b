"""One plot for the table of any experiment."""

from collections.abc import Iterator, Sequence
from itertools import cycle
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from weakiv import _checks
from weakiv._report import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LABELS = {
    "wald": "Wald",
    "sargan": "Sargan",
    "basmann": "Basmann",
    "lr_linear": "linearised LR",
    "lr_fuller": "Fuller LR",
    "fuller": "Fuller",
    "ks": "true KS distance",
    "ks_median": "median of KS*",
    "rejection": "rejection rate",
}
_ACRONYMS = {"ar", "k", "lr", "clr", "cw", "ols", "tsls", "liml", "btsls"}
_WORDS = {"ks", "mean", "sd", "two", "rays", "real", "line", "interval", "coverage", "length"}
_OWN_WORDS = {*_LABELS, *_ACRONYMS, *_WORDS, "01", "50", "99"}


def _label(column: object) -> str:
    """Spell out an experiment's own names. Any other is the user's, and stays as it is."""
    name = str(column)
    words = name.split("_")
    if name in _LABELS or not set(words) <= _OWN_WORDS:
        return _LABELS.get(name, name)
    return " ".join(w.upper() if w in _ACRONYMS else _LABELS.get(w, w) for w in words)


class _Series(NamedTuple):
    parts: list[str]
    rows: pd.DataFrame
    result: str


def _choose_results(results: list[str], y: str | Sequence[str] | None) -> tuple[list[str], str]:
    """Return the results to draw, and the label of the vertical axis."""
    if "ks_median" in results:
        usual, label = ["ks", "ks_median"], "KS distance"
    elif "median" in results:
        usual, label = ["median"], "median estimate"
    elif "coverage" in results:
        usual, label = ["coverage"], "coverage"
    else:
        usual, label = results, "rejection rate"
    chosen = usual if y is None else np.ravel(y).tolist()
    if not chosen or not set(chosen) <= set(results):
        raise ValueError(f"y must be among the table's results: {', '.join(results)}.")
    if set(chosen) <= set(usual):
        return chosen, label
    if len(chosen) == 1:
        return chosen, _label(chosen[0])
    if any(name.partition("_")[0] == "length" for name in chosen):
        return chosen, "length"
    return chosen, "share of samples" if "coverage" in results else "estimate"


def _choose_axis(table: pd.DataFrame, varying: list[str], x: str | None) -> str | None:
    if x is not None and x not in table:
        raise ValueError(f"x must be a column of the table, not {x!r}.")
    numeric = table[varying].select_dtypes("number").drop(columns="alpha", errors="ignore")
    return x or max(numeric, key=lambda name: table[name].nunique(), default=None)


def _setting(key: str, value: Any) -> str:
    if isinstance(value, str):
        return _label(value)
    return f"{key} = {value:g}" if isinstance(value, Real | np.bool_) else f"{key} = {value}"


def _split(table: pd.DataFrame, keys: list[str], chosen: list[str]) -> Iterator[_Series]:
    for values, rows in table.groupby(keys, sort=False, dropna=False) if keys else [((), table)]:
        parts = [_setting(key, value) for key, value in zip(keys, values, strict=True)]
        for result in chosen:
            named = [_label(result)] if len(chosen) > 1 or not parts else []
            yield _Series([plots.literal(part) for part in named + parts], rows, result)


def plot(
    table: pd.DataFrame,
    y: str | Sequence[str] | None = None,
    x: str | None = None,
    *,
    level: float | None = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw an experiment's table, with bars of two Monte Carlo standard errors.

    Every other column that varies, including any that you add, gets its own lines.

    Parameters
    ----------
    table : DataFrame
        The result of an experiment, such as `rejection_rates` or `coverage`, or several of them
        stacked.
    y : str or list of str, optional
        The results to draw. By default the experiment's main ones.
    x : str, optional
        The column for the horizontal axis. By default it is the parameter that takes most values.
        If none varies, the results are drawn as dots.
    level : float, optional
        Where to draw a reference line, such as the nominal level.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib Figure
        The figure that holds the plot.

    Raises
    ------
    ValueError
        If ``table`` lacks the columns to draw.

    See Also
    --------
    rejection_rates : Gives a table of size or power.

    Examples
    --------
    >>> from weakiv import simulate
    >>> designs = [simulate.Design(a=a) for a in (1, 2, 4, 8)]
    >>> figure = simulate.plot(simulate.rejection_rates(designs, reps=1000, rng=0), level=0.05)
    """
    if not isinstance(table, pd.DataFrame):
        raise ValueError("table must be the DataFrame that an experiment returned.")
    if level is not None:
        level = _checks.number(level, "level")
    results = [name for name in table if f"{name}_se" in table]
    chosen, y_label = _choose_results(results, y)
    settings = table.drop(columns=[*results, *(f"{name}_se" for name in results)])
    varying = [name for name in settings if settings[name].nunique() > 1]
    x = _choose_axis(table, varying, x)
    # A column that moves in step with x needs no lines of its own.
    keys = [name for name in varying if not x or table.groupby(x)[name].nunique().max() > 1]
    series = list(_split(table, keys, chosen))

    figure, ax = plots.axes(ax)
    for j, ((parts, rows, result), style) in enumerate(zip(series, cycle(plots.STYLES))):
        rows = rows.sort_values(x) if x else rows
        across = rows[x] if x else [j] * len(rows)
        if x and not pd.api.types.is_numeric_dtype(across):
            across = [plots.literal(one) if isinstance(one, str) else one for one in across]
        label = plots.for_legend(", ".join(parts))
        look: dict[str, Any] = style | {
            "markersize": 4 if x else 7,
            "markevery": max(len(rows) // 10, 1),
            "elinewidth": 0.8,
        }
        ax.errorbar(across, rows[result], 2 * rows[f"{result}_se"], label=label, **look)
    if level is not None:
        ax.axhline(level, color="0.3", linewidth=0.8)
    if x:
        ax.legend(frameon=False, fontsize="small", handlelength=3.5)
    else:
        ax.set_xticks(range(len(series)), ["\n".join(one.parts) for one in series])
    ax.set(xlabel=plots.literal(x or "method"), ylabel=plots.literal(y_label))
    return figure
