"""What the returned objects share."""

from abc import ABC, abstractmethod
from typing import Any

import pandas as pd
from statsmodels.iolib.smpickle import save_pickle

from weakiv._report.tables import Summary
from weakiv._stored import Stored


class Output(Stored, ABC):
    """Prints as its summary, in a terminal and in a notebook."""

    @abstractmethod
    def summary(self) -> Summary:
        """Return a table with ``as_text``, ``as_html`` and ``as_latex``."""

    @abstractmethod
    def to_frame(self) -> pd.DataFrame:
        """Return the numbers as a DataFrame."""

    def save(self, fname: Any) -> None:
        """Store the result, for ``statsmodels.api.load`` in this or any later release.

        Parameters
        ----------
        fname : str, path or file
            Where to write.

        See Also
        --------
        IVResults.save : Stores a whole fit.

        Examples
        --------
        >>> import io, weakiv
        >>> card = weakiv.datasets.load_card()
        >>> res = weakiv.IVModel.from_formula("lwage ~ exper + [educ ~ nearc4]", card).fit()
        >>> res.ar_confidence_set().save(io.BytesIO())
        """
        save_pickle(self, fname)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
