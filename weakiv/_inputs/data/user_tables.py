"""Take tables of any library, find their columns, and say why one is not there."""

import difflib
import keyword
import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from weakiv import _checks


def as_frame(data: Any) -> pd.DataFrame:
    """A DataFrame that later changes to ``data`` cannot reach."""
    if isinstance(data, pd.DataFrame):
        # pandas 3 copies on write, so there a shallow copy is as safe and costs nothing.
        return data.copy(deep=int(pd.__version__.split(".")[0]) < 3)
    if hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: from_polars(column) for column in data.get_columns()})
    if hasattr(type(data), "to_pandas"):
        return as_frame(data.to_pandas())
    if has_named_columns(data):
        try:
            return pd.DataFrame(dict(data) if isinstance(data, Mapping) else data, copy=True)
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"The columns of data must be one-dimensional and equally long ({error})."
            ) from None
    if hasattr(type(data), "__dask_graph__"):
        raise ValueError("Only from_formula takes a Dask DataFrame. Use data.compute().")
    hint = " Call .collect() first." if hasattr(type(data), "collect") else ""
    raise ValueError(
        "data must be a pandas or polars DataFrame, or a dict of columns, "
        f"not {type(data).__name__}.{hint}"
    )


def has_named_columns(value: Any) -> bool:
    record = getattr(getattr(value, "dtype", None), "names", None)
    return (
        bool(record) or isinstance(value, pd.DataFrame | Mapping) or hasattr(value, "get_columns")
    )


def is_polars_column(value: Any) -> bool:
    return type(value).__module__.startswith("polars") and type(value).__name__ == "Series"


def from_polars(column: Any) -> pd.Series:
    if column.dtype.is_nested():
        return pd.Series(column.to_list(), name=column.name or None, dtype=object)
    if column.dtype.is_integer() and column.null_count():  # floats would merge long identifiers
        return pd.Series(pd.array(column.to_list()), name=column.name or None)
    series = pd.Series(column.to_numpy(), name=column.name or None, copy=True)
    if type(column.dtype).__name__ == "Enum":
        return series.astype(pd.CategoricalDtype(list(column.dtype.categories)))
    return series


def get_column(frame: pd.DataFrame, name: str) -> pd.Series:
    if name not in frame.columns:
        raise unknown_column(name, frame)
    column = frame[name]
    if isinstance(column, pd.DataFrame) and frame.columns.nlevels > 1:
        raise ValueError(
            f"{name!r} heads a group of columns. Give the data one row of names, as with "
            "data.columns = data.columns.get_level_values(0)."
        )
    if isinstance(column, pd.DataFrame):
        raise ValueError(f"The data has several columns named {name!r}. Rename or drop some.")
    return column


def is_plain_name(text: str) -> bool:
    """Whether a formula can name a column by this text alone, without Q("...")."""
    return text.isidentifier() and not keyword.iskeyword(text)


def unknown_column(name: str, frame: pd.DataFrame, formula: str = "") -> ValueError:
    """The error for a name that is no column, with the likeliest reason."""
    names = [str(column) for column in frame.columns]
    awkward = [n for n in names if not is_plain_name(n)]
    typed = [n for n in awkward if n == n.strip() and n in formula and (n in name or name in n)]
    lowered = {n.lower(): n for n in names}
    if typed:
        hint = f'Write a name that is not a Python identifier as Q("{max(typed, key=len)}").'
    elif re.fullmatch(r"[LFD]\d*", name) and f"{name}." in formula:
        hint = "Write Stata's L2.y, F2.y and D.y as lag(y, 2), lead(y, 2) and diff(y), with panel=."
    elif name in ("i", "c") and re.search(rf"\b{name}\.", formula):
        hint = "Write Stata's i.q as C(q), and c.x as x."
    elif name in frame.index.names:
        hint = "It is in the index. Use data.reset_index()."
    elif misread := _misread_header(name, names):
        hint = misread
    elif nearest := difflib.get_close_matches(name.lower(), lowered, n=1, cutoff=0.4):
        hint = f"Did you mean {lowered[nearest[0]]!r}?"
    elif not names:
        hint = "It has no columns."
    else:
        more = ", ..." if len(names) > 12 else ""
        hint = f"The columns are {', '.join(map(repr, names[:12]))}{more}."
    return ValueError(f"{name!r} is not a column of the data. {hint}")


def _misread_header(name: str, names: list[str]) -> str | None:
    """What went wrong in reading the file, if the names show it."""
    if any("\x00" in n or n.startswith(("ÿþ", "þÿ")) for n in names):
        return "The file is UTF-16: read it with encoding='utf-16'."
    if joined := [s for s in ";\t|," for n in names if n.count(s) >= 2]:
        return f"The file's columns were not split: read it with sep={joined[0]!r}."
    if len(names) == 1 and name in names[0].split():
        return "The file's columns were not split: read it with sep=r'\\s+'."
    if any(n.startswith(("ï»¿", "\ufeff")) and name in n for n in names):
        return "Its name starts with a byte-order mark: read the file with encoding='utf-8-sig'."
    if not name.isascii() and name.encode().decode("latin-1") in names:
        return "Its accents were garbled: read the file with encoding='utf-8'."
    if name in (n.strip() for n in names if n != name):
        return "Its name has spaces around it. Use data.rename(columns=str.strip)."
    placeholders = sum(bool(re.match(r"Unnamed: |sep=|[-\d.]+$", n)) for n in names)
    if (len(names) == 1 and " " in names[0]) or 2 * placeholders >= max(len(names), 1):
        return "The header row was missed: read the file with skiprows=, header= or names=."
    return None


def check_shift(frame: pd.DataFrame) -> None:
    """Warn if pandas moved every value one column left, as it does if lines end in a separator."""
    unnamed = frame.index.names == [None] and not frame.index.equals(pd.RangeIndex(len(frame)))
    if unnamed and frame.dtypes.iloc[-1] == "float64" and frame.iloc[:, -1].isna().all():
        _checks.warn(
            f"The last column, {frame.columns[-1]!r}, is empty. If the file's lines end with a "
            "separator, every column holds its neighbour's values: read it with index_col=False. "
            "Otherwise drop that column to silence this."
        )
