"""One plot for the table of any experiment."""

from collections.abc import Sequence
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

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


def _label(name: object) -> str:
    words = str(name).split("_")
    spelt = (word.upper() if word in _ACRONYMS else _LABELS.get(word, word) for word in words)
    return _LABELS.get(str(name), " ".join(spelt))


def _defaults(figures: list[str]) -> tuple[list[str], str]:
    if "ks_median" in figures:
        return ["ks", "ks_median"], "KS distance"
    if "median" in figures:
        return ["median"], "median and quartiles of the estimate"
    return (["coverage"], "coverage") if "coverage" in figures else (figures, "rejection rate")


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
        From an experiment.
    y : str or list of str, optional
        The results to draw. By default the experiment's main ones.
    x : str, optional
        By default the parameter that takes most values. If none varies, results are dots.
    level : float, optional
        Where to draw a reference line, such as the nominal level.
    ax : matplotlib Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib Figure

    Examples
    --------
    >>> designs = [simulate.Design(a=a) for a in (1, 2, 4, 8)]
    >>> figure = simulate.plot(simulate.rejection_rates(designs, rng=0), level=0.05)
    """
    figures = [name for name in table if f"{name}_se" in table]
    names, y_label = _defaults(figures)
    if y is not None:
        chosen = [y] if isinstance(y, str) else list(y)
        names, y_label = (
            chosen,
            y_label if set(chosen) <= set(names) else "share" if chosen[1:] else _label(chosen[0]),
        )
    if not names or not set(names) <= set(figures) or (x is not None and x not in table):
        raise ValueError(f"x must be a column, and y among the results: {', '.join(figures)}.")
    results = {*figures, *(f"{name}_se" for name in figures)}
    varying = [name for name in table if name not in results and table[name].nunique() > 1]
    numeric = [
        name for name in varying if pd.api.types.is_numeric_dtype(table[name]) and name != "alpha"
    ]
    x = x or max(numeric, key=lambda name: table[name].nunique(), default=None)
    # A column that moves in step with x needs no lines of its own.
    keys = [n for n in varying if x is None or table.groupby(x)[n].nunique().max() > 1]
    groups = table.groupby(keys, sort=False, dropna=False) if keys else [((), table)]
    series = []
    for values, rows in groups:
        parts = [
            _label(value) if isinstance(value, str) else f"{key} = {value:g}"
            for key, value in zip(keys, values, strict=True)
        ]
        for name in names:
            if name == "median" and y is None:
                errors = np.array([rows["median"] - rows["q25"], rows["q75"] - rows["median"]])
            else:
                errors = np.tile(2 * rows[f"{name}_se"].to_numpy(), (2, 1))
            label = ", ".join([_label(name)] * (len(names) > 1 or not parts) + parts)
            series.append((label, rows[x].to_numpy() if x else None, rows[name].to_numpy(), errors))

    figure, ax = plots.axes(ax)
    for j, ((label, across, values, errors), style) in enumerate(zip(series, cycle(plots.STYLES))):
        across = np.full(len(values), j) if across is None else across
        order, sparse = np.argsort(across, kind="stable"), max(len(values) // 10, 1)
        look = {"markersize": 4 if x else 7, "markevery": sparse, "elinewidth": 0.8} | style
        ax.errorbar(across[order], values[order], errors[:, order], label=label, **look)
    if level is not None:
        ax.axhline(level, color="0.3", linewidth=0.8)
    if x is None:
        ax.set_xticks(range(len(series)), [label.replace(", ", "\n") for label, *_ in series])
    else:
        ax.legend(frameon=False, fontsize="small", handlelength=3.5)
    ax.set(xlabel=x or "method", ylabel=y_label)
    return figure
