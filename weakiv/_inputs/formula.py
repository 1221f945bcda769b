"""Read a formula and a data frame into a `Sample`."""

import builtins
import copy
import warnings
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray
from patsy import INTERCEPT, EvalEnvironment, Term

from weakiv import _checks
from weakiv._arrays import Array
from weakiv._inputs import columns, frames
from weakiv._inputs.coding import Block, Predictor, Spanned, code_terms, most_columns
from weakiv._inputs.factors import Value, evaluate
from weakiv._inputs.roles import check_roles
from weakiv._inputs.rows import Rows, Vector, find_labels, read_weights_and_effects
from weakiv._inputs.sample import Sample
from weakiv._inputs.sparse import build_columns
from weakiv._inputs.spelling import split_formula
from weakiv._inputs.usage import Usage, analyse, check_code, is_predefined

_FROM_R = {"factor": "C(...)", "i": "C(...)", "poly": "x + I(x**2)", "ln": "np.log(...)"}


def caller_names(eval_env: Any, depth: int) -> Mapping[str, Any]:
    """The names that a formula may use. ``depth`` counts frames up from the caller."""
    if isinstance(eval_env, Mapping):
        return eval_env
    if isinstance(eval_env, EvalEnvironment):
        return eval_env.namespace
    if _checks.count(eval_env, "eval_env", low=-1) == -1:
        return {}
    try:
        return EvalEnvironment.capture(int(eval_env), reference=depth + 1).namespace
    except ValueError:
        raise ValueError(f"eval_env={eval_env} is more frames than lie above this call.") from None


def _codes(terms: list[Term]) -> list[str]:
    return list(dict.fromkeys(factor.code for term in terms for factor in term.factors))


def _names(blocks: list[Block]) -> tuple[str, ...]:
    return tuple(name for block in blocks for name in block.names)


class FormulaReader:
    """A formula, bound to its columns and to the names that it takes from its author."""

    def __init__(self, formula: str, data: Any, names: Mapping[str, Any]) -> None:
        self.formula, self.frame = formula, frames.as_frame(data)
        self.parts = parts = split_formula(formula)
        if not len(self.frame):
            raise ValueError("The data has no rows.")
        terms = [parts.outcome, *parts.controls, *parts.endogenous, *parts.instruments]
        for code in _codes(terms):
            check_code(code, self.frame, formula)
        self.usages = {code: analyse(code) for code in _codes(terms)}
        self.variables: dict[str, Any] = {}  # Series and tables, with a row for each of the data's
        self.namespace: dict[str, Any] = {}
        for usage in self.usages.values():
            for name in usage.functions:
                self._bind_function(name, names)
            for name in usage.variables:
                self._bind_variable(name, names, usage)
        single = {name for name, column in self.variables.items() if column.ndim == 1}
        check_roles(parts, self.usages, single)
        if self.frame.size:
            frames.check_shift(self.frame)

    def _bind_function(self, name: str, names: Mapping[str, Any]) -> None:
        """A variable that happens to be called C or center does not hide the function."""
        if callable(names.get(name)):
            self.namespace[name] = names[name]
        elif not is_predefined(name):
            hint = f"Write np.{name}(...)." if callable(getattr(np, name, None)) else "Define it."
            hint = f"Write {_FROM_R[name]}." if name in _FROM_R else hint
            raise ValueError(f"The formula calls {name!r}, which is no function here. {hint}")

    def _bind_variable(self, name: str, names: Mapping[str, Any], usage: Usage) -> None:
        """A column comes first, then the author's variable, then what patsy and Python define."""
        if name in self.frame.columns:
            self.variables[name] = frames.get_column(self.frame, name)
            return
        value = names.get(name, np if name == "np" else None)
        if (aligned := self._as_rows(name, value)) is not None:
            self.variables[name] = aligned
        elif name == usage.subject or (value is None and name not in names):
            predefined = is_predefined(name) and name != usage.subject
            # A builtin such as id or type, in a term without any column, stands for a column.
            alone = hasattr(builtins, name) and usage.variables == (name,)
            if alone or not predefined:
                raise frames.unknown_column(name, self.frame, self.formula)
        else:
            mutable = isinstance(value, list | dict | set | np.ndarray | pd.Series | pd.DataFrame)
            self.namespace[name] = copy.copy(value) if mutable else value

    def _as_rows(self, name: str, value: Any) -> Any:
        """A copy of the author's variable, in the data's order, if it has a value for each row."""
        index = self.frame.index
        if frames.is_polars_column(value):
            value = frames.from_polars(value).array
        if isinstance(value, pd.Series | pd.DataFrame):
            if value.index.equals(index):
                return value.copy()
            positions = find_labels(value.index, index, index)
            if len(value) >= len(index) and (positions >= 0).all():
                return value.iloc[positions].copy()
            if len(value) == len(index):
                raise ValueError(
                    f"{name!r} is not a column of the data, and the variable of that name has "
                    "another index. Add it to the data as a column."
                )
        elif isinstance(value, list | tuple | np.ndarray | ExtensionArray | pd.Index):
            shape = value.shape if hasattr(value, "shape") else (len(value),)
            if shape and shape[0] == len(index) and len(shape) <= 2:
                return pd.Series(value, copy=True) if len(shape) == 1 else np.array(value)
        return None

    def read(self, weights: Any, absorb: Any, subset: Any, missing: str) -> Sample:
        rows = replace(Rows.of(self.frame.index, True, missing), frame=self.frame)
        if subset is not None:
            rows.restrict(subset)
        required = {name for usage in self.usages.values() for name in usage.required}
        for name, column in self.variables.items():
            if name in required and column.ndim == 1:
                rows.drop_missing(pd.isna(column.array)[rows.keep], name)
        effects: list[Vector] = [rows.named(names, "absorb") for names in self.parts.absorb]
        effects += rows.vectors(absorb, "absorb")
        # Arrays as long as the rows used can be matched only once the terms have dropped theirs.
        given = [*rows.vectors(weights, "weights"), *effects]
        if any(len(vector.values) != len(self.frame) for vector in given):
            self._evaluate(rows)
        finish = read_weights_and_effects(rows, weights, effects)
        values = self._evaluate(rows)
        weights, absorbed = finish()
        return self._assemble(rows, values, weights, absorbed)

    def _evaluate(self, rows: Rows) -> dict[str, Value]:
        """Every factor on the rows kept. Rows where one comes out NaN leave the sample."""
        for _ in range(3):
            keep = rows.keep
            values = {code: self._factor(code, keep) for code in self.usages}
            for code, value in values.items():
                self._drop_undefined(rows, code, value, rows.keep[keep])
            if rows.keep is keep:
                return values
        lossy = next(code for code, value in values.items() if value.absent.any())
        raise ValueError(
            f"The term {lossy!r} loses more rows each time the sample shrinks, as a lag does. "
            "Compute it as a column first."
        )

    def _drop_undefined(self, rows: Rows, code: str, value: Value, kept: Array) -> None:
        absent, usage = value.absent[kept], self.usages[code]
        if not absent.any():
            return
        rows.drop_missing(absent, code)
        if not (usage.subject or usage.sequential):
            _checks.warn(
                f"The term {code!r} is undefined (NaN), as the log of a negative number is, in "
                f"{absent.sum():,} of {len(absent):,} rows. They are dropped."
            )

    def _factor(self, code: str, keep: Array, learnt: dict[str, Any] | None = None) -> Value:
        usage = self.usages[code]
        whole = usage.sequential or not self.variables.keys() & set(usage.variables)
        seen = np.ones_like(keep) if whole else keep
        index = self.frame.index
        return evaluate(code, usage, self.variables, self.namespace, index, seen, keep, learnt)

    def _binary(self, values: dict[str, Value]) -> dict[str, str]:
        """The two-level factors to code as 0 and 1, with the suffix of their column.

        Labels that only appear in interactions keep patsy's coding, with a slope for each.
        """
        parts, binary = self.parts, {}
        alone = {term.name() for term in [parts.outcome, *parts.endogenous, *parts.instruments]}
        controls = _codes(parts.controls)
        for code, value in values.items():
            explicit = self.usages[code].categorical and code != parts.outcome.name()
            if len(value.levels) != 2 or code in controls or explicit:
                continue
            if value.levels == [False, True]:
                binary[code] = ""
            elif code in alone:
                binary[code] = f"[T.{value.levels[1]}]"
        return binary

    def _check_size(self, values: dict[str, Value], nobs: int) -> None:
        terms = self.parts.controls + self.parts.endogenous + self.parts.instruments
        widths = {term.name(): most_columns(term, values) for term in terms}
        widest = max(widths, key=lambda name: widths[name])
        culprit = f" The term {widest!r} alone gives up to {widths[widest]:,} columns."
        _checks.design_size(nobs, sum(widths.values()), culprit, dense=False)
        for code, value in values.items():
            if len(value.levels) == nobs > 2:
                raise ValueError(
                    f"{code!r} has another label in each of the {nobs:,} rows, so its dummies "
                    "would fit them all. Convert it to numbers, or leave it out."
                )

    def _assemble(self, rows: Rows, values: dict[str, Value], weights: Any, effects: Any) -> Sample:
        parts, nobs, binary = self.parts, int(rows.keep.sum()), self._binary(values)
        outcome = parts.outcome.factors[0].code
        single = values[outcome].numbers is not None and most_columns(parts.outcome, values) == 1
        if not single and outcome not in binary:
            raise ValueError(
                f"The outcome {outcome!r} must be one numeric, boolean or two-level column, but it "
                f"has {most_columns(parts.outcome, values)} levels or columns. Make it a number."
            )
        self._check_size(values, nobs)
        for code, value in values.items():
            if value.numbers is not None:
                columns.check_finite(value.numbers, code)
            elif len(value.levels) == 1:
                _checks.warn(f"{code!r} has a single level in the sample, so it gives no contrast.")
        spanned: Spanned = {}
        if effects:  # they span the intercept
            code_terms([INTERCEPT], values, binary, spanned)
        controls = code_terms(parts.controls, values, binary, spanned)
        instruments = code_terms(parts.instruments, values, binary, dict(spanned))
        endogenous = code_terms(parts.endogenous, values, binary, dict(spanned))
        if not _names(endogenous):
            raise ValueError("The endogenous terms give no columns beyond those of the controls.")
        blocks, n_exogenous = [*controls, *instruments, *endogenous], len(controls + instruments)
        name, count = Counter(_names(blocks)).most_common(1)[0]
        if count > 1:
            raise ValueError(
                f"Several columns of the design are named {name!r}. Rename the data's."
            )
        blocks += code_terms([parts.outcome], values, binary, {})
        notes = []
        if binary.get(outcome):
            notes.append(
                f"The outcome is 1 where {outcome} is {values[outcome].levels[1]}, else 0."
            )
        sample = Sample(
            columns=build_columns(blocks[:n_exogenous], blocks[n_exogenous:], values, nobs),
            controls=_names(controls),
            instruments=_names(instruments),
            endogenous=_names(endogenous),
            outcome=outcome,
            regressors=_names(controls + endogenous),
            rows=rows,
            weights=weights,
            effects=effects,
            notes=tuple(notes),
            formula=self.formula,
            predictor=self._predictor(controls + endogenous, values, rows.keep),
        )
        auxiliary = replace(sample, columns=np.empty((0, nobs)))

        def reread(fewer: Rows) -> Sample:
            values = self._evaluate(fewer)
            taken = auxiliary.take(fewer)
            return self._assemble(fewer, values, taken.weights, taken.effects)

        return replace(sample, reread=reread)

    def _predictor(self, blocks: list[Block], values: dict[str, Value], keep: Array) -> Predictor:
        codes = list(dict.fromkeys(code for block in blocks for code in block.factors))
        usages = [self.usages[code] for code in codes]
        variables = dict.fromkeys(name for usage in usages for name in usage.variables)
        used = dict.fromkeys(name for usage in usages for name in usage.names)
        return Predictor(
            blocks=tuple(blocks),
            variables=tuple(name for name in variables if name in self.variables),
            levels={c: [columns.level_key(v) for v in values[c].levels] or None for c in codes},
            states={code: values[code].state for code in codes},
            namespace={name: self.namespace[name] for name in used if name in self.namespace},
            pooled=tuple(code for code in codes if self._is_pooled(code, values[code], keep)),
        ).with_trials(self.variables, keep)

    def _is_pooled(self, code: str, value: Value, keep: Array) -> bool:
        """Whether the factor's value in a row depends on which other rows there are."""
        usage = self.usages[code]
        if usage.subject or usage.sequential:
            return False
        if usage.pooling:
            return True
        if "." not in code and not self.namespace.keys() & usage.functions:
            return False
        # A few rows on their own must come out as they did among the others.
        picks = np.unique(np.arange(1, 4) * keep.sum() // 5)
        few = np.zeros_like(keep)
        few[np.flatnonzero(keep)[picks]] = True
        try:
            with warnings.catch_warnings(action="ignore"):
                part = self._factor(code, few, value.state)
        except ValueError:
            return True
        if value.numbers is None or part.numbers is None:
            if not value.levels or not part.levels:
                return True
            known = np.append(columns.locate(part.levels, value.levels), -1)
            return not np.array_equal(known[part.codes], value.codes[picks])
        whole = value.numbers[:, picks]
        tolerance = 1e-9 * abs(whole).max()
        return part.numbers.shape != whole.shape or not abs(part.numbers - whole).max() <= tolerance
