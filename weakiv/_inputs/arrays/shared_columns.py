"""The columns of a sample that shares its right-hand side with another."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from weakiv._arrays import Array
from weakiv._inputs.arrays.sparse_columns import SparseColumns
from weakiv._inputs.sample import Sample

# The start of the note that says which label of a two-level outcome counts as one.
CODED_OUTCOME = "The outcome is 1 where"


@dataclass(frozen=True, eq=False)
class SharedColumns:
    """Another sample's ``columns``, with ``outcome`` in the place of the last.

    It stands in for a (column, row) array, so that many outcomes need one copy of the rest.
    Indexing it gives an array or `SparseColumns`.
    """

    columns: Array | SparseColumns
    outcome: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.columns.shape

    @property
    def size(self) -> int:
        return self.columns.size

    def __len__(self) -> int:
        return len(self.columns)

    def __iter__(self) -> Iterator[Array]:
        return (self[j] for j in range(len(self)))

    def __getitem__(self, chosen: Any) -> Any:
        is_outcome = np.arange(len(self))[chosen] == len(self) - 1
        if not is_outcome.any():
            return self.columns[chosen]
        return self.outcome if is_outcome.ndim == 0 else unshared(self)[chosen]

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(unshared(self))

    def __rmatmul__(self, weights: Array) -> Array:
        """One weighted sum of the columns."""
        return np.append(weights[:-1], 0) @ self.columns + weights[-1] * self.outcome

    __array_ufunc__ = None  # so that numpy leaves ``weights @ columns`` to the method above

    def take(self, rows: Array, axis: int) -> Array | SparseColumns:
        return unshared(SharedColumns(self.columns.take(rows, axis=axis), self.outcome[rows]))


def unshared(columns: Any) -> Any:
    """The same columns as an array or as `SparseColumns`, without any other sample's outcome."""
    if not isinstance(columns, SharedColumns):
        return columns
    others = columns.columns
    if isinstance(others, SparseColumns):
        return replace(others, dense=np.vstack([others.dense[:-1], columns.outcome]))
    return np.vstack([others[:-1], columns.outcome])


def replace_outcome(
    sample: Sample, name: str, values: Array, precision: float = 0.0, notes: Iterable[str] = ()
) -> Sample:
    """The sample with another outcome, which its formula no longer describes."""
    shared = sample.columns.columns if isinstance(sample.columns, SharedColumns) else sample.columns
    precisions = sample.precision or (0.0,) * len(sample.names)
    other_notes = (note for note in sample.notes if not note.startswith(CODED_OUTCOME))
    return replace(
        sample,
        columns=SharedColumns(shared, values),
        outcome=name,
        precision=(*precisions[:-1], precision),
        notes=(*notes, *other_notes),
        formula=None,
        reread=None,
    )
