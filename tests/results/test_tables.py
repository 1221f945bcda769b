"""A summary's tables can be edited as in statsmodels, and the user's text stays text."""

import copy
import pickle
import shutil
import subprocess

import pytest
from statsmodels.iolib.table import SimpleTable

from tests.samples import fit
from weakiv._report.escape import escape_latex


def formats(summary):
    return summary.as_text(), summary.as_html(), summary.as_latex(), summary.as_csv()


@pytest.fixture
def summary(data):
    return fit(data).summary()


def drop_column(summary):
    for row in summary.tables[1]:
        row.pop(2)


@pytest.mark.parametrize(
    ("edit", "gone"),
    [
        (lambda summary: summary.tables[1].pop(1), "Intercept"),
        (lambda summary: summary.tables[1].pop(0), "std err"),
        (lambda summary: summary.tables.pop(0), "Df Model"),
        (lambda summary: setattr(summary, "tables", summary.tables[:1]), "Intercept"),
        (drop_column, "std err"),
    ],
)
def test_what_is_removed_leaves_every_format(summary, edit, gone):
    assert all(gone in text for text in formats(copy.deepcopy(summary)))
    edit(summary)
    assert not any(gone in text for text in formats(summary))
    assert all("IV Regression Results" in text for text in formats(summary)[:3])


@pytest.mark.parametrize(
    "edit",
    [
        lambda tables: setattr(tables[1][1][0], "data", "Added"),
        lambda tables: setattr(tables[0], "title", "Added"),
        lambda tables: setattr(tables[1], "title", "Added"),
        lambda tables: tables[1].insert(2, ["Added", 1, 2, 3, 4, 5, 6], datatype="stub"),
        lambda tables: tables[1].insert_header_row(0, ["Added", *"abcdef"]),
        lambda tables: tables[1].extend_right(SimpleTable([["Added"], [1], [2], [3]])),
        lambda tables: tables.append(SimpleTable([[1.5]], ["a"], ["Added"])),
    ],
)
def test_what_is_added_reaches_every_format(summary, edit):
    edit(summary.tables)
    assert all("Added" in text for text in formats(summary))
    assert formats(pickle.loads(pickle.dumps(summary))) == formats(summary)


def test_an_added_table_keeps_its_number_format_and_a_short_row_is_padded(summary):
    summary.tables.append(SimpleTable([[1 / 3]], ["share"], ["men"], data_fmts=["%8.2f"]))
    summary.tables[1][1].pop()
    assert "men 0.33 ==" in " ".join(summary.as_text().split())
    assert summary.as_html().count("<th") == 7 + 4 + 2


def test_text_stays_text_in_html(data):
    summary = fit(data).summary(xname=["<b>", "$x$", "a&b"], title="$x$ <i>")
    summary.tables[1].title = "<i>$x$"
    for html in (summary.as_html(), summary.tables[1].as_html(), summary.tables[1]._repr_html_()):
        assert not any(markup in html for markup in ("<b>", "<i>", "$x$", "a&b"))
        assert "&lt;b&gt;" in html
    assert summary.tables[1].data[1][0] == "<b>"
    assert "<b>" in summary.tables[1].as_text()


def test_text_stays_text_in_latex(data):
    summary = fit(data).summary(xname=["β_1", "50%^x", "année"])
    for latex in (summary.as_latex(), summary.tables[1].as_latex_tabular()):
        assert r"\ensuremath{\beta}\_1" in latex
        assert r"50\%\textasciicircum{}x" in latex
        assert "année" in latex
    assert r"95\% confidence set" in summary.tables[-1].as_latex_tabular()
    assert (
        escape_latex("x₁ ≤ e\N{COMBINING ACUTE ACCENT}")
        == r"x\textsubscript{1} \ensuremath{\leq} é"
    )


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_pdflatex_sets_any_name(data, tmp_path):
    res = fit(data)
    summary = res.summary("工资", ["[β]_1^2 ≥ Δx₁", "*доход & Łęd~", r"50%\$$#{"], "Việt $x$")
    parts = [summary.as_latex(), *(table.as_latex_tabular() for table in summary.tables)]
    parts.append(escape_latex(" ".join(map(chr, [*range(0xA0, 0x500), *range(0x2000, 0x2300)]))))
    rules = "".join(rf"\def\{rule}rule{{\hline}}" for rule in ("top", "mid", "bottom"))
    lines = [r"\documentclass{article}", rules, r"\begin{document}", *parts, r"\end{document}"]
    (tmp_path / "table.tex").write_text("\n\n".join(lines), encoding="utf-8")
    command = ["pdflatex", "-draftmode", "-interaction=nonstopmode", "-halt-on-error", "table.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, errors="replace")
    assert done.returncode == 0, done.stdout[-800:]
