"""Columns that are mostly dummies, kept as a table with a row for each cell of equal rows."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from weakiv import _checks
from weakiv._arrays import Array, intersection, row_products
from weakiv._inputs.formula.coding import Product, build
from weakiv._inputs.formula.expressions import Value

# With fewer dummies than this, or fewer numbers in them, the dense design is as quick.
_FEWEST_COLUMNS, _FEWEST_NUMBERS = 16, 200_000


@dataclass(frozen=True, eq=False)
class SparseColumns:
    """Stands in for a (column, row) array, and is indexed by column as one is.

    Row i holds ``table[cells[i]]``, except in the columns ``is_dense``, which ``dense`` holds.
    """

    table: sparse.csr_matrix
    cells: Array
    dense: Array
    is_dense: Array

    @classmethod
    def of(cls, columns: "Array | SparseColumns") -> "SparseColumns":
        if isinstance(columns, SparseColumns):
            return columns
        cells = np.zeros(columns.shape[1], dtype=np.intp)
        return cls(sparse.csr_matrix((1, 0)), cells, columns, np.ones(len(columns), dtype=bool))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), len(self.cells)

    @property
    def size(self) -> int:
        return len(self) * len(self.cells)

    def __len__(self) -> int:
        return len(self.is_dense)

    def __iter__(self) -> Iterator[Array]:
        return (self[j] for j in range(len(self)))

    def __getitem__(self, chosen: Any) -> Any:
        own = np.where(self.is_dense, np.cumsum(self.is_dense), np.cumsum(~self.is_dense)) - 1
        own, is_dense = own[chosen], self.is_dense[chosen]
        if not own.ndim:
            return self.dense[own] if is_dense else self.table[:, own].toarray()[self.cells, 0]
        dense = own[is_dense]
        whole = np.array_equal(dense, np.arange(len(self.dense)))
        table = self.table[:, own[~is_dense]]
        return SparseColumns(
            table, self.cells, self.dense if whole else self.dense[dense], is_dense
        )

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        _checks.design_size(*self.shape[::-1], " This needs each dummy as a full column.")
        out, by_column = np.empty(self.shape), self.table.T.tocsr()
        out[self.is_dense] = self.dense
        for own, j in enumerate(np.flatnonzero(~self.is_dense)):
            by_column[own].toarray().take(self.cells, out=out[j], mode="clip")
        return out

    def __rmatmul__(self, weights: Array) -> Array:
        """One weighted sum of the columns."""
        dummies = (self.table @ weights[~self.is_dense])[self.cells]
        return dummies + weights[self.is_dense] @ self.dense

    __array_ufunc__ = None  # so that numpy leaves ``weights @ columns`` to the method above

    def take(self, rows: Array, axis: int) -> "SparseColumns":
        return replace(self, cells=self.cells[rows], dense=self.dense.take(rows, axis=1))


def typical_sizes(columns: Array | SparseColumns) -> Array:
    """The root mean square of each column."""
    if not isinstance(columns, SparseColumns):
        return np.sqrt([column @ column / len(column) for column in columns])
    sizes, table = np.empty(len(columns)), columns.table
    counts = np.bincount(columns.cells, minlength=table.shape[0])
    sizes[columns.is_dense] = typical_sizes(columns.dense)
    sizes[~columns.is_dense] = np.sqrt(counts @ table.power(2) / columns.shape[1])
    return sizes


def is_worthwhile(n_sparse: int, n_dense: int, nobs: int) -> bool:
    return n_sparse >= max(_FEWEST_COLUMNS, n_dense) and n_sparse * nobs >= _FEWEST_NUMBERS


def _is_sparse(product: Product) -> bool:
    """Dummies are, and so are their products with numbers if they are many."""
    labelled = [contrast is not None for contrast in product.contrasts]
    return all(labelled) or (any(labelled) and len(product.names) >= _FEWEST_COLUMNS)


def build_columns(
    exogenous: list[Product], others: list[Product], values: Mapping[str, Value], nobs: int
) -> Array | SparseColumns:
    """The products' columns in the form that suits them. ``others`` are always dense."""
    products, chosen = [*exogenous, *others], [*map(_is_sparse, exogenous), *[False] * len(others)]
    is_dense = ~np.repeat(chosen, [len(product.names) for product in products])
    if not is_worthwhile(int((~is_dense).sum()), int(is_dense.sum()), nobs):
        _checks.design_size(nobs, len(is_dense), _widest(products))
        return build(products, values, nobs)
    dense = [product for product, taken in zip(products, chosen, strict=True) if not taken]
    _checks.design_size(nobs, int(is_dense.sum()), _widest(dense))
    tabled = [product for product, taken in zip(products, chosen, strict=True) if taken]
    return SparseColumns(*_tabulate(tabled, values, nobs), build(dense, values, nobs), is_dense)


def _widest(products: Sequence[Product]) -> str:
    widest = max(products, key=lambda product: len(product.names))
    return f" The term {widest.term!r} alone gives {len(widest.names):,} columns."


def _tabulate(
    products: list[Product], values: Mapping[str, Value], nobs: int
) -> tuple[sparse.csr_matrix, Array]:
    cells, rows = np.arange(nobs), np.arange(nobs)
    if all(contrast is not None for product in products for contrast in product.contrasts):
        codes = dict.fromkeys(code for product in products for code in product.expressions)
        cells = reduce(intersection, [values[code].codes for code in codes])
        rows = representatives(cells)
    tables, ones = [], sparse.csr_matrix(np.ones((len(rows), 1)))
    for product in products:
        parts = [
            sparse.csr_matrix(values[code].numbers.T)  # type: ignore[union-attr]
            if contrast is None
            else sparse.csr_matrix(contrast)[values[code].codes[rows]]
            for code, contrast in zip(product.expressions, product.contrasts, strict=True)
        ]
        entries = np.prod([part.nnz / len(rows) for part in parts])
        _checks.design_size(len(rows), int(2 * entries), _widest([product]))
        tables.append(reduce(row_products, parts[::-1] or [ones]))
    return sparse.hstack(tables, format="csr"), cells


def representatives(cells: Array) -> Array:
    """A row of each cell."""
    rows = np.zeros(int(cells.max(initial=-1)) + 1, dtype=np.intp)
    rows[cells] = np.arange(len(cells))
    return rows
