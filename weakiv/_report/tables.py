"""Summaries in statsmodels' form, as text, HTML and LaTeX in which names stay text."""

import html
import math
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import zip_longest

from statsmodels.iolib import summary
from statsmodels.iolib.table import SimpleTable

WIDTH = 78

_LATEX = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a line break, LaTeX would read a bracket as an option
    "*": "{*}",
}


def escape_latex(text: str) -> str:
    return "".join(_LATEX.get(char, char) for char in text)


def number(value: float, decimals: int = 4) -> str:
    """Fixed decimals, or significant digits where those would hide or flood."""
    if math.isnan(value):
        return "-"
    if value == 0 or 10.0 ** (1 - decimals) <= abs(value) < 1e6:
        return f"{value:.{decimals}f}"
    return f"{value:.3g}"


def probability(value: float) -> str:
    return f"{value:.1e}" if 0 < value < 1e-4 else "-" if math.isnan(value) else f"{value:.4f}"


def percent(alpha: float) -> str:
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


def listing(names: Sequence[str], most: int = 10) -> str:
    if len(names) <= most:
        return ", ".join(names)
    return f"{', '.join(names[:3])}, ... ({len(names)} in all)"


@dataclass(frozen=True)
class Table:
    """Rows of text. The columns in ``left`` are aligned left, the others right."""

    rows: Sequence[Sequence[str]]
    header: Sequence[str] | None = None
    left: tuple[int, ...] = (0,)

    @classmethod
    def of_pairs(cls, pairs: Sequence[tuple[str, str]]) -> "Table":
        """Labels and values in two columns, as at the top of a statsmodels summary."""
        half = -(-len(pairs) // 2)
        labelled = [(f"{label}:", value) for label, value in pairs]
        sides = zip_longest(labelled[:half], labelled[half:], fillvalue=("", ""))
        return cls([(*first, *second) for first, second in sides], left=(0, 2))

    @classmethod
    def of_lines(cls, pairs: Sequence[tuple[str, str]]) -> "Table":
        return cls([(f"{label}:", value) for label, value in pairs], left=(0, 1))

    @property
    def _all(self) -> list[Sequence[str]]:
        return [self.header, *self.rows] if self.header else list(self.rows)

    def _widths(self) -> list[int]:
        widths = [max(map(len, column)) for column in zip(*self._all, strict=True)]
        room = WIDTH - 2 * (len(widths) - 1)
        while sum(widths) > room:
            widths[widths.index(max(widths))] -= 1
        growing = [j for j in range(len(widths)) if j not in self.left] or [len(widths) - 1]
        for extra in range(room - sum(widths)):
            widths[growing[-1 - extra % len(growing)]] += 1
        return widths

    def text(self) -> list[str]:
        widths, lines = self._widths(), []
        for i, row in enumerate(self._all):
            cells = [textwrap.wrap(cell, max(w, 1)) for cell, w in zip(row, widths, strict=True)]
            for parts in zip_longest(*cells, fillvalue=""):
                padded = (
                    part.ljust(width) if j in self.left else part.rjust(width)
                    for j, (part, width) in enumerate(zip(parts, widths, strict=True))
                )
                lines.append("  ".join(padded).rstrip())
            if self.header and i == 0:
                lines.append("-" * WIDTH)
        return lines

    def html(self, caption: str) -> str:
        lines = ['<table class="simpletable">']
        if caption:
            lines.append(f"<caption>{html.escape(caption)}</caption>")
        for i, row in enumerate(self._all):
            tag, cells = "th" if self.header and i == 0 else "td", []
            for j, cell in enumerate(row):
                side = "left" if j in self.left else "right"
                style = f"text-align: {side}; padding-inline: 0.6em"
                cells.append(f'<{tag} style="{style}">{_html(cell)}</{tag}>')
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def latex(self) -> str:
        sides = ["l" if j in self.left else "r" for j in range(len(self._all[0]))]
        if self.left == (0, 1):
            sides[1] = r"p{0.7\linewidth}"
        rows = [" & ".join(map(escape_latex, row)) + r" \\" for row in self._all]
        if self.header:
            rows.insert(1, r"\midrule")
        opening = rf"\begin{{tabular}}{{{''.join(sides)}}}"
        return "\n".join([opening, r"\toprule", *rows, r"\bottomrule", r"\end{tabular}"])


def _html(text: str) -> str:
    # Notebooks typeset what lies between dollar signs, unless each is set apart.
    return html.escape(text).replace("$", "<span>$</span>")


class Summary(summary.Summary):
    """A title, tables and notes."""

    def __init__(self, title: str, parts: Sequence[Table], notes: Sequence[str] = ()) -> None:
        super().__init__()
        self.title, self._parts = title, [part for part in parts if part.rows]
        self.tables = [SimpleTable([list(row) for row in p._all]) for p in self._parts]
        self.extra_txt = "\n".join(notes) or None

    @property
    def _notes(self) -> list[str]:
        return self.extra_txt.split("\n") if self.extra_txt else []

    def as_text(self) -> str:
        lines = [line.center(WIDTH).rstrip() for line in textwrap.wrap(self.title, WIDTH)]
        for part in self._parts:
            lines += ["=" * WIDTH, *part.text()]
        lines.append("=" * WIDTH)
        for i, note in enumerate(self._notes, 1):
            lines += textwrap.wrap(note, WIDTH, initial_indent=f"[{i}] ", subsequent_indent="    ")
        return "\n".join(lines)

    def as_html(self) -> str:
        tables = [part.html(self.title * (i == 0)) for i, part in enumerate(self._parts)]
        notes = [f"<p>[{i}] {_html(note)}</p>" for i, note in enumerate(self._notes, 1)]
        return "\n".join(tables + notes)

    def as_latex(self) -> str:
        tables = "\n\n".join(part.latex() for part in self._parts)
        title = rf"\textbf{{{escape_latex(self.title)}}}"
        body = "\n".join([r"\begin{center}", title, "", tables, r"\end{center}"])
        notes = [escape_latex(f"[{i}] {note}") for i, note in enumerate(self._notes, 1)]
        return "\n\n".join([body, *notes])

    def __repr__(self) -> str:
        return self.as_text()
