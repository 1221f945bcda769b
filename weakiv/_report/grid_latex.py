"""A paper's table as LaTeX, which needs no package but booktabs."""

import textwrap
from collections.abc import Sequence

from weakiv._report import cells
from weakiv._report.cells import Alignment, Cell, Number, Set
from weakiv._report.escape import escape_latex
from weakiv._report.grid import Grid

# Widths are estimated in points, for \footnotesize in a document of 11 points.
POINTS_PER_INCH = 72.27
_DIGIT, _PUNCTUATION, _CAPITAL_OR_SIGN, _GAP = 4.6, 2.9, 7.0, 8.0
_NARROWEST_PAGE = 300  # a table up to this width fits the text of any document class
_ROWS_PER_PAGE = 36
# The characters after which a label, and a heading for each of its columns, start a new line.
_LABEL_LENGTH, _HEADING_LENGTH = 30, 14

_OPENING = (r"\begin{center}", r"\footnotesize", r"\setlength{\tabcolsep}{4pt}")
_FIT_TO_PAGE = (
    "% A table that is wider than the text is centred, and scaled down if graphicx is loaded.",
    r"\ifdim\wd0>\linewidth\ifdefined\resizebox\sbox0{\resizebox{\linewidth}{!}{\usebox0}}\fi\fi",
    r"\makebox[\linewidth]{\usebox0}",
)


def render(grid: Grid, notes: Sequence[str], room: float) -> str:
    """``room`` is the width of the text, in points."""
    lines = list(_OPENING)
    blocks = [part for b in grid.side_by_side(_width, room) for part in b.stacked(_ROWS_PER_PAGE)]
    for position, block in enumerate(blocks):
        if position:
            lines.append(r"\par\bigskip")
        if _width(block) <= _NARROWEST_PAGE:
            lines += _tabular(block)
        else:
            lines += [r"\sbox0{%", *_tabular(block), "\\unskip}", *_FIT_TO_PAGE]
    text = escape_latex(cells.as_text(" ".join(notes)))
    lines += [r"\par\nopagebreak\smallskip", rf"\parbox{{\linewidth}}{{\emph{{Notes:}} {text}}}"]
    return "\n".join([*lines, r"\end{center}"])


def _wrapped(text: str, length: int) -> list[str]:
    lines = textwrap.wrap(cells.as_text(text), length, break_long_words=False)
    # Only a word that is longer than any label may be is broken.
    return [part for line in lines for part in textwrap.wrap(line, max(length, _LABEL_LENGTH))]


def _stack(lines: Sequence[str], side: str, anchor: str) -> str:
    """Several lines in one cell, whose top or bottom line is level with its row."""
    if len(lines) <= 1:
        return "".join(lines)
    body = r" \\ ".join(lines)
    return rf"\begin{{tabular}}[{anchor}]{{@{{}}{side}@{{}}}}{body}\end{{tabular}}"


def _text(text: str, length: int, side: str, anchor: str) -> str:
    return _stack([escape_latex(line) for line in _wrapped(text, length)], side, anchor)


def _set_lines(cell: Set) -> list[str]:
    """Each piece has a line, so that a union does not widen its column."""
    first, *others = cell.text.split(" U ")
    return [first, *(f" U {piece}" for piece in others)]


def _phantom(padding: str) -> str:
    stars = padding.count("*")
    glyphs = padding.replace("*", "").replace("e", r"{\times}10").replace("+", "")
    if stars:
        glyphs += rf"{{}}^{{{'*' * stars}}}"
    return rf"\phantom{{{glyphs}}}" if glyphs else ""


def _cell(cell: Cell, alignment: Alignment) -> str:
    if isinstance(cell, Number):
        before, after = map(_phantom, alignment.padding(cell))
        # Braces keep the minus a sign, and not an operator with space around it.
        number = cells.latex_math(cell.text)
        stars = rf"^{{{cell.stars}}}" if cell.stars else ""
        return f"${before}{{{number}}}{stars}{after}$"
    if isinstance(cell, Set):
        # A union sign is spaced as one only if something stands before it.
        lines = [cells.latex_math(line).replace(r" \cup", r"{}\cup") for line in _set_lines(cell)]
        return _stack([f"${line}$" for line in lines], "c", "t")
    return _text(cell, _HEADING_LENGTH, "c", "t")


def _tabular(grid: Grid) -> list[str]:
    alignments = [Alignment(column) for column in grid.columns]
    lines = [rf"\begin{{tabular}}{{@{{}}l{'c' * grid.n_columns}@{{}}}}", r"\toprule"]
    for level in range(len(grid.headings)):
        lines += _headings(grid, level)
    for section in grid.sections:
        lines.append(r"\midrule")
        for position, row in enumerate(section):
            if position and not row.is_detail and section[position - 1].is_detail:
                lines.append(r"\addlinespace")
            label = _text(row.label, _LABEL_LENGTH, "l", "b")
            if row.is_detail and label:
                label = rf"\quad {label}"
            lines.append(_row([label, *map(_cell, row.cells, alignments)]))
    return [*lines, r"\bottomrule", r"\end{tabular}"]


def _row(texts: Sequence[str]) -> str:
    return " & ".join(texts) + r" \\"


def _headings(grid: Grid, level: int) -> list[str]:
    texts, rules = [_text(grid.corner_at(level), _LABEL_LENGTH, "l", "b")], []
    for text, start, stop in grid.spans(level):
        shown = _text(text, _HEADING_LENGTH * (stop - start), "c", "b")
        texts.append(
            rf"\multicolumn{{{stop - start}}}{{c}}{{{shown}}}" if stop - start > 1 else shown
        )
        if text and level < grid.n_spanning:
            trim = "l" if stop == grid.n_columns else "lr"
            rules.append(rf"\cmidrule({trim}){{{start + 2}-{stop + 1}}}")
    return [_row(texts), " ".join(rules)] if rules else [_row(texts)]


def _points(lines: Sequence[str]) -> float:
    """About how wide the longest of these lines is."""

    def glyph(char: str) -> float:
        if char in " .,()[]*il":
            return _PUNCTUATION
        return _CAPITAL_OR_SIGN if char.isupper() or char in "-%mw" else _DIGIT

    return max((sum(map(glyph, line)) for line in lines), default=0.0)


def _column_width(column: Sequence[Cell]) -> float:
    alignment, lines = Alignment(column), []
    for cell in column:
        if isinstance(cell, Number):
            lines.append(cells.as_text(cell).join(alignment.padding(cell)))
        else:
            lines += _set_lines(cell) if isinstance(cell, Set) else _wrapped(cell, _HEADING_LENGTH)
    return _points(lines)


def _width(grid: Grid) -> float:
    widths = [_column_width(column) + _GAP for column in grid.columns]
    for level in reversed(range(len(grid.headings))):
        for text, start, stop in grid.spans(level):
            needed = _points(_wrapped(text, _HEADING_LENGTH * (stop - start))) + _GAP
            widths[stop - 1] += max(needed - sum(widths[start:stop]), 0)
    labels = [grid.corner, *(row.label for row in grid.rows)]
    return _GAP + max(_points(_wrapped(label, _LABEL_LENGTH)) for label in labels) + sum(widths)
