"""The stored form of models and results: builtin values under a format version.

Stored files call `restore` by this name and module, so neither may change. Importing this
package registers the format, so that no layer below has to import it.
"""

from typing import Any

from weakiv._storage import format_1, schema
from weakiv._storage.plain import decode, encode
from weakiv._stored import Stored

FORMAT_VERSION = 3

# Format 3 only added to format 2. Its number keeps weakiv 0.2 from misreading the additions.
_BUILDERS = {1: format_1.build, 2: schema.build, 3: schema.build}


def restore(version: int, state: Any, subclass: type | None = None) -> Any:
    """Rebuild what was stored."""
    if version not in _BUILDERS:
        raise ValueError(
            f"This file has format version {version}, from a newer weakiv, and this one reads up "
            f"to version {max(_BUILDERS)}. Upgrade weakiv to open it."
        )
    restored = decode(state, _BUILDERS[version])
    if subclass is not None:
        restored.__class__ = subclass
    return restored


def _reduce(value: Any) -> tuple[Any, ...]:
    arguments = FORMAT_VERSION, encode(schema.describe_whole(value), schema.describe)
    subclass, attributes = schema.users_part(value)
    if subclass is None:
        return restore, arguments
    return restore, (*arguments, subclass), attributes or None


Stored._reducers[:] = [_reduce]
