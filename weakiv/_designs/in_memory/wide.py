"""The rows of a design with thousands of dummies as instruments, such as judges.

The estimates, their errors and the jackknife need only regressions on the dummies, which a
sparse factor gives. The dense factor in the user's order takes the cube of their number, so it
is left until a method asks for an orthonormal basis of the instruments.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from weakiv import _checks
from weakiv._arrays import Array
from weakiv._designs.basis import Basis
from weakiv._designs.decomposition import Decomposition, Layout, Triangle, decompose
from weakiv._designs.effects.absorber import Absorber
from weakiv._designs.in_memory.base import InMemory, Variables
from weakiv._designs.in_memory.dense import DenseSource
from weakiv._designs.in_memory.sparse import (
    UnsuitedError,
    beside,
    least_eigenvalue_allowed,
    sparse_or_dense,
    tabulate,
)
from weakiv._designs.leave_out.diagonal_blocks import Hats
from weakiv._designs.leave_out.swept import SweptTable, last_columns, unit_columns
from weakiv._designs.triangle import independent as independent_columns
from weakiv._designs.triangle import triangular_factor
from weakiv._inputs.arrays.sparse_columns import SparseColumns
from weakiv._refusals import Unavailable

# With fewer dummies the dense factor takes milliseconds.
_FEWEST_DUMMIES = 500
# Up to this many dummies among the controls are made dense, since they would fill the factor.
_FEW_CONTROLS = 60
# A basis with up to this many variables that involve the dummy instruments is written out.
_FEW_VARIABLES = 16
_NEARLY_COLLINEAR = "Some columns are too nearly collinear for a sparse factor."
# Each number in a dense column costs about as much as this many products in the dense factor.
_DENSE_COST = 3000
# These many multiplications in the sweep, or in the sparse factor, would take minutes.
_MOST_SWEEP_WORK, _MOST_FACTOR_WORK = 3e8, 1e12


def _dummy_instruments(variables: Variables) -> Array:
    columns = SparseColumns.of(variables.columns)
    return ~columns.is_dense & (np.arange(len(columns)) >= variables.layout.controls)


def _tabled(variables: Variables) -> Array:
    """Mark the columns that stay sparse: the dummy instruments, and dummy controls if many."""
    dummies = ~SparseColumns.of(variables.columns).is_dense
    many_controls = dummies[: variables.layout.controls].sum() > _FEW_CONTROLS
    return dummies if many_controls else _dummy_instruments(variables)


def is_wide(variables: Variables) -> bool:
    """Whether the instruments are so many that the dense factor would be most of the work."""
    width, n_rows = variables.columns.shape
    n_dummies = int(_dummy_instruments(variables).sum())
    numbers = n_rows * int((~_tabled(variables)).sum())
    if n_dummies < _FEWEST_DUMMIES or 8 * numbers > _checks.memory_limit():
        return False
    size = width + variables.n_other_levels
    if size > _checks.MAX_COLUMNS:
        return width - n_dummies <= _checks.MAX_COLUMNS
    if variables.has_slopes:  # only one of an effect's level and slopes could be swept out
        return False
    return _DENSE_COST * numbers + 4 * (width - n_dummies) ** 3 < size**3


class WideSource(InMemory):
    """A narrow source of all columns but the dummy instruments, and a table of the dummies.

    The tables have a row for each cell of equal rows, and are weighted but not demeaned.
    """

    _narrow: InMemory  # the controls, any dense instruments, X and y
    _dummies: sparse.csr_matrix  # the dummy instruments
    _table: SweptTable  # the absorbed effects and the tabled columns, with unit length
    _norms: Array  # the former lengths of the tabled columns
    # Among the columns that are kept, these mark the dummy instruments and the tabled columns.
    _is_dummy: Array
    _is_tabled: Array

    def _factorise(self) -> tuple[Decomposition, int, bool]:
        self._given = variables = self.variables
        is_dummy, is_tabled = _dummy_instruments(variables), _tabled(variables)
        self._narrow = self._narrow_source(~is_dummy)
        kept = np.ones(len(is_dummy), dtype=bool)
        kept[~is_dummy] = self._narrow.decomposition.kept
        self._is_dummy, self._is_tabled = is_dummy[kept], is_tabled[kept]

        tabled = SparseColumns.of(variables.columns)[np.flatnonzero(is_tabled & kept)]
        self._rows, effects = tabulate(variables, tabled)
        table, norms = unit_columns(beside(effects, self._rows.table))
        n_effects = table.shape[1] - len(tabled)
        try:
            kept_effects, still_kept = np.split(self._not_redundant(table, n_effects), [n_effects])
            in_table = np.concatenate([kept_effects, still_kept[self._is_tabled]])
            self._table = self._accurate(SweptTable(table[:, in_table]))
        except np.linalg.LinAlgError:
            raise UnsuitedError(_NEARLY_COLLINEAR) from None

        self._dummies = self._rows.table[:, (still_kept & self._is_dummy)[self._is_tabled]]
        self._norms = norms[n_effects:][still_kept[self._is_tabled]]
        narrow_lost_some = not still_kept[~self._is_dummy].all()
        kept[kept] = still_kept
        if narrow_lost_some:
            self._narrow = self._narrow_source(kept & ~is_dummy)
        self._is_dummy, self._is_tabled = is_dummy[kept], is_tabled[kept]
        self._require_spanned(table[:, ~in_table])
        return self._decompose(kept), int(kept_effects.sum()), True

    def _narrow_source(self, chosen: Array) -> InMemory:
        given, positions = self._given, np.flatnonzero(chosen)
        n_controls = int(chosen[: given.layout.controls].sum())
        n_instruments = int(chosen[: given.layout.exogenous].sum()) - n_controls
        variables = given._replace(
            columns=SparseColumns.of(given.columns)[positions],
            layout=Layout(n_controls, n_instruments, given.layout.endogenous),
            precision=given.precision and tuple(given.precision[j] for j in positions),
        )
        if _tabled(given)[chosen].any():
            return sparse_or_dense(variables)
        return DenseSource(variables._replace(columns=np.asarray(variables.columns)))

    def _dense_columns(self) -> tuple[Array, Array]:
        """Return the columns that are not tabled, demeaned, and their rounding errors."""
        chosen, noise = ~self._is_tabled[~self._is_dummy], self._narrow.decomposition.noise
        loadings = np.zeros((chosen.sum(), len(chosen)))
        loadings[:, chosen] = np.eye(len(loadings))
        return self._narrow.combine(loadings), noise[chosen]

    def _dense_exogenous(self) -> tuple[Array, Array]:
        """`_dense_columns` without X and y."""
        (columns, noise), n_outcomes = self._dense_columns(), self._given.layout.endogenous + 1
        return columns[:-n_outcomes], noise[:-n_outcomes]

    def _accurate(self, table: SweptTable) -> SweptTable:
        if not table.least_eigenvalue() > least_eigenvalue_allowed(self._given):
            raise UnsuitedError(_NEARLY_COLLINEAR)
        return table

    def _on_table(self, table: SweptTable, variables: Array) -> tuple[Array, Array]:
        """Return the coefficients of (d, n) variables on a table, and their residuals."""
        by_cell = self._rows.by_cell(variables)
        coefficients, left = table.regress(by_cell)
        return coefficients, variables + self._rows.spread(left - by_cell)

    def _not_redundant(self, table: sparse.csr_matrix, n_effects: int) -> Array:
        """Mark each column of [effects, the user's columns] that earlier ones do not span.

        The sparse factor takes the columns in an order of its own, and so finds others to be
        redundant. But the null vectors that it gives show which they are in any order.
        """
        whole = SweptTable(table)
        if whole.sweep_work > _MOST_SWEEP_WORK or whole.factor_work > _MOST_FACTOR_WORK:
            raise UnsuitedError("The dummies and effects are too entangled for a sparse factor.")
        independent = whole.independent()
        basis = self._accurate(SweptTable(table[:, independent]))

        # Each row of these two puts one column of the table, or one dense column, in its place.
        places = sparse.identity(n_effects + len(self._is_tabled), format="csr")
        in_table = np.concatenate([np.ones(n_effects, dtype=bool), self._is_tabled])
        tabled, dense = places[in_table], places[~in_table]
        null = []
        if not independent.all():
            explained = basis.explain(table[:, ~independent]) @ tabled[independent]
            null.append(tabled[~independent] - explained)
        on_table, on_dense = self._dense_null_vectors(basis)
        if len(on_dense):
            null.append(sparse.csr_matrix(on_table) @ tabled[independent])
            null[-1] += sparse.csr_matrix(on_dense) @ dense[: on_dense.shape[1]]

        marks = np.ones(places.shape[0], dtype=bool)
        if null:
            marks[last_columns(sparse.vstack(null, format="csr"))] = False
        return marks

    def _dense_null_vectors(self, basis: SweptTable) -> tuple[Array, Array]:
        """Return the combinations of the table and the dense exogenous columns that vanish.

        A constant gives one if the dummies have no reference level, and so does a judge's age.
        """
        columns, noise = self._dense_exogenous()
        size, lengths = len(columns), np.linalg.norm(columns, axis=1)
        coefficients, residuals = self._on_table(basis, columns / lengths[:, None])
        if not size:
            return coefficients.T, np.eye(0)
        factor = triangular_factor(residuals)
        keep = independent_columns(factor * lengths / noise)
        on_dense = np.eye(size)[~keep]
        on_dense[:, keep] = -np.linalg.lstsq(factor[:, keep], factor[:, ~keep], rcond=None)[0].T
        if (np.linalg.norm(on_dense @ factor.T, axis=1) > 1e-9).any():
            # It is redundant only at the precision in which it came, which hides its weights.
            raise UnsuitedError(_NEARLY_COLLINEAR)
        return -on_dense @ coefficients.T, on_dense

    def _require_spanned(self, dropped: sparse.csr_matrix) -> None:
        """Check, on a random combination, that the dropped dummies are truly redundant."""
        mix = np.random.default_rng(0).standard_normal((dropped.shape[1], 1))
        variables = np.vstack([self._dense_exogenous()[0], self._rows.spread(dropped @ mix)])
        left = triangular_factor(self._on_table(self._table, variables)[1])[-1, -1]
        if abs(left) > 1e-9 * np.linalg.norm(mix):
            raise UnsuitedError(_NEARLY_COLLINEAR)

    def _decompose(self, kept: Array) -> Decomposition:
        narrow = self._narrow.decomposition
        p, m = narrow.layout.controls, narrow.layout.endogenous
        columns, dense_noise = self._dense_columns()
        size = len(columns) - m - 1
        on_table, residuals = self._on_table(self._table, columns)
        after_table = decompose(triangular_factor(residuals), dense_noise, Layout(0, size, m))
        if not after_table.kept.all():
            raise UnsuitedError(_NEARLY_COLLINEAR)
        self._dense_on_table, self._dense_after_table = on_table[:, :size], residuals[:size]
        self._after_table = after_table.triangle

        on_dense = after_table.coefficients_on(size)
        coefficients = self._in_order(on_table[:, size:], on_dense)
        triangle = _LazyTriangle(self, Triangle(narrow.triangle.matrix[:p, :p]))
        noise = np.empty(len(self._is_dummy))
        noise[~self._is_dummy] = narrow.noise
        noise[self._is_dummy] = self._noise_of_dummies(kept)
        return replace(
            after_table,
            layout=Layout(p, len(coefficients) - p, m),
            triangle=triangle,
            condensed=np.vstack([triangle.condensed(coefficients), after_table.corner]),
            coefficients=coefficients,
            noise=noise,
            kept=kept,
            collinear=narrow.collinear,
        )

    def _noise_of_dummies(self, kept: Array) -> Array:
        positions = np.flatnonzero(kept)[self._is_dummy]
        norms = np.zeros(len(kept))
        norms[positions] = self._norms[self._is_dummy[self._is_tabled]]
        return self._noise(norms)[positions]

    @property
    def _n_effects(self) -> int:
        return int(self._table.table.shape[1]) - len(self._norms)

    def _in_order(self, on_table: Array, on_dense: Array) -> Array:
        """Return the coefficients on the exogenous columns, from those of two regressions.

        The first is on the table alone, and the second on what it leaves of the dense columns.
        """
        on_tabled = (on_table - self._dense_on_table @ on_dense)[self._n_effects :]
        is_tabled = self._is_tabled[: len(on_tabled) + len(on_dense)]
        out = np.empty((len(is_tabled), on_dense.shape[1]))
        out[is_tabled], out[~is_tabled] = on_tabled / self._norms[:, None], on_dense
        return out

    def regress(self, variables: Array, size: int) -> tuple[Array, Array]:
        if size != self.decomposition.layout.exogenous:
            return super().regress(variables, size)
        on_table, residuals = self._on_table(self._table, variables)
        coordinates = self._after_table.from_products(self._dense_after_table @ residuals.T)
        on_dense = self._after_table.coefficients(coordinates)
        residuals -= on_dense.T @ self._dense_after_table
        return self._in_order(on_table, on_dense).T, residuals

    @property
    def absorber(self) -> Absorber | None:
        return self._narrow.absorber

    def _split(self, loadings: Array) -> tuple[Array, Array, Array]:
        """Return the loadings on the narrow source, and on the dummies of the variables with any.

        Between the two stand the positions of those variables.
        """
        is_dummy = self._is_dummy[: loadings.shape[1]]
        used = np.flatnonzero(loadings[:, is_dummy].any(axis=1))
        return loadings[:, ~is_dummy], used, loadings[np.ix_(used, is_dummy)]

    def _combine_dummies(self, loadings: Array) -> Array:
        raw = self._rows.spread(self._dummies[:, : loadings.shape[1]] @ loadings.T)
        return self.absorber.remove(raw) if len(raw) and self.absorber else raw

    def combine(self, loadings: Array) -> Array:
        on_narrow, used, on_dummies = self._split(loadings)
        variables = self._narrow.combine(on_narrow)
        if len(used):
            variables[used] += self._combine_dummies(on_dummies)
        return variables

    def products(self, variables: Array, size: int) -> Array:
        is_dummy, out = self._is_dummy[:size], np.empty((len(variables), size))
        out[:, ~is_dummy] = self._narrow.products(variables, int((~is_dummy).sum()))
        if is_dummy.any():
            by_cell = self._rows.by_cell(variables)
            out[:, is_dummy] = (self._dummies.T @ by_cell)[: is_dummy.sum()].T
        return out

    def basis(self, loadings: Array) -> Basis:
        return self.basis_with(loadings, np.empty((len(loadings), 0)), np.empty((0, self.n_rows)))

    def basis_with(self, loadings: Array, weights: Array, extra: Array) -> Basis:
        if loadings[:, self._is_dummy[: loadings.shape[1]]].any(axis=1).sum() > _FEW_VARIABLES:
            return self.ordered.basis_with(loadings, weights, extra)
        on_narrow, used, on_dummies = self._split(loadings)
        weights = np.hstack([weights, np.arange(len(loadings))[:, None] == used])
        extra = np.vstack([extra, self._combine_dummies(on_dummies)])
        return self._narrow.basis_with(on_narrow, weights, extra)

    def hats(self) -> Hats:
        p, spread = self.decomposition.layout.controls, self._rows.spreading
        dense, n_tabled = self._dense_exogenous()[0], int(self._is_tabled[:p].sum())
        controls = SweptTable(self._table.table[:, : self._n_effects + n_tabled]).hat(spread)
        controls = controls.with_rest(dense[: p - n_tabled], p - n_tabled)
        return Hats(controls, self._table.hat(spread).with_rest(dense, len(dense)), self.copies)

    @cached_property
    def ordered(self) -> InMemory:
        """The same columns with their dense factor."""
        require_dense_factor(self.decomposition.layout)
        source = sparse_or_dense(self._given)
        if (source.decomposition.kept != self.decomposition.kept).any():
            raise Unavailable(
                "singular",
                "Some instruments are so nearly collinear that it is unclear which are redundant.",
                "Merge rare categories, or use the jackknife test.",
            )
        return source


def require_dense_factor(layout: Layout) -> None:
    if layout.exogenous > _checks.MAX_COLUMNS:
        raise Unavailable(
            "too large",
            f"This needs a matrix with a row and a column for each of the {layout.instruments:,} "
            f"instruments, which is limited to {_checks.MAX_COLUMNS:,} columns.",
            "Use jackknife_test and jackknife_confidence_set, after fit('ujive').",
        )


class _LazyTriangle(Triangle):
    """The controls' corner of the factor, with the rest computed when it is first read."""

    def __init__(self, source: WideSource, controls: Triangle) -> None:
        self._source, self._controls = source, controls

    @cached_property
    def _whole(self) -> Triangle:
        whole, p = self._source.ordered.decomposition.triangle, len(self._controls.matrix)
        # The controls' basis must keep the signs that it had before.
        signs = np.ones(len(whole.matrix))
        signs[:p] = np.sign(whole.matrix.diagonal()[:p] * self._controls.matrix.diagonal())
        if (signs > 0).all():
            return whole
        return Triangle(signs[:, None] * whole.matrix, whole.inverse * signs)

    @property
    def matrix(self) -> Array:  # type: ignore[override]
        return self._whole.matrix

    @property
    def inverse(self) -> Array:
        return self._whole.inverse

    def leading(self, size: int) -> Triangle:
        return self._controls if size <= len(self._controls.matrix) else self._whole

    def condensed(self, coefficients: Array) -> Array:
        source, controls = self._source, self._controls
        fitted = source.combine(coefficients.T)
        on_controls = controls.from_products(source.products(fitted, len(controls.matrix)).T)
        fitted -= source.combine(controls.coefficients(on_controls).T)
        return np.vstack([on_controls, triangular_factor(fitted)])
