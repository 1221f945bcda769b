"""Turn a column of any type into plain numbers or labels, or say why it cannot be."""

import datetime
import re
import unicodedata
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
_PADDED = re.compile(r"\s*0\d+(\.\d+)?\s*")
# numpy's kind for each type that pandas infers in a column of objects.
_KINDS = {"boolean": "b", "integer": "i"}
_KINDS |= dict.fromkeys(("floating", "mixed-integer-float", "integer-na", "decimal"), "f")
# Bands such as "18-24" are labels, but more than this many of them are measurements.
_MOST_BANDS = 30
_TIME_KINDS = ("datetime64", "datetime", "date", "timedelta64", "timedelta", "time", "period")


def _number(value: Any) -> float | None:
    """The number that a value spells, or None. Python would read "1_2" as 12, but it is a label."""
    try:
        return None if isinstance(value, str) and "_" in value else float(value)
    except (TypeError, ValueError, OverflowError):
        return None


def is_time(column: pd.Series) -> bool:
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
        return True
    return column.dtype == object and pd.api.types.infer_dtype(column) in _TIME_KINDS


def is_text(column: Any) -> bool:
    if not isinstance(column, pd.Series) or isinstance(column.dtype, pd.CategoricalDtype):
        return False
    return column.dtype.kind in "OUS" and not is_time(column)


def widen(column: pd.Series) -> pd.Series:
    """Numbers of any type as bool, int64 or float64, which are nullable only where they must be."""
    kind = column.dtype.kind
    if column.dtype == object:
        kind = _KINDS.get(pd.api.types.infer_dtype(column), "O")
    if kind not in "biuf" or column.dtype in (bool, np.int64, np.float64):
        return column
    if kind in "iu" and column.notna().any() and int(column.dropna().max()) >= 2**63:
        return column
    if kind == "f":
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), column.index)
    if column.hasnans:
        return column.astype("boolean" if kind == "b" else "Int64")
    return column.astype(bool if kind == "b" else np.int64)


def precision(values: Any) -> float:
    """The machine epsilon with which numbers came. Whole numbers are exact."""
    if isinstance(values, pd.DataFrame):
        return max((precision(column) for _, column in values.items()), default=0.0)
    if values.dtype.kind != "f":
        return 0.0
    dtype = getattr(values.dtype, "numpy_dtype", getattr(values.dtype, "subtype", values.dtype))
    epsilon = float(np.finfo(dtype).eps)
    if dtype.itemsize >= 8:
        return epsilon
    size = abs(pd.DataFrame(values).to_numpy(dtype=float, na_value=0))
    return 0.0 if ((size == size.round()) & (size <= 2 / epsilon)).all() else epsilon


def from_text(column: pd.Series, name: str, used: Any = slice(None)) -> pd.Series | None:
    """The numbers that a text column spells, or None if some row among ``used`` is no number."""
    codes, values = factorize(column, name, sort=False)
    parsed: list[Any] = [_number(value) for value in values]
    no_number = [j for j, number in enumerate(parsed) if number is None]
    if np.isin(codes[used], no_number).any():
        return None
    if all(re.fullmatch(r"\s*[+-]?\d{1,18}\s*", str(value)) for value in values):
        whole = pd.array([int(value) for value in values], dtype="Int64")
        return widen(pd.Series(whole.take(codes, allow_fill=True), column.index))
    # A missing value has the code -1, which picks the None at the end.
    return pd.Series(np.array([*parsed, None], dtype=float)[codes], column.index)


def has_leading_zeros(column: pd.Series, name: str) -> bool:
    """Whether text holds codes such as "01", which no one writes for a quantity."""
    values = factorize(column, name, sort=False)[1]
    return any(isinstance(value, str) and _PADDED.fullmatch(value) for value in values)


def warn_of_digits(column: pd.Series, name: str) -> None:
    if any(isinstance(value, str) for value in column):
        _checks.warn(
            f"{name!r} holds digits as text, which are read as numbers. If they are codes, write "
            f"{_as_dummies(name)} in a formula. If they are numbers, convert them with "
            "pd.to_numeric."
        )


def factorize(column: pd.Series, name: str, sort: bool = True) -> tuple[Array, list[Any]]:
    """Codes, with -1 for missing, and the levels that occur."""
    if isinstance(column.dtype, np.dtype) and not column.dtype.isnative:
        column = column.astype(column.dtype.newbyteorder())
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "i" and len(column):
        whole = column.to_numpy(dtype=np.int64)
        low = int(whole.min())
        # Integers in a narrow range are counted, which is faster than hashing them.
        if int(whole.max()) - low < 4 * len(whole):
            offsets = whole - low
            present = np.bincount(offsets) > 0
            codes = offsets if present.all() else (present.cumsum() - 1)[offsets]
            return codes, (np.flatnonzero(present) + low).tolist()
    try:
        codes, values = pd.factorize(column, sort=False)
    except (TypeError, NotImplementedError):
        raise ValueError(f"{name!r} holds lists or other containers, not single values.") from None
    if sort:
        try:
            order = values.argsort()
        except (TypeError, NotImplementedError):  # mixed types, or Arrow's dictionaries
            order = np.argsort([str(value) for value in values])
        ranks = np.append(np.argsort(order), -1)  # the last entry keeps a missing value at -1
        codes = ranks[codes]
        values = values[order]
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
        # A number that several known levels spell, as "1" and "01" do, matches none of them.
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


def labels(column: pd.Series, name: str, declared: bool = False) -> tuple[Array, list[Any]]:
    """Codes and sorted levels. Refuses labels that are missing values or duplicates in disguise.

    In a Categorical, or if ``declared`` by C(), any label is a level.
    """
    codes, levels = factorize(column, name)
    if column.dtype.kind == "f":
        check_finite(column.to_numpy(dtype=float, na_value=np.nan), name)
    if column.dtype.kind in "biuf":
        return codes, levels
    seen: dict[str, Any] = {}
    for level in levels:
        if isinstance(level, str) and _MISSING_MARK.fullmatch(level):
            _check_mark(level, name, declared or isinstance(column.dtype, pd.CategoricalDtype))
        twin = seen.setdefault(str(level_key(level)).strip(), level)
        if twin is not level:
            raise ValueError(
                f"{name!r} has labels that differ only by spaces or type: {twin!r} and {level!r}. "
                "Clean them with .astype('string').str.strip()."
            )
    _check_twins([level for level in levels if isinstance(level, str)], name)
    return codes, levels


def _check_mark(level: str, name: str, declared: bool) -> None:
    """Refuse a label such as "." or "n/a", or only warn if the user declared it a category."""
    problem = (
        f"{name!r} holds {level!r}, which looks like a mark for a missing value. Replace it with "
        f"NaN, as na_values=[{level!r}] does in reading a file"
    )
    if not declared:
        raise ValueError(
            f"{problem}. If it is a category, use .astype('category'), or C(...) in a term."
        )
    if not level.isalpha() or level in ("nan", "NaN"):
        _checks.warn(f"{problem}. Here it counts as a level.")


def _check_twins(levels: list[str], name: str) -> None:
    """Warn of labels that look the same but count as two.

    Codes such as "a1" and "A1" may differ by case on purpose, so only words are compared by case.
    """
    seen: dict[str, str] = {}
    for level in levels:
        text = unicodedata.normalize("NFKC", level)
        is_word = len(text) > 1 and text.replace(" ", "").isalpha()
        twin = seen.setdefault(text.lower() if is_word else text, level)
        if twin == level:
            continue
        if unicodedata.normalize("NFKC", twin) != text:
            both, remedy = f"{twin!r} and {level!r}", "lower()"
        else:
            both, remedy = f"{twin!a} and {level!a}", "normalize('NFKC')"
        _checks.warn(
            f"{name!r} has the labels {both}, which count as two. If they are one, clean them "
            f"with .str.{remedy}."
        )
        return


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
        return
    pattern = _NUMBER_WITH_UNIT if len(texts) > _MOST_BANDS else _FORMATTED_NUMBER
    dressed = np.array([bool(pattern.fullmatch(text) and re.search(r"\d", text)) for text in texts])
    alike = numeric | dressed
    # The column is text if most of its distinct values, and most of its rows, are no numbers.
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


def check_real(column: pd.Series, name: str) -> None:
    if column.dtype.kind == "c":
        raise ValueError(f"{name!r} holds complex numbers. Use their real part or modulus.")


def numbers(column: pd.Series, name: str, variable: bool = False) -> tuple[Array, str | None]:
    """Read a column that must be numeric, with NaN where a value is missing.

    Two labels become 0 and 1, and the second result is then the label coded as 1. In a
    ``variable`` of the model, digits held as text may be codes, so they bring a warning. In
    weights or coordinates they can only be numbers.
    """
    present = column.notna().to_numpy()
    values = column[present]
    decoded = widen(values.astype(object) if values.dtype == "category" else values)
    check_real(decoded, name)
    if is_time(decoded):
        raise dates_error(name)
    if is_text(decoded) and not (variable and has_leading_zeros(decoded, name)):
        if (parsed := from_text(decoded, name)) is not None:
            if variable:
                warn_of_digits(decoded, name)
            decoded = parsed
        elif is_text(values):
            check_text(values, name)
    out = np.full(len(column), np.nan)
    if not is_text(decoded):
        out[present] = decoded.to_numpy(dtype=float)
        return out, None
    codes, levels = labels(values, name)
    if len(levels) != 2:
        raise ValueError(
            f"{name!r} must be numeric or have two levels, but has {len(levels)} labels such as "
            f"{levels[0]!r}. Convert it to numbers, or to dummies through a formula."
        )
    out[present] = codes
    return out, str(levels[1])


def has_finite_sum(values: Any) -> bool:
    """Whether these are doubles with a finite sum, which quickly rules out NaN and infinity."""
    with np.errstate(all="ignore"):
        return values.dtype == np.float64 and bool(np.isfinite(np.asarray(values).sum()))


def check_finite(values: Array, name: str) -> None:
    if has_finite_sum(values):
        return
    if count := int(np.isinf(np.atleast_2d(values)).any(axis=0).sum()):
        rows = "1 row" if count == 1 else f"{count:,} rows"
        raise ValueError(
            f"{name!r} is infinite in {rows}, as np.log(0) is. Every "
            "value must be finite: drop those rows, or change the transform."
        )
