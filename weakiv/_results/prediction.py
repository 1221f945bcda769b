"""Predictions for new rows."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from weakiv._arrays import Array
from weakiv._designs.effects.levels import linked_groups
from weakiv._inputs.arrays.given import read_table
from weakiv._inputs.data import column_types, user_tables
from weakiv._inputs.data.row_mask import combine
from weakiv._inputs.data.weights_and_effects import Effect, read_slopes
from weakiv._inputs.formula.predictor import match_levels
from weakiv._inputs.sample import Sample


def _new_frame(exog: Any, sample: Sample) -> pd.DataFrame:
    if isinstance(exog, pd.Series):  # one variable, or else one row
        one_variable = sample.predictor is not None and exog.name in sample.predictor.variables
        return exog.to_frame() if one_variable else exog.to_frame().T.infer_objects()
    if isinstance(exog, Mapping) and not any(map(pd.api.types.is_list_like, exog.values())):
        exog = {name: [value] for name, value in exog.items()}
    if isinstance(exog, list) and exog and all(isinstance(row, Mapping) for row in exog):
        return pd.DataFrame(exog)
    if isinstance(exog, np.ndarray | list | tuple) and not user_tables.has_named_columns(exog):
        raise ValueError(
            "The formula needs new rows as a DataFrame or a dict of columns. An array of the "
            "regressors themselves takes transform=False, and cannot name absorbed effects."
        )
    return user_tables.as_frame(exog)


def new_regressors(
    sample: Sample, exog: Any, transform: bool, caller: Mapping[str, Any]
) -> tuple[Array, pd.Index | None]:
    """The regressors of new rows, and the rows' labels if they have any."""
    names = list(sample.regressors)
    if sample.predictor is not None and transform:
        design = sample.predictor.design(_new_frame(exog, sample), caller)[names]
        return design.to_numpy(), design.index
    given = list(sample.given) or names
    one_row = len(given) > 1
    if user_tables.has_named_columns(exog) or (isinstance(exog, pd.Series) and one_row):
        exog = _new_frame(exog, sample)
        labelled = exog.rename(columns=str)
        # Names that the fit made up, such as x1, say nothing about the user's columns.
        if sample.named and not isinstance(exog.columns, pd.RangeIndex):
            exog = pd.concat([user_tables.get_column(labelled, name) for name in names], axis=1)
    table = read_table(exog, "exog")
    values = table.read() if one_row and np.ndim(exog) == 1 else table.read().T
    if table.notes:
        raise ValueError("exog holds labels. Code them as 0 and 1, as they were in the fit.")
    if values.shape[1] == len(given):
        values = values[:, [given.index(name) for name in names]]
    if values.shape[1] != len(names):
        raise ValueError(f"exog must have a column for each of {', '.join(given)}.")
    column_types.check_finite(values.T, "exog")
    return values, table.labels


def new_effects(sample: Sample, values: tuple[Array, ...], exog: Any) -> Array:
    """The sum of the absorbed effects in each new row."""
    if not all(effect.source for effect in sample.effects):
        raise ValueError(
            "Predictions for new rows need their absorbed effects, so absorb must name columns of "
            "the data. For the slopes' part alone, use model.predict(params, exog)."
        )
    frame = _new_frame(exog, sample)
    codes = []
    for effect in sample.effects:
        found = column_types.factorize(combine(frame, effect.source), effect.name)
        codes.append(match_levels(*found, effect.levels, effect.name))
    for i, j in combinations(range(len(codes)), 2):
        _check_linked(sample.effects[i], sample.effects[j], codes[i], codes[j])
    total = np.where(np.min(codes, axis=0) < 0, np.nan, 0)
    for effect, value, level in zip(sample.effects, values, codes, strict=True):
        names = effect.slope_names
        slopes = read_slopes([user_tables.get_column(frame, name) for name in names], names)
        total += (
            value[level] if slopes is None else value[0, level] + (value[1:, level] * slopes).sum(0)
        )
    return total


def _check_linked(first: Effect, second: Effect, left: Array, right: Array) -> None:
    """The sum of two effects is identified only where a chain of fitted rows links the levels."""
    if not len(first.codes):  # the rows were removed
        return
    of_first, of_second = linked_groups(first.codes, second.codes)
    apart = np.flatnonzero((of_first[left] != of_second[right]) & (left >= 0) & (right >= 0))
    if apart.size:
        raise ValueError(
            f"No rows of the fit link {first.name} = {first.levels[left[apart[0]]]!r} with "
            f"{second.name} = {second.levels[right[apart[0]]]!r}, so the sum of their effects is "
            "not identified. Leave those rows out."
        )
