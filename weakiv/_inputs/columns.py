"""Turn a column of any type into plain numbers or labels, or say why it cannot be."""

import difflib
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from weakiv._arrays import Array

_MISSING_MARK = re.compile(r"\s*(\.[a-z]?|\.\.|-+|\?|#.*[!?]|#?n/a|null|nan)?\s*", re.IGNORECASE)
_FORMATTED_NUMBER = re.compile(r"[\s(+\-\u2212$€£¥']*[\d.,][\d.,'\s]*([eE][+-]?\d+)?[\s)%$€£-]*")
_DATE = re.compile(r"\s*(\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}[a-zA-Z]{3}\d{4})([ T].*)?")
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
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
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


def from_polars(column: Any) -> pd.Series:
    series = pd.Series(column.to_numpy(), name=column.name or None, copy=True)
    if type(column.dtype).__name__ == "Enum":
        return series.astype(pd.CategoricalDtype(list(column.dtype.categories)))
    return series


def get_column(frame: pd.DataFrame, name: str) -> pd.Series:
    if name not in frame.columns:
        raise unknown_column(name, frame.columns)
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise ValueError(f"The data has several columns named {name!r}. Rename or drop some.")
    return column


def unknown_column(name: str, columns: Iterable[Any], formula: str = "") -> ValueError:
    """The error for a name that is no column, with the likeliest reason."""
    names = [str(column) for column in columns]
    message = f"{name!r} is not a column of the data."
    awkward = [n for n in names if not re.fullmatch(r"\w+", n) or n[0].isdigit() or n == name]
    typed = [n for n in awkward if n in formula and (n in name or name in n)]
    lowered = {n.lower(): n for n in names}
    nearest = difflib.get_close_matches(name.lower(), lowered, n=1, cutoff=0.4)
    joined = [s for s in ";\t|," for n in names if n.count(s) >= 2]
    if typed:
        hint = f'Write a name that is not a Python identifier as Q("{max(typed, key=len)}").'
    elif joined:
        hint = f"The file's columns were not split: read it with sep={joined[0]!r}."
    elif any("\x00" in n or n.startswith(("ÿþ", "þÿ")) for n in names):
        hint = "The file is UTF-16: read it with encoding='utf-16'."
    elif any(n.startswith(("ï»¿", "\ufeff")) and name in n for n in names):
        hint = "Its name starts with a byte-order mark: read the file with encoding='utf-8-sig'."
    elif name in (n.strip() for n in names):
        hint = "Its name has spaces around it. Use data.rename(columns=str.strip)."
    elif 2 * sum(bool(re.match(r"Unnamed: |sep=|[-\d.]+$", n)) for n in names) >= max(
        len(names), 1
    ):
        hint = "The header row was missed: read the file with skiprows=, header= or names=."
    elif name in ("log", "exp", "sqrt", "log10", "log1p"):
        hint = f"For the function, write np.{name}(...)."
    elif nearest:
        hint = f"Did you mean {lowered[nearest[0]]!r}?"
    else:
        hint = f"The columns are {', '.join(map(repr, names[:12]))}{', ...' * (len(names) > 12)}."
    return ValueError(f"{message} {hint}")


def _number(value: Any) -> float | None:
    try:
        return None if isinstance(value, str) and "_" in value else float(value)
    except (TypeError, ValueError):
        return None


def is_time(column: pd.Series) -> bool:
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
        return True
    return column.dtype == object and pd.api.types.infer_dtype(column) in _TIME_KINDS


def is_text(column: pd.Series) -> bool:
    return column.dtype == object and not is_time(column)


def plain(column: pd.Series, name: str, parse_text: bool = True) -> pd.Series:
    """The column, which has no missing values, as bool, int64, float64, labels or dates."""
    kind = column.dtype.kind
    if kind == "c":
        raise ValueError(f"{name!r} holds complex numbers. Use their real part or modulus.")
    if kind in "biuf":
        wide = kind == "f" or (kind == "u" and column.dtype.itemsize == 8 and column.max() >= 2**63)
        target = bool if kind == "b" else np.float64 if wide else np.int64
        return column if column.dtype == target else pd.Series(column.to_numpy(dtype=target))
    if isinstance(column.dtype, pd.CategoricalDtype) or is_time(column):
        return column
    codes, values = factorize(column, name, sort=False)
    if all(isinstance(value, bool | np.bool_) for value in values):
        return pd.Series(np.array(values, dtype=bool)[codes])
    numbers = [_number(value) for value in values]
    if None not in numbers and (parse_text or not any(isinstance(v, str) for v in values)):
        whole = all(re.fullmatch(r"\s*[+-]?\d{1,18}\s*", str(value)) for value in values)
        return pd.Series(np.array([int(v) for v in values] if whole else numbers)[codes])
    return pd.Series(pd.Series(values, dtype=object).to_numpy()[codes], dtype=object)


def factorize(column: pd.Series, name: str, sort: bool = True) -> tuple[Array, list[Any]]:
    """Codes, with -1 for missing, and the levels that occur."""
    try:
        codes, values = pd.factorize(column, sort=False)
    except TypeError:
        raise ValueError(f"{name!r} holds lists or other containers, not single values.") from None
    if sort:
        try:
            order = values.argsort()
        except TypeError:  # mixed types
            order = values.map(str).argsort()
        codes, values = np.append(np.argsort(order), -1)[codes], values[order]
    return codes, values.tolist()


def check_labels(levels: list[Any], name: str) -> None:
    """Refuse labels that are really missing values or untrimmed duplicates."""
    texts = [level for level in levels if isinstance(level, str)]
    for text in texts:
        if _MISSING_MARK.fullmatch(text):
            raise ValueError(
                f"{name!r} holds {text!r}, which looks like a mark for a missing value. Read the "
                f"file with na_values=[{text!r}], or give that category another label."
            )
    stripped = {text.strip() for text in texts}
    if len(stripped) < len(texts):
        example = next(text for text in texts if text != text.strip())
        raise ValueError(
            f"{name!r} has labels that differ only by spaces, such as {example!r}. "
            "Clean them with .str.strip()."
        )


def check_text(column: pd.Series, name: str) -> None:
    """Refuse text that is really numbers or dates, before it becomes dummies."""
    values = factorize(column, name, sort=False)[1]
    strays = [str(value) for value in values if _number(value) is None]
    dates = [text for text in strays if _DATE.fullmatch(text)]
    formatted = [text for text in strays if _FORMATTED_NUMBER.fullmatch(text) and text != "."]
    if 2 * len(dates) > len(values):
        raise dates_error(name)
    if not strays:
        raise ValueError(f"{name!r} holds numbers as text. Convert it with pd.to_numeric.")
    if 2 * (len(values) - len(strays) + len(formatted)) < len(values):
        return
    example = (formatted or strays)[0]
    if example == name:
        remedy = "The header row is repeated in the data: drop those rows"
    elif formatted and "," in example:
        remedy = "Read the file with decimal=',' or thousands=','"
    elif formatted:
        remedy = "Remove the symbols and convert it with pd.to_numeric"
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
    values, label = plain(column[present].reset_index(drop=True), name), None
    if is_time(values):
        raise dates_error(name)
    out = np.full(len(column), np.nan)
    if values.dtype.kind in "bif":
        out[present] = values.to_numpy(dtype=float)
        return out, label
    if is_text(values):
        check_text(values, name)
    codes, levels = factorize(values, name)
    check_labels(levels, name)
    if len(levels) != 2:
        raise ValueError(
            f"{name!r} must be numeric or have two levels, but has {len(levels)} labels such as "
            f"{levels[0]!r}. Convert it to numbers, or to dummies through a formula."
        )
    out[present] = codes
    return out, str(levels[1])


def check_finite(values: Array, name: str) -> None:
    if count := int(np.isinf(values).sum()):
        raise ValueError(
            f"{name!r} is infinite in {count:,} row{'s' * (count > 1)}, as np.log(0) is. Every "
            "value must be finite: drop those rows, or change the transform."
        )
