"""What the first pass over a Dask DataFrame finds, and how the partitions' findings are merged."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from weakiv import _checks
from weakiv._inputs.dask.label_sums import Tally, stack
from weakiv._inputs.data.row_mask import missing_error
from weakiv._inputs.formula.lost_rows import warn_of_failure, warn_of_undefined

# The examples always hold the first rows, even if no column has labels.
_FIRST_ROWS = 3


class Loss(NamedTuple):
    """Why some rows left the sample. By default the variable ``name`` is missing in them."""

    name: str
    undefined: bool = False  # whether a term is NaN although its variables have values
    failure: str | None = None  # the error that missing values caused in a term


class Survey(NamedTuple):
    """A few rows on which to read the formula, and counts of all the rows."""

    examples: pd.DataFrame  # a row for each label of each variable or term
    labels: pd.DataFrame  # for each example, the labels for which it was chosen
    cells: Tally  # the rows and their weight, for each combination of absorbed levels
    dropped: Counter[Loss]
    n_given: int
    apart: frozenset[str]  # the further outcomes that cannot share the first one's passes

    def thinned(self) -> "Survey":
        """Keep as examples only the rows in which some label first occurs."""
        chosen = np.arange(len(self.examples)) < _FIRST_ROWS
        for name, column in self.labels.items():
            first = ~column.duplicated().to_numpy()
            chosen |= first
            if first.sum() > _checks.MAX_COLUMNS:
                raise ValueError(
                    f"{name!r} has over {_checks.MAX_COLUMNS:,} labels. If they are numbers held "
                    "as text, convert them. If they are fixed effects, absorb them."
                )
        examples = self.examples[chosen].reset_index(drop=True)
        labels = self.labels[chosen].reset_index(drop=True)
        return self._replace(examples=examples, labels=labels.astype(object))

    def check_dropped(self, missing: str) -> None:
        """Refuse missing values unless they may be dropped, and a sample without rows."""
        if self.dropped and missing != "drop":
            loss, count = next(iter(self.dropped.items()))
            raise missing_error(loss.name, count, self.n_given)
        if len(self.examples):
            return
        if causes := ", ".join(repr(loss.name) for loss in self.dropped):
            raise ValueError(f"No rows are left: {causes} is missing.")
        raise ValueError("The data has no rows with a positive weight.")

    def warn_of_lost_rows(self, n_left: int) -> None:
        for loss, count in self.dropped.items():
            if count and loss.failure is not None:
                warn_of_failure(loss.name, loss.failure, count, n_left + count)
            elif count and loss.undefined:
                warn_of_undefined(loss.name, count, n_left + count)


def merge_surveys(room: float, parts: list[Survey]) -> Survey:
    """Merge the surveys of some partitions. The result may take ``room`` bytes."""
    cells = Tally.merge([part.cells for part in parts])
    if 4 * cells.sums.nbytes > room:
        raise ValueError(
            f"The absorbed effects have over {len(cells.sums):,} combinations of levels, too many "
            "for the memory of the client or a worker. Write a small effect as C(...)."
        )
    labels = [part.labels for part in parts if len(part.labels)] or [parts[0].labels]
    merged = Survey(
        examples=stack([part.examples for part in parts]),
        labels=pd.concat(labels, ignore_index=True),
        cells=cells,
        dropped=sum((part.dropped for part in parts), Counter()),
        n_given=sum(part.n_given for part in parts),
        apart=frozenset().union(*(part.apart for part in parts)),
    )
    return merged.thinned()
