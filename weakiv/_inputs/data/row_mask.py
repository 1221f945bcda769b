"""The mask of the rows that stay in the sample, and the columns that are aligned with it."""

import reprlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from weakiv._arrays import Array
from weakiv._inputs.data import column_types, user_tables
from weakiv._inputs.data.column_types import level_key
from weakiv._inputs.data.effect_names import Absorbed, split_effect

# A list longer than this holds a value for each row, not names or columns.
MOST_VECTORS = 50


class Vector(NamedTuple):
    """A value for each row as the user gave it, not yet aligned with the sample."""

    name: str
    values: pd.Series
    indexed: bool  # whether it is aligned by its index, and not by position
    source: tuple[str, ...] = ()  # the columns of the data that it came from, if it was named
    slopes: tuple[str, ...] = ()  # columns with a slope in each level of an absorbed effect


def missing_error(name: str, count: int, total: int) -> ValueError:
    return ValueError(
        f"{name!r} has missing values (NaN) in {count:,} of {total:,} rows. Pass missing='drop' "
        "when building the model to leave those rows out."
    )


@dataclass
class Rows:
    """Which of the rows given are in the sample."""

    index: pd.Index
    labelled: bool  # whether the user gave pandas objects
    missing: str  # what to do with a missing value: "drop", or else raise
    keep: Array
    n_missing: int = 0
    # The earlier values of ``keep``. A user's array may be as long as any of those samples.
    earlier: tuple[Array, ...] = ()
    frame: pd.DataFrame | None = None

    @classmethod
    def of(
        cls, index: pd.Index, labelled: bool, missing: str, frame: pd.DataFrame | None = None
    ) -> "Rows":
        """All the rows, before any is dropped."""
        return cls(index, labelled, missing, np.ones(len(index), dtype=bool), frame=frame)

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
            # The mask is replaced and never changed, since copies of these rows share it.
            before = self.keep
            self.earlier = (*self.earlier, before)
            self.keep = before.copy()
            self.keep[before] = ~unwanted

    def drop_missing(self, absent: Array, name: str) -> None:
        if self.missing != "drop" and absent.any():
            raise missing_error(name, absent.sum(), len(absent))
        self.n_missing += int(np.count_nonzero(absent))
        self.drop(absent, f"{name!r} is missing")

    def restrict(self, subset: Any) -> None:
        """Keep the rows that a boolean mask or a list of labels names."""
        if not isinstance(subset, slice):
            if _dimensions(subset) != 1:
                raise ValueError(
                    "subset must be a boolean mask, such as data.age > 30, or row labels."
                )
            values = _as_series(subset)
            is_mask = values.dtype.kind == "b"
            if is_mask or pd.api.types.infer_dtype(np.asarray(values)) == "boolean":
                mask = self.pick(Vector("subset", values, isinstance(subset, pd.Series)))
                chosen = mask.astype(object).where(mask.notna(), False).to_numpy(dtype=bool)
                return self.drop(~chosen, "subset is false")
            subset = values.tolist()
        try:
            positions = pd.Series(np.arange(len(self.index)), index=self.index).loc[subset]
        except (KeyError, TypeError, IndexError, ValueError, pd.errors.IndexingError) as error:
            raise ValueError(
                f"subset has labels that are not in the index ({str(error)[:200]}). Pass the "
                "data's row labels, or a boolean mask."
            ) from None
        if self.index[positions.to_numpy()].has_duplicates and not isinstance(subset, slice):
            raise ValueError(
                "subset is read as row labels, but it or the data's index repeats them. Pass a "
                "boolean mask, such as data.flag == 1."
            )
        self.drop(~np.isin(np.arange(len(self.index)), positions), "subset is false")

    def named(self, spelt: str | Absorbed, role: str) -> Vector:
        """A column of the data, or the combinations of several."""
        if self.frame is None:
            raise ValueError(
                f"{role} names a column, but this model holds no data frame, as it was built from "
                "arrays or loaded from a file. Pass the values as an array or a Series."
            )
        if isinstance(spelt, str):
            may_combine = role in ("absorb", "groups") and spelt not in self.frame.columns
            if may_combine and ("^" in spelt or "[" in spelt):
                spelt = split_effect(spelt)
            else:
                spelt = Absorbed((spelt,))
        names, slopes = spelt
        if slopes and role != "absorb":
            raise ValueError(f"Only absorbed effects have slopes. In {role}, write {names[0]!r}.")
        name = "^".join(names)
        if slopes:
            name += f"[{', '.join(slopes)}]"
        return Vector(name, combine(self.frame, names), False, names, slopes)

    def vectors(self, value: Any, role: str) -> list[Vector]:
        """Read column names, Series, arrays, or a table or list of those."""
        if value is None:
            return []
        if isinstance(value, str):
            return [self.named(value, role)]
        if hasattr(value, "get_columns"):
            return self.vectors(value.get_columns(), role)
        if isinstance(value, pd.DataFrame):
            return self.vectors([column for _, column in value.items()], role)
        if isinstance(value, pd.Series):
            return [Vector(role if value.name is None else str(value.name), value, self.labelled)]
        is_flat = isinstance(value, pd.Index | np.ndarray) and value.ndim == 1
        if is_flat and len(value) < MOST_VECTORS and all(isinstance(item, str) for item in value):
            value = value.tolist()  # it may list names, as frame.columns does
        short = isinstance(value, list | tuple) and len(value) < min(self.keep.sum(), MOST_VECTORS)
        if short and all(isinstance(item, str) or _dimensions(item) == 1 for item in value):
            parts = [self.vectors(item, role) for item in value]
            for part in parts:
                if len(part) > 1:
                    raise ValueError(
                        f"{role} has a group of columns inside its list. For their combinations "
                        f"write {'^'.join(vector.name for vector in part)!r}. For each on its own, "
                        "make one flat list."
                    )
            return [vector for part in parts for vector in part]
        dimensions = _dimensions(value)
        if dimensions == 1:
            return [Vector(role, _as_series(value), False)]
        if dimensions == 2 and len(value[0]) < MOST_VECTORS:
            return [Vector(role, column, False) for _, column in pd.DataFrame(value).items()]
        raise ValueError(
            f"{role} must be a column name, a Series or an array with a row for each "
            f"observation, not {reprlib.repr(value)}."
        )

    def pick(self, vector: Vector, advice: str = "") -> pd.Series:
        """The vector's values in the rows that are kept. ``advice`` ends an error about labels."""
        name, values = vector.name, vector.values
        masks = (self.keep, *reversed(self.earlier))
        if vector.indexed:
            masks = tuple(mask for mask in masks if values.index.equals(self.index[mask]))
            if not masks:
                return self._by_label(name, values, advice)
        for mask in masks:
            if len(values) == np.count_nonzero(mask):
                return self._still_kept(values, mask)
        raise ValueError(
            f"{name!r} has {len(values):,} values, but the data has {len(self.index):,} rows, of "
            f"which {self.keep.sum():,} are used. Give one value for each row of either."
        )

    def _still_kept(self, values: pd.Series, rows: Array) -> pd.Series:
        """Of values for the marked ``rows``, those in the rows that are kept."""
        if np.count_nonzero(self.keep) < len(values):
            values = values[self.keep[rows]]
        return values.reset_index(drop=True)

    def _by_label(self, name: str, values: pd.Series, advice: str) -> pd.Series:
        positions = find_labels(values.index, self.labels, self.index)
        if (positions < 0).any():
            cause = self._mismatch(values.index, positions)
            way_out = "Use the data's index, or pass .to_numpy() to match by position."
            message = f"{name!r} cannot be aligned with the data: {cause}. {way_out} {advice}"
            raise ValueError(message.strip())
        return values.iloc[positions].reset_index(drop=True)

    def _mismatch(self, index: pd.Index, positions: Array) -> str:
        """Why `find_labels` did not find every row in ``index``."""
        if not index.is_unique:
            return f"its label {index[index.duplicated()].tolist()[0]!r} repeats"
        if not self.index.is_unique and (positions < 0).all():
            return "the data's labels repeat, and its own differ from them"
        absent = self.labels[positions < 0].tolist()
        return f"its index lacks {len(absent):,} of the rows' labels, such as {absent[0]!r}"

    def complete(self, vector: Vector) -> Callable[[], pd.Series]:
        """Drop the rows where a vector is missing, and return a function that gives its values.

        Other vectors may drop more rows, so the function is to be called after them all.
        """
        values, mask = self.pick(vector), self.keep
        self.drop_missing(values.isna().to_numpy(), vector.name)
        return lambda: self._still_kept(values, mask)


def longest_first(vectors: list[Vector]) -> list[int]:
    """The order in which to align vectors. A short one fits only after the others drop rows."""
    return sorted(range(len(vectors)), key=lambda j: -len(vectors[j].values))


def _dimensions(value: Any) -> int:
    """How many dimensions a value has, or 0 if it is sparse or cannot be an array."""
    if hasattr(value, "shape"):
        return 0 if hasattr(value, "toarray") else len(value.shape)
    try:
        return np.array(value, dtype=object).ndim
    except ValueError:  # nested arrays of different shapes
        return 0


def _as_series(value: Any) -> pd.Series:
    if user_tables.is_polars_column(value):
        return user_tables.from_polars(value)
    if isinstance(value, pd.MultiIndex):
        value = value.to_flat_index()
    return value.to_pandas() if hasattr(value, "to_pandas") else pd.Series(value)


def find_labels(index: pd.Index, wanted: pd.Index, whole: pd.Index) -> Array:
    """Where ``index`` has the labels ``wanted`` of the data's ``whole`` index, or else -1."""
    nowhere = np.full(len(wanted), -1)
    if not index.is_unique or index.nlevels != whole.nlevels:
        return nowhere
    # Stacked frames repeat 0, 1, ..., which would all match the start of a fresh index.
    if not whole.is_unique and not index.isin(whole).all():
        return nowhere
    return index.get_indexer(wanted)


def combine(frame: pd.DataFrame, names: tuple[str, ...]) -> pd.Series:
    """One column, or a label for each combination of several."""
    if len(names) == 1:
        return user_tables.get_column(frame, names[0])
    parts = [column_types.labels(user_tables.get_column(frame, name), name) for name in names]
    # Each column in turn splits the cells that the earlier ones made, and extends their labels.
    cells = np.zeros(len(frame), dtype=np.int64)
    texts = [""]
    for codes, levels in parts:
        present = (cells >= 0) & (codes >= 0)
        pairs, inverse = np.unique((cells * len(levels) + codes)[present], return_inverse=True)
        cells[present] = inverse
        cells[~present] = -1
        splits = (divmod(pair, len(levels)) for pair in pairs)
        texts = [f"{texts[cell]}{level_key(levels[level])!r}^" for cell, level in splits]
    return pd.Series(pd.Categorical.from_codes(cells, texts))


def group_codes(values: pd.Series, name: str) -> tuple[Array, list[Any]]:
    """Codes that follow the sorted labels, and so ignore the order of the rows."""
    codes, levels = column_types.labels(values, name)
    return codes.astype(np.int32), levels
