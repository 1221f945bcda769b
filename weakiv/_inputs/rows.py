"""The one row mask, and the weights, groups and effects that are aligned with it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from weakiv._arrays import Array
from weakiv._inputs import columns


class Vector(NamedTuple):
    """A value for each row, not yet aligned. ``source`` names its columns, if any."""

    name: str
    values: pd.Series
    indexed: bool
    source: tuple[str, ...] = ()


@dataclass
class Rows:
    """Which of the rows given are in the sample."""

    index: pd.Index
    labelled: bool  # whether the user gave pandas objects
    missing: str
    keep: Array
    n_missing: int = 0
    # Arrays may be as long as the sample was at any earlier step.
    earlier: tuple[Array, ...] = ()
    frame: pd.DataFrame | None = field(default=None, metadata={"stored": False})

    @classmethod
    def of(cls, index: pd.Index, labelled: bool, missing: str) -> "Rows":
        return cls(index, labelled, missing, np.ones(len(index), dtype=bool))

    @property
    def labels(self) -> pd.Index:
        return self.index if self.keep.all() else self.index[self.keep]

    def copy(self) -> "Rows":
        return replace(self)

    def drop(self, unwanted: Array, cause: str) -> None:
        """Leave out some of the rows that are still kept."""
        if unwanted.all():
            raise ValueError(f"No rows are left: {cause} in every row that remained.")
        if unwanted.any():
            self.earlier, self.keep = (*self.earlier, self.keep), self.keep.copy()
            self.keep[self.earlier[-1]] = ~unwanted

    def drop_missing(self, absent: Array, name: str) -> None:
        if self.missing != "drop" and absent.any():
            raise ValueError(
                f"{name!r} has missing values (NaN) in {absent.sum():,} of {len(absent):,} rows. "
                "Pass missing='drop' when building the model to leave those rows out."
            )
        self.n_missing += int(absent.sum())
        self.drop(absent, f"{name!r} is missing")

    def restrict(self, subset: Any) -> None:
        """Keep the rows that a boolean mask or a list of labels names."""
        if isinstance(subset, str) or not (isinstance(subset, slice) or np.ndim(subset) == 1):
            raise ValueError("subset must be a boolean mask, such as data.age > 30, or row labels.")
        if not isinstance(subset, slice) and pd.api.types.infer_dtype(subset) == "boolean":
            mask = self.pick(self.vectors(subset, "subset")[0]).astype("boolean")
            chosen = mask.to_numpy(dtype=bool, na_value=False)
        else:
            try:
                positions = pd.Series(np.arange(len(self.index)), index=self.index).loc[subset]
            except (KeyError, TypeError, IndexError) as error:
                raise ValueError(f"subset has labels that are not in the index: {error}") from None
            if positions.duplicated().any():
                raise ValueError(
                    "subset names some rows twice. Pass a boolean mask or unique labels."
                )
            chosen = np.isin(np.arange(len(self.index)), positions)
        self.drop(~chosen, "subset is false")

    def named(self, names: tuple[str, ...], role: str) -> Vector:
        """A column of the data, or the combinations of several."""
        if self.frame is None:
            raise ValueError(
                f"{role} names a column, but this model holds no data frame, as it was built from "
                "arrays or loaded from a file. Pass the values as an array or a Series."
            )
        return Vector("^".join(names), combine(self.frame, names), False, names)

    def vectors(self, value: Any, role: str) -> list[Vector]:
        """Read column names, Series, arrays, or a table or list of those."""
        if value is None:
            return []
        if isinstance(value, str):
            return [self.named((value,), role)]
        if hasattr(value, "get_columns"):
            return self.vectors(value.get_columns(), role)
        if isinstance(value, pd.DataFrame):
            return self.vectors([column for _, column in value.items()], role)
        if isinstance(value, list | tuple) and len(value) < min(self.keep.sum(), 50):
            if all(isinstance(item, str) or np.ndim(item) == 1 for item in value):
                return [vector for item in value for vector in self.vectors(item, role)]
        if isinstance(value, pd.Series):
            return [Vector(role if value.name is None else str(value.name), value, self.labelled)]
        if type(value).__module__.startswith("polars"):
            value = columns.from_polars(value)
        dimensions = np.ndim(value if hasattr(value, "ndim") else np.array(value, dtype=object))
        if dimensions == 2:
            return self.vectors(list(np.asarray(value).T), role)
        if dimensions != 1:
            raise ValueError(f"{role} must be a column name, a Series or an array, not {value!r}.")
        return [Vector(role, pd.Series(value), False)]

    def pick(self, vector: Vector) -> pd.Series:
        """The vector's values in the rows that are kept."""
        name, values = vector.name, vector.values
        masks = (self.keep, *reversed(self.earlier))
        if vector.indexed:
            masks = tuple(mask for mask in masks if values.index.equals(self.index[mask]))
            if not masks:
                return self._by_label(name, values)
        for mask in masks:
            if len(values) == mask.sum():
                return take(values, self.keep[mask])
        raise ValueError(
            f"{name!r} has {len(values):,} values, but the data has {len(self.index):,} rows, of "
            f"which {self.keep.sum():,} are used. Give one value for each row of either."
        )

    def _by_label(self, name: str, values: pd.Series) -> pd.Series:
        unique = values.index.is_unique and values.index.nlevels == self.index.nlevels
        positions = values.index.get_indexer(self.labels) if unique else np.array([-1])
        if (positions < 0).any():
            raise ValueError(
                f"{name!r} cannot be aligned with the data: its index lacks some rows' labels, or "
                "repeats labels. Use the data's index, or pass .to_numpy() to match by position."
            )
        return values.iloc[positions].reset_index(drop=True)

    def complete(self, vectors: list[Vector]) -> Callable[[], list[pd.Series]]:
        """Drop the rows where a vector is missing. The result reads them once all is dropped."""
        picked = {}
        for j in sorted(range(len(vectors)), key=lambda j: -len(vectors[j].values)):
            picked[j] = self.pick(vectors[j]), self.keep
            self.drop_missing(picked[j][0].isna().to_numpy(), vectors[j].name)
        return lambda: [
            take(values, self.keep[mask]) for _, (values, mask) in sorted(picked.items())
        ]


def take(values: pd.Series, mask: Array) -> pd.Series:
    return (values if mask.all() else values[mask]).reset_index(drop=True)


def combine(frame: pd.DataFrame, names: tuple[str, ...]) -> pd.Series:
    """One column, or a label for each combination of several."""
    parts = [columns.get_column(frame, name) for name in names]
    if len(parts) == 1:
        return parts[0]
    labels = np.full(len(frame), "", dtype=object)
    for name, part in zip(names, parts, strict=True):
        codes, levels = columns.factorize(part, name)
        labels += np.array([f"{level_key(level)}^" for level in [*levels, None]], dtype=object)[
            codes
        ]
    return pd.Series(labels).where(~pd.concat(parts, axis=1).isna().any(axis=1).to_numpy())


def level_key(level: Any) -> Any:
    """A plain value that stands for a level, the same whether it came as 2 or as 2.0."""
    if isinstance(level, float) and level.is_integer():
        return int(level)
    return level if isinstance(level, int | float | str) else str(level)


def group_codes(values: pd.Series, name: str) -> tuple[Array, list[Any]]:
    """Codes that follow the sorted labels, and so ignore the order of the rows."""
    codes, levels = columns.factorize(values, name)
    if values.dtype.kind not in "biuf":
        columns.check_labels(levels, name)
    return codes.astype(np.int32), levels


@dataclass(frozen=True)
class Effect:
    """An absorbed effect. ``source`` names its columns, which predictions need."""

    name: str
    codes: Array
    levels: list[Any]
    source: tuple[str, ...]


def read_weights_and_effects(
    rows: Rows, weights: Any, absorb: list[Vector]
) -> Callable[[], tuple[Array | None, tuple[Effect, ...]]]:
    """Drop the rows that they exclude. The result reads them once all is dropped."""
    given = rows.vectors(weights, "weights")
    if len(given) > 1:
        raise ValueError("weights must be one column, with a weight for each row.")
    read = rows.complete([*given, *absorb])

    def read_weights() -> Array:
        values, label = columns.numbers(read()[0], given[0].name)
        if label is not None:
            raise ValueError(f"weights must be numbers, not labels such as {label!r}.")
        return values

    if given:
        rows.drop_missing(np.isnan(read_weights()), given[0].name)
        values = read_weights()
        columns.check_finite(values, given[0].name)
        if negative := int((values < 0).sum()):
            raise ValueError(
                f"The weights ({given[0].name!r}) are negative in {negative:,} rows. Weights must "
                "be positive, or zero to leave a row out."
            )
        rows.drop(values == 0, "the weight is zero")

    def finish() -> tuple[Array | None, tuple[Effect, ...]]:
        effects = tuple(
            Effect(vector.name, *group_codes(values, vector.name), vector.source)
            for vector, values in zip(absorb, read()[len(given) :], strict=True)
        )
        return read_weights() if given else None, effects

    return finish
