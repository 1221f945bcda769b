"""The sample: the variables, rows, weights and effects that a formula or arrays give."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from weakiv._arrays import Array
from weakiv._inputs.data.panel import Panel
from weakiv._inputs.data.row_mask import Rows
from weakiv._inputs.data.weights_and_effects import Effect
from weakiv._inputs.formula.predictor import Predictor


@dataclass(frozen=True)
class Sample:
    """What a model is fitted to.

    ``columns`` has a row for each variable, in the order of `names`: the controls, the
    instruments, the endogenous regressors and the outcome.
    """

    columns: Any  # an array, or `SparseColumns`
    controls: tuple[str, ...]
    instruments: tuple[str, ...]
    endogenous: tuple[str, ...]
    outcome: str
    regressors: tuple[str, ...]  # in the order that the user sees
    rows: Rows
    weights: Array | None = None
    effects: tuple[Effect, ...] = ()
    notes: tuple[str, ...] = ()
    has_constant: bool = False
    formula: str | None = None
    predictor: Predictor | None = None
    # The columns of the array form's exog, redundant ones too, and whether the user named them.
    given: tuple[str, ...] = ()
    named: bool = True
    frequency: bool = False  # whether the weights count observations
    panel: Panel | None = None
    precision: tuple[float, ...] = ()  # the machine epsilon with which each column came
    # These columns are of a level named as the reference. They go first if any is redundant.
    references: tuple[str, ...] = ()
    # This evaluates the formula again on fewer rows, so that center() and the like follow them.
    reread: Callable[["Sample"], "Sample"] | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.controls, *self.instruments, *self.endogenous, self.outcome)

    @property
    def outcome_values(self) -> Array:
        return self.columns[len(self.names) - 1]

    def positions(self, names: Iterable[str]) -> list[int]:
        """Where ``columns`` holds these regressors or instruments."""
        position = {name: j for j, name in enumerate(self.names[:-1])}
        return [position[name] for name in names]

    def select(
        self, controls: tuple[str, ...], instruments: tuple[str, ...], endogenous: tuple[str, ...]
    ) -> "Sample":
        """The sample with some variables left out, or in other roles."""
        order = self.positions((*controls, *instruments, *endogenous))
        return replace(
            self,
            columns=self.columns[[*order, -1]],
            precision=self.precision and tuple(self.precision[j] for j in [*order, -1]),
            controls=controls,
            instruments=instruments,
            endogenous=endogenous,
            regressors=tuple(name for name in self.regressors if name in {*controls, *endogenous}),
        )

    def on_rows(self, rows: Rows) -> "Sample":
        """The sample on fewer rows, with its formula evaluated again where that can be done."""
        return self.reread(self.take(rows)) if self.reread else self.take(rows)

    def without(self, unusable: Array, kind: str) -> "Sample":
        """The sample less the rows that an estimator cannot use."""
        rows = self.rows.copy()
        rows.drop(unusable, kind)
        with warnings.catch_warnings(action="ignore"):
            return self.on_rows(rows)

    def take(self, rows: Rows) -> "Sample":
        """The same values in fewer rows."""
        mask = rows.keep[self.rows.keep]
        return replace(
            self,
            columns=self.columns.take(np.flatnonzero(mask), axis=1),
            rows=rows,
            weights=None if self.weights is None else self.weights[mask],
            effects=tuple(effect.take(mask) for effect in self.effects),
            panel=self.panel and self.panel.take(mask),
        )

    def without_rows(self) -> "Sample":
        """The sample with no rows, which keeps the names and what predictions need."""
        rows = Rows.of(self.rows.index[:0].copy(), self.rows.labelled, self.rows.missing)
        return replace(
            self,
            columns=np.empty((len(self.columns), 0)),
            rows=replace(rows, n_missing=self.rows.n_missing),
            weights=None if self.weights is None else np.empty(0),
            effects=tuple(replace(e, codes=np.empty(0, int), slopes=None) for e in self.effects),
            panel=self.panel and self.panel.without_rows(),
            reread=None,
        )
