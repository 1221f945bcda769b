"""Read an array, a Series or a frame as numbers, without copying what is numeric already."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from weakiv import _checks
from weakiv._arrays import Array, blocks
from weakiv._inputs.arrays.sparse_columns import SparseColumns
from weakiv._inputs.data import column_types, user_tables

# Rows to handle at a time, so that a block stays in the processor's cache.
_BLOCK = 1024
# The weights of a fingerprint. They are unequal, so that the order of the values counts.
_PROBE = np.sqrt(np.arange(1.0, _BLOCK + 1))


class GivenArray(NamedTuple):
    """The numbers of one argument, in their own type and still in the user's memory."""

    values: Any  # a (column, row) array, or a list of columns
    nobs: int
    names: list[str] | None = None
    labels: pd.Index | None = None
    notes: tuple[str, ...] = ()
    epsilons: tuple[float, ...] = ()  # each column's precision, if it was converted

    def precision(self, chosen: list[int]) -> list[float]:
        """The machine epsilon with which these columns came."""
        given = self.epsilons
        return [given[j] if given else column_types.precision(self.values[j]) for j in chosen]

    @property
    def width(self) -> int:
        return len(self.values)

    def read(self, rows: slice = slice(None), chosen: Any = slice(None)) -> Array:
        """Some rows of some columns, as floats in a (column, row) array."""
        if isinstance(self.values, np.ndarray):
            return self.values[chosen, rows].astype(float, copy=False)
        parts = [self.values[j][rows] for j in np.arange(self.width)[chosen]]
        return np.array(parts, dtype=float).reshape(len(parts), len(range(self.nobs)[rows]))

    def blocks(self, keep: Array, chosen: Any = slice(None)) -> Iterator[Array]:
        """The rows ``keep``, a block at a time."""
        keeps_all = keep.all()
        for rows in blocks(self.nobs, _BLOCK):
            block = self.read(rows, chosen)
            yield block if keeps_all else block[:, keep[rows]]

    def compressed(self, keep: Array, chosen: Any) -> sparse.csr_matrix:
        """The rows ``keep`` as a sparse (row, column) matrix."""
        return sparse.vstack([sparse.csr_matrix(b.T) for b in self.blocks(keep, chosen)], "csr")

    def mostly_zero(self) -> Array:
        """The columns that came sparse and should stay so."""
        return np.zeros(self.width, dtype=bool)

    def fingerprints(self, keep: Array) -> Array:
        """A weighted sum of each column. It shows values that are not finite, and likely twins."""
        total = np.zeros(self.width)
        with np.errstate(invalid="ignore", over="ignore"):
            for block in self.blocks(keep):
                total += block @ _PROBE[: block.shape[1]]
        return total

    def names_or(self, letter: str) -> list[str]:
        """The names, or else statsmodels': const for a constant, and the others numbered."""
        if self.names is not None:
            return list(self.names)
        top = self.read(slice(50))  # the first rows rule out most columns cheaply
        candidates = np.flatnonzero((top == top[:, :1]).all(axis=1) & (top[:, 0] != 0))
        names = [f"{letter}{j + 1}" for j in range(self.width)]
        for j in candidates:
            if (self.values[j] == top[j, 0]).all():
                return [*names[:j], "const", *names[j:-1]]
        return names


class SparseTable(GivenArray):
    """A table from a scipy.sparse matrix, whose ``values`` are `SparseColumns`."""

    def read(self, rows: slice = slice(None), chosen: Any = slice(None)) -> Array:
        return self.values.table[rows][:, chosen].toarray().T

    def compressed(self, keep: Array, chosen: Any) -> sparse.csr_matrix:
        return self.values.table[:, chosen][keep]

    def fingerprints(self, keep: Array) -> Array:
        probe = np.concatenate([_PROBE[: keep[rows].sum()] for rows in blocks(self.nobs, _BLOCK)])
        return self.values.table[keep].T @ probe

    def mostly_zero(self) -> Array:
        return self.values.table.getnnz(axis=0) < self.nobs / 2


def _read_sparse(value: Any, role: str) -> GivenArray:
    if value.ndim != 2 or value.dtype.kind not in "biuf":
        return _read_array(value.toarray(), role)
    nobs, width = value.shape
    _checks.design_size(nobs, width, dense=False)
    table = sparse.csr_matrix(value, dtype=float, copy=True)
    table.sum_duplicates()
    stored = table.data.astype(value.dtype)
    values = SparseColumns(
        table, cells=np.arange(nobs), dense=np.empty((0, nobs)), is_dense=np.zeros(width, bool)
    )
    return SparseTable(values, nobs, epsilons=(column_types.precision(stored),) * width)


def read_table(value: Any, role: str) -> GivenArray:
    """Read the argument that messages call ``role``."""
    if value is None or isinstance(value, str):
        raise ValueError(
            f"{role} must be an array or a DataFrame, not {type(value).__name__}. "
            "For a formula, use IVModel.from_formula(formula, data)."
        )
    if sparse.issparse(value):
        return _read_sparse(value, role)
    if not isinstance(value, pd.DataFrame) and user_tables.has_named_columns(value):
        value = user_tables.as_frame(value)
    elif user_tables.is_polars_column(value):
        value = user_tables.from_polars(value)
    elif isinstance(value, pd.api.extensions.ExtensionArray):  # numpy would lose a label's order
        return _read_frame(pd.Series(value).to_frame(), role)
    if isinstance(value, pd.Series | pd.DataFrame):
        frame = value.to_frame() if isinstance(value, pd.Series) else value
        unnamed = (
            value.name is None if value.ndim == 1 else isinstance(frame.columns, pd.RangeIndex)
        )
        names = None if unnamed else [str(name) for name in frame.columns]
        return _read_frame(frame, role)._replace(names=names, labels=frame.index)
    return _read_array(value, role)


def _read_array(value: Any, role: str) -> GivenArray:
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"The rows of {role} differ in length.") from None
    if array.ndim not in (1, 2):
        raise ValueError(f"{role} must have one or two dimensions, not {array.ndim}.")
    array = array[:, None] if array.ndim == 1 else array
    nobs, width = array.shape
    _checks.design_size(nobs, width, f" Check that {role} has a row for each observation.")
    if np.ma.is_masked(value):
        array = array if array.dtype.kind in "biuf" else array.astype(object)
        array = np.where(value.mask.reshape(array.shape), np.nan, array)
    if array.dtype.kind not in "biuf":
        return _read_frame(pd.DataFrame(array), role)
    design_info = getattr(value, "design_info", None)
    return GivenArray(array.T, nobs, design_info and list(design_info.column_names))


def _read_frame(frame: pd.DataFrame, role: str) -> GivenArray:
    _checks.design_size(len(frame), frame.shape[1])
    values, notes = [], []
    for name, column in frame.items():
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
            values.append(column.to_numpy())
            continue
        name = name if isinstance(name, str) else f"column {name} of {role}"
        numbers, label = column_types.numbers(column, name, variable=True)
        values.append(numbers)
        if label is not None:
            notes.append(f"{name} is coded 1 where it is {label}, else 0.")
    epsilons = tuple(column_types.precision(column) for _, column in frame.items())
    return GivenArray(values, len(frame), notes=tuple(notes), epsilons=epsilons)
