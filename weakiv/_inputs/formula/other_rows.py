"""Find out which rows of the data an expression's value in one row depends on.

Operators, numpy's elementwise functions and the panel's lags are known. Only an expression with
some other function is tried, on a few rows where a few will do.
"""

import itertools
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from weakiv._arrays import Array
from weakiv._inputs.data import column_types
from weakiv._inputs.formula.evaluation import Evaluation
from weakiv._inputs.formula.row_values import Data, agree, missing, take
from weakiv._inputs.formula.trials import attempt


class OtherRows:
    """Asks about the expression that ``evaluation`` ran, which gave ``values`` and ``absent`` rows.

    ``rerun`` gives the expression's values for other data.
    """

    def __init__(
        self, evaluation: Evaluation, values: Any, absent: Array, rerun: Callable[[Data], Any]
    ) -> None:
        self.evaluation = evaluation
        self.data = evaluation.data
        self.values = values
        self.absent = absent
        self.rerun = rerun

    def _alone(self, rows: Array) -> tuple[bool, bool]:
        """Say whether a frame of these rows alone changes a value, and whether it loses one."""
        values = attempt(lambda: self.rerun(self.data.take(rows)))
        if values is None:
            return True, False
        present = ~self.absent[rows]
        lost = present & missing(values)
        changed = present & ~lost & ~agree(take(self.values, rows), values)
        return bool(changed.any()), bool(lost.any())

    @cached_property
    def follows_order(self) -> bool:
        """Whether the rows in reverse order give other values, as they do for ``w.shift()``."""
        if self.evaluation.elementwise:
            return False
        return any(self._alone(np.arange(len(self.absent))[::-1]))

    @property
    def sequential(self) -> bool:
        """Whether the rows' dates or their order matter."""
        return self.evaluation.lagged or self.follows_order

    @cached_property
    def pooled(self) -> bool:
        """Whether other rows would give a row another value, as they do for ``w - w.mean()``.

        A lag is not pooled: without its earlier rows it has no value at all.
        """
        if self.evaluation.reduced or self.evaluation.elementwise:
            return self.evaluation.reduced
        timeline = self.data.timeline
        if self.evaluation.lagged and timeline:
            # Do the first third of the units and dates keep their values without the rest?
            in_order = np.flatnonzero(timeline.dated)[timeline.cells.argsort()]
            changed, _ = self._alone(in_order[: len(in_order) // 3 + 1])
            return changed

        # Does a row keep its value when it stands alone?
        rows = self._telling_rows()
        needs_other_rows = False
        for row in rows:
            changed, lost = self._alone(np.array([row]))
            if changed:
                return True
            needs_other_rows |= lost
        if not needs_other_rows:
            return False
        if not self.sequential:
            return True
        # It may be a shift. Does a row then keep its value beside its two neighbours?
        for row in rows:
            changed, _ = self._alone(np.arange(max(row - 1, 0), min(row + 2, len(self.absent))))
            if changed:
                return True
        return False

    def earlier(self, back: int) -> Array:
        """Return the position of the row ``back`` periods before each row, or -1 for none."""
        rows = np.arange(len(self.absent))
        if back == 0 or self.data.timeline is None:
            return rows
        return np.asarray(self.data.timeline.lag(rows.astype(float), back, fill=-1.0), dtype=int)

    def reads(self, name: str, back: int) -> bool:
        """Say whether a row's value depends on the variable ``name``, ``back`` periods before."""
        if (name, back) not in self.evaluation.reads:
            return False
        if self.evaluation.elementwise or not self.sequential:
            return True
        # A function may take the variable from its own row, as diff does, or not, as shift does.
        # Does a row's value move when its source gets the variable's least or greatest value?
        column = pd.Series(self.data.variables[name])
        sources = self.earlier(back)
        rows = np.flatnonzero(~self.absent & (sources >= 0) & ~missing(column)[sources])
        middle = len(rows) // 2
        tried = rows[middle : middle + 2]  # one of the two may be the first row of a group
        levels = column_types.factorize(column, name)[1]
        for row, extreme in itertools.product(tried, levels[:1] + levels[-1:]):
            altered = column.copy()
            altered.iloc[sources[row]] = extreme
            data = self.data._replace(variables={**self.data.variables, name: altered})
            values = attempt(self.rerun, data)
            if values is not None and self._moves(values, row):
                return True
        return False

    def _moves(self, values: Any, row: int) -> bool:
        """Say whether ``row`` differs in ``values`` by more than a mean of many rows moves it."""
        if agree(self.values, values)[row]:
            return False
        before, after = pd.DataFrame(self.values), pd.DataFrame(values)
        if any(dtype.kind not in "iuf" for dtype in [*before.dtypes, *after.dtypes]):
            return True
        before, after = (part.to_numpy(dtype=float, na_value=np.nan) for part in (before, after))
        change = np.nan_to_num(abs(after - before), posinf=0).max(axis=1)
        return bool(change[row] > 0.4 * change.max())

    def _telling_rows(self) -> list[int]:
        """Return the rows with the least and the greatest value, a middle one, and a filled one."""
        present = np.flatnonzero(~self.absent)[::-1]
        first = pd.DataFrame(self.values).iloc[present, 0]
        ranks = (
            first.to_numpy() if first.dtype == float else column_types.factorize(first, "A term")[0]
        )
        filled = np.any([missing(v)[present] for v in self.data.variables.values()], axis=0)
        picks = np.array([ranks.argmin(), ranks.argmax(), len(ranks) // 2, filled.argmax()])
        return np.unique(present[picks]).tolist()
