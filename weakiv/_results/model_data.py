"""A sample as statsmodels' data object, which puts the labels on results."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.data import ModelData, PandasData

from weakiv._arrays import Array
from weakiv._inputs.sample import Sample


class _ArrayData(ModelData):
    """Gathers the regressors only when asked, since that copies most of the design."""

    def __init__(self, sample: Sample, endog: Any) -> None:
        super().__init__(endog, hasconst=False)
        del self.exog, self.orig_exog
        self._sample, self.k_constant = sample, int(sample.has_constant)
        self.xnames, self.ynames = list(sample.regressors), sample.outcome

    @property
    def row_labels(self) -> pd.Index | None:
        return getattr(self.orig_endog, "index", None)

    @cached_property
    def exog(self) -> Array:
        return np.asarray(self._sample.columns[self._sample.positions(self._sample.regressors)]).T

    @cached_property
    def orig_exog(self) -> Any:
        labels = self.row_labels
        return self.exog if labels is None else pd.DataFrame(self.exog, labels, self.xnames)


class _FrameData(_ArrayData, PandasData):
    pass


def model_data(sample: Sample) -> ModelData:
    endog = sample.outcome_values.copy()
    if not sample.rows.labelled:
        return _ArrayData(sample, endog)
    return _FrameData(sample, pd.Series(endog, sample.rows.labels, name=sample.outcome, copy=False))
