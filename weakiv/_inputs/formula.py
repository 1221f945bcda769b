"""Read a formula and a data frame into a `Sample`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from patsy import INTERCEPT, EvalEnvironment, Term

from weakiv import _checks
from weakiv._inputs import columns
from weakiv._inputs.coding import Block, Predictor, Spanned, build, code_terms, most_columns
from weakiv._inputs.factors import Value, analyse, evaluate, is_predefined
from weakiv._inputs.rows import Rows, Vector, level_key, read_weights_and_effects, take
from weakiv._inputs.sample import Sample
from weakiv._inputs.spelling import split_formula


def caller_names(eval_env: Any, depth: int) -> Mapping[str, Any]:
    """The names that a formula may use. ``depth`` counts frames up from the caller."""
    if isinstance(eval_env, Mapping):
        return eval_env
    if isinstance(eval_env, EvalEnvironment):
        return eval_env.namespace
    if _checks.count(eval_env, "eval_env", low=-1) == -1:
        return {}
    return EvalEnvironment.capture(int(eval_env), reference=depth + 1).namespace


def _codes(terms: list[Term]) -> list[str]:
    return list(dict.fromkeys(factor.code for term in terms for factor in term.factors))


def _names(blocks: list[Block]) -> tuple[str, ...]:
    return tuple(name for block in blocks for name in block.names)


class FormulaReader:
    """A formula, bound to its columns and to the names that it takes from its author."""

    def __init__(self, formula: str, data: Any, names: Mapping[str, Any]) -> None:
        self.formula, self.frame = formula, columns.as_frame(data)
        self.parts = parts = split_formula(formula)
        if not len(self.frame):
            raise ValueError("The data has no rows.")
        terms = [parts.outcome, *parts.controls, *parts.endogenous, *parts.instruments]
        self.usages = {code: analyse(code, self.frame.columns, formula) for code in _codes(terms)}
        self.variables: dict[str, pd.Series] = {}
        self.namespace: dict[str, Any] = {}
        for usage in self.usages.values():
            for name in usage.variables:
                self._bind(name, names, may_be_column=True, must_be_column=usage.bare)
            for name in usage.functions:
                self._bind(name, names, may_be_column=False, must_be_column=False)
        self._check_roles()

    def _bind(
        self, name: str, names: Mapping[str, Any], may_be_column: bool, must_be_column: bool
    ) -> None:
        if may_be_column and name in self.frame.columns:
            self.variables[name] = columns.get_column(self.frame, name)
            return
        value = names.get(name, np if name == "np" else None)
        if name in ("C", "I", "Q") and not may_be_column and not callable(value):
            return
        is_array = isinstance(value, np.ndarray | pd.Series | pd.Categorical | pd.DataFrame | list)
        if is_array and len(value) == len(self.frame):
            if np.ndim(value) == 1:
                rows = Rows.of(self.frame.index, True, "drop")
                self.variables[name] = rows.pick(rows.vectors(value, name)[0]).copy()
            else:
                self.namespace[name] = value.copy()
        elif must_be_column or (value is None and name not in names and not is_predefined(name)):
            raise columns.unknown_column(name, self.frame.columns, self.formula)
        elif value is not None or name in names:
            self.namespace[name] = value

    def _inputs(self, term: Term) -> set[str]:
        used = {name for code in _codes([term]) for name in self.usages[code].variables}
        return used & self.variables.keys()

    def _check_roles(self) -> None:
        parts = self.parts
        if _codes([parts.outcome])[0] in _codes(
            parts.controls + parts.endogenous + parts.instruments
        ):
            raise ValueError(f"The outcome {parts.outcome.name()!r} is also on the right side.")
        for term in parts.endogenous:
            x, inputs = term.name(), self._inputs(term)
            if term in parts.controls:
                raise ValueError(
                    f"{x!r} is both endogenous and a control, which would make the fit OLS. "
                    "Name it among the endogenous regressors only."
                )
            for other in parts.controls + parts.instruments:
                lagged = any(self.usages[code].sequential for code in _codes([other]))
                contains = set(term.factors) <= set(other.factors)
                if not contains and (lagged or not inputs or not inputs <= self._inputs(other)):
                    continue
                if other in parts.controls:
                    z = parts.instruments[0].name() if parts.instruments else "z"
                    rest = [f.code for f in other.factors if f not in term.factors]
                    twin = ":".join([z, *rest]) if contains else "..."
                    raise ValueError(
                        f"The control {other.name()!r} is built from the endogenous {x!r}, so it is "
                        f"endogenous too. Instrument both: [{x} + {other.name()} ~ {z} + {twin}]."
                    )
                if contains:
                    raise ValueError(
                        f"The instrument {other.name()!r} holds the endogenous {x!r}, which cannot "
                        "instrument itself. Use other variables, or OLS if it is exogenous."
                    )
                _checks.warn(f"The instrument {other.name()!r} is built from the endogenous {x!r}.")

    def read(self, weights: Any, absorb: Any, subset: Any, missing: str) -> Sample:
        rows = replace(Rows.of(self.frame.index, True, missing), frame=self.frame)
        if subset is not None:
            rows.restrict(subset)
        for name, column in self.variables.items():
            rows.drop_missing(column.isna().to_numpy()[rows.keep], name)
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
                rows.drop_missing(value.absent[rows.keep[keep]], code)
            if rows.keep is keep:
                return values
        lossy = next(code for code, value in values.items() if value.absent.any())
        raise ValueError(
            f"The term {lossy!r} loses more rows each time the sample shrinks, as a lag does. "
            "Compute it as a column first."
        )

    def _factor(self, code: str, keep: Any) -> Value:
        usage = self.usages[code]
        whole = usage.sequential or not self.variables.keys() & set(usage.variables)
        seen = np.ones_like(keep) if whole else keep
        variables = {
            n: take(self.variables[n], seen) for n in usage.variables if n in self.variables
        }
        then = keep if whole else None
        return evaluate(code, usage, variables, self.namespace, int(seen.sum()), then=then)

    def _binary(self, values: dict[str, Value]) -> dict[str, str]:
        """The two-level factors to code as 0 and 1, with the suffix of their column."""
        controls = _codes(self.parts.controls)
        return {
            code: "" if value.levels == [False, True] else f"[T.{value.levels[1]}]"
            for code, value in values.items()
            if len(value.levels) == 2 and code not in controls and not self.usages[code].categorical
        }

    def _check_size(self, values: dict[str, Value], nobs: int) -> None:
        terms = self.parts.controls + self.parts.endogenous + self.parts.instruments
        widths = {term.name(): most_columns(term, values) for term in terms}
        widest = max(widths, key=lambda name: widths[name])
        culprit = f" The term {widest!r} alone gives up to {widths[widest]:,} columns."
        _checks.design_size(nobs, sum(widths.values()), culprit)

    def _assemble(self, rows: Rows, values: dict[str, Value], weights: Any, effects: Any) -> Sample:
        parts, nobs, binary = self.parts, int(rows.keep.sum()), self._binary(values)
        outcome = parts.outcome.factors[0].code
        if most_columns(parts.outcome, values) != 1 + (outcome in binary):
            raise ValueError(
                f"The outcome {outcome!r} must be one numeric, boolean or two-level column, but it "
                f"gives {most_columns(parts.outcome, values)}. Convert it to numbers."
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
        blocks = [*controls, *instruments, *endogenous]
        blocks += code_terms([parts.outcome], values, binary, {})
        notes = []
        if binary.get(outcome):
            notes.append(
                f"The outcome is 1 where {outcome} is {values[outcome].levels[1]}, else 0."
            )
        sample = Sample(
            columns=build(blocks, values, nobs),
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
            predictor=self._predictor(controls + endogenous, values),
        )
        auxiliary = replace(sample, columns=np.empty((0, nobs)))

        def reread(fewer: Rows) -> Sample:
            values = self._evaluate(fewer)
            taken = auxiliary.take(fewer)
            return self._assemble(fewer, values, taken.weights, taken.effects)

        return replace(sample, reread=reread)

    def _predictor(self, blocks: list[Block], values: dict[str, Value]) -> Predictor:
        codes = list(dict.fromkeys(code for block in blocks for code in block.factors))
        usages = [self.usages[code] for code in codes]
        used = dict.fromkeys(n for usage in usages for n in (*usage.variables, *usage.functions))
        variables = {name for usage in usages for name in usage.variables} & self.variables.keys()
        return Predictor(
            blocks=tuple(blocks),
            variables=tuple(name for name in used if name in variables),
            levels={code: [level_key(v) for v in values[code].levels] or None for code in codes},
            states={code: values[code].state for code in codes},
            namespace={name: self.namespace[name] for name in used if name in self.namespace},
        )
