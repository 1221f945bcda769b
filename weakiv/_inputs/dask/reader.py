"""What a worker does with one partition: drop the unusable rows, then survey or code the rest."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from weakiv._arrays import Array
from weakiv._inputs.dask.column_names import Source, columns_of
from weakiv._inputs.dask.label_sums import Codebook, Tally
from weakiv._inputs.dask.survey import Loss, Survey
from weakiv._inputs.data import column_types
from weakiv._inputs.data.weights_and_effects import read_weights
from weakiv._inputs.formula.coding import build
from weakiv._inputs.formula.expressions import Expression
from weakiv._inputs.formula.lost_rows import describe_failure
from weakiv._inputs.formula.predictor import Predictor
from weakiv._inputs.formula.row_values import Data, missing
from weakiv._inputs.formula.transforms import Learnt
from weakiv._inputs.formula.usage import analyse

# An outcome of a more extreme size than this is left to the checks of its own model.
_ORDINARY = 1e20


class MissingGroupsError(ValueError):
    """Some rows of the sample have no cluster."""


class Piece(NamedTuple):
    """Some rows of the sample. ``groups`` holds the labels of their clusters, if asked for."""

    columns: Array
    weights: Array | None
    effects: tuple[Array, ...]
    groups: pd.DataFrame

    @property
    def root_weights(self) -> Array:
        return np.ones(self.columns.shape[1]) if self.weights is None else np.sqrt(self.weights)


class Digits(NamedTuple):
    """How the whole sample reads an expression in which digits held as text count as numbers."""

    learnt: dict[str, Learnt]
    labelled: bool  # whether the expression's own values are labels all the same


@dataclass(frozen=True)
class PartitionReader:
    """What a worker needs to read a partition. The survey gives the last three fields."""

    codes: list[str]
    variables: list[str]
    namespace: dict[str, Any]
    weights: str | None
    frequency: bool
    effects: list[Source]
    other_outcomes: tuple[str, ...] = ()  # codes whose columns follow those of the formula
    required: tuple[str, ...] = ()  # further columns without which a row is dropped
    digits: dict[str, Digits] = field(default_factory=dict)
    coding: Predictor | None = None
    codebooks: tuple[Codebook, ...] = ()

    @property
    def names(self) -> list[str]:
        """The columns that every pass reads."""
        weights = [self.weights] if self.weights else []
        return columns_of([(*self.variables, *weights), *self.effects])

    def _data(self, frame: pd.DataFrame) -> Data:
        return Data({name: frame[name] for name in self.variables}, self.namespace, frame.index)

    def expression(self, code: str, frame: pd.DataFrame, used: Array | None = None) -> Expression:
        """Text stays text unless the whole sample made it numbers: a partition cannot tell."""
        used = np.ones(len(frame), dtype=bool) if used is None else used
        learnt, labelled = self.digits.get(code, Digits({}, labelled=True))
        return Expression(code, self._data(frame), used, learnt, labels=labelled)

    def _usable(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, Array | None, Counter[Loss]]:
        """Return the rows of the sample, their weights, and why the others left."""
        keep = np.ones(len(frame), dtype=bool)
        dropped: Counter[Loss] = Counter()
        weights = None

        def drop(absent: Array, name: str, **cause: Any) -> None:
            if absent.any():
                dropped[Loss(name, **cause)] += int((absent & keep).sum())
                keep[absent] = False

        subjects = [analyse(code).subject for code in self.codes]
        for name in columns_of([tuple(filter(None, subjects)), *self.effects]):
            if not column_types.has_finite_sum(frame[name]):
                drop(missing(frame[name]), name)
        if self.weights:
            weights = np.zeros(len(frame))
            weights[keep] = read_weights(frame[self.weights][keep], self.weights, self.frequency)
            drop(np.isnan(weights), self.weights)
            keep &= weights > 0
        for code, subject in zip(self.codes, subjects, strict=True):
            if subject is None and keep.any():
                expression = self.expression(code, frame, keep)
                if expression.evaluation.failures:
                    drop(expression.absent, code, failure=describe_failure(expression))
                for name, values in expression.data.variables.items():
                    drop(expression.absent & missing(values), name)
                drop(expression.absent, code, undefined=True)
        for code, subject in zip(self.codes, subjects, strict=True):
            if subject is not None and code in self.digits:
                drop(_spells_nan(frame[subject]), code)
        for name in self.required:
            drop(missing(frame[name]), name)
        if keep.all():
            return frame, weights, dropped
        weights = None if weights is None else weights[keep]
        return frame[keep].reset_index(drop=True), weights, dropped

    def _apart(self, given: pd.DataFrame) -> frozenset[str]:
        """The other outcomes that need passes of their own.

        Those are the ones that lack other rows than the first, or are no ordinary numbers.
        """
        if not self.other_outcomes or not len(given):
            return frozenset()
        absent = self.expression(self.codes[0], given).absent

        def can_share(outcome: Expression) -> bool:
            if outcome.box is not None or outcome.values.ndim != 1:
                return False
            if outcome.values.dtype.kind not in "biuf" or (outcome.absent != absent).any():
                return False
            size = abs(outcome.values[~absent].to_numpy(dtype=float)).max(initial=0)
            return bool(size == 0 or 1 / _ORDINARY < size < _ORDINARY)

        codes = self.other_outcomes
        return frozenset(code for code in codes if not can_share(self.expression(code, given)))

    def survey(self, given: pd.DataFrame) -> Survey:
        """Count the rows of a partition, and keep one for each label that it holds."""
        frame, weights, dropped = self._usable(given)
        labels = {}
        for name in self.variables:
            if frame[name].dtype.kind not in "biuf":
                labels[name] = frame[name]
            elif column_types.precision(frame[name]) > 1e-10:
                # Whole numbers are exact even as float32, so an example must show a fraction.
                labels[f"{name} is whole"] = frame[name] == frame[name].round()
        for code in self.codes if len(frame) else ():
            # A variable's own labels were taken above, unless it is a boolean.
            usage = analyse(code)
            if not usage.bare or frame[usage.subject].dtype.kind == "b":
                expression = self.expression(code, frame)
                if expression.is_labelled:
                    labels[code] = expression.values
        ones = np.ones(len(frame))
        sums = np.array([ones, ones if weights is None else weights]).T
        cells = Tally.of(frame[columns_of(self.effects)], sums)
        labelled = pd.DataFrame(labels, frame.index)
        return Survey(frame, labelled, cells, dropped, len(given), self._apart(given)).thinned()

    def run(self, task: Callable[[Piece], Any], groups: list[str], given: pd.DataFrame) -> Any:
        """Code the usable rows of a partition, and return what ``task`` makes of them."""
        frame, weights, _ = self._usable(given)
        if not len(frame) or self.coding is None:
            return None
        if frame[groups].isna().any(axis=None):
            return MissingGroupsError()
        values = self.coding.values(self._data(frame))
        coded = build(list(self.coding.products), values, len(frame))
        if self.other_outcomes:
            others = (self.expression(code, frame).values for code in self.other_outcomes)
            coded = np.vstack([coded, *(other.to_numpy(dtype=float) for other in others)])
        effects = tuple(codebook.read(frame) for codebook in self.codebooks)
        return task(Piece(coded, weights, effects, frame[groups]))


def _spells_nan(column: pd.Series) -> Array:
    codes, labels = pd.factorize(column)
    is_nan = [str(label).strip().lower() in ("nan", "+nan", "-nan") for label in labels]
    return np.isin(codes, np.flatnonzero(is_nan))
