"""Read the arguments of statsmodels' IV2SLS into a `Sample`."""

from collections import Counter
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from weakiv import _checks
from weakiv._arrays import Array
from weakiv._inputs.arrays.given import GivenArray, read_table
from weakiv._inputs.arrays.sparse_columns import SparseColumns, is_worthwhile
from weakiv._inputs.data import column_types
from weakiv._inputs.data.row_mask import Rows
from weakiv._inputs.data.weights_and_effects import read_weights_and_effects
from weakiv._inputs.model_options import ModelOptions
from weakiv._inputs.sample import Sample

# A table, and the positions of some of its columns.
Part = tuple[GivenArray, list[int]]


def _common_index(tables: dict[str, GivenArray]) -> pd.Index | None:
    lengths = {role: table.nobs for role, table in tables.items()}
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


def _twins(
    first: GivenArray, second: GivenArray, sums: tuple[Array, Array], keep: Array
) -> dict[int, int]:
    """For each column of ``first`` that ``second`` also has, its position there.

    Columns whose fingerprints in ``sums`` agree are compared value by value.
    """
    with np.errstate(invalid="ignore"):  # sums that overflow are alike
        alike = ~(abs(sums[0][:, None] - sums[1]) > 1e-7 * abs(sums[1]))
    if not alike.any():
        return {}
    # Empty dummies all look alike, and a few candidates for each are enough.
    left, right = np.nonzero(alike & (alike.cumsum(axis=1, dtype=np.int16) <= 8))
    same = np.ones(len(left), dtype=bool)
    if same.size and (first.mostly_zero().any() or second.mostly_zero().any()):
        same = (first.compressed(keep, left) != second.compressed(keep, right)).getnnz(axis=0) == 0
    elif same.size:
        for one, other in zip(first.blocks(keep, left), second.blocks(keep, right), strict=True):
            same &= (one == other).all(axis=1)
    twins: dict[int, int] = {}
    for position, twin in zip(left[same].tolist(), right[same].tolist(), strict=True):
        twins.setdefault(position, twin)
    return twins


def _positions(endogenous: Any, names: list[str]) -> list[int]:
    """The columns of exog that the user's names or positions stand for."""
    positions = []
    for item in endogenous if pd.api.types.is_list_like(endogenous) else [endogenous]:
        whole = isinstance(item, int | np.integer) and not isinstance(item, bool)
        if isinstance(item, str) and item in names:
            positions.append(names.index(item))
        elif whole and str(item) in names and names.index(str(item)) != item:
            raise ValueError(
                f"endogenous has {item}, which is a position in exog and the name of another "
                f"column. For the name, pass {str(item)!r}."
            )
        elif whole and -len(names) <= item < len(names):
            positions.append(int(item) % len(names))
        else:
            raise ValueError(
                f"endogenous has {item!r}, which is neither a position in exog nor one of its "
                f"names: {', '.join(names)}."
            )
    return sorted(set(positions))


def _instrumented(endogenous: Any, names: list[str], twins: dict[int, int]) -> list[int]:
    """The endogenous columns of exog: those named, or else those that are no instrument."""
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
    endog: Any, exog: Any, instrument: Any, endogenous: Any, options: ModelOptions
) -> Sample:
    given = {"endog": endog, "exog": exog, "instrument": instrument}
    tables = {role: read_table(value, role) for role, value in given.items()}
    y, x, z = tables.values()
    index = _common_index(tables)
    if y.width != 1:
        raise ValueError(
            f"endog is the outcome, as in statsmodels, and must be one column, not {y.width}. "
            "Endogenous regressors belong in exog."
        )
    # Whichever columns the two share, the design is at least this large.
    dense = not (x.mostly_zero().any() or z.mostly_zero().any())
    _checks.design_size(y.nobs, max(x.width, z.width) + 1, dense=dense)
    outcome = y.names or ["y"]
    regressors = x.names_or("x")
    instruments = z.names_or("z")
    if repeated := [name for name, count in Counter(regressors).items() if count > 1]:
        raise ValueError(f"exog has several columns named {repeated[0]!r}. Rename or drop some.")
    labelled = index is not None
    rows = Rows.of(index if labelled else pd.RangeIndex(y.nobs), labelled, options.missing)

    sums = {role: table.fingerprints(rows.keep) for role, table in tables.items()}
    # Only a column whose sum is not finite can hold a missing or infinite value.
    suspects = []
    for role, names in (("endog", outcome), ("exog", regressors), ("instrument", instruments)):
        for j in np.flatnonzero(~np.isfinite(sums[role])):
            suspects.append((tables[role].values[j], names[j]))
    for column, name in suspects:
        rows.drop_missing(np.isnan(column)[rows.keep], name)
    finish = read_weights_and_effects(rows, options.weights, rows.vectors(options.absorb, "absorb"))
    weights, effects = finish()
    for column, name in suspects:
        column_types.check_finite(column[rows.keep], name)
    if not rows.keep.all():
        sums = {role: table.fingerprints(rows.keep) for role, table in tables.items()}

    for role in ("exog", "instrument"):
        if _twins(y, tables[role], (sums["endog"], sums[role]), rows.keep):
            raise ValueError(
                f"The outcome {outcome[0]!r} is also a column of {role}. Remove it there."
            )
    twins = _twins(x, z, (sums["exog"], sums["instrument"]), rows.keep)
    instrumented = _instrumented(endogenous, regressors, twins)
    controls = [j for j in range(x.width) if j not in instrumented]
    excluded = sorted(set(range(z.width)) - set(twins.values()))
    in_both = set(x.names or ()) & set(z.names or ())
    if alike := in_both & {regressors[j] for j in instrumented}:
        _checks.warn(
            f"exog and instrument both have a column {min(alike)!r}, but the values differ, so "
            "they count as two variables. For a control, pass the same column in both."
        )
    exogenous = [(x, controls), (z, excluded)]
    others = [(x, instrumented), (y, [0])]
    parts = exogenous + others
    return Sample(
        columns=_gather(exogenous, others, rows.keep),
        precision=tuple(value for table, chosen in parts for value in table.precision(chosen)),
        controls=tuple(regressors[j] for j in controls),
        instruments=_distinct([instruments[j] for j in excluded], set(regressors)),
        endogenous=tuple(regressors[j] for j in instrumented),
        outcome=outcome[0],
        regressors=tuple(regressors),
        rows=rows,
        weights=weights,
        frequency=options.frequency,
        effects=effects,
        notes=tuple(dict.fromkeys(y.notes + x.notes + z.notes)),
        given=tuple(regressors),
        named=x.names is not None,
    )


def _distinct(instruments: list[str], taken: set[str]) -> tuple[str, ...]:
    """The instruments' names, with "_iv" added to any that another variable has."""
    names = []
    for name in instruments:
        while name in taken:
            name += "_iv"
        taken.add(name)
        names.append(name)
    return tuple(names)


def _gather(exogenous: list[Part], others: list[Part], keep: Array) -> Array | SparseColumns:
    """All the columns as one array, or as `SparseColumns` if many exogenous ones are sparse."""
    thin, full, marks = [], [], []
    for table, chosen in exogenous:
        is_sparse = table.mostly_zero()[chosen]
        marks.append(~is_sparse)
        thin.append((table, list(compress(chosen, is_sparse))))
        full.append((table, list(compress(chosen, ~is_sparse))))
    marks += [np.ones(len(chosen), dtype=bool) for _, chosen in others]
    is_dense = np.concatenate(marks)
    nobs = int(keep.sum())
    if not is_worthwhile(int((~is_dense).sum()), int(is_dense.sum()), nobs):
        return _stack([*exogenous, *others], keep)
    tabled = sparse.hstack([table.compressed(keep, c) for table, c in thin if c], format="csr")
    return SparseColumns(tabled, np.arange(nobs), _stack([*full, *others], keep), is_dense)


def _stack(parts: list[Part], keep: Array) -> Array:
    """Copy the chosen columns of each table into one (column, row) array."""
    nobs, width = int(keep.sum()), sum(len(chosen) for _, chosen in parts)
    _checks.design_size(nobs, width)
    out, top = np.empty((width, nobs)), 0
    for table, chosen in parts:
        start = 0
        for block in table.blocks(keep, chosen):
            out[top : top + len(chosen), start : start + block.shape[1]] = block
            start += block.shape[1]
        top += len(chosen)
    return out
