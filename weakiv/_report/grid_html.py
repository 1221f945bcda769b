"""A paper's table as HTML, in the colours of the page that shows it."""

from collections.abc import Sequence

from weakiv._report import cells
from weakiv._report.cells import Alignment, Cell, Number, Set
from weakiv._report.escape import escape_html
from weakiv._report.grid import Grid

# The padding that aligns numbers is drawn by the style sheet, so that it is never copied as text.
_STYLE = """<style>
.weakiv-table { overflow-x: auto; }
.weakiv-table table { border-collapse: collapse; table-layout: auto; margin: 0;
  font-variant-numeric: tabular-nums; border-top: 2px solid; border-bottom: 2px solid; }
.weakiv-table table tbody { border-top: 1px solid; }
.weakiv-table table tbody tr { background: none; }
.weakiv-table table tr th, .weakiv-table table tr td { border: 0; padding: 0.15em 0.7em;
  text-align: center; font-weight: normal; }
.weakiv-table table tr td { white-space: nowrap; }
.weakiv-table table tr th:first-child { text-align: left; }
.weakiv-table table tr th span.label { display: block; width: max-content; max-width: 22em; }
.weakiv-table table tr th.detail { padding-left: 1.7em; }
.weakiv-table table thead tr th { vertical-align: bottom; }
.weakiv-table table th div { border-bottom: 1px solid; padding-bottom: 0.15em; }
.weakiv-table td::before { content: attr(data-before); visibility: hidden; }
.weakiv-table td::after { content: attr(data-after); visibility: hidden; }
.weakiv-table p { max-width: 48em; margin: 0.5em 0; font-size: 0.85em; }
</style>"""


def render(grid: Grid, notes: Sequence[str]) -> str:
    alignments = [Alignment(column) for column in grid.columns]
    lines = ['<div class="weakiv-table">', _STYLE, "<table>", "<thead>"]
    lines += [_headings(grid, level) for level in range(len(grid.headings))]
    lines.append("</thead>")
    for section in grid.sections:
        lines.append("<tbody>")
        for row in section:
            kind = ' class="detail"' if row.is_detail else ""
            text = f'<span class="label">{escape_html(row.label)}</span>'
            figures = "".join(map(_cell, row.cells, alignments))
            lines.append(f'<tr><th scope="row"{kind}>{text}</th>{figures}</tr>')
        lines.append("</tbody>")
    lines += ["</table>", f"<p>{escape_html(' '.join(notes))}</p>", "</div>"]
    return "\n".join(lines)


def _headings(grid: Grid, level: int) -> str:
    headings = [f"<th>{escape_html(grid.corner_at(level))}</th>"]
    for text, start, stop in grid.spans(level):
        shown = escape_html(text)
        if text and level < grid.n_spanning:
            shown = f"<div>{shown}</div>"
        span = f' colspan="{stop - start}"' if stop - start > 1 else ""
        headings.append(f'<th scope="col"{span}>{shown}</th>')
    return f"<tr>{''.join(headings)}</tr>"


def _cell(cell: Cell, alignment: Alignment) -> str:
    if isinstance(cell, Number):
        before, after = alignment.padding(cell)
        return f'<td data-before="{before}" data-after="{after}">{cells.as_text(cell)}</td>'
    if isinstance(cell, Set):
        return f"<td>{cells.unicode_math(cell.text)}</td>"
    return f"<td>{escape_html(cell)}</td>"
