"""A study's figures as a DataFrame."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from weakiv._questions.shared.confidence_set import ConfidenceSet
from weakiv._report.wording import intervals
from weakiv._study.study import Study

_COLUMNS = [
    "fit",
    "outcome",
    "method",
    "term",
    "estimate",
    "std_error",
    "pvalue",
    "set",
    "first_stage_f",
    "nobs",
]


class _SetInACell(ConfidenceSet):
    """A set that prints on one line, since its summary would swamp a DataFrame."""

    @classmethod
    def of(cls, found: ConfidenceSet | None) -> ConfidenceSet | None:
        return None if found is None else cls(**vars(found))

    def __repr__(self) -> str:
        return intervals(self.intervals)

    def __eq__(self, other: object) -> bool:
        # A dataclass is equal only to one of its very class.
        if not isinstance(other, ConfidenceSet):
            return NotImplemented
        return ConfidenceSet(**vars(self)) == ConfidenceSet(**vars(other))

    __hash__ = ConfidenceSet.__hash__


def frame_of(study: Study, labels: Sequence[Hashable]) -> pd.DataFrame:
    rows = []
    for label, member, findings in zip(labels, study.members, study.findings, strict=True):
        described = member.description
        method = member.results.method if member.is_ours else described.method.lower()
        for term, coefficient in findings.coefficients.items():
            strength = None if coefficient.robust is None else findings.verdict.strength
            rows.append(
                {
                    "fit": label,
                    "outcome": described.outcome,
                    "method": method,
                    "term": term,
                    "estimate": coefficient.estimate,
                    "std_error": coefficient.std_error,
                    "pvalue": coefficient.pvalue,
                    "set": _SetInACell.of(coefficient.confidence_set),
                    "first_stage_f": np.nan if strength is None else strength.value,
                    "nobs": described.nobs,
                }
            )
    return pd.DataFrame(rows, columns=_COLUMNS)
