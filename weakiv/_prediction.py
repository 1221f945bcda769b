"""Predictions for new rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from weakiv._arrays import Array
from weakiv._estimates import Estimates
from weakiv._inputs import columns
from weakiv._inputs.arrays import read_table
from weakiv._inputs.coding import match_levels
from weakiv._inputs.rows import combine
from weakiv._inputs.sample import Sample


def _new_frame(exog: Any, sample: Sample) -> pd.DataFrame:
    if isinstance(exog, pd.Series):  # one variable, or else one row
        one_variable = sample.predictor is not None and exog.name in sample.predictor.variables
        return exog.to_frame() if one_variable else exog.to_frame().T.infer_objects()
    if isinstance(exog, Mapping) and all(np.ndim(value) == 0 for value in exog.values()):
        exog = {name: [value] for name, value in exog.items()}
    return columns.as_frame(exog)


def new_regressors(
    sample: Sample, exog: Any, transform: bool, caller: Mapping[str, Any]
) -> tuple[Array, pd.Index | None]:
    """The regressors of new rows, and the rows' labels if they have any."""
    names = list(sample.regressors)
    if sample.predictor is not None and transform:
        design = sample.predictor.design(_new_frame(exog, sample), caller)[names]
        return design.to_numpy(), design.index
    if isinstance(exog, pd.Series) and len(names) > 1:
        exog = _new_frame(exog, sample)
    if isinstance(exog, pd.DataFrame):
        labelled = exog.rename(columns=str)
        if set(names) <= set(labelled.columns):
            exog = labelled[names]
        elif sample.rows.labelled and set(names) & set(labelled.columns):
            raise columns.unknown_column(
                next(n for n in names if n not in labelled), labelled.columns
            )
    table = read_table(exog, "exog")
    values = table.values.T if np.ndim(exog) == 1 and len(names) > 1 else table.values
    if table.notes:
        raise ValueError("exog holds labels. Code them as 0 and 1, as they were in the fit.")
    if values.shape[1] != len(names):
        raise ValueError(f"exog must have a column for each of {', '.join(names)}.")
    return values, table.labels


def effect_values(estimates: Estimates) -> tuple[Array, ...]:
    """One solution for the levels of each absorbed effect."""
    absorber = estimates._fit.rows.absorber
    if absorber is None:
        return ()
    rest = estimates.model._sample.columns[-1] - estimates.model.predict(estimates.params)
    return tuple(absorber.coefficients(rest * absorber.root_weights))


def new_effects(sample: Sample, values: tuple[Array, ...], exog: Any) -> Array:
    """The sum of the absorbed effects in each new row."""
    if not all(effect.source for effect in sample.effects):
        raise ValueError(
            "Predictions for new rows need their absorbed effects, so absorb must name columns of "
            "the data. For the slopes' part alone, use model.predict(params, exog)."
        )
    frame = _new_frame(exog, sample)
    total = np.zeros(len(frame))
    for effect, levels in zip(sample.effects, values, strict=True):
        found = columns.factorize(combine(frame, effect.source), effect.name)
        total += np.append(levels, np.nan)[match_levels(*found, effect.levels, effect.name)]
    return total
