"""The layout of a paper's table, and its division into blocks that fit a page."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

from weakiv._report.cells import Cell


class Row(NamedTuple):
    """A label, and a cell for each column. A detail belongs to the row above it."""

    label: str
    cells: Sequence[Cell]
    is_detail: bool = False


class Span(NamedTuple):
    """A heading over the columns from ``start`` up to ``stop``."""

    text: str
    start: int
    stop: int


@dataclass(frozen=True)
class Grid:
    """Rows of headings, and sections of rows that rules set apart.

    In the first ``n_spanning`` rows of headings, equal neighbours merge into one.
    """

    headings: Sequence[Sequence[str]]
    sections: Sequence[Sequence[Row]]
    n_spanning: int = 0
    corner: str = ""  # the heading of the labels

    @property
    def n_columns(self) -> int:
        return len(self.headings[0])

    @property
    def rows(self) -> list[Row]:
        return [row for section in self.sections for row in section]

    @property
    def columns(self) -> list[list[Cell]]:
        rows = self.rows
        return [[row.cells[j] for row in rows] for j in range(self.n_columns)]

    def spans(self, level: int) -> list[Span]:
        """The headings of one row. None reaches past the heading above it."""
        texts = self.headings[level]
        if level >= self.n_spanning:
            return [Span(text, j, j + 1) for j, text in enumerate(texts)]
        spans, start = [], 0
        for _, merged in groupby(zip(*self.headings[: level + 1], strict=True)):
            stop = start + len(list(merged))
            spans.append(Span(texts[start], start, stop))
            start = stop
        return spans

    def corner_at(self, level: int) -> str:
        return self.corner if level == len(self.headings) - 1 else ""

    def _block(self, start: int, stop: int) -> "Grid":
        """Some of the columns, without the rows and headings that are blank in them."""
        sections = []
        for section in self.sections:
            rows = [row._replace(cells=row.cells[start:stop]) for row in section]
            sections.append([row for row in rows if any(row.cells)])
        headings = [texts[start:stop] for texts in self.headings]
        n_spanning = sum(map(any, headings[: self.n_spanning]))
        headings = [texts for texts in headings if any(texts)]
        return Grid(headings, list(filter(None, sections)), n_spanning, self.corner)

    def side_by_side(self, width_of: Callable[["Grid"], float], room: float) -> list["Grid"]:
        """Blocks of columns no wider than ``room``, which repeat the labels."""
        blocks, start = [], 0
        while start < self.n_columns:
            stop = start + 1
            while stop < self.n_columns and width_of(self._block(start, stop + 1)) <= room:
                stop += 1
            stop = self._pleasing_end(start, stop)
            blocks.append(self._block(start, stop))
            start = stop
        return blocks

    def _pleasing_end(self, start: int, stop: int) -> int:
        """Ends a block where a heading does, or else so that the blocks are about equal."""
        if stop == self.n_columns:
            return stop
        for level in range(self.n_spanning):
            ends = [span.stop for span in self.spans(level) if start < span.stop <= stop]
            if ends and 2 * (max(ends) - start) > stop - start and max(ends) < stop:
                return max(ends)
        left = self.n_columns - start
        if any(span.stop == stop and span.stop - span.start > 1 for span in self.spans(0)):
            return stop
        return start + math.ceil(left / math.ceil(left / (stop - start)))

    def stacked(self, most_rows: int) -> list["Grid"]:
        """Blocks of about ``most_rows`` rows at most, which repeat the headings."""
        size = math.ceil(len(self.rows) / math.ceil(len(self.rows) / most_rows))
        blocks: list[list[list[Row]]] = [[]]
        filled = 0
        for section in self.sections:
            for position, row in enumerate(section):
                if filled >= size and not row.is_detail:
                    blocks.append([])
                    filled = 0
                if position == 0 or filled == 0:
                    blocks[-1].append([])
                blocks[-1][-1].append(row)
                filled += 1
        return [Grid(self.headings, block, self.n_spanning, self.corner) for block in blocks]
