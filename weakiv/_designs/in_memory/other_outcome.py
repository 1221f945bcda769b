"""A further outcome, passed through the columns that another source has factored."""

import numpy as np

from weakiv._arrays import Array
from weakiv._designs.basis import Basis
from weakiv._designs.decomposition import Decomposition, rounding_error
from weakiv._designs.effects.absorber import Absorber
from weakiv._designs.effects.solvers import lengths
from weakiv._designs.in_memory.base import InMemory, Variables
from weakiv._designs.leave_out.diagonal_blocks import Hats


class OtherOutcome(InMemory):
    """The columns of ``parent``, with the outcome of ``variables`` in the place of its own.

    The outcome is held as its coefficients on the other columns, and its residual.
    That takes one column of memory, and a large mean costs it no digits.
    """

    def __init__(self, parent: InMemory, variables: Variables) -> None:
        self.parent: InMemory = parent.parent if isinstance(parent, OtherOutcome) else parent
        self.variables = variables
        self.n_rows = parent.n_rows
        self.copies = parent.copies
        self.counts = parent.counts
        self.constant = parent.constant
        self.decomposition, _, _ = self._factorise()

    def _factorise(self) -> tuple[Decomposition, int, bool]:
        parent, variables = self.parent, self.variables
        layout = parent.decomposition.layout
        outcome = variables.columns[layout.outcome_column][None]
        if variables.weights is not None:
            outcome = outcome * self.root_weights
        precision = variables.precision[layout.outcome_column :]
        noise = rounding_error(lengths(outcome.T), bool(variables.effects), precision)
        if self.absorber:
            outcome = self.absorber.remove(outcome)
        on_exogenous, residual = parent.regress(outcome, layout.exogenous)
        slopes = parent.decomposition.slopes(parent.first_stage_residuals @ residual[0])
        first_stages = parent.decomposition.coefficients_on(layout.exogenous)[:, :-1]
        self._coefficients = np.append(on_exogenous - first_stages @ slopes, slopes)[None]
        # A second regression removes the rounding error of the first.
        residual = parent.combine(-self._coefficients)
        residual += outcome
        correction, self._residual = parent.regress(residual, layout.exogenous)
        self._coefficients[:, : layout.exogenous] += correction
        corner = self._corner()
        decomposition = parent.decomposition.with_outcome(self._coefficients[0], corner, noise[0])
        return decomposition, self.counts.n_absorbed, self.counts.exact_rank

    def _corner(self) -> Array:
        """The factor of the first stages' residuals and the outcome's.

        The parent has factored the former, and the latter overlaps them only by rounding.
        """
        decomposition, (residual,) = self.parent.decomposition, self._residual
        corner = decomposition.corner.copy()
        slopes = decomposition.slopes(self.parent.first_stage_residuals @ residual)
        corner[:, -1] = overlap = corner[:, :-1] @ slopes
        corner[-1, -1] = np.sqrt(max(residual @ residual - overlap @ overlap, 0))
        return corner

    @property
    def root_weights(self) -> Array:
        return self.parent.root_weights

    @property
    def absorber(self) -> Absorber | None:
        return self.parent.absorber

    def _split(self, loadings: Array) -> tuple[Array, Array]:
        """The loadings on the parent's columns, and those on the residual, which may be none."""
        layout = self.decomposition.layout
        shared, own = np.hsplit(loadings, [layout.outcome_column])
        if own.any():
            shared = shared + own @ self._coefficients
        return shared, own

    def combine(self, loadings: Array) -> Array:
        shared, own = self._split(loadings)
        variables = self.parent.combine(shared)
        for j in np.flatnonzero(own):
            variables[j] += own[j] * self._residual[0]
        return variables

    def basis(self, loadings: Array) -> Basis:
        shared, own = self._split(loadings)
        if not own.any():
            return self.parent.basis(shared)
        return self.parent.basis_with(shared, own, self._residual)

    def products(self, variables: Array, size: int) -> Array:
        layout = self.decomposition.layout
        shared = self.parent.products(variables, min(size, layout.outcome_column))
        if size <= layout.outcome_column:
            return shared
        own = shared @ self._coefficients.T + variables @ self._residual.T
        return np.hstack([shared, own])

    def hats(self) -> Hats:
        return self.parent.hats()

    def made_of(self, variables: Variables) -> InMemory:
        return self.parent.made_of(variables)
