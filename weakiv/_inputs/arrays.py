"""Read the arguments of statsmodels' IV2SLS into a `Sample`."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from weakiv import _checks
from weakiv._arrays import Array, blocks
from weakiv._inputs import columns
from weakiv._inputs.rows import Rows, read_weights_and_effects
from weakiv._inputs.sample import Sample


class Table(NamedTuple):
    """Numbers as (row, column), possibly still the user's memory."""

    values: Array
    names: list[str] | None = None
    labels: pd.Index | None = None
    notes: tuple[str, ...] = ()


def read_table(value: Any, role: str) -> Table:
    if value is None or isinstance(value, str) or hasattr(value, "toarray"):
        raise ValueError(
            f"{role} must be a dense array or a DataFrame, not {type(value).__name__}. "
            "For a formula, use IVModel.from_formula(formula, data)."
        )
    if not isinstance(value, pd.DataFrame) and columns.has_named_columns(value):
        value = columns.as_frame(value)
    elif columns.is_polars_column(value):
        value = columns.from_polars(value)
    elif isinstance(value, pd.api.extensions.ExtensionArray):  # numpy would lose a label's order
        return _read_frame(pd.Series(value).to_frame(), role)
    if isinstance(value, pd.Series | pd.DataFrame):
        frame = value.to_frame() if isinstance(value, pd.Series) else value
        unnamed = (
            value.name is None if value.ndim == 1 else isinstance(frame.columns, pd.RangeIndex)
        )
        names = None if unnamed else [str(name) for name in frame.columns]
        return _read_frame(frame, role)._replace(names=names, labels=frame.index)
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"The rows of {role} differ in length.") from None
    if np.ma.is_masked(value):
        array = np.where(
            value.mask, np.nan, array if array.dtype.kind in "biuf" else array.astype(object)
        )
    if array.ndim not in (1, 2):
        raise ValueError(f"{role} must have one or two dimensions, not {array.ndim}.")
    array = array[:, None] if array.ndim == 1 else array
    _checks.design_size(*array.shape, f" Check that {role} has a row for each observation.")
    if array.dtype.kind not in "biuf":
        return _read_frame(pd.DataFrame(array), role)
    design_info = getattr(value, "design_info", None)
    return Table(array.astype(float, copy=False), design_info and list(design_info.column_names))


def _read_frame(frame: pd.DataFrame, role: str) -> Table:
    _checks.design_size(*frame.shape)
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in frame.dtypes):
        return Table(frame.to_numpy(dtype=float))
    values, notes = np.empty(frame.shape, order="F"), []
    for j, (name, column) in enumerate(frame.items()):
        name = name if isinstance(name, str) else f"column {name} of {role}"
        values[:, j], label = columns.numbers(column, name)
        if label is not None:
            notes.append(f"{name} is coded 1 where it is {label}, else 0.")
    return Table(values, notes=tuple(notes))


def _default_names(values: Array, letter: str) -> list[str]:
    """statsmodels' names: const for a constant, and the others numbered from one."""
    candidates = np.flatnonzero((values[:50] == values[0]).all(axis=0) & (values[0] != 0))
    constant = next((j for j in candidates if (values[:, j] == values[0, j]).all()), None)
    names = [f"{letter}{j + 1}" for j in range(values.shape[1] - (constant is not None))]
    return names if constant is None else [*names[:constant], "const", *names[constant:]]


def _common_index(tables: dict[str, Table]) -> pd.Index | None:
    lengths = {role: len(table.values) for role, table in tables.items()}
    if len(set(lengths.values())) > 1 or not lengths["endog"]:
        listed = ", ".join(f"{role} has {length:,}" for role, length in lengths.items())
        raise ValueError(f"The arrays must have the same rows, and at least one: {listed}.")
    indexes = [table.labels for table in tables.values() if table.labels is not None]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise ValueError(
            "The indexes of endog, exog and instrument differ. Take all three from one DataFrame, "
            "or pass .to_numpy() to match rows by position."
        )
    return indexes[0] if indexes else None


def _twins(first: Array, second: Array, probes: tuple[Array, Array]) -> dict[int, int]:
    """For each column of ``first`` that ``second`` also has, its position there."""
    left, right = np.nonzero(abs(probes[0][:, None] - probes[1]) <= 1e-7 * abs(probes[1]) + 1e-300)
    for rows in blocks(len(first), 1024):
        same = (first[rows].take(left, axis=1) == second[rows].take(right, axis=1)).all(axis=0)
        left, right = left[same], right[same]
    return dict(zip(left[::-1].tolist(), right[::-1].tolist(), strict=True))


def _positions(endogenous: Any, names: list[str]) -> list[int]:
    positions = []
    for item in endogenous if pd.api.types.is_list_like(endogenous) else [endogenous]:
        whole = isinstance(item, int | np.integer) and not isinstance(item, bool)
        if isinstance(item, str) and item in names:
            positions.append(names.index(item))
        elif whole and -len(names) <= item < len(names):
            positions.append(int(item) % len(names))
        else:
            raise ValueError(
                f"endogenous has {item!r}, which is neither a position in exog nor one of its "
                f"names: {', '.join(names)}."
            )
    return sorted(set(positions))


def _instrumented(endogenous: Any, names: list[str], twins: dict[int, int]) -> list[int]:
    if endogenous is None:
        positions = [j for j in range(len(names)) if j not in twins]
    else:
        positions = _positions(endogenous, names)
    if own := [names[j] for j in positions if j in twins]:
        raise ValueError(
            f"{own[0]!r} is endogenous and also an instrument, which would be OLS. "
            "Leave it out of instrument."
        )
    if not positions:
        raise ValueError(
            "No regressor is endogenous, so the fit would be OLS. Leave the endogenous "
            "regressors out of instrument, and name them if you pass endogenous."
        )
    return positions


def read_arrays(
    endog: Any, exog: Any, instrument: Any, endogenous: Any, weights: Any, absorb: Any, missing: str
) -> Sample:
    given = {"endog": endog, "exog": exog, "instrument": instrument}
    tables = {role: read_table(value, role) for role, value in given.items()}
    y, x, z = tables.values()
    index = _common_index(tables)
    if y.values.shape[1] != 1:
        raise ValueError(
            f"endog is the outcome, as in statsmodels, and must be one column, not "
            f"{y.values.shape[1]}. Endogenous regressors belong in exog."
        )
    names = [
        y.names or ["y"],
        x.names or _default_names(x.values, "x"),
        z.names or _default_names(z.values, "z"),
    ]
    if len(set(names[1])) < len(names[1]):
        raise ValueError("exog has several columns of one name. Rename or drop some.")
    labelled = index is not None
    rows = Rows.of(index if labelled else pd.RangeIndex(len(y.values)), labelled, missing)

    # One weighted sum a column shows both where values are not finite and which are twins.
    probe = np.sqrt(np.arange(1.0, len(y.values) + 1))
    arrays = [y.values, x.values, z.values]
    with np.errstate(invalid="ignore", over="ignore"):
        sums = [probe @ array for array in arrays]
    suspects = [(i, j) for i in range(3) for j in np.flatnonzero(~np.isfinite(sums[i]))]
    for i, j in suspects:
        rows.drop_missing(np.isnan(arrays[i][rows.keep, j]), names[i][j])
    weights, effects = read_weights_and_effects(rows, weights, rows.vectors(absorb, "absorb"))()
    if not rows.keep.all():
        arrays = [array[rows.keep] for array in arrays]
    for i, j in suspects:
        columns.check_finite(arrays[i][:, j], names[i][j])
    if not rows.keep.all():
        with np.errstate(invalid="ignore", over="ignore"):
            sums = [probe[rows.keep] @ array for array in arrays]

    for i, role in ((1, "exog"), (2, "instrument")):
        if _twins(arrays[0], arrays[i], (sums[0], sums[i])):
            raise ValueError(
                f"The outcome {names[0][0]!r} is also a column of {role}. Remove it there."
            )
    twins = _twins(arrays[1], arrays[2], (sums[1], sums[2]))
    instrumented = _instrumented(endogenous, names[1], twins)
    controls = [j for j in range(len(names[1])) if j not in instrumented]
    excluded = [j for j in range(len(names[2])) if j not in twins.values()]
    layout = [(1, controls), (2, excluded), (1, instrumented), (0, [0])]
    taken = set(names[1])
    for j in excluded:  # a name must stand for one variable
        while names[2][j] in taken:
            names[2][j] += "_iv"
        taken.add(names[2][j])
    by_role = [tuple(names[i][j] for j in chosen) for i, chosen in layout]
    return Sample(
        columns=_stack([(arrays[i], chosen) for i, chosen in layout]),
        controls=by_role[0],
        instruments=by_role[1],
        endogenous=by_role[2],
        outcome=by_role[3][0],
        regressors=tuple(names[1]),
        rows=rows,
        weights=weights,
        effects=effects,
        notes=tuple(dict.fromkeys(y.notes + x.notes + z.notes)),
        given=tuple(names[1]),
        named=x.names is not None,
    )


def _stack(parts: list[tuple[Array, list[int]]]) -> Array:
    """Copy chosen columns into rows, in blocks that stay in the processor's cache."""
    nobs, width = len(parts[0][0]), sum(len(chosen) for _, chosen in parts)
    _checks.design_size(nobs, width)
    out = np.empty((width, nobs))
    for rows in blocks(nobs, max(2**17 // width, 256)):
        start = 0
        for array, chosen in parts:
            out[start : start + len(chosen), rows] = array[rows].T[chosen]
            start += len(chosen)
    return out
