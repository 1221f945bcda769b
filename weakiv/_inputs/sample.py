"""What reading the user's input produces."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from weakiv._arrays import Array
from weakiv._inputs.coding import Predictor
from weakiv._inputs.rows import Effect, Rows


@dataclass(frozen=True)
class Sample:
    """The variables [controls, instruments, endogenous, outcome], one in each row."""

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
    # Evaluates the formula again on fewer rows, so that transforms see the final sample.
    reread: Callable[[Rows], "Sample"] | None = field(default=None, metadata={"stored": False})

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.controls, *self.instruments, *self.endogenous, self.outcome)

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
            controls=controls,
            instruments=instruments,
            endogenous=endogenous,
            regressors=tuple(name for name in self.regressors if name in {*controls, *endogenous}),
        )

    def on_rows(self, rows: Rows) -> "Sample":
        """The sample on fewer rows."""
        if self.reread is not None:
            return self.reread(rows)
        if self.formula is not None:
            raise ValueError(
                "Missing groups change the sample, and a loaded model cannot evaluate its formula "
                "again. Build the model from the data."
            )
        return self.take(rows)

    def take(self, rows: Rows) -> "Sample":
        mask = rows.keep[self.rows.keep]
        effects = []
        for effect in self.effects:
            present, codes = np.unique(effect.codes[mask], return_inverse=True)
            effects.append(replace(effect, codes=codes, levels=[effect.levels[j] for j in present]))
        weights = None if self.weights is None else self.weights[mask]
        columns = self.columns.take(np.flatnonzero(mask), axis=1)
        return replace(self, columns=columns, rows=rows, weights=weights, effects=tuple(effects))

    def without_rows(self) -> "Sample":
        """Names and codings only."""
        rows = Rows.of(self.rows.index[:0].copy(), self.rows.labelled, self.rows.missing)
        return replace(
            self,
            columns=np.empty((len(self.columns), 0)),
            rows=replace(rows, n_missing=self.rows.n_missing),
            weights=None if self.weights is None else np.empty(0),
            effects=tuple(replace(effect, codes=np.empty(0, dtype=int)) for effect in self.effects),
            reread=None,
        )
