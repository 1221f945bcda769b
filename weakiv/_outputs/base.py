"""What the returned objects share."""

from abc import ABC, abstractmethod
from typing import Any

import pandas as pd

from weakiv._report.tables import Summary


class Stored:
    """Pickles as plain values under a format version."""

    def __reduce__(self) -> tuple[Any, ...]:
        from weakiv import _storage

        return _storage.restore, (_storage.FORMAT_VERSION, _storage.to_plain(self))

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return self.__reduce__()


class Output(Stored, ABC):
    """Prints as its summary, in a terminal and in a notebook."""

    @abstractmethod
    def summary(self) -> Summary:
        """Return a table with ``as_text``, ``as_html`` and ``as_latex``."""

    @abstractmethod
    def to_frame(self) -> pd.DataFrame:
        """Return the numbers as a DataFrame."""

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
