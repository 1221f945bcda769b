"""A paper's table as plain text."""

import textwrap
from collections.abc import Sequence

from weakiv._report import cells
from weakiv._report.cells import Cell, Number
from weakiv._report.grid import Grid, Row

_GAP = "  "
_NARROWEST_NOTES, _LABEL_LENGTH = 60, 60


def render(grid: Grid, notes: Sequence[str], room: int) -> str:
    blocks = grid.side_by_side(_width, room)
    width = max(*map(_width, blocks), min(_NARROWEST_NOTES, room))
    tables = "\n\n".join("\n".join(_lines(block)) for block in blocks)
    return "\n".join([tables, *textwrap.wrap(" ".join(notes), width, break_on_hyphens=False)])


def _label(row: Row) -> list[str]:
    """The lines of a label. The row's cells stand beside the last."""
    indent = "  " if row.is_detail else ""
    lines = textwrap.wrap(cells.as_text(row.label), _LABEL_LENGTH) or [""]
    return [indent + line for line in lines]


def _aligned(column: Sequence[Cell]) -> list[str]:
    """The cells, with the numbers padded so that centring lines up their points."""
    numbers = [cell for cell in column if isinstance(cell, Number)]
    before = max((len(number.before_point) for number in numbers), default=0)
    after = max((len(number.after_point) for number in numbers), default=0)
    return [
        cell.before_point.rjust(before) + cell.after_point.ljust(after)
        if isinstance(cell, Number)
        else cells.as_text(cell)
        for cell in column
    ]


def _joined_width(widths: Sequence[int]) -> int:
    return sum(widths) + len(_GAP) * (len(widths) - 1)


def _label_width(grid: Grid) -> int:
    return max(len(grid.corner), *(len(line) for row in grid.rows for line in _label(row)), 0)


def _column_widths(grid: Grid) -> list[int]:
    widths = [max(map(len, _aligned(column)), default=0) for column in grid.columns]
    for level in reversed(range(len(grid.headings))):
        for text, start, stop in grid.spans(level):
            for extra in range(len(cells.as_text(text)) - _joined_width(widths[start:stop])):
                widths[start + extra % (stop - start)] += 1
    return widths


def _width(grid: Grid) -> int:
    return _joined_width([_label_width(grid), *_column_widths(grid)])


def _lines(grid: Grid) -> list[str]:
    widths, label_width, total = _column_widths(grid), _label_width(grid), _width(grid)

    def line(label: str, texts: Sequence[str], sizes: Sequence[int]) -> str:
        centred = (text.center(size) for text, size in zip(texts, sizes, strict=True))
        return _GAP.join([label.ljust(label_width), *centred]).rstrip()

    lines = ["=" * total]
    for level in range(len(grid.headings)):
        spans = grid.spans(level)
        texts = [cells.as_text(span.text) for span in spans]
        sizes = [_joined_width(widths[span.start : span.stop]) for span in spans]
        lines.append(line(grid.corner_at(level), texts, sizes))
        if level < grid.n_spanning:
            rules = ["-" * size if text else "" for text, size in zip(texts, sizes, strict=True)]
            lines.append(line("", rules, sizes))
    body = zip(*map(_aligned, grid.columns), strict=True)
    for section in grid.sections:
        lines.append("-" * total)
        for row in section:
            *above, last = _label(row)
            lines += [*above, line(last, next(body), widths)]
    return [*lines, "=" * total]
