"""A design: the exogenous part, a source of rows, and the outcomes that were passed through them.

X holds the endogenous regressors, and y is the outcome. The statistics work on Y, which is
[y - X offset, X]. The offset is the OLS slope, so that a large slope costs no digits.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from weakiv._arrays import Array
from weakiv._designs.basis import Basis
from weakiv._designs.decomposition import Decomposition
from weakiv._designs.effects.absorber import Absorber
from weakiv._designs.exogenous import Exogenous
from weakiv._designs.leave_out.diagonal_blocks import Hats
from weakiv._designs.moments import Moments
from weakiv._designs.source import Prober, Selection, Source, Total, WholeSource, rows_error
from weakiv._designs.triangle import invert_triangle, triangle_of


class Design:
    """The columns [controls, instruments, X, y], weighted, demeaned and factored.

    Redundant controls and instruments are left out, and ``kept`` marks the others. The layers
    above name a column through ``layout``, and a variable by its loadings on the columns.
    Designs that differ only in their outcome share one ``exogenous``.
    """

    def __init__(
        self,
        exogenous: Exogenous,
        columns: Selection,
        decomposition: Decomposition,
        constant: Array | None,
        total_sum_of_squares: float,
    ) -> None:
        self.exogenous = exogenous
        self.columns = columns
        self.decomposition = decomposition
        self.constant = constant
        self.total_sum_of_squares = total_sum_of_squares

        # The layers above read the rest from the design. The three parts say what each means.
        self.source = source = columns.source
        self.in_memory = source.in_memory
        self.n_rows = source.n_rows
        self.copies = source.copies
        self.own_columns = source.own_columns
        self.nobs = source.counts.nobs
        self.n_singletons = source.counts.n_singletons
        self.n_absorbed = source.counts.n_absorbed
        self.exact_rank = source.counts.exact_rank
        self.layout = decomposition.layout
        self.n_exogenous = decomposition.layout.exogenous
        self.noise = decomposition.noise
        self.kept = decomposition.kept
        self.collinear = decomposition.collinear
        self.spanned = decomposition.spanned
        self.exact_fit = decomposition.exact_fit
        self.residual_rank = int(decomposition.free.sum())
        # In a wide design `factor`, `inverse`, `sums` and `instruments` are dear until first read.
        self.is_wide = decomposition.coefficients is not None

    @staticmethod
    def of(source: WholeSource, exogenous: Exogenous | None = None) -> "Design":
        """The design of a source's own columns. Pass ``exogenous`` if another design has it."""
        columns, decomposition = Selection(source), source.decomposition
        layout = decomposition.layout
        if exogenous is None:
            triangle = decomposition.triangle
            exogenous = Exogenous(columns, triangle, layout.controls, layout.instruments)
        squares = source.total_sum_of_squares(layout.outcome_column)
        return Design(exogenous, columns, decomposition, source.constant, squares)

    def on(self, source: Source) -> "Design":
        """The same design on a block of rows, or on rows that stand in for the sample."""
        if source is self.source:
            return self
        return Design(
            self.exogenous.on(source),
            replace(self.columns, source=source),
            self.decomposition,
            self.constant,
            self.total_sum_of_squares,
        )

    def __deepcopy__(self, memo: Any) -> Self:
        return self  # nothing changes it

    # What the source of rows does. `Source` explains each.

    @property
    def root_weights(self) -> Array:
        return self.source.root_weights

    @property
    def absorber(self) -> Absorber | None:
        return self.source.absorber

    @property
    def n_other_levels(self) -> int:
        return self.source.n_other_levels

    @property
    def variables(self) -> Any:
        """The `Variables` from which this design can be made again, or None if it holds none."""
        return getattr(self.source, "variables", None) if self.columns.positions is None else None

    def require_rows(self, what: str, instead: str) -> None:
        """Refuse ``what`` unless the rows are in one place."""
        if not self.in_memory:
            raise rows_error(what, instead)

    def as_given(self, column: int) -> Array:
        """A column of ``layout`` as the user gave it, before weights and absorbed effects."""
        positions = self.columns.positions
        return self.source.as_given(column if positions is None else positions[column])

    def combine(self, loadings: Array) -> Array:
        return self.columns.combine(loadings)

    def products(self, variables: Array, size: int) -> Array:
        return self.columns.products(variables, size)

    def basis(self, loadings: Array) -> Basis:
        return self.columns.basis(loadings)

    def total(self, task: Callable[["Design"], Any]) -> Any:
        """Add up ``task`` over blocks of rows. In memory, the one block is this design."""
        return self.source.total(lambda block: task(self.on(block)))

    def by_cell(self, instruments: Array) -> Total | None:
        total = self.source.by_cell(self.columns.on_source(instruments))
        if total is None:
            return None
        return lambda task: total(lambda block: task(self.on(block)))

    def prober(self, signs: Array) -> Prober:
        return self.source.prober(signs)

    def nested_levels(self, groups: Array) -> int:
        return self.source.nested_levels(groups)

    def effect_values(self, params: Array) -> tuple[Array, ...]:
        """One solution for the levels of each absorbed effect."""
        return self.source.effect_values(self.columns.on_source(self.errors(params)[None])[0])

    def repeated(self) -> tuple["Design", Array | None]:
        """The design with a row for each observation, and the rows that it took if it differs."""
        source, rows = self.source.repeated()
        if rows is None or not isinstance(source, WholeSource):
            return self.on(source), rows
        if self.columns.positions is not None:
            raise NotImplementedError("Repeat the rows before giving the columns other roles.")
        return Design.of(source), rows

    # What the exogenous part does. `Exogenous` explains each.

    @property
    def controls(self) -> Basis:
        return self.exogenous.controls

    @property
    def instruments(self) -> Basis:
        return self.exogenous.instruments

    @property
    def hats(self) -> Hats:
        return self.exogenous.hats

    def orthonormal(self, start: int, stop: int) -> Array:
        return self.exogenous.orthonormal(start, stop)

    def coordinates(self, variables: Array, size: int) -> Array:
        return self.exogenous.coordinates(variables, size)

    def expand(self, coordinates: Array) -> Array:
        return self.exogenous.expand(coordinates)

    # The algebra of the outcomes, which needs no pass over the rows.

    @property
    def factor(self) -> Array:
        """The triangular factor of all the columns."""
        return self.decomposition.matrix

    @property
    def inverse(self) -> Array:
        """The inverse of the factor of the controls and instruments."""
        return self.exogenous.triangle.inverse

    def coefficients_on(self, size: int) -> Array:
        """The least-squares coefficients of [X, y] on the first ``size`` columns."""
        return self.decomposition.coefficients_on(size)

    def coordinates_of(self, loadings: Array) -> Array:
        """The coordinates of the variables with these loadings, one variable in each column."""
        size, loadings = self.n_exogenous, self.padded(loadings)
        coordinates = self.decomposition.coordinates @ loadings[:, size:].T
        coordinates[:size] += self.exogenous.triangle.coordinates(loadings[:, :size].T)
        return coordinates

    def any_coordinates(self, loadings: Array) -> Array:
        """`coordinates_of`, on whichever orthonormal basis is cheapest."""
        return self.combine(loadings).T if self.is_wide else self.coordinates_of(loadings)

    @property
    def _after_controls(self) -> Array:
        """The condensed coordinates of [X, y] once the controls are removed."""
        return self.decomposition.condensed[self.layout.controls :]

    @cached_property
    def _condensed_factors(self) -> tuple[Array, Array]:
        """`endogenous_factors`, on the condensed coordinates."""
        basis, triangle = np.linalg.qr(self._after_controls[:, :-1])
        return basis, invert_triangle(triangle)

    @property
    def to_beta(self) -> Array:
        """The matrix that turns coordinates on orthonormal X, after the controls, into slopes."""
        return self._condensed_factors[1]

    @cached_property
    def endogenous_factors(self) -> tuple[Array, Array]:
        """The QR decomposition of X after the controls: the coordinates of Q, and R's inverse."""
        if not self.is_wide:
            return self._condensed_factors
        regressors = self.decomposition.coordinates[self.layout.controls :, :-1]
        return regressors @ self.to_beta, self.to_beta

    @cached_property
    def _mixing(self) -> Array:
        """The weights on [X, y] that give Y."""
        basis, inverse = self._condensed_factors
        offset = inverse @ (basis.T @ self._after_controls[:, -1])
        mixing = np.eye(self.layout.endogenous + 1, k=-1)
        mixing[0] = np.append(-offset, 1)
        return mixing

    @cached_property
    def outcome_coordinates(self) -> Array:
        """Y after the controls: first on the instruments' basis, then on the rest."""
        return self.decomposition.coordinates[self.layout.controls :] @ self._mixing.T

    @property
    def sums(self) -> Array:
        """Q'Y."""
        return self.outcome_coordinates[: self.layout.instruments]

    @property
    def sums_on_any_basis(self) -> Array:
        """Q'Y for some orthonormal basis of the instruments, which need not be `instruments`."""
        if not self.is_wide:
            return self.sums
        explained = self._after_controls[: -self.layout.endogenous - 1] @ self._mixing.T
        return np.pad(explained, ((0, self.layout.instruments - len(explained)), (0, 0)))

    def _moments_of(self, condensed: Array) -> Moments:
        explained, rest = np.split(condensed, [-self.layout.endogenous - 1])
        n_controls = self.layout.controls + self.n_absorbed - self.n_singletons
        k, offset = self.layout.instruments, -self._mixing[0, :-1]
        return Moments(explained.T @ explained, rest.T @ rest, self.nobs, k, n_controls, offset)

    @cached_property
    def moments(self) -> Moments:
        """Y'PY and Y'MY, with their degrees of freedom."""
        return self._moments_of(self._after_controls @ self._mixing.T)

    @cached_property
    def orthonormal_moments(self) -> Moments:
        """`moments` with X made orthonormal, so that its own collinearity costs no digits."""
        outcome = (self._after_controls @ self._mixing.T)[:, 0]
        return self._moments_of(np.column_stack([outcome, self._condensed_factors[0]]))

    @property
    def correlations(self) -> Array:
        """The canonical correlations of X and the instruments, after the controls."""
        explained = self._condensed_factors[0][: -self.layout.endogenous - 1]
        return np.linalg.svd(explained, compute_uv=False)

    def fitted_regressors(self) -> Array:
        """The loadings of what the instruments explain of orthonormal X."""
        p, k, _ = self.layout
        if self.is_wide:
            return self.to_beta.T @ self.predicted()
        return self.padded(self.endogenous_factors[0][:k].T @ self.orthonormal(p, p + k))

    def padded(self, loadings: Array) -> Array:
        """The same loadings, with one for every column."""
        out = np.zeros((len(loadings), self.layout.outcome_column + 1))
        out[:, : loadings.shape[1]] = loadings
        return out

    def after(self, size: int) -> Array:
        """The loadings of Y's residuals on the first ``size`` columns."""
        loadings = self.padded(-self._mixing @ self.coefficients_on(size).T)
        loadings[:, self.n_exogenous :] = self._mixing
        return loadings

    @cached_property
    def to_params(self) -> Array:
        """The matrix that turns coordinates on orthonormal [controls, X] into coefficients."""
        p, to_beta = self.layout.controls, self.to_beta
        matrix = np.zeros((p + len(to_beta),) * 2)
        matrix[:p, :p], matrix[p:, p:] = self.orthonormal(0, p).T, to_beta
        matrix[:p, p:] = -self.coefficients_on(p)[:, :-1] @ to_beta
        return matrix

    def with_controls(self, beta: Array) -> Array:
        """All the coefficients, with the controls' by least squares given ``beta``."""
        on_controls = self.coefficients_on(self.layout.controls)
        return np.concatenate([on_controls[:, -1] - on_controls[:, :-1] @ beta, beta])

    @property
    def tsls(self) -> Array:
        """All the coefficients by TSLS, from which GMM and the choice of a bandwidth start."""
        return self.with_controls(self.moments.offset + self.moments.kclass())

    def errors(self, params: Array) -> Array:
        """The loadings of the structural residual."""
        p, k, _ = self.layout
        return np.concatenate([-params[:p], np.zeros(k), -params[p:], [1]])

    def sum_of_squares(self, params: Array) -> float:
        """The sum of the squared structural residuals."""
        return float(np.sum(self.any_coordinates(self.errors(params)[None]) ** 2))

    # The outcomes and leverages, row by row.

    @cached_property
    def outcomes(self) -> Array:
        """Y after the controls."""
        return self.combine(self.after(self.layout.controls))

    @cached_property
    def residuals(self) -> Array:
        """MY, the residuals of the reduced form and the first stages."""
        return self.combine(self.after(self.n_exogenous))

    def predicted(self, residual_share: float = 0.0) -> Array:
        """The loadings of X after the controls, with only this share of its residuals."""
        unexplained = (1 - residual_share) * self.after(self.n_exogenous)
        return (self.after(self.layout.controls) - unexplained)[1:]

    def leverage(self, extra: Array) -> Array:
        """Leverage in a regression on the controls and on variables orthogonal to them.

        ``extra`` holds the loadings of those variables.
        """
        self.require_rows("This", "Use the tests and sets")
        triangle = triangle_of(self.any_coordinates(extra))
        return self.exogenous.leverage(self.basis(invert_triangle(triangle).T @ extra))

    def reduced_form_leverage(self) -> Array:
        """Leverage in the regression on the controls and instruments."""
        self.require_rows("This", "Use the tests and sets")
        return self.exogenous.leverage(self.instruments)

    def second_stage_leverage(self, residual_share: float = 0.0) -> Array:
        """Leverage in the regression on the controls and `predicted` X."""
        return self.leverage(self.predicted(residual_share))
