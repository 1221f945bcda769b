"""Read a formula and a data frame into a `Sample`."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from weakiv import _checks
from weakiv._arrays import Array
from weakiv._inputs.arrays.shared_columns import CODED_OUTCOME, replace_outcome
from weakiv._inputs.arrays.sparse_columns import build_columns
from weakiv._inputs.data import column_types, user_tables
from weakiv._inputs.data.panel import Timeline, panel_names, with_levels
from weakiv._inputs.data.row_mask import Rows
from weakiv._inputs.data.steps import read_step
from weakiv._inputs.data.weights_and_effects import read_weights_and_effects
from weakiv._inputs.formula import fixest, transforms
from weakiv._inputs.formula.coding import Product, build, reference_columns
from weakiv._inputs.formula.expressions import Expression, Value
from weakiv._inputs.formula.lag_lists import LagLists
from weakiv._inputs.formula.lost_rows import warn_of_lost_rows
from weakiv._inputs.formula.names import Names
from weakiv._inputs.formula.parts import Parts, split_formula
from weakiv._inputs.formula.predictor import Import, Predictor
from weakiv._inputs.formula.role_coding import (
    check_size,
    code_outcome,
    code_right_side,
    column_names,
)
from weakiv._inputs.formula.roles import check_roles
from weakiv._inputs.formula.row_values import Data, missing
from weakiv._inputs.formula.usage import PREDEFINED, analyse, check_code
from weakiv._inputs.model_options import ModelOptions
from weakiv._inputs.sample import Sample


def read_parts(formula: str, frame: pd.DataFrame, names: Mapping[str, Any]) -> Parts:
    """The formula's terms by role, with lists of lags and fixest's ``i()`` written out."""
    lag_lists = LagLists(frame, names)
    parts = split_formula(formula, lag_lists.write_out)._replace(lag_lists=lag_lists.found)
    for code in parts.codes:
        check_code(code, frame, formula)
    if callable(names.get("i")):
        return parts
    return parts._replace(
        controls=[fixest.expand(term, frame, names) for term in parts.controls],
        endogenous=[fixest.expand(term, frame, names) for term in parts.endogenous],
        instruments=[fixest.expand(term, frame, names) for term in parts.instruments],
    )


@dataclass(frozen=True)
class Reread:
    """Evaluates a sample's formula again, given what it took from its author."""

    names: dict[str, Any]

    def __call__(self, sample: Sample) -> Sample:
        names = {n: v.load() if isinstance(v, Import) else v for n, v in self.names.items()}
        options = ModelOptions(weight_type="frequency" if sample.frequency else "analytic")
        if sample.panel:
            options = replace(options, panel=sample.panel.names, step=sample.panel.named_step)
        with warnings.catch_warnings(action="ignore"):  # they were given with the model
            reader = FormulaReader(str(sample.formula), sample.rows.frame, names, options)
        rows = sample.rows.copy()
        reader.evaluate(rows)
        taken = sample.take(rows)
        return reader.assemble(rows, taken.weights, taken.effects)


class FormulaReader:
    """A formula, bound to its columns and to the names that it takes from its author.

    An ``earlier`` reader of the same data and names lends its dates and its evaluated expressions.
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        names: Mapping[str, Any],
        options: ModelOptions,
        earlier: "FormulaReader | None" = None,
    ) -> None:
        panel = panel_names(options.panel)
        step = read_step(options.step)
        if step is not None and not panel:
            raise ValueError(
                "step is the period of the dates that panel= names. Pass panel=, or give a kernel "
                "its own dates with cov_kwds={'time': ..., 'step': ...}."
            )
        self.formula = formula
        self.options = options
        self.frame: pd.DataFrame = (
            earlier.frame if earlier else with_levels(user_tables.as_frame(data), panel)
        )
        self.parts = read_parts(formula, self.frame, names)
        if not len(self.frame):
            raise ValueError("The data has no rows.")
        self.codes = self.parts.codes
        bound = Names(self.codes, self.frame, names, formula, bool(panel))
        timeline = earlier.data.timeline if earlier else None
        if panel and not earlier:
            timeline = Timeline(self.frame, panel, step=step)
        self._evaluated: dict[str, Expression] = earlier._evaluated if earlier else {}
        self.data: Data = Data(bound.variables, bound.namespace, self.frame.index, timeline)
        self.expressions: dict[str, Expression] = {}
        self._settled: dict[str, Array] = {}  # the rows for which each expression was evaluated
        if self.frame.size and not earlier:
            user_tables.check_shift(self.frame)

    def read(self) -> Sample:
        rows, finish = self.find_rows()
        return self.checked(rows, *finish())

    def find_rows(self) -> tuple[Rows, Callable[[], tuple[Any, Any]]]:
        """Return the rows of the sample, and a function that reads their weights and effects."""
        options = self.options
        rows = Rows.of(self.frame.index, True, options.missing, self.frame)
        if options.subset is not None:
            rows.restrict(options.subset)
        subjects = {analyse(code).subject for code in self.codes}
        panel = self.data.timeline.names if self.data.timeline else ()
        given = {n: v for n, v in self.data.variables.items() if n in subjects and v.ndim == 1}
        for name, column in (given | {name: self.frame[name] for name in panel}).items():
            if (absent := pd.isna(column.array)).any():
                rows.drop_missing(absent[rows.keep], name)
        effects = [rows.named(effect, "absorb") for effect in self.parts.absorb]
        effects += rows.vectors(options.absorb, "absorb")
        # Arrays as long as the rows used can be matched only once the terms have dropped theirs.
        vectors = [*rows.vectors(options.weights, "weights"), *effects]
        if any(len(vector.values) != len(self.frame) for vector in vectors):
            self.evaluate(rows)
        finish = read_weights_and_effects(rows, options.weights, effects)
        self.evaluate(rows)
        return rows, finish

    def checked(self, rows: Rows, weights: Any, effects: Any) -> Sample:
        """Return the sample, with the checks and warnings that only its first reading needs."""
        check_roles(self.parts, self.expressions)
        sample = self.assemble(rows, weights, effects)
        if doubt := self._doubt_about_lags():
            _checks.warn(doubt)
        digits = {n: v for f in self.expressions.values() for n, v in f.evaluation.digits.items()}
        for name, column in digits.items():
            column_types.warn_of_digits(column, name)
        return sample

    def beside(self, first: Sample, rows: Rows) -> Sample:
        """Return the sample on ``rows``. It shares all columns but the outcome with ``first``."""
        self.evaluate(rows)
        check_roles(self.parts, self.expressions)
        code = self.parts.outcome.name()
        values = {code: self.expressions[code].value(rows.keep)}
        product = code_outcome(self.parts, values)
        notes = _outcome_notes(product, values)
        if (numbers := values[code].numbers) is not None:
            column_types.check_finite(numbers, code)
        for name, column in self.expressions[code].evaluation.digits.items():
            column_types.warn_of_digits(column, name)
        if (doubt := self._doubt_about_lags()) and doubt not in first.notes:
            _checks.warn(doubt)
            notes.append(doubt)
        outcome = build([product], values, int(np.count_nonzero(rows.keep)))[0]
        sample = replace_outcome(first, code, outcome, _precision(product, values), notes)
        return replace(sample, rows=rows, formula=self.formula, reread=self._reread())

    def _expression(self, code: str, used: Array) -> Expression:
        """Evaluate an expression, unless some reader has done so for the same rows."""
        known = self._evaluated.get(code)
        if known is None or not np.array_equal(known.evaluation.used, used):
            known = self._evaluated[code] = Expression(code, self.data, used)
        return known

    def _doubt_about_lags(self) -> str | None:
        """Why the formula's lags may be counted in the wrong step, if it has any."""
        if self.data.timeline and any(
            expression.evaluation.lagged for expression in self.expressions.values()
        ):
            return self.data.timeline.doubt
        return None

    def _learns(self, code: str) -> bool:
        known = PREDEFINED | dict(self.data.namespace)
        return any(transforms.is_stateful(known.get(name)) for name in analyse(code).functions)

    def evaluate(self, rows: Rows) -> None:
        """Evaluate every expression on all rows, and drop the rows in which one has no value.

        A stateful transform comes last, and is evaluated again whenever the sample shrinks. So is
        text, which counts as numbers if the rows that are left hold only digits.
        """
        for _ in range(4):
            keep = rows.keep
            for code in sorted(self.codes, key=self._learns):
                if (old := self.expressions.get(code)) is not None:
                    text = any(map(column_types.is_text, old.data.variables.values()))
                    if self._settled[code] is rows.keep or not (old.evaluation.learnt or text):
                        continue
                self._settled[code] = rows.keep
                self.expressions[code] = self._expression(code, rows.keep)
                _drop_absent(rows, self.expressions[code])
            if rows.keep is keep:
                return
        raise ValueError(
            f"The term {max(self.codes, key=self._learns)!r} loses more rows each time the sample "
            "shrinks. Compute it as a column first."
        )

    def _reread(self) -> Reread:
        outside = {n: v for n, v in self.data.variables.items() if n not in self.frame.columns}
        return Reread({**self.data.namespace, **outside, **self.parts.lag_lists})

    def assemble(self, rows: Rows, weights: Any, effects: Any) -> Sample:
        """Code the evaluated expressions in the rows that are kept."""
        values = {code: self.expressions[code].value(rows.keep) for code in self.codes}
        nobs = int(rows.keep.sum())
        outcome = code_outcome(self.parts, values)
        check_size(self.parts, values, nobs)
        for code, value in values.items():
            if value.numbers is not None:
                column_types.check_finite(value.numbers, code)
            elif len(value.levels) == 1:
                _checks.warn(f"{code!r} has a single level in the sample, so it gives no contrast.")
        controls, instruments, endogenous = code_right_side(self.parts, values, bool(effects))
        products = [*controls, *instruments, *endogenous, outcome]
        notes = _outcome_notes(outcome, values)
        if doubt := self._doubt_about_lags():
            notes.append(doubt)
        # Dask codes every column of each partition. Only it needs this, so it waits to be called.
        self.coding = partial(
            Predictor.of, products, self.expressions, values, self.data, rows.keep
        )
        regressors = controls + endogenous
        return Sample(
            columns=build_columns(controls + instruments, [*endogenous, outcome], values, nobs),
            controls=column_names(controls),
            instruments=column_names(instruments),
            endogenous=column_names(endogenous),
            outcome=outcome.term,
            regressors=column_names(regressors),
            rows=rows,
            weights=weights,
            frequency=self.options.frequency,
            effects=effects,
            notes=tuple(notes),
            formula=self.formula,
            predictor=Predictor.of(regressors, self.expressions, values, self.data, rows.keep),
            panel=self.data.timeline.panel(rows.keep) if self.data.timeline else None,
            precision=tuple(p for b in products for p in [_precision(b, values)] * len(b.names)),
            references=tuple(name for b in products for name in reference_columns(b, values)),
            reread=self._reread(),
        )


def _outcome_notes(outcome: Product, values: Mapping[str, Value]) -> list[str]:
    """Say which label counts as 1, unless the outcome is a number or a boolean."""
    levels = values[outcome.term].levels
    if not levels or levels == [False, True]:
        return []
    return [f"{CODED_OUTCOME} {outcome.term} is {levels[1]}, else 0."]


def _precision(product: Product, values: Mapping[str, Value]) -> float:
    return max((values[code].precision for code in product.expressions), default=0.0)


def _drop_absent(rows: Rows, expression: Expression) -> None:
    """Drop the rows that lack the expression, and name a missing variable as the cause if any."""
    if not (expression.absent & rows.keep).any():
        return
    if expression.evaluation.lagged and expression.absent.all() and expression.data.timeline:
        timeline = expression.data.timeline
        cause = timeline.doubt or (
            f"The dates are counted in steps of {timeline.calendar.step!r}. If that is not their "
            "period, name it with step=."
        )
        raise ValueError(f"No row has a value for {expression.code!r}. {cause}")
    sample = rows.keep.copy()
    for name, values in expression.data.variables.items():
        rows.drop_missing((expression.absent & missing(values))[rows.keep], name)
    rows.drop_missing(expression.absent[rows.keep], expression.code)
    warn_of_lost_rows(expression, sample)
