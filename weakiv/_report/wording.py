"""How numbers, sets and lists are written, in summaries and in messages."""

import math
from collections.abc import Callable, Sequence


def number(value: float, decimals: int = 4) -> str:
    """Fixed decimals, or significant digits where those would hide or flood."""
    if math.isnan(value):
        return "-"
    if value == 0 or 10.0 ** (1 - decimals) <= abs(value) < 1e6:
        return f"{value:.{decimals}f}"
    return f"{value:.3g}"


def probability(value: float) -> str:
    if math.isnan(value):
        return "-"
    return f"{value:.1e}" if 0 < value < 1e-4 else f"{value:.4f}"


def percent(alpha: float) -> str:
    """The coverage that goes with a level, as "95%" does with 0.05."""
    return f"{100 * (1 - alpha):g}%"


def intervals(pieces: Sequence[tuple[float, float]], show: Callable[[float], str] = number) -> str:
    return (
        " U ".join(
            f"{'(' if math.isinf(low) else '['}{show(low)}, "
            f"{show(high)}{')' if math.isinf(high) else ']'}"
            for low, high in pieces
        )
        or "empty"
    )


def counted(count: int, noun: str) -> str:
    """A count with its noun, as in "1 row" and "2,000 rows"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def listing(names: Sequence[str], most: int = 10) -> str:
    if len(names) <= most:
        return ", ".join(names)
    return f"{', '.join(names[:3])}, ... ({len(names)} in all)"
