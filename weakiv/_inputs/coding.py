"""Code terms as columns, by patsy's rules, for the sample and for new data."""

import importlib
import itertools
import math
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import reduce
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from patsy import PatsyError, Term, Treatment
from patsy.contrasts import code_contrast_matrix
from patsy.redundancy import pick_contrasts_for_term

from weakiv import _checks
from weakiv._arrays import Array
from weakiv._inputs import columns, frames
from weakiv._inputs.factors import Value, evaluate
from weakiv._inputs.usage import analyse, is_predefined

# For each set of numeric factors, the categorical subterms that are already spanned.
Spanned = dict[frozenset[Any], set[Any]]
_TRIAL_ROWS = 9


@dataclass(frozen=True)
class Block:
    """Columns that are products of factors. A categorical factor has a contrast matrix."""

    term: str
    factors: tuple[str, ...]
    contrasts: tuple[Array | None, ...]
    names: tuple[str, ...]

    def parts(self, values: Mapping[str, Value]) -> list[Any]:
        """Each factor's columns, by row if it is numeric and else by level."""
        return [
            values[code].numbers if contrast is None else contrast.T
            for code, contrast in zip(self.factors, self.contrasts, strict=True)
        ]

    def write(self, values: Mapping[str, Value], out: Array) -> None:
        """Each column is a lookup by the cell of the categorical factors, times the others."""
        parts = self.parts(values)
        numeric = [j for j, contrast in enumerate(self.contrasts) if contrast is None]
        labelled = [j for j in range(len(parts)) if j not in numeric]
        cells = np.zeros(out.shape[1], dtype=np.intp)
        for j in labelled:
            cells = cells * parts[j].shape[1] + values[self.factors[j]].codes
        for column, picks in zip(out, _combinations([range(len(p)) for p in parts]), strict=True):
            table = reduce(np.multiply.outer, [parts[j][picks[j]] for j in labelled], np.ones(1))
            table.take(cells, out=column, mode="clip")
            for j in numeric:
                column *= parts[j][picks[j]]


def _combinations(options: list[Any]) -> list[tuple[Any, ...]]:
    """All picks of one option from each, the first varying fastest."""
    return [picks[::-1] for picks in itertools.product(*options[::-1])]


def is_numeric(code: str, values: Mapping[str, Value], binary: Mapping[str, str]) -> bool:
    return values[code].numbers is not None or code in binary


def most_columns(term: Term, values: Mapping[str, Value]) -> int:
    parts = (values[factor.code] for factor in term.factors)
    return math.prod(len(v.levels if v.numbers is None else v.numbers) for v in parts)


def code_terms(
    terms: list[Term], values: Mapping[str, Value], binary: Mapping[str, str], spanned: Spanned
) -> list[Block]:
    """Code ``terms`` without repeating what ``spanned`` records, and add them to it.

    ``binary`` names the factors that are coded as 0 and 1, with their column's suffix.
    """
    groups: dict[frozenset[Any], list[Term]] = {frozenset(): []}
    for term in terms:
        numeric = frozenset(f for f in term.factors if is_numeric(f.code, values, binary))
        groups.setdefault(numeric, []).append(term)
    blocks = []
    for numeric, group in groups.items():
        used = spanned[numeric] = set(spanned.get(numeric, ()))
        for term in sorted(group, key=lambda term: len(term.factors)):
            for full in pick_contrasts_for_term(term, numeric, used):
                factors = [f for f in term.factors if f in numeric or f in full]
                coded = [_code(f.code, values[f.code], binary, full.get(f)) for f in factors]
                labels = _combinations([names for _, names in coded])
                names = tuple(":".join(parts) or "Intercept" for parts in labels)
                codes = tuple(f.code for f in factors)
                blocks.append(Block(term.name(), codes, tuple(c for c, _ in coded), names))
    return blocks


def _code(
    code: str, value: Value, binary: Mapping[str, str], full: bool | None
) -> tuple[Array | None, list[str]]:
    if code in binary:
        return np.array([[0.0], [1.0]]), [code + binary[code]]
    if value.numbers is not None:
        width = len(value.numbers)
        return None, [code] if width == 1 else [f"{code}[{j}]" for j in range(width)]
    try:
        contrast = code_contrast_matrix(full, value.levels, value.contrast, default=Treatment)
        if len(contrast.matrix) != len(value.levels):
            raise PatsyError(f"the contrast needs a row for each of {len(value.levels)} levels")
    except (PatsyError, ValueError, TypeError, IndexError, AttributeError) as error:
        raise ValueError(f"Cannot code the term {code!r}: {error}") from None
    return np.asarray(contrast.matrix, dtype=float), [code + s for s in contrast.column_suffixes]


def build(blocks: list[Block], values: Mapping[str, Value], nobs: int) -> Array:
    out, start = np.empty((sum(len(block.names) for block in blocks), nobs)), 0
    for block in blocks:
        with np.errstate(over="ignore", invalid="ignore"):  # reported by name later
            block.write(values, out[start : start + len(block.names)])
        start += len(block.names)
    return out


@dataclass(frozen=True)
class Import:
    """Where to find a module or function that a stored formula uses."""

    module: str
    name: str

    def load(self) -> Any:
        return reduce(
            getattr, filter(None, self.name.split(".")), importlib.import_module(self.module)
        )


@dataclass(frozen=True)
class Predictor:
    """What it takes to code the regressors of new rows as the sample's were."""

    blocks: tuple[Block, ...]
    variables: tuple[str, ...]
    levels: dict[str, list[Any] | None]
    states: dict[str, dict[str, Any]]
    namespace: dict[str, Any]
    pooled: tuple[str, ...] = ()  # factors that depend on other rows, and do not remember how
    # For factors that use the author's names: some inputs, and what they gave at the fit.
    trials: dict[str, tuple[dict[str, list[Any]], Array]] = field(default_factory=dict)

    def _namespace(self, names: tuple[str, ...], caller: Mapping[str, Any]) -> dict[str, Any]:
        """The names that the formula took from its author, which storage may have lost."""
        found = {}
        for name in names:
            if name not in self.namespace and (name in self.variables or is_predefined(name)):
                continue
            value = self.namespace.get(name, Import("", ""))
            try:
                found[name] = value.load() if isinstance(value, Import) else value
            except (ImportError, AttributeError, ValueError):
                if name not in caller:
                    raise ValueError(
                        f"The formula uses {name!r}, which a saved result cannot hold. "
                        "Define it as before, then call predict."
                    ) from None
                found[name] = caller[name]
        return found

    def with_trials(self, variables: Mapping[str, Any], keep: Array) -> "Predictor":
        """Record what the author's functions do now, since they may be redefined later."""
        own = {name for name, item in self.namespace.items() if not isinstance(item, ModuleType)}
        trials = {}
        for code in self.levels:
            usage = analyse(code)
            if own & set(usage.names) and code not in self.pooled:
                with suppress(ValueError):  # a factor that cannot be tried goes unchecked
                    names = [name for name in usage.variables if name in self.variables]
                    inputs = {name: _range_of(variables[name][keep], name) for name in names}
                    trials[code] = inputs, self._try(code, inputs, {})
        return replace(self, trials=trials)

    def _try(self, code: str, inputs: dict[str, list[Any]], caller: Mapping[str, Any]) -> Array:
        frame = pd.DataFrame(inputs, index=range(_TRIAL_ROWS))
        given = {name: frame[name] for name in inputs}
        with warnings.catch_warnings(action="ignore"):
            value = self._value(code, given, frame.index, np.ones(len(frame), dtype=bool), caller)
        return value.codes if value.numbers is None else value.numbers

    def _check_trials(self, caller: Mapping[str, Any]) -> None:
        for code, (inputs, then) in self.trials.items():
            now = self._try(code, inputs, caller)
            slack = 1e-9 * abs(np.nan_to_num(then)).max()
            if now.shape != then.shape or not np.allclose(now, then, 0, slack, equal_nan=True):
                raise ValueError(
                    f"The term {code!r} no longer gives the values that it gave in the fit. "
                    "Restore the functions and variables that it uses, or fit again."
                )

    def design(self, frame: pd.DataFrame, caller: Mapping[str, Any]) -> pd.DataFrame:
        """The regressors of each row, which are NaN if the row has a missing value."""
        given = {name: frames.get_column(frame, name) for name in self.variables}
        complete = np.ones(len(frame), dtype=bool)
        for name in given.keys() & {n for code in self.levels for n in analyse(code).required}:
            complete &= given[name].notna().to_numpy()
        self._check_trials(caller)
        for code in self.pooled:
            _checks.warn(
                f"The term {code!r} depends on the other rows, so the new rows give it other "
                "values than the sample did. Use center(), standardize(), C() or a column "
                "computed beforehand."
            )
        names = [name for block in self.blocks for name in block.names]
        _checks.design_size(len(frame), len(names), " Predict fewer rows at a time.")
        out = np.full((len(frame), len(names)), np.nan)
        if complete.any():
            values = {
                code: self._value(code, given, frame.index, complete, caller)
                for code in self.levels
            }
            absent = np.any([value.absent for value in values.values()], axis=0)
            if not absent.all():
                self._check_widths(values)
                built = build(list(self.blocks), values, int(complete.sum()))
                built[:, absent] = np.nan
                out[complete] = built.T
        return pd.DataFrame(out, index=frame.index, columns=names)

    def _check_widths(self, values: Mapping[str, Value]) -> None:
        for block in self.blocks:
            if math.prod(map(len, block.parts(values))) != len(block.names):
                raise ValueError(
                    f"The term {block.term!r} gives another number of columns than it did in the "
                    "fit. For dummies, write C(...), which remembers its levels."
                )

    def _value(
        self,
        code: str,
        given: dict[str, pd.Series],
        index: pd.Index,
        complete: Array,
        caller: Mapping[str, Any],
    ) -> Value:
        usage, levels = analyse(code), self.levels[code]
        if levels is not None and usage.subject in given:
            # Labels are matched as they come, since a few rows may convert as all did not.
            codes, found = columns.factorize(given[usage.subject][complete], code)
            return Value(codes=match_levels(codes, found, levels, code))
        seen = np.ones_like(complete) if usage.sequential else complete
        namespace = self._namespace(usage.names, caller)
        value = evaluate(code, usage, given, namespace, index, seen, complete, self.states[code])
        if value.absent.all():
            return value
        if levels is not None and value.numbers is None:
            return replace(value, codes=match_levels(value.codes, value.levels, levels, code))
        if levels is None and value.levels == [False, True]:
            return Value(numbers=np.where(value.absent, np.nan, value.codes)[None])
        if levels is not None or value.numbers is None:
            was, now = ("numbers", "labels") if levels is None else ("labels", "numbers")
            raise ValueError(f"{code!r} held {was} in the fit, but {now} in the new data.")
        columns.check_finite(value.numbers, code)
        return value


def _range_of(column: Any, name: str) -> list[Any]:
    """Values from least to greatest. Each column is sorted apart, so no real row is stored."""
    levels = columns.factorize(column, name)[1] if column.ndim == 1 else []
    picks = [
        levels[j * (len(levels) - 1) // (_TRIAL_ROWS - 1)] for j in range(_TRIAL_ROWS) if levels
    ]
    if not picks or not all(isinstance(pick, int | float | str) for pick in picks):
        raise ValueError(f"{name!r} has no plain values to store.")
    return picks


def match_levels(codes: Array, found: list[Any], known: list[Any], name: str) -> Array:
    """Translate codes into ``found`` to codes into ``known``."""
    positions = np.append(columns.locate(found, known), -1)[codes]
    if (unknown := codes[(positions < 0) & (codes >= 0)]).size:
        raise ValueError(
            f"{name!r} has the level {found[unknown[0]]!r}, which was not in the fitted sample "
            "and so has no coefficient. Leave those rows out."
        )
    return positions
