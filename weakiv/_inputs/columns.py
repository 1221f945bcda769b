"""Turn a column of any type into plain numbers or labels, or say why it cannot be."""

import datetime
import re
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from weakiv import _checks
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
    if isinstance(column.dtype, np.dtype) and not column.dtype.isnative:
        column = column.astype(column.dtype.newbyteorder())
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
    if isinstance(level, datetime.date):
        return str(level).removesuffix(" 00:00:00")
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
    _check_case(levels, name)
    return codes, levels


def _check_case(levels: list[Any], name: str) -> None:
    """Codes may differ by case on purpose, but words seldom do."""
    seen: dict[str, str] = {}
    for level in levels:
        is_word = isinstance(level, str) and len(level) > 1 and level.replace(" ", "").isalpha()
        if is_word and (twin := seen.setdefault(level.lower(), level)) != level:
            return _checks.warn(
                f"{name!r} has the labels {twin!r} and {level!r}, which count as two. If they are "
                "one, clean them with .str.lower()."
            )


def check_categories(column: pd.Series, name: str) -> None:
    """Refuse a Categorical that a file reader made of measurements, before it becomes dummies."""
    levels = factorize(column, name, sort=False)[1]
    words = [level for level in levels if isinstance(level, str)]
    if words and sum(isinstance(level, int | float) for level in levels) > 1:
        raise ValueError(
            f"{name!r} is a Categorical that mixes numbers with labels such as {words[0]!r}. Read "
            f"a Stata file with convert_categoricals=False, or write C({name}) for dummies."
        )
    if sum((_number(level) or 0) % 1 > 0 for level in levels) > _MOST_BANDS:
        raise ValueError(
            f"{name!r} is a Categorical of {len(levels):,} numbers. Convert it with "
            f".astype(float), or write C({name}) for dummies."
        )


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
        f"numbers. {remedy}. If the values are categories, write {_as_dummies(name)} in a formula."
    )


def _as_dummies(name: str) -> str:
    return f"C({name})" if name.isidentifier() else "C(...)"


def dates_error(name: str) -> ValueError:
    return ValueError(
        f"{name!r} holds dates or times. Write {_as_dummies(name)} in a formula for a dummy per "
        "value, or convert it to a number, such as the days since a start."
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
