"""Write out a list of lags, so that ``lag(y, [1, 2])`` is ``(lag(y, 1) + lag(y, 2))``."""

import itertools
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from weakiv import _checks
from weakiv._inputs.data.panel import LAGS
from weakiv._inputs.formula.usage import PREDEFINED, analyse
from weakiv._inputs.formula_text import split_call

# R's 1:4. Each end is a number, a name or in parentheses, since R reads 1:p+1 as (1:p)+1.
_END = r"\s*(-?\s*(?:\w+|\([^:]+\)))\s*"
_R_RANGE = re.compile(f"{_END}:{_END}")
_KEYWORD = re.compile(r"k\s*=(?!=)\s*")
_BY_POSITION = re.compile(r"(?!\w+\s*=(?!=))")


class LagLists:
    """Writes out the lists of one formula.

    ``found`` holds each list under the code that gave it. A model keeps these among its author's
    names, so that it reads its formula alike when their variables have changed or are gone.
    """

    def __init__(self, frame: pd.DataFrame, names: Mapping[str, Any]) -> None:
        self.frame, self.names = frame, names
        self.found: dict[str, list[int]] = {}

    def write_out(self, code: str) -> list[str]:
        """The code once for each of its lags. Any other code comes back as it is."""
        function, arguments = split_call(code)
        if function not in LAGS or callable(self.names.get(function)):
            return [code]
        for place, argument in enumerate(arguments):
            start = _KEYWORD.match(argument)
            if start is None and place == 1:
                start = _BY_POSITION.match(argument)
            if start is None:
                continue
            periods = self._periods(argument[start.end() :], code)
            if periods is None:
                break
            before, after = arguments[:place], arguments[place + 1 :]
            return [
                f"{function}({', '.join([*before, f'{start[0]}{k}', *after])})" for k in periods
            ]
        return [code]

    def _periods(self, text: str, code: str) -> list[int] | None:
        """The periods that an argument lists, or None if it is no list."""
        key = f"periods {text}"
        if key in self.found:
            return self.found[key]
        value = self.names[key] if key in self.names else self._read(text, code)
        if isinstance(value, str) or not np.iterable(value):
            return None
        periods = list(itertools.islice(value, _checks.MAX_COLUMNS + 1))
        if len(periods) > _checks.MAX_COLUMNS:
            raise ValueError(f"The term {code!r} lists over {_checks.MAX_COLUMNS:,} periods.")
        periods = [_whole(k, code) for k in periods]
        self.found[key] = sorted(periods) if isinstance(value, set | frozenset) else periods
        return self.found[key]

    def _read(self, text: str, code: str) -> Any:
        """The value of an argument in Python's spelling or R's."""
        if ends := _R_RANGE.fullmatch(text):
            first, last = (_whole(self._evaluate(end, code), code) for end in ends.groups())
            return range(first, last + 1) if first <= last else range(first, last - 1, -1)
        function, arguments = split_call(text)
        if function == "c" and not callable(self.names.get("c")):
            parts = [np.ravel(self._read(argument, code)) for argument in arguments]
            return [k for part in parts for k in part.tolist()]
        return self._evaluate(text, code)

    def _evaluate(self, text: str, code: str) -> Any:
        try:
            usage = analyse(text)
        except SyntaxError:
            raise ValueError(
                f"Cannot read the periods in {code!r}. Write them as range(1, 5), [1, 4] or 1:4."
            ) from None
        for name in usage.variables:
            if name in self.frame.columns and name not in self.names:
                return None  # the data may give one number, which the term itself will compute
        known = {"np": np, **PREDEFINED}
        known |= {name: self.names[name] for name in usage.names if name in self.names}
        try:
            return eval(text, known)
        except Exception as error:
            reason = f"{type(error).__name__}: {error}"
            raise ValueError(f"Cannot evaluate the periods in {code!r}: {reason}") from error


def _whole(k: Any, code: str) -> int:
    if _checks.number(k, f"Each period in {code!r}") % 1:
        raise ValueError(f"Each period in {code!r} must be whole, not {k!r}.")
    return int(k)
