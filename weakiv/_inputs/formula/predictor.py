"""Code the regressors of new rows as the sample's were."""

import importlib
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from weakiv import _checks
from weakiv._arrays import Array
from weakiv._inputs.data import column_types, user_tables
from weakiv._inputs.data.calendar import Calendar
from weakiv._inputs.data.panel import LAGS, Timeline, with_levels
from weakiv._inputs.formula.coding import Product, build
from weakiv._inputs.formula.expressions import Expression, Value
from weakiv._inputs.formula.row_values import Data
from weakiv._inputs.formula.transforms import Learnt
from weakiv._inputs.formula.trials import attempt
from weakiv._inputs.formula.usage import PREDEFINED, analyse

_FINGERPRINT_ROWS = 9


@dataclass(frozen=True)
class Import:
    """Where to find a module or function that a stored formula uses."""

    module: str
    name: str

    def load(self) -> Any:
        if not self.module:
            raise ImportError("The formula uses a function that has no name to import it by.")
        found = importlib.import_module(self.module)
        for attribute in filter(None, self.name.split(".")):
            found = getattr(found, attribute)
        return found


@dataclass(frozen=True)
class Predictor:
    """What it takes to code the regressors of new rows as the sample's were."""

    products: tuple[Product, ...]
    variables: tuple[str, ...]
    levels: dict[str, list[Any] | None]
    learnt: dict[str, dict[str, Learnt]]
    namespace: dict[str, Any]
    pooled: tuple[str, ...] = ()  # expressions that depend on other rows, and do not remember how
    # For expressions that use the author's names: some inputs, and what they gave at the fit.
    fingerprints: dict[str, tuple[dict[str, list[Any]], Array]] = field(default_factory=dict)
    # The unit and the date, if a regressor is a lag.
    panel: tuple[str, ...] = ()
    calendar: Calendar | None = None

    @classmethod
    def of(
        cls,
        products: list[Product],
        expressions: Mapping[str, Expression],
        values: Mapping[str, Value],
        data: Data,
        keep: Array,
    ) -> "Predictor":
        """Record how the sample's rows ``keep`` were coded as these products."""
        used = {code: expressions[code] for product in products for code in product.expressions}
        variables = [name for each in used.values() for name in each.data.variables]
        names = [name for each in used.values() for name in each.usage.names]
        timeline = data.timeline if any(each.evaluation.lagged for each in used.values()) else None
        return cls(
            products=tuple(products),
            variables=tuple(dict.fromkeys(variables)),
            levels={c: list(map(column_types.level_key, values[c].levels)) or None for c in used},
            learnt={code: each.evaluation.learnt for code, each in used.items()},
            namespace={name: data.namespace[name] for name in names if name in data.namespace},
            pooled=tuple(code for code, each in used.items() if each.other_rows.pooled),
            panel=timeline.names if timeline else (),
            calendar=timeline.calendar if timeline else None,
        )._with_fingerprints(data.variables, keep)

    def _namespace(self, names: tuple[str, ...], caller: Mapping[str, Any]) -> dict[str, Any]:
        """The names that the formula took from its author, which storage may have lost."""
        found = {}
        for name in names:
            if name not in self.namespace and name in {*self.variables, *PREDEFINED, *LAGS}:
                continue
            value = self.namespace.get(name, Import("", ""))
            try:
                found[name] = value.load() if isinstance(value, Import) else value
            except (ImportError, AttributeError):
                if name not in caller:
                    raise ValueError(
                        f"The formula uses {name!r}, which a saved result cannot hold. "
                        "Define it as before, then call predict."
                    ) from None
                found[name] = caller[name]
        return found

    def _with_fingerprints(self, variables: Mapping[str, Any], keep: Array) -> "Predictor":
        """Record what the author's functions do now, since they may be redefined later."""
        own = {name for name, item in self.namespace.items() if not isinstance(item, ModuleType)}
        fingerprints = {}
        for code in self.levels:
            usage = analyse(code)
            if not own & set(usage.names) or code in self.pooled:
                continue
            names = [name for name in usage.variables if name in self.variables]
            inputs = {name: attempt(_range_of, variables[name][keep], name) for name in names}
            # Code that cannot be tried on such made-up rows goes unchecked.
            if all(inputs.values()):
                outputs = attempt(self._fingerprint, code, inputs, {})
                if outputs is not None:
                    fingerprints[code] = inputs, outputs
        return replace(self, fingerprints=fingerprints)

    def _fingerprint(
        self, code: str, inputs: dict[str, list[Any]], caller: Mapping[str, Any]
    ) -> Array:
        frame = pd.DataFrame(inputs, index=range(_FINGERPRINT_ROWS))
        with warnings.catch_warnings(action="ignore"):
            value = self._value(code, Data(dict(frame.items()), caller, frame.index))
        return value.codes if value.numbers is None else value.numbers

    def _check_fingerprints(self, caller: Mapping[str, Any]) -> None:
        for code, (inputs, then) in self.fingerprints.items():
            now = self._fingerprint(code, inputs, caller)
            slack = 1e-9 * abs(np.nan_to_num(then)).max()
            if now.shape != then.shape or not np.allclose(now, then, 0, slack, equal_nan=True):
                raise ValueError(
                    f"The term {code!r} no longer gives the values that it gave in the fit. "
                    "Restore the functions and variables that it uses, or fit again."
                )

    def design(self, frame: pd.DataFrame, caller: Mapping[str, Any]) -> pd.DataFrame:
        """The regressors of each row, which are NaN if the row has a missing value."""
        frame = with_levels(frame, self.panel)
        given = {name: user_tables.get_column(frame, name) for name in self.variables}
        self._check_fingerprints(caller)
        for code in self.pooled:
            _checks.warn(
                f"The term {code!r} depends on the other rows, so the new rows give it other "
                "values than the sample did. Use center(), standardize(), C() or a column "
                "computed beforehand."
            )
        names = [name for product in self.products for name in product.names]
        _checks.design_size(len(frame), len(names), " Predict fewer rows at a time.")
        out = np.full((len(frame), len(names)), np.nan)
        if len(frame):
            timeline = Timeline(frame, self.panel, self.calendar) if self.panel else None
            data = Data(given, caller, frame.index, timeline)
            values = self.values(data)
            if not (absent := np.any([value.absent for value in values.values()], axis=0)).all():
                self._check_widths(values)
                out = build(list(self.products), values, len(frame)).T
                out[absent] = np.nan
        return pd.DataFrame(out, index=frame.index, columns=names)

    def values(self, data: Data) -> dict[str, Value]:
        return {code: self._value(code, data) for code in self.levels}

    def _check_widths(self, values: Mapping[str, Value]) -> None:
        for product in self.products:
            if math.prod(product.widths(values)) != len(product.names):
                raise ValueError(
                    f"The term {product.term!r} gives another number of columns than it did in the "
                    "fit. For dummies, write C(...), which remembers its levels."
                )

    def _value(self, code: str, data: Data) -> Value:
        """The expression in every row: NaN or a code of -1 where it is missing."""
        usage, levels = analyse(code), self.levels[code]
        if levels is not None and usage.subject and usage.subject in data.variables:
            # Labels are matched as they come, since a few rows may convert as all did not.
            codes, labels = column_types.factorize(data.variables[usage.subject], code)
            return Value(codes=match_levels(codes, labels, levels, code))
        column = data.variables.get(usage.subject or "")
        is_plain = levels is None and usage.bare and isinstance(column, pd.Series)
        if is_plain and column_types.has_finite_sum(column):
            return Value(np.asarray(column)[None])
        data = data._replace(namespace=self._namespace(usage.names, data.namespace))
        everywhere = np.ones(len(data.index), dtype=bool)
        expression = Expression(
            code, data, everywhere, self.learnt[code], labels=levels is not None
        )
        if not (present := ~expression.absent).any():
            return Value(codes=np.full(len(present), -1))
        value = expression.value(present)
        if levels is not None and value.numbers is None:
            codes = np.full(len(present), -1)
            codes[present] = match_levels(value.codes, value.levels, levels, code)
            return Value(codes=codes)
        found = value.codes[None] if value.levels == [False, True] else value.numbers
        if levels is not None or found is None:
            was, now = ("numbers", "labels") if levels is None else ("labels", "numbers")
            raise ValueError(f"{code!r} held {was} in the fit, but {now} in the new data.")
        column_types.check_finite(found, code)
        if present.all():
            return Value(found.astype(float, copy=False))
        numbers = np.full((len(found), len(present)), np.nan)
        numbers[:, present] = found
        return Value(numbers)


def _range_of(column: Any, name: str) -> list[Any]:
    """Return values from least to greatest, or none if they are not plain numbers or text.

    Each column is sorted apart, so no real row is stored.
    """
    levels = column_types.factorize(column, name)[1] if column.ndim == 1 else []
    if not levels:
        return []
    last = len(levels) - 1
    picks = [levels[j * last // (_FINGERPRINT_ROWS - 1)] for j in range(_FINGERPRINT_ROWS)]
    return picks if all(isinstance(pick, int | float | str) for pick in picks) else []


def match_levels(codes: Array, found: list[Any], known: list[Any], name: str) -> Array:
    """Translate codes into ``found`` to codes into ``known``."""
    positions = np.append(column_types.locate(found, known), -1)[codes]
    if (unknown := codes[(positions < 0) & (codes >= 0)]).size:
        raise ValueError(
            f"{name!r} has the level {found[unknown[0]]!r}, which was not in the fitted sample "
            "and so has no coefficient. Leave those rows out."
        )
    return positions
