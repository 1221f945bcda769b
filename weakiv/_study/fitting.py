"""What every call that fits many members shares: options, progress, errors and warnings."""

import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Self

from weakiv import _checks
from weakiv._covariances.other_spellings import refuse_keywords
from weakiv._model import IVModel
from weakiv._parallel import Runner
from weakiv._refusals import Unavailable
from weakiv._report.wording import listing

MOST_MEMBERS = 10_000


def check_count(n_members: int, way_out: str) -> None:
    if n_members > MOST_MEMBERS:
        raise ValueError(f"This asks for more than {MOST_MEMBERS:,} fits, the limit. {way_out}")


def check_model_options(options: Mapping[str, Any], function: Callable[..., Any]) -> None:
    """Refuse what `IVModel.from_formula` would, before any member is blamed for it."""
    known = tuple(inspect.signature(IVModel.from_formula).parameters)
    unknown = {key: value for key, value in options.items() if key not in known}
    refuse_keywords(unknown, function, known)


class Progress:
    """Counts the members that are done, and says which of them raised an error or a warning."""

    def __init__(self, n_members: int, shown: bool | None = None) -> None:
        self._bar = Runner(progress=shown).bar(n_members, unit=" fits")
        self._names: dict[str, None] = {}
        self._warned: dict[tuple[type[Warning], str], dict[str, None]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type | None, *details: object) -> None:
        self._bar.close()
        if error_type is None:
            self._warn()

    def advance(self) -> None:
        self._bar.update()

    @contextmanager
    def member(self, name: str, reword: Callable[[str], str] = str) -> Iterator[None]:
        """The work for one member. ``reword`` puts its messages in the user's own names."""
        self._names[name] = None
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            try:
                yield
            except Unavailable as refusal:
                cause = f"Cannot fit {name}: {reword(refusal.cause)}"
                raise Unavailable(refusal.reason, cause, refusal.way_out) from refusal
            except ValueError as error:
                raise ValueError(f"Cannot fit {name}: {reword(str(error))}") from error
        for warning in caught:
            message = reword(str(warning.message))
            self._warned.setdefault((warning.category, message), {})[name] = None

    def _warn(self) -> None:
        """Give each warning once, with the members that raised it unless all did."""
        for (category, message), names in self._warned.items():
            if len(names) < len(self._names):
                message = f"{message} This came up in fitting {listing(list(names), most=4)}."
            if category is UserWarning:
                _checks.warn(message)
            else:
                warnings.warn(message, category, stacklevel=2)
