"""Evaluate an expression on all rows, as if it made a column of the user's frame.

There are two exceptions. patsy's stateful transforms learn from the rows used, and a row is
marked where a comparison turns a missing value into an answer.
"""

import ast
import copy
from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from patsy.builtins import I

from weakiv._arrays import Array
from weakiv._inputs.data import column_types
from weakiv._inputs.data.panel import LAGS
from weakiv._inputs.formula import transforms
from weakiv._inputs.formula.number_types import Inputs, Step, run_exactly, wants_numbers
from weakiv._inputs.formula.row_values import Data, agree, aligned, missing, spread
from weakiv._inputs.formula.trials import Treatment, attempt, treatment_of_missing
from weakiv._inputs.formula.usage import PREDEFINED, called, parse, variable

_OPERATORS = ast.BinOp | ast.UnaryOp | ast.Compare
# A step is a part of the expression that may give a column.
_STEPS = _OPERATORS | ast.Call | ast.Attribute | ast.Subscript | ast.IfExp | ast.ListComp
# Unlike a lambda or a comprehension, these evaluate each of their parts exactly once.
_EAGER = (
    _OPERATORS | ast.Call | ast.Attribute | ast.Subscript
    | ast.keyword | ast.List | ast.Tuple | ast.Starred
)  # fmt: skip


# A variable, and how many periods before a row's own date the expression reads it.
Read = tuple[str, int]
# This stands for the variable where a lag needs the row of a date, whatever that row holds.
ANY_ROW = ""


class Evaluation(ast.NodeTransformer):
    """One run of an expression, from the inside out.

    Each step that gives a column is computed once, and replaced by a name for that column. So
    ``np.log(w + 1)`` first holds a column named "w + 1", and then takes its log.
    """

    def __init__(
        self,
        data: Data,
        used: Array,
        learnt: Mapping[str, transforms.Learnt],
        labels: bool,
        trial: bool,
    ) -> None:
        self.data = data
        self.used = used
        self.learnt = dict(learnt)
        self.labels = labels  # whether the expression is meant to give labels
        self.trial = trial  # a trial makes no further trials of missing values
        self.columns: Inputs = {}
        self.names = {**PREDEFINED, **data.namespace, "Q": self.columns.__getitem__}
        # For each column, the rows in which a missing value was compared, and tested or filled.
        self.compared: dict[str, Any] = defaultdict(bool)
        self.handled: dict[str, Any] = defaultdict(bool)
        self.digits: Inputs = {}  # the text that was read as numbers
        self.precision = 0.0  # the machine epsilon of the coarsest float that it met
        self.lagged = False  # whether it follows the panel's dates
        self.reduced = False  # whether it takes one number from all rows, such as their mean
        self.elementwise = True  # whether each step but a lag is known to work row by row
        self.lagged_a_hidden_value = False
        self.hiding: set[str] = set()  # the columns made from a comparison of a missing value
        self.moved_a_hidden_value = False  # whether such an answer reached another row
        self.failures: list[Exception] = []  # the errors that missing values caused
        # What each column is made from, and then what the whole expression is made from.
        self.sources: dict[str, set[Read]] = {name: {(name, 0)} for name in data.variables}
        self.reads: set[Read] = {(name, 0) for name in data.variables}
        for name, values in data.variables.items():
            self._hold(name, values)

    @property
    def handled_any(self) -> bool:
        """Whether some step tested for a missing value, or filled one."""
        return any(np.any(rows) for rows in self.handled.values())

    @property
    def hidden(self) -> Array:
        """The rows in which a comparison hid a missing value that nothing else dealt with."""
        hidden = np.zeros_like(self.used)
        for name, compared in self.compared.items():
            hidden |= compared & np.logical_not(self.handled[name])
        return hidden

    def run(self, code: str) -> Any:
        """Return the value of the whole expression."""
        with np.errstate(all="ignore"):  # results that are not finite are reported by name later
            node = self.visit(parse(code))
            self.reads = self._sources(node)
            return self._step(node)(self._inputs(node))

    def visit(self, node: Any) -> Any:
        """Return the node with each step that gives a column replaced by that column's name."""
        if (name := variable(node)) is not None:
            return ast.Name(name, ast.Load())
        if not isinstance(node, _EAGER | _STEPS):
            return node
        code = ast.unparse(node)
        # An operator or a stateful transform works row by row, and keeps a missing value missing.
        plain = isinstance(node, _OPERATORS)
        if isinstance(node, ast.Call) and (name := called(node)):
            function = self.data.namespace.get(name)
            if not callable(function):
                if name in LAGS and self.data.timeline:
                    return self._lag(node, code, LAGS[name])
                function = PREDEFINED[name]
            if transforms.is_stateful(function):
                plain = True
                function = transforms.on_rows(function, code, self.data, self.used, self.learnt)
            self._bind(node, code, function)
        if isinstance(node, _EAGER):
            self.generic_visit(node)
        if isinstance(node, _STEPS) and self._inputs(node):
            return self._compute(node, code, plain)
        return node

    def _compute(self, node: Any, code: str, plain: bool) -> Any:
        """Run a step whose parts are computed, and hold its value if that is a column."""
        function = attempt(self._step(node.func), {}) if isinstance(node, ast.Call) else None
        if function is PREDEFINED["C"] or function is I:
            return node
        value = self._apply(node, self._inputs(node), self.failures)
        column = aligned(value, self.data.index)
        if column is None:
            self.reduced |= isinstance(value, float | int | np.number)
            self.elementwise = False
            return node
        is_ufunc = isinstance(function, np.ufunc)
        self.elementwise &= plain or is_ufunc
        is_logical = isinstance(getattr(node, "op", None), ast.BitAnd | ast.BitOr)
        is_arithmetic = plain or (is_ufunc and np.asarray(value).dtype != bool)
        if is_logical or isinstance(node, ast.Compare):
            self._mark_comparison(node, code, column)
        elif not (is_arithmetic or self.trial):
            self._mark_function(node, code, column)
            self.moved_a_hidden_value |= self._moves_hidden_values(node, column)
        if not self.hiding.isdisjoint(self._inputs(node)):
            self.hiding.add(code)
        self.sources[code] = self._sources(node)
        return self._hold(code, value)

    def _sources(self, node: ast.AST) -> set[Read]:
        return {read for name in self._inputs(node) for read in self.sources[name]}

    def _bind(self, node: ast.Call, code: str, function: Callable[..., Any]) -> None:
        """Make the node call ``function``, under a name that no column can have."""
        node.func = ast.Name(f"{code} calls", ast.Load())
        self.names[node.func.id] = function

    def _hold(self, name: str, value: Any) -> ast.Name:
        if not isinstance(value, pd.DataFrame | list | tuple):
            self.precision = max(self.precision, column_types.precision(value))
        self.columns[name] = column_types.widen(value) if isinstance(value, pd.Series) else value
        return ast.Name(name, ast.Load())

    def _inputs(self, node: ast.AST) -> Inputs:
        names = map(variable, ast.walk(node))
        return {name: self.columns[name] for name in names if name in self.columns}

    def _step(self, node: Any) -> Step:
        """Return the node as a function of its columns. It gets copies, as it may write to them."""
        code = compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")
        return lambda inputs: eval(code, self.names | {n: _copy(v) for n, v in inputs.items()})

    def _apply(self, node: Any, inputs: Inputs, failures: list[Exception]) -> Any:
        inputs = self._as_read(node, inputs)
        return run_exactly(self._step(node), inputs, self.data, self.used, failures)

    def _as_read(self, node: Any, inputs: Inputs) -> Inputs:
        """Return the inputs, with digits held as text as numbers if the step means them so."""
        texts = {name: values for name, values in inputs.items() if column_types.is_text(values)}
        if texts:
            parsed = {n: attempt(column_types.from_text, v, n, self.used) for n, v in texts.items()}
            parsed = {name: values for name, values in parsed.items() if values is not None}
            key = f"digits in {ast.unparse(node)}"
            if key not in self.learnt:
                numbers = bool(parsed) and wants_numbers(
                    self._step(node), node, inputs, parsed, self.data, self.used, self.labels
                )
                self.learnt[key] = {"numbers": bool(numbers)}
            if self.learnt[key]["numbers"]:
                self.digits |= {name: texts[name] for name in parsed}
                inputs = inputs | parsed
        return inputs

    def _answered_for(self, node: ast.AST, value: Any) -> Inputs:
        """Return the step's inputs that are missing in a row for which it has a value."""
        inputs = self._as_read(node, self._inputs(node))  # the text "nan" may be missing too
        inputs = {name: aligned(values, self.data.index) for name, values in inputs.items()}
        return {n: v for n, v in inputs.items() if (missing(v) & ~missing(value)).any()}

    def _mark_comparison(self, node: ast.AST, code: str, value: Any) -> None:
        for name, column in self._answered_for(node, value).items():
            self.compared[name] |= missing(column)
            self.hiding.add(code)

    def _mark_function(self, node: ast.AST, code: str, value: Any) -> None:
        """Record what a function did with missing values, which only trials can show."""
        for name, column in self._answered_for(node, value).items():
            if column.ndim > 1:
                continue
            column = pd.Series(column).set_axis(self.data.index)
            treatment = treatment_of_missing(partial(self._try_with, node, name), column, value)
            if treatment is Treatment.COMPARES:
                self.compared[name] |= missing(column)
                self.hiding.add(code)
            elif treatment is Treatment.HANDLES:
                self.handled[name] |= missing(column)

    def _moves_hidden_values(self, node: ast.AST, value: Any) -> bool:
        """Say whether other answers for the missing values would change the other rows."""
        for name in self.hiding.intersection(self._inputs(node)):
            column, hidden = aligned(self.columns[name], self.data.index), self.hidden
            if column.ndim == 1 and hidden.any():
                column = pd.Series(column).set_axis(self.data.index)
                others = column[~hidden & (column != column[hidden].iloc[0])].dropna()
                if len(others):
                    tried = self._try_with(node, name, column.mask(hidden, others.iloc[0]))
                    if tried is not None and not agree(value, tried)[~hidden].all():
                        return True
        return False

    def _try_with(self, node: ast.AST, name: str, other: pd.Series) -> Any:
        """Try the step with another column in place of ``name``."""
        inputs = self._inputs(node)
        inputs[name] = other if isinstance(inputs[name], pd.Series) else other.to_numpy()
        return aligned(attempt(self._apply, node, inputs, []), self.data.index)

    def _lag(self, node: ast.Call, code: str, kind: str) -> ast.Name:
        """Compute a lag, lead or difference. A missing value that was hidden moves with it."""
        index = self.data.index
        periods = []  # the k of each call, which is known only once its code has run

        def lag(x: Any, k: Any = 1, *arguments: Any, **keywords: Any) -> Any:
            x = aligned(x, index)
            if x is None:
                raise ValueError("a lag needs a value for each row, such as a column of the data")
            if np.iterable(k):
                raise ValueError("a list of lags goes outermost, as in lag(np.log(y), [1, 2])")
            periods.append(k)
            self.lagged_a_hidden_value |= bool((hidden & ~missing(x)).any())
            x = spread(x[~hidden], ~hidden, index)
            return getattr(self.data.timeline, kind)(x, k, *arguments, **keywords)

        self._bind(node, code, lag)
        # The comparisons inside the lag are kept apart, because they concern the earlier rows.
        compared_outside = self.compared
        self.compared = defaultdict(bool)
        self.generic_visit(node)
        hidden = self.hidden
        self.compared = compared_outside
        self.lagged = True
        value = self._apply(node, self._inputs(node), self.failures)
        k = int(periods[-1])
        shifts = {"lag": [k], "lead": [-k], "diff": [0, k]}[kind]
        inside = self._sources(node) | {(ANY_ROW, 0)}
        self.sources[code] = {(name, back + shift) for name, back in inside for shift in shifts}
        return self._hold(code, value)


def _copy(values: Any) -> Any:
    return values.copy() if isinstance(values, pd.Series) else copy.copy(values)
