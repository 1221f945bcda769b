"""Read the weights and the absorbed effects, and drop the rows that they exclude."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from weakiv._arrays import Array
from weakiv._inputs.data import column_types
from weakiv._inputs.data.row_mask import Rows, Vector, group_codes, longest_first


@dataclass(frozen=True)
class Effect:
    """An absorbed effect. ``source`` names its columns, which predictions need."""

    name: str
    codes: Array
    levels: list[Any]
    source: tuple[str, ...]
    slope_names: tuple[str, ...] = ()
    slopes: Array | None = None
    slope_precision: tuple[float, ...] = ()  # the machine epsilon of each slope variable

    def take(self, mask: Array) -> "Effect":
        present, codes = np.unique(self.codes[mask], return_inverse=True)
        slopes = None if self.slopes is None else self.slopes[:, mask]
        return replace(self, codes=codes, levels=[self.levels[j] for j in present], slopes=slopes)


def read_slopes(values: list[pd.Series], names: tuple[str, ...]) -> Array | None:
    """The variables that have a slope in each level of an effect, or None if there are none."""
    slopes = [column_types.numbers(v, name)[0] for v, name in zip(values, names, strict=True)]
    for slope, name in zip(slopes, names, strict=True):
        column_types.check_finite(slope, name)
    return np.array(slopes) if names else None


def check_frequencies(weights: Array) -> None:
    if (fractions := weights[weights % 1 > 0]).size:
        raise ValueError(
            f"Frequency weights count rows, so they must be whole numbers, not {fractions[0]:g}. "
            "For survey or analytic weights use weight_type='analytic' with a robust covariance."
        )


def read_weights(column: pd.Series, name: str, frequency: bool = False) -> Array:
    """The weights, with NaN where one is missing."""
    values, label = column_types.numbers(column, name)
    if label is not None:
        raise ValueError(f"The weights ({name!r}) must be numbers, not labels like {label!r}.")
    column_types.check_finite(values, name)
    if negative := int((values < 0).sum()):
        raise ValueError(
            f"The weights ({name!r}) are negative in {negative:,} rows. Weights must be positive, "
            "or zero to leave a row out."
        )
    if frequency:
        check_frequencies(values)
    return values


def _complete_weights(rows: Rows, vector: Vector) -> Callable[[], pd.Series]:
    """As `Rows.complete`, but rows of weight zero are dropped too."""
    mask, values = rows.keep, read_weights(rows.pick(vector), vector.name)
    rows.drop_missing(np.isnan(values), vector.name)
    rows.drop(values[rows.keep[mask]] == 0, "the weight is zero")
    return lambda: pd.Series(values[rows.keep[mask]])


def read_weights_and_effects(
    rows: Rows, weights: Any, absorb: list[Vector]
) -> Callable[[], tuple[Array | None, tuple[Effect, ...]]]:
    """Drop the rows that weights and effects exclude, and return a function that gives both.

    The formula may drop more rows, so the function is to be called once the sample is final.
    """
    given = rows.vectors(weights, "weights")
    if weights is not None and len(given) != 1:
        raise ValueError("weights must be one column, with a weight for each row.")
    vectors = [*absorb, *given]
    slopes = [[rows.complete(rows.named(name, "slope")) for name in v.slopes] for v in absorb]
    read = {
        j: rows.complete(vectors[j]) if j < len(absorb) else _complete_weights(rows, vectors[j])
        for j in longest_first(vectors)
    }

    def finish() -> tuple[Array | None, tuple[Effect, ...]]:
        effects = tuple(
            Effect(
                vector.name,
                *group_codes(read[j](), vector.name),
                vector.source,
                vector.slopes,
                read_slopes([slope() for slope in slopes[j]], vector.slopes),
                tuple(column_types.precision(slope()) for slope in slopes[j]),
            )
            for j, vector in enumerate(absorb)
        )
        if not given:
            return None, effects
        read_the_weights = read[len(absorb)]  # they follow the effects among the vectors
        return read_the_weights().to_numpy(copy=True), effects

    return finish
