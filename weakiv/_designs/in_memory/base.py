"""What the sources that hold their rows share: weights, absorbed effects and singletons."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from weakiv import _checks
from weakiv._arrays import Array
from weakiv._designs.basis import Basis, DenseBasis
from weakiv._designs.decomposition import Decomposition, Layout, rounding_error
from weakiv._designs.effects.absorber import Absorber
from weakiv._designs.effects.levels import find_singletons, is_nested
from weakiv._designs.source import Counts, Prober, Source, WholeSource, is_crowded
from weakiv._refusals import Unavailable

# A probe must not be one of the controls, which it can be if they were simulated from its seed.
_PROBE_SEED = 0x9E3779B97F4A7C15


class Variables(NamedTuple):
    """What a design is made from. ``columns`` has a variable in each row."""

    columns: Any
    layout: Layout
    weights: Array | None = None
    effects: tuple[Array, ...] = ()
    slopes: tuple[Array | None, ...] = ()
    frequency: bool = False  # whether the weights count observations
    precision: tuple[float, ...] = ()  # the machine epsilon with which each column came

    @property
    def n_other_levels(self) -> int:
        """The levels of the absorbed effects beside the largest."""
        return sum(sorted(int(codes.max()) + 1 for codes in self.effects)[:-1])

    @property
    def has_slopes(self) -> bool:
        return any(slope is not None for slope in self.slopes)

    def take(self, rows: Array) -> "Variables":
        """Return these rows, with their levels numbered afresh."""
        return self._replace(
            columns=self.columns.take(rows, axis=1),
            weights=None if self.weights is None else self.weights[rows],
            effects=tuple(np.unique(c[rows], return_inverse=True)[1] for c in self.effects),
            slopes=tuple(None if slope is None else slope[:, rows] for slope in self.slopes),
        )


class InMemory(WholeSource):
    """A source whose rows are all at hand, so that they form a single block."""

    in_memory = True
    own_columns = None

    def __init__(self, variables: Variables) -> None:
        self.variables = variables
        self.n_rows = variables.columns.shape[1]
        weights = variables.weights
        self._root_weights = np.ones(self.n_rows) if weights is None else np.sqrt(weights)
        self.decomposition, n_absorbed, exact_rank = self._factorise()
        self.copies, nobs, n_singletons = self._count()
        self.counts = Counts(nobs, n_singletons, n_absorbed, exact_rank)
        self.constant = self._find_constant()

    @abstractmethod
    def _factorise(self) -> tuple[Decomposition, int, bool]:
        """Pass over the rows. Return the factor, the effects' rank, and whether that is exact."""

    @property
    def root_weights(self) -> Array:
        return self._root_weights

    @cached_property
    def absorber(self) -> Absorber | None:
        effects, slopes = self.variables.effects, self.variables.slopes
        return Absorber(effects, self.root_weights, slopes) if effects else None

    @property
    def n_other_levels(self) -> int:
        return self.absorber.n_others if self.absorber else 0

    def total(self, task: Callable[[Source], Any]) -> Any:
        return task(self)

    def by_cell(self, instruments: Array) -> None:
        return None

    def prober(self, signs: Array) -> Prober:
        return lambda block, part: block.absorber.probe(signs[part])

    def _noise(self, norms: Array) -> Array:
        return rounding_error(norms, bool(self.variables.effects), self.variables.precision)

    def regress(self, variables: Array, size: int) -> tuple[Array, Array]:
        """The coefficients and residuals of demeaned variables, on the first ``size`` columns."""
        triangle = self.decomposition.triangle
        coordinates = triangle.from_products(self.products(variables, size).T)
        coefficients = triangle.coefficients(coordinates).T
        residuals = self.combine(-coefficients)
        residuals += variables
        return coefficients, residuals

    @cached_property
    def first_stage_residuals(self) -> Array:
        """What the controls and instruments leave of X."""
        layout = self.decomposition.layout
        coefficients = self.decomposition.coefficients_on(layout.exogenous).T[: layout.endogenous]
        return self.combine(np.hstack([-coefficients, np.eye(layout.endogenous)]))

    def basis_with(self, loadings: Array, weights: Array, extra: Array) -> Basis:
        """`basis`, with ``weights`` on some ``extra`` variables that are none of the columns."""
        return DenseBasis(self.combine(loadings) + weights @ extra)

    def _count(self) -> tuple[Array | None, int, int]:
        """Return the copies of each row, the number of observations, and that of singletons.

        A singleton tells nothing, so it is no observation and uses no degree of freedom.
        """
        variables = self.variables
        counts = variables.weights if variables.frequency else None
        nobs = self.n_rows if counts is None else int(counts.sum())
        if variables.has_slopes or is_crowded(self.decomposition.layout.controls, nobs):
            alone = self._fitted_exactly()
            if counts is not None:
                alone &= counts == 1
        elif variables.effects:
            alone = find_singletons(variables.effects, counts)
        else:
            return counts, nobs, 0
        n_singletons = int(np.count_nonzero(alone))
        if n_singletons:
            counts = np.where(alone, 0.0, 1.0 if counts is None else counts)
        return counts, nobs - n_singletons, n_singletons

    def _fitted_exactly(self) -> Array:
        """Mark the rows in which the controls and effects leave nothing of any variable."""
        noise = np.random.default_rng(_PROBE_SEED).standard_normal((2, self.n_rows))
        if self.absorber:
            noise = self.absorber.remove(noise)
        _, residuals = self.regress(noise, self.decomposition.layout.controls)
        return abs(residuals).max(axis=0) < 1e-7

    def nested_levels(self, groups: Array) -> int:
        counted = slice(None) if self.copies is None else self.copies > 0  # not the singletons
        effects, slopes = self.variables.effects, self.variables.slopes
        nested = [
            j
            for j, effect in enumerate(effects)
            if any(is_nested(effect[counted], codes[counted]) for codes in groups)
        ]
        if not nested:
            return 0
        if len(nested) == 1 and slopes[nested[0]] is None:  # the usual case
            return int(np.count_nonzero(np.bincount(effects[nested[0]][counted])))
        used = np.ones(self.n_rows) if self.copies is None else np.minimum(self.copies, 1)
        return Absorber([effects[j] for j in nested], used, [slopes[j] for j in nested]).rank

    def repeated(self) -> tuple[Source, Array | None]:
        if self.copies is None:
            return self, None
        nobs, width = self.counts.nobs, len(self.decomposition.noise)
        if self.variables.frequency and 8 * nobs * width > _checks.memory_limit():
            raise Unavailable(
                "too large",
                f"This method treats each of the {nobs:,} observations apart, and repeating "
                "the rows by their frequencies would not fit in memory.",
                "Use clr_test.",
            )
        rows = np.repeat(np.arange(self.n_rows), self.copies.astype(np.intp))
        variables = self.variables.take(rows)
        if variables.frequency:
            variables = variables._replace(weights=None, frequency=False)
        return self.made_of(variables), rows

    def made_of(self, variables: Variables) -> "InMemory":
        """A source of the same kind for other variables."""
        return type(self)(variables)

    def _find_constant(self) -> Array | None:
        n_controls, ones = self.decomposition.layout.controls, self.root_weights
        if self.variables.effects or not n_controls:
            return None
        if self.decomposition.kept[0] and (self.variables.columns[0] == 1).all():  # the usual case
            return np.eye(1, n_controls)[0]
        coefficients, residuals = self.regress(ones[None], n_controls)
        if np.linalg.norm(residuals) > 1e-7 * np.linalg.norm(ones):
            return None
        return coefficients[0]

    def total_sum_of_squares(self, column: int) -> float:
        ones = self.root_weights
        outcome = self.as_given(column) * ones
        if self.variables.effects or self.constant is not None:
            mean = (ones @ outcome) / (ones @ ones)
            outcome -= mean if self.variables.weights is None else ones * mean
        return float(outcome @ outcome)

    def as_given(self, column: int) -> Array:
        kept = self.decomposition.kept
        if len(self.variables.columns) == len(kept):  # the redundant columns are still there
            column = int(np.flatnonzero(kept)[column])
        return self.variables.columns[column]

    def effect_values(self, errors: Array) -> tuple[Array, ...]:
        if self.absorber is None:
            return ()
        rest = errors @ self.variables.columns
        return tuple(self.absorber.coefficients(rest * self.root_weights))

    def share(self, variables: Variables) -> None:
        """Hold ``variables``, which lack the redundant columns, in place of those given."""
        self.variables = variables
