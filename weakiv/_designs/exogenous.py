"""The part of a design that the controls, effects and instruments fix, whatever the outcome."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from weakiv._arrays import Array
from weakiv._designs.basis import Basis
from weakiv._designs.decomposition import Triangle
from weakiv._designs.leave_out.diagonal_blocks import Hats
from weakiv._designs.source import Selection, Source


class _Memo(WeakKeyDictionary[Any, dict[str, Any]]):
    """What was found for each covariance that is still in use."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _Memo, ()  # a worker starts with an empty one


@dataclass(frozen=True, eq=False)
class Exogenous:
    """The controls and instruments, with their bases, leverages and hat matrices.

    Each is computed when first asked for, and then serves every outcome's design.
    """

    columns: Selection
    triangle: Triangle
    n_controls: int
    n_instruments: int
    _memo: _Memo = field(default_factory=_Memo, init=False, repr=False)

    @property
    def size(self) -> int:
        return self.n_controls + self.n_instruments

    def on(self, source: Source) -> "Exogenous":
        """The same variables on a block of rows, or on rows that stand in for the sample."""
        return replace(self, columns=replace(self.columns, source=source))

    def found_with(self, covariance: Any) -> dict[Any, Any]:
        """Where to keep what depends only on this part and a covariance, while that lives."""
        return self._memo.setdefault(covariance, {})

    def orthonormal(self, start: int, stop: int) -> Array:
        """The loadings of part of the orthonormal basis of the controls and instruments."""
        return self.triangle.leading(stop).inverse[:stop, start:stop].T

    @cached_property
    def controls(self) -> Basis:
        """An orthonormal basis of the controls."""
        return self.columns.basis(self.orthonormal(0, self.n_controls))

    @cached_property
    def instruments(self) -> Basis:
        """Q: an orthonormal basis of the instruments after the controls."""
        return self.columns.basis(self.orthonormal(self.n_controls, self.size))

    def coordinates(self, variables: Array, size: int) -> Array:
        """The variables' coordinates on the first ``size`` vectors of the orthonormal basis."""
        *batch, n_rows = variables.shape
        products = self.columns.products(variables.reshape(-1, n_rows), size)
        return self.triangle.from_products(products.T).T.reshape(*batch, size)

    def expand(self, coordinates: Array) -> Array:
        """The variables that have these coordinates on the orthonormal basis."""
        *batch, size = coordinates.shape
        flat = coordinates.reshape(int(np.prod(batch)), size)
        variables = self.columns.combine(self.triangle.coefficients(flat.T).T)
        return variables.reshape(*batch, self.columns.source.n_rows)

    @cached_property
    def _control_leverage(self) -> Array:
        absorber = self.columns.source.absorber
        if absorber is None:
            return self.controls.squares
        effects = absorber.hat("HC2 and HC3 need", "HC1 or clusters")
        return self.controls.squares + effects.leverage

    def leverage(self, extra: Basis) -> Array:
        """Each observation's leverage on the effects, the controls and further variables.

        ``extra`` must be orthonormal, and orthogonal to the controls.
        """
        leverage = extra.squares + self._control_leverage
        copies = self.columns.source.copies
        return leverage if copies is None else leverage / np.maximum(copies, 1)

    @cached_property
    def hats(self) -> Hats:
        """The projections on the controls and on all exogenous variables, row by row."""
        source = self.columns.source
        if source.in_memory and self.columns.positions is not None:
            raise NotImplementedError("A source has hat matrices for its own roles only.")
        return source.hats()
