"""The rows as one array."""

from dataclasses import replace

import numpy as np

from weakiv._arrays import Array
from weakiv._designs.decomposition import Decomposition, decompose
from weakiv._designs.in_memory.base import InMemory, Variables
from weakiv._designs.leave_out.diagonal_blocks import Hats
from weakiv._designs.leave_out.hat import Hat
from weakiv._designs.triangle import triangular_factor


class DenseSource(InMemory):
    """The columns in full. Without weights or effects, they are the sample's own array."""

    def _factorise(self) -> tuple[Decomposition, int, bool]:
        columns, absorber = self.variables.columns, self.absorber
        if self.variables.weights is not None:
            columns = columns * self.root_weights
        if absorber is None:
            factor = triangular_factor(columns)
            norms = np.linalg.norm(factor, axis=0)
        else:
            norms = np.sqrt(np.einsum("ij,ij->i", columns, columns))
            columns = absorber.remove(columns)
            factor = triangular_factor(columns)
        decomposition = decompose(factor, self._noise(norms), self.variables.layout)
        self._columns = columns if decomposition.kept.all() else columns[decomposition.kept]
        if absorber is None:
            return decomposition, 0, True
        return decomposition, absorber.rank, absorber.exact_rank

    def combine(self, loadings: Array) -> Array:
        # Reading the columns is most of the work, so the last ones are left if none is used.
        size = np.flatnonzero(loadings.any(axis=0)).max(initial=-1) + 1
        return loadings[:, :size] @ self._columns[:size]

    def products(self, variables: Array, size: int) -> Array:
        return variables @ self._columns[:size].T

    def hats(self) -> Hats:
        effects = self.absorber.hat() if self.absorber else Hat.empty(self.n_rows)
        basis = self.combine(self.decomposition.triangle.inverse.T).T
        controls = replace(effects, rest=basis[:, : self.decomposition.layout.controls])
        return Hats(controls, replace(effects, rest=basis), self.copies)

    def share(self, variables: Variables) -> None:
        super().share(variables._replace(columns=np.asarray(variables.columns)))
        if variables.weights is None and not variables.effects:
            self._columns = self.variables.columns
