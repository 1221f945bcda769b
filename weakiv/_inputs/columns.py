"""Turn a column of any type into plain numbers or labels, or say why it cannot be."""

import difflib
import keyword
import re
from collections.abc import Mapping
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from weakiv._arrays import Array

_MISSING_MARK = re.compile(r"\s*(\.[a-z]?|\.\.|-+|\?|#.*[!?]|#?n/a|null|nan)?\s*", re.IGNORECASE)
_FORMATTED_NUMBER = re.compile(r"[\s(+\-\u2212$€£¥']*[\d.,][\d.,'\s]*([eE][+-]?\d+)?[\s)%$€£-]*")
_DATE = re.compile(
    r"\s*(\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}[- ]?[a-zA-Z]{3,9}[- ]?\d{2,4}"
    r"|[a-zA-Z]{3,9}\.? \d{1,2}, \d{4})([ T].*)?"
)
_NUMBER_WITH_UNIT = re.compile(r"\W*\d.*|(USD|EUR|GBP|CHF) ?[-\d.,]+")
# Bands such as "18-24" are labels, but more than this many of them are measurements.
_MOST_BANDS = 30
_TIME_KINDS = ("datetime64", "datetime", "date", "timedelta64", "timedelta", "time", "period")


def as_frame(data: Any) -> pd.DataFrame:
    """A DataFrame that later changes to ``data`` cannot reach."""
    if isinstance(data, pd.DataFrame):
        # pandas 3 copies on write, so there a shallow copy is as safe and costs nothing.
        return data.copy(deep=int(pd.__version__.split(".")[0]) < 3)
    if hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: from_polars(column) for column in data.get_columns()})
    if hasattr(data, "to_pandas"):
        return as_frame(data.to_pandas())
    if has_named_columns(data):
        try:
            return pd.DataFrame(dict(data) if isinstance(data, Mapping) else data, copy=True)
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"The columns of data must be one-dimensional and equally long ({error})."
            ) from None
    raise ValueError(
        "data must be a pandas or polars DataFrame, or a dict of columns, "
        f"not {type(data).__name__}."
    )


def has_named_columns(value: Any) -> bool:
    record = getattr(getattr(value, "dtype", None), "names", None)
    return (
        bool(record) or isinstance(value, pd.DataFrame | Mapping) or hasattr(value, "get_columns")
    )


def is_polars_column(value: Any) -> bool:
    return type(value).__module__.startswith("polars") and type(value).__name__ == "Series"


def from_polars(column: Any) -> pd.Series:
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
    if isinstance(column, pd.DataFrame):
        raise ValueError(f"The data has several columns named {name!r}. Rename or drop some.")
    return column


def unknown_column(name: str, frame: pd.DataFrame, formula: str = "") -> ValueError:
    """The error for a name that is no column, with the likeliest reason."""
    names = [str(column) for column in frame.columns]
    awkward = [n for n in names if not n.isidentifier() or keyword.iskeyword(n)]
    typed = [n for n in awkward if n in formula and (n in name or name in n)]
    lowered = {n.lower(): n for n in names}
    if typed:
        hint = f'Write a name that is not a Python identifier as Q("{max(typed, key=len)}").'
    elif name in frame.index.names:
        hint = "It is in the index. Use data.reset_index()."
    elif misread := _misread_header(name, names):
        hint = misread
    elif name in ("log", "exp", "sqrt", "log10", "log1p"):
        hint = f"For the function, write np.{name}(...)."
    elif nearest := difflib.get_close_matches(name.lower(), lowered, n=1, cutoff=0.4):
        hint = f"Did you mean {lowered[nearest[0]]!r}?"
    else:
        hint = f"The columns are {', '.join(map(repr, names[:12]))}{', ...' * (len(names) > 12)}."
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
    if name in (n.strip() for n in names if n != name):
        return "Its name has spaces around it. Use data.rename(columns=str.strip)."
    placeholders = sum(bool(re.match(r"Unnamed: |sep=|[-\d.]+$", n)) for n in names)
    if (len(names) == 1 and " " in names[0]) or 2 * placeholders >= max(len(names), 1):
        return "The header row was missed: read the file with skiprows=, header= or names=."
    return None


def _number(value: Any) -> float | None:
    try:
        return None if isinstance(value, str) and "_" in value else float(value)
    except (TypeError, ValueError, OverflowError):
        return None


def is_time(column: pd.Series) -> bool:
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
        return True
    return column.dtype == object and pd.api.types.infer_dtype(column) in _TIME_KINDS


def is_text(column: pd.Series) -> bool:
    return column.dtype == object and not is_time(column)


def plain(column: pd.Series, name: str, text: str = "numbers") -> pd.Series:
    """The column, which has no missing values, as bool, int64, float64, labels or dates.

    ``text`` says what becomes of text that all converts: it gives "numbers", it is "kept",
    or it gives "labels", which are numbers unless that would merge two, as "1.1" and "1.10".
    """
    kind = column.dtype.kind
    if kind == "c":
        raise ValueError(f"{name!r} holds complex numbers. Use their real part or modulus.")
    if kind == "u" and (column >= 2**63).any():
        return pd.Series(column.to_numpy(dtype=np.uint64 if text == "labels" else float))
    if kind in "biuf":
        target = {"b": bool, "f": np.float64}.get(kind, np.int64)
        return column if column.dtype == target else pd.Series(column.to_numpy(dtype=target))
    if isinstance(column.dtype, pd.CategoricalDtype) or is_time(column):
        return column
    codes, values = factorize(column, name, sort=False)
    if all(isinstance(value, bool | np.bool_) for value in values):
        return pd.Series(np.array(values, dtype=bool)[codes])
    parsed: list[Any] = [_number(value) for value in values]
    if None not in parsed and not (text == "kept" and any(isinstance(v, str) for v in values)):
        if all(re.fullmatch(r"\s*[+-]?\d{1,18}\s*", str(value)) for value in values):
            parsed = [int(value) for value in values]
        if text != "labels" or len(set(parsed)) == len(values):
            return pd.Series(np.array(parsed)[codes])
    return pd.Series(pd.Series(values, dtype=object).to_numpy()[codes], dtype=object)


def factorize(column: pd.Series, name: str, sort: bool = True) -> tuple[Array, list[Any]]:
    """Codes, with -1 for missing, and the levels that occur."""
    try:
        codes, values = pd.factorize(column, sort=False)
    except (TypeError, NotImplementedError):
        raise ValueError(f"{name!r} holds lists or other containers, not single values.") from None
    if sort:
        try:
            order = values.argsort()
        except TypeError:  # mixed types
            order = np.argsort([str(value) for value in values])
        codes, values = np.append(np.argsort(order), -1)[codes], values[order]
    return codes, values.tolist()


def level_key(level: Any) -> Any:
    """A plain value that stands for a level, the same whether it came as 2 or as 2.0."""
    if isinstance(level, np.number | np.bool_ | np.str_):
        level = level.item()
    if isinstance(level, float) and level.is_integer():
        return int(level)
    return level if isinstance(level, int | float | str) else str(level)


def locate(found: list[Any], known: list[Any]) -> Array:
    """The position in ``known`` of each level found, or -1. A number matches its text."""
    exact = {level_key(level): j for j, level in enumerate(known)}
    positions = np.array([exact.get(level_key(level), -1) for level in found], dtype=int)
    if (positions < 0).any():
        by_value: dict[float | None, int] = {None: -1}
        for j, number in enumerate(map(_number, known)):
            by_value[number] = -1 if number in by_value else j
        for i in np.flatnonzero(positions < 0):
            number = _number(found[i])
            j = by_value.get(number, -1)
            # Two texts that differ are two labels, and large floats stand for many integers.
            mixed = isinstance(found[i], str) != isinstance(known[j], str)
            positions[i] = j if mixed and abs(number or 0) < 2**53 else -1
    return positions


def labels(column: pd.Series, name: str) -> tuple[Array, list[Any]]:
    """Codes and sorted levels. Refuses labels that are missing values or duplicates in disguise."""
    codes, levels = factorize(column, name)
    if column.dtype.kind == "f":
        check_finite(column.to_numpy(dtype=float, na_value=np.nan), name)
    if column.dtype.kind in "biuf":
        return codes, levels
    seen: dict[str, Any] = {}
    for level in levels:
        if isinstance(level, str) and _MISSING_MARK.fullmatch(level):
            raise ValueError(
                f"{name!r} holds {level!r}, which looks like a mark for a missing value. Replace "
                f"it with NaN, as na_values=[{level!r}] does in reading a file, or give that "
                "category another label."
            )
        twin = seen.setdefault(str(level_key(level)).strip(), level)
        if twin is not level:
            raise ValueError(
                f"{name!r} has labels that differ only by spaces or type: {twin!r} and {level!r}. "
                "Clean them with .astype('string').str.strip()."
            )
    return codes, levels


def check_text(column: pd.Series, name: str) -> None:
    """Refuse text that is really numbers or dates, before it becomes dummies."""
    codes, values = factorize(column, name, sort=False)
    texts = [str(value) for value in values]
    if 2 * sum(bool(_DATE.fullmatch(text)) for text in texts) > len(texts):
        raise dates_error(name)
    numeric = np.array([_number(value) is not None for value in values], dtype=bool)
    if numeric.all():
        raise ValueError(f"{name!r} holds numbers as text. Convert it with pd.to_numeric.")
    pattern = _NUMBER_WITH_UNIT if len(texts) > _MOST_BANDS else _FORMATTED_NUMBER
    dressed = np.array([bool(pattern.fullmatch(text) and re.search(r"\d", text)) for text in texts])
    alike = numeric | dressed
    if max(alike.mean(), alike[codes[codes >= 0]].mean()) < 0.5:
        return
    formatted = list(compress(texts, dressed & ~numeric))
    example = (formatted or list(compress(texts, ~numeric)))[0]
    if example == name:
        remedy = "The header row is repeated in the data: drop those rows"
    elif formatted and "," in example:
        remedy = "Read the file with decimal=',' or thousands=','"
    elif formatted:
        remedy = "Remove the symbols or units and convert it with pd.to_numeric"
    else:
        remedy = f"If that marks a missing value, read the file with na_values=[{example!r}]"
    raise ValueError(
        f"{name!r} is text that looks numeric, but has entries such as {example!r} that are not "
        f"numbers. {remedy}. If the values are categories, write C({name})."
    )


def dates_error(name: str) -> ValueError:
    return ValueError(
        f"{name!r} holds dates or times. Write C({name}) for a dummy per value, or convert it to "
        "a number, such as the days since a start."
    )


def numbers(column: pd.Series, name: str) -> tuple[Array, str | None]:
    """A column that must be numeric, with NaN where missing, and the label coded as 1."""
    present = column.notna().to_numpy()
    values = plain(column[present].reset_index(drop=True), name)
    if isinstance(values.dtype, pd.CategoricalDtype):
        decoded = plain(values.astype(object), name)
        values = values if is_text(decoded) else decoded
    if is_time(values):
        raise dates_error(name)
    out = np.full(len(column), np.nan)
    if values.dtype.kind in "bif":
        out[present] = values.to_numpy(dtype=float)
        return out, None
    if is_text(values):
        check_text(values, name)
    codes, levels = labels(values, name)
    if len(levels) != 2:
        raise ValueError(
            f"{name!r} must be numeric or have two levels, but has {len(levels)} labels such as "
            f"{levels[0]!r}. Convert it to numbers, or to dummies through a formula."
        )
    out[present] = codes
    return out, str(levels[1])


def check_finite(values: Array, name: str) -> None:
    if count := int(np.isinf(np.atleast_2d(values)).any(axis=0).sum()):
        raise ValueError(
            f"{name!r} is infinite in {count:,} row{'s' * (count > 1)}, as np.log(0) is. Every "
            "value must be finite: drop those rows, or change the transform."
        )
