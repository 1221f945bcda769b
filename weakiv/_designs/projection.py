"""One pass over the rows: weights, fixed effects, ranks and moments."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from weakiv._arrays import Array
from weakiv._designs.absorb import Absorber
from weakiv._designs.factor import (
    has_full_rank,
    independent,
    invert_triangle,
    triangular_factor,
)
from weakiv._designs.moments import Moments


class Layout(NamedTuple):
    """How many variables of each kind come, in this order, before the outcome."""

    controls: int
    instruments: int
    endogenous: int


class Projection:
    """The data [controls, instruments, X, y], weighted, demeaned and factored.

    Redundant controls and instruments are left out, and ``kept`` marks the others.
    The remaining flags describe faults for the caller to report.
    """

    def __init__(
        self,
        columns: Array,
        layout: Layout,
        weights: Array | None = None,
        effects: tuple[Array, ...] = (),
    ) -> None:
        self.arguments = columns, tuple(layout), weights, effects
        self.nobs = columns.shape[1]
        self.root_weights = np.ones(self.nobs) if weights is None else np.sqrt(weights)
        if weights is not None:
            columns = columns * self.root_weights
        self.absorber = Absorber(effects, self.root_weights) if effects else None
        if self.absorber is None:
            factor = triangular_factor(columns)
            norms, tolerance = np.linalg.norm(factor, axis=0), 1e-12
        else:
            norms, tolerance = np.sqrt(np.einsum("ij,ij->i", columns, columns)), 1e-10
            columns = self.absorber.remove(columns)
            factor = triangular_factor(columns)
        self._find_ranks(factor / np.where(norms > 0, norms, 1), layout, tolerance)
        if not self.kept.all():
            columns, factor = columns[self.kept], np.linalg.qr(factor[:, self.kept])[1]
        self.columns, self.factor = columns, factor
        self.n_exogenous = int(self.kept.sum()) - layout.endogenous - 1
        controls = int(self.kept[: layout.controls].sum())
        self.layout = Layout(controls, self.n_exogenous - controls, layout.endogenous)
        self.n_absorbed = self.absorber.rank if self.absorber else 0

    def _find_ranks(self, scaled: Array, layout: Layout, tolerance: float) -> None:
        exogenous = layout.controls + layout.instruments
        self.kept = np.ones(len(scaled), dtype=bool)
        self.collinear = np.zeros(layout.endogenous, dtype=bool)
        self.spanned = np.zeros(layout.endogenous, dtype=bool)
        self.exact_fit, self.residual_rank = False, layout.endogenous
        if has_full_rank(scaled, tolerance):
            return
        free = independent(scaled, tolerance)
        self.kept[:exogenous], self.exact_fit = free[:exogenous], not free[-1]
        self.residual_rank = int(free[exogenous:-1].sum())
        regressors = np.hstack([scaled[:, : layout.controls], scaled[:, exogenous:-1]])
        self.collinear = ~independent(regressors, tolerance)[layout.controls :]
        for j in np.flatnonzero(~free[exogenous:-1]):
            alone = scaled[:, [*range(exogenous), exogenous + j]]
            self.spanned[j] = not independent(alone, tolerance)[-1]

    @cached_property
    def endogenous_factors(self) -> tuple[Array, Array]:
        """X after the controls, as orthonormal coordinates and the triangle's inverse."""
        basis, triangle = np.linalg.qr(self.factor[self.layout.controls :, self.n_exogenous : -1])
        return basis, invert_triangle(triangle)

    @cached_property
    def _mixing(self) -> Array:
        """Weights on [X, y] that give [y - X origin, X], with OLS as the origin."""
        basis, inverse = self.endogenous_factors
        mixing = np.eye(self.layout.endogenous + 1, k=-1)
        mixing[0] = [*(-inverse @ (basis.T @ self.factor[self.layout.controls :, -1])), 1]
        return mixing

    @cached_property
    def outcome_coordinates(self) -> Array:
        """Y after the controls: first on the instruments' basis, then on the rest."""
        return self.factor[self.layout.controls :, self.n_exogenous :] @ self._mixing.T

    @property
    def sums(self) -> Array:
        """Q'Y."""
        return self.outcome_coordinates[: self.layout.instruments]

    @cached_property
    def moments(self) -> Moments:
        sums, rest = self.sums, self.outcome_coordinates[self.layout.instruments :]
        n_controls = self.layout.controls + self.n_absorbed
        origin = -self._mixing[0, :-1]
        return Moments(sums.T @ sums, rest.T @ rest, self.nobs, len(sums), n_controls, origin)

    @cached_property
    def inverse(self) -> Array:
        """Turns the controls and instruments into an orthonormal basis."""
        return invert_triangle(self.factor[: self.n_exogenous, : self.n_exogenous])

    def basis(self, size: int) -> Array:
        """An orthonormal basis of the first ``size`` variables."""
        return self.inverse[:size, :size].T @ self.columns[:size]

    @cached_property
    def instruments(self) -> Array:
        """Q: an orthonormal basis of the instruments after the controls."""
        return self.inverse[:, self.layout.controls :].T @ self.columns[: self.n_exogenous]

    def coordinates(self, variables: Array, size: int) -> Array:
        """The products of ``variables`` with ``basis(size)``, which is never formed."""
        flat = variables.reshape(-1, self.nobs) @ self.columns[:size].T
        return (flat @ self.inverse[:size, :size]).reshape(*variables.shape[:-1], size)

    def expand(self, coordinates: Array) -> Array:
        """The variables that have these coordinates on the basis."""
        *batch, size = coordinates.shape
        flat = coordinates.reshape(int(np.prod(batch)), size) @ self.inverse[:size, :size].T
        return (flat @ self.columns[:size]).reshape(*batch, self.nobs)

    @cached_property
    def constant(self) -> Array | None:
        """The combination of the controls that is constant, if there is one."""
        p, ones = self.layout.controls, self.root_weights
        if self.absorber or not p:
            return None
        if np.array_equal(self.columns[0], ones):  # the usual case
            return np.eye(p)[0]
        coordinates = self.coordinates(ones, p)
        if np.linalg.norm(ones - self.expand(coordinates)) > 1e-7 * np.linalg.norm(ones):
            return None
        return self.inverse[:p, :p] @ coordinates

    @cached_property
    def total_sum_of_squares(self) -> float:
        """The outcome's, about its mean if the model has a constant."""
        ones = self.root_weights
        outcome = self.arguments[0][-1] * ones
        if self.absorber or self.constant is not None:
            outcome = outcome - ones * (ones @ outcome) / (ones @ ones)
        return float(outcome @ outcome)

    def _outcomes_after(self, size: int) -> Array:
        fitted = self.expand(self.factor[:size, self.n_exogenous :].T)
        return self._mixing @ (self.columns[self.n_exogenous :] - fitted)

    @cached_property
    def outcomes(self) -> Array:
        """Y after the controls."""
        return self._outcomes_after(self.layout.controls)

    @cached_property
    def residuals(self) -> Array:
        """MY, the residuals of the reduced form and the first stages."""
        return self._outcomes_after(self.n_exogenous)

    def leverage(self, extra: Array) -> Array:
        """Leverage in a regression on the controls and on ``extra``, orthogonal to them."""
        basis = np.vstack([self.basis(self.layout.controls), np.linalg.qr(extra.T)[0].T])
        absorbed = self.absorber.leverage() if self.absorber else 0
        return np.einsum("ij,ij->j", basis, basis) + absorbed

    def second_stage_leverage(self) -> Array:
        return self.leverage(self.outcomes[1:] - self.residuals[1:])
