"""The cells of a paper's table, and how each is written as text, HTML and LaTeX."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from weakiv._report.wording import intervals

# Past these, fixed decimals would flood a column with digits.
_MOST_DECIMALS, _LARGEST_FIXED = 7, 1e9


@dataclass(frozen=True)
class Number:
    """A figure that lines up with the others of its column at the decimal point."""

    text: str
    stars: str = ""

    @property
    def before_point(self) -> str:
        return re.split(r"[.)]", self.text)[0]

    @property
    def after_point(self) -> str:
        return self.text.removeprefix(self.before_point) + self.stars


@dataclass(frozen=True)
class Set:
    """A confidence set, with the decimals of its estimate."""

    pieces: Sequence[tuple[float, float]]
    decimals: int

    @property
    def text(self) -> str:
        return intervals(self.pieces, lambda end: fixed(end, self.decimals))


# A string is a label or a word, which is escaped and never read as markup.
Cell = str | Number | Set


def decimals_for(estimate: float, std_error: float, digits: int) -> int:
    """``digits``, or more where a standard error would print as zero and is no rounding error."""
    if not 1e-10 * abs(estimate) < std_error < 0.5 * 10.0**-digits:
        return digits
    return 1 - math.floor(math.log10(std_error))


def fixed(value: float, decimals: int) -> str:
    is_tiny = decimals > _MOST_DECIMALS and 0 < abs(value) < 10.0**-_MOST_DECIMALS
    if is_tiny or _LARGEST_FIXED <= abs(value) < math.inf:
        return f"{value:.3e}"
    return f"{value:z.{decimals}f}"


def count(value: float) -> str:
    """A whole number, whose digits are grouped if it has five or more."""
    return f"{value:,.0f}" if value >= 10_000 else f"{value:.0f}"


def as_text(cell: Cell) -> str:
    if isinstance(cell, str):
        return " ".join(cell.split())  # a line break in a label would break its row
    return cell.text + cell.stars if isinstance(cell, Number) else cell.text


def _glyphs(text: str) -> Counter[str]:
    return Counter(re.sub(r"\d", "0", text))  # all digits are equally wide


class Alignment:
    """Finds the invisible characters that give every number of a column the same width."""

    def __init__(self, column: Iterable[Cell]) -> None:
        self._before: Counter[str] = Counter()
        self._after: Counter[str] = Counter()
        for cell in column:
            if isinstance(cell, Number):
                self._before |= _glyphs(cell.before_point)
                self._after |= _glyphs(cell.after_point)

    def padding(self, number: Number) -> tuple[str, str]:
        """What goes before the number, and what goes after it."""
        before = self._before - _glyphs(number.before_point)
        after = self._after - _glyphs(number.after_point)
        return "".join(sorted(before.elements())), "".join(sorted(after.elements(), reverse=True))


def latex_math(text: str) -> str:
    """The inside of math mode, for a number or a set as `as_text` writes it."""
    text = re.sub(r"e\+?(-?)0*(\d+)", r"{\\times}10^{\1\2}", text)
    text = re.sub(r"\*+", r"^{\g<0>}", text)
    spellings = {"inf": r"\infty", " U ": r" \cup ", "empty": r"\emptyset"}
    for plain, latex in spellings.items():
        text = text.replace(plain, latex)
    return text


def unicode_math(text: str) -> str:
    """A set with its proper signs, for HTML."""
    return text.replace("inf", "\N{INFINITY}").replace(" U ", " \N{UNION} ")
