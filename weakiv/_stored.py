"""What lets an object be pickled in the stored format, without knowing that format."""

import copy
from collections.abc import Callable
from typing import Any, ClassVar, Self


class Stored:
    """Pickles through the function that `_storage` registers. A copy does not go through it."""

    _reducers: ClassVar[list[Callable[[Any], tuple[Any, ...]]]] = []

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return Stored._reducers[0](self)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        # Samples and fits never change, and a formula's names may be modules, which have no copy.
        for name in ("_sample", "_fit"):
            if (part := vars(self).get(name)) is not None:
                memo[id(part)] = part
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin
