"""Summaries in statsmodels' form, as text, HTML and LaTeX."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any

from statsmodels.iolib import summary
from statsmodels.iolib.table import Cell, SimpleTable

from weakiv._report.escape import escape_html, escape_latex

WIDTH = 78


@dataclass(frozen=True)
class Table:
    """Rows of text. The columns in ``left`` are aligned left, the others right."""

    rows: Sequence[Sequence[str]]
    header: Sequence[str] | None = None
    left: tuple[int, ...] = (0,)
    title: str = ""

    @classmethod
    def of_pairs(cls, pairs: Sequence[tuple[str, str]]) -> "Table":
        """Labels and values in two columns, as at the top of a statsmodels summary."""
        half = math.ceil(len(pairs) / 2)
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

    def html(self) -> str:
        lines = ['<table class="simpletable">']
        if self.title:
            lines.append(f"<caption>{escape_html(self.title)}</caption>")
        for i, row in enumerate(self._all):
            tag, cells = "th" if self.header and i == 0 else "td", []
            for j, cell in enumerate(row):
                side = "left" if j in self.left else "right"
                style = f"text-align: {side}; padding-inline: 0.6em"
                cells.append(f'<{tag} style="{style}">{escape_html(cell)}</{tag}>')
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def latex(self) -> str:
        sides = ["l" if j in self.left else "r" for j in range(len(self._all[0]))]
        if self.left == (0, 1) and len(sides) > 1:
            sides[1] = r"p{0.7\linewidth}"
        rows = [" & ".join(map(escape_latex, row)) + r" \\" for row in self._all]
        if self.header:
            rows.insert(1, r"\midrule")
        opening = rf"\begin{{tabular}}{{{''.join(sides)}}}"
        title = [rf"\textbf{{{escape_latex(self.title)}}}", ""] if self.title else []
        return "\n".join([*title, opening, r"\toprule", *rows, r"\bottomrule", r"\end{tabular}"])


class _TextCell(Cell):
    """statsmodels escapes no HTML, and the LaTeX of its first column only."""

    def format(self, width: int, output_format: str = "txt", **formats: Any) -> str:
        text = self.data
        if isinstance(text, str) and output_format == "latex":
            text = escape_latex(text)
        elif isinstance(text, str) and output_format == "html" and set(text) & set("<&$"):
            text = escape_html(text)
        cell = Cell(self, row=self.row)
        cell.data = text
        return cell.format(width, output_format, **formats | {"replacements": {}})


class _EditableTable(SimpleTable):
    """A `Table` as an entry of ``Summary.tables``."""

    def __init__(self, table: Table) -> None:
        super().__init__([list(row) for row in table._all], title=table.title, celltype=_TextCell)
        self.left, self.header = table.left, self[0] if table.header else None

    def as_html(self, **formats: Any) -> str:
        caption = f"<caption>{escape_html(self.title or '')}</caption>"
        return super().as_html(**formats).replace(f"<caption>{self.title}</caption>", caption, 1)


def _as_edited(table: SimpleTable) -> Table:
    """What one of ``Summary.tables`` holds now. It may be any table of statsmodels."""
    width = max(map(len, table))
    rows = [
        [cell.format(0).strip() if type(cell) is Cell else str(cell) for cell in row]
        + [""] * (width - len(row))
        for row in table
    ]
    first = table[0]
    headed = first is getattr(table, "header", None) or getattr(first, "datatype", "") == "header"
    header = rows.pop(0) if headed else None
    return Table(rows, header, getattr(table, "left", (0,)), table.title or "")


def _centred(title: str) -> list[str]:
    return [line.center(WIDTH).rstrip() for line in textwrap.wrap(title, WIDTH)]


class Summary(summary.Summary):
    """A title, tables and notes. As in statsmodels, edits of ``tables`` show in every format."""

    def __init__(self, title: str, parts: Sequence[Table], notes: Sequence[str] = ()) -> None:
        super().__init__()
        self.title = title
        self.tables = [_EditableTable(part) for part in parts if part.rows]
        self.extra_txt = "\n".join(notes) or None

    @property
    def _parts(self) -> list[Table]:
        """The tables to print. The first has the summary's title, unless it was given its own."""
        parts = [_as_edited(table) for table in self.tables if any(table)]
        return [replace(first, title=first.title or self.title) for first in parts[:1]] + parts[1:]

    @property
    def _notes(self) -> list[str]:
        return self.extra_txt.split("\n") if self.extra_txt else []

    def as_text(self) -> str:
        lines = []
        for part in self._parts:
            lines += [*_centred(part.title), "=" * WIDTH, *part.text()]
        lines.append("=" * WIDTH)
        for i, note in enumerate(self._notes, 1):
            lines += textwrap.wrap(note, WIDTH, initial_indent=f"[{i}] ", subsequent_indent="    ")
        return "\n".join(lines)

    def as_html(self) -> str:
        tables = [part.html() for part in self._parts]
        notes = [f"<p>[{i}] {escape_html(note)}</p>" for i, note in enumerate(self._notes, 1)]
        return "\n".join(tables + notes)

    def as_latex(self) -> str:
        tables = "\n\n".join(part.latex() for part in self._parts)
        body = "\n".join([r"\begin{center}", tables, r"\end{center}"])
        notes = [escape_latex(f"[{i}] {note}") for i, note in enumerate(self._notes, 1)]
        return "\n\n".join([body, *notes])

    def __repr__(self) -> str:
        return self.as_text()
