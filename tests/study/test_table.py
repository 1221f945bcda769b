"""The collection, its table in three forms, its plot, and the rows for other packages."""

import copy
import io
import pickle
import re
import shutil
import subprocess

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from tests.samples import base_data, fit, judge_data
from weakiv import Fits, Unavailable, fit_many, table_rows

HOSTILE = r"[<script>$x_1$ & 50% \input{a} ~#^ β"


def rows_of(table):
    """The cells of the HTML form, under the label of their row."""
    rows = re.findall(r'<tr><th scope="row".*?</tr>', table.as_html())
    cells = [re.findall(r"<t[dh].*?>(?:<span.*?>)?(.*?)(?:</span>)?</t[dh]>", row) for row in rows]
    return {label: rest for label, *rest in cells}


@pytest.fixture(scope="module")
def mixed():
    data = base_data()
    return Fits(
        [
            smf.ols("y ~ x + w + C(q)", data).fit(cov_type="HC1"),
            fit(data, method="ols", cov="cluster", absorb="q"),
            fit(data, "y ~ [x ~ z1]", cov="cluster"),
            fit(data, cov="HC1", weights="a"),
            fit(data, "y ~ w + [x + x2 ~ z1 + z2 + z4]"),
            fit(data, "y ~ w + [x ~ z3]"),
            fit(data.assign(y=data.y + 3 * data.z1), cov="two-way"),
        ]
    )


def test_it_is_a_sequence_with_labels(data):
    first, second = fit(data), fit(data, method="liml")
    fits = Fits({"TSLS": first, 5: second})
    assert list(fits) == [fits[0], fits[-1]] == [fits["TSLS"], fits.loc[5]] == [first, second]
    assert (fits[::-1].labels, fits[["TSLS"]].labels) == ([5, "TSLS"], ["TSLS"])
    assert ([first] + fits + fits).labels == ["(1)", "TSLS", 5, "TSLS (2)", "5 (2)"]  # noqa: RUF005
    assert len(fits[:0].to_frame()) == 0
    assert str(copy.deepcopy(fits)) == str(fits)
    with pytest.raises(IndexError, match=r"fits.loc\[5\]"):
        fits[5]
    with pytest.raises(KeyError, match="The labels are 'TSLS', 5"):
        fits["LIML"]
    for wrong, message in [(first, r"Fits\(\[res\]\)"), ([first.model], "Call its fit")]:
        with pytest.raises(ValueError, match=message):
            Fits(wrong)


def test_a_collection_in_a_dict_heads_its_columns(data):
    formula = "y ~ sw0(w) + [x ~ z1]"
    fits = Fits({"All": fit_many(formula, data), "Early": fit_many(formula, data[:99])})
    assert fits.labels == ["All, base", "All, w", "Early, base", "Early, w"]
    assert r"\multicolumn{2}{c}{Early}" in fits.summary().as_latex()


def test_the_frame_holds_what_each_fit_recommends(mixed):
    frame = mixed.to_frame()
    columns = "fit outcome method term estimate std_error pvalue set first_stage_f nobs"
    assert " ".join(frame.columns) == columns
    assert frame.method.tolist()[:3] == ["ols", "ols", "tsls"]
    assert frame.set[:2].isna().all() and frame.first_stage_f[:2].isna().all()
    assert_allclose(frame.pvalue[:2], [res.pvalues["x"] for res in mixed[:2]])
    assert frame.set[2] == mixed[2].ar_confidence_set()
    assert frame.set[3] == mixed[3].clr_confidence_set()
    assert frame.set[5] == mixed[4].clr_confidence_set(name="x2")
    assert f"{mixed[3].clr_confidence_set():.4f}" in frame.to_string()
    assert frame.pvalue[3] == mixed[3].clr_test().pvalue
    assert frame.first_stage_f[3] == mixed[3].first_stage().effective_f


def test_no_row_mixes_two_definitions(mixed):
    table = mixed.summary()
    rows = rows_of(table)
    assert rows["x"] == [f"{res.params['x']:.3f}" for res in mixed]
    assert [bool(cell) for cell in rows["95% AR set"]] == [0, 0, 1, 0, 0, 1, 0]
    assert [bool(cell) for cell in rows["Effective F"]] == [0, 0, 1, 1, 0, 0, 1]
    assert [bool(cell) for cell in rows["First-stage F"]] == [0, 0, 0, 0, 0, 1, 0]
    assert rows["Over-id. p-value (Hansen J)"][3] == f"{mixed[3].overid_test().pvalue:.3f}"
    assert rows["Over-id. p-value (Sargan)"][4] == f"{mixed[4].overid_test().pvalue:.3f}"
    assert rows["Clusters"] == ["", "20", "20", "", "", "", "20 and 25"]
    assert rows["Standard errors"][:2] == ["HC1", "clustered by g"]
    assert rows["w"] == ["Yes", "Yes", "No", "Yes", "Yes", "Yes", "Yes"]
    assert rows["q effects"] == ["Yes", "Yes", "No", "No", "No", "No", "No"]
    assert rows["Instrument: z3"] == ["", "", "No", "No", "No", "Yes", "No"]
    assert "The instruments disagree in column (7)" in " ".join(table.notes)


def test_stars_follow_the_robust_test(data):
    res = fit(data.assign(z=data.z3 + 0.07 * data.x), "y ~ w + [x ~ z]")
    assert res.pvalues["x"] < 0.01 < res.ar_test().pvalue
    shown = rows_of(Fits([res]).summary(keep="all", stars=True, sets=None))
    assert shown["x"][0].count("*") == sum(res.ar_test().pvalue < level for level in (0.1, 0.05))
    assert shown["w"][0].endswith("***") and not any("set" in label for label in shown)


def test_keep_labels_and_digits(data):
    fits = fit_many("y ~ sw0(w + z3) + C(q) + [I(x * 1e5) ~ z1]", data)
    rows = rows_of(fits.summary(["C(q)", "I(x * 1e5)"], dict.fromkeys(["w", "z3"], "Controls")))
    assert list(rows)[:3] == ["C(q)[T.b]", "", "C(q)[T.c]"]
    assert rows["Controls"] == ["No", "Yes"]
    assert_allclose(float(rows["I(x * 1e5)"][0]), fits[0].params.iloc[-1], rtol=0.01)
    assert re.search("Short +Long", fits.summary(labels=["Short", "Long"]).as_text())


@pytest.mark.parametrize(
    "options",
    [
        {"keep": "xx"},
        {"keep": []},
        {"labels": ["one"]},
        {"sets": "clr"},
        {"digits": -1},
        {"stars": "yes"},
        {"alpha": 95},
        {"rng": "seed"},
    ],
)
def test_every_argument_is_checked(mixed, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        mixed[:2].summary(**options)


def test_bootstrap_sets(data):
    res, hac = fit(data[:60], "y ~ [x ~ z1]"), fit(data, cov="HAC")
    table = Fits([res, hac]).summary(sets="bootstrap", rng=1)
    expected = f"{res.bootstrap(rng=1).confidence_set():.3f}"
    assert rows_of(table)["95% bootstrap CLR set"] == [expected, "n/a"]
    assert "autocorrelated" in " ".join(table.notes)
    with pytest.raises(Unavailable, match="sets='default'"):
        Fits([hac]).summary(sets="bootstrap")


def test_labels_stay_text_and_wide_tables_are_split(mixed):
    table = (mixed + mixed).summary(labels=dict.fromkeys(["x", "y", "w", "z1", "g"], HOSTILE))
    assert "<script>" not in table.as_html() and r"\input" not in table.as_latex()
    assert max(map(len, table.as_text().splitlines())) <= 120
    assert all(f"({number})" in table.as_latex() for number in range(1, 15))
    assert r"$(-\infty, " in table.as_latex()


@pytest.mark.slow
@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="needs LaTeX")
def test_the_latex_compiles_and_fits_the_page(mixed, tmp_path):
    body = mixed.summary("all", dict.fromkeys(["x", "y", "w"], HOSTILE), stars=True).as_latex()
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "table.tex").write_text(f"{start}\n{body}\n\\end{{document}}", "utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "table.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, check=True)
    assert b"Overfull" not in done.stdout


@pytest.mark.parametrize("remove_data", [False, True])
def test_a_saved_study_gives_the_same_table(mixed, tmp_path, remove_data):
    def twice(values):
        return 2 * values

    own = {"own": smf.ols("twice(y) ~ x", base_data()).fit()}
    fits = mixed[:4] + fit(base_data(), cov="cluster", absorb="h").stages() + own
    fits.save(tmp_path / "fits.pickle", remove_data)
    loaded = sm.load(tmp_path / "fits.pickle")
    assert str(loaded.summary("all", stars=True)) == str(fits.summary("all", stars=True))
    assert loaded.labels == fits.labels
    assert len(fits[0].resid) == len(fits[1].resid) == 200


def test_a_file_without_rows_does_not_grow_with_them():
    sizes = []
    for data in (base_data(200), base_data(2000)):
        fits = fit(data, weights="a").stages() + {"sm": smf.ols("y ~ x + C(q)", data).fit()}
        fits.save(file := io.BytesIO(), remove_data=True)
        sizes.append(len(file.getvalue()))
    assert sizes[1] < sizes[0] + 500


def test_the_stages_have_the_fits_rows_weights_and_covariance(data):
    data.loc[0, "z1"] = np.nan
    stages = fit(
        data, "y ~ w + C(q) + [x + x2 ~ z1 + z2 + z3]", "liml", "HC1", weights="a"
    ).stages()
    assert stages.labels == ["OLS", "First stage, x", "First stage, x2", "Reduced form", "LIML"]
    sides = ["y ~ x + x2", *(f"{name} ~ z1 + z2 + z3" for name in ("x", "x2", "y"))]
    for found, side in zip(stages[:4], sides, strict=True):
        expected = smf.wls(f"{side} + w + C(q)", data[1:], weights=data.a[1:]).fit(cov_type="HC1")
        assert_allclose(found.params, expected.params[found.params.index])
        assert_allclose(found.bse, expected.bse[found.params.index])
    assert list(dict.fromkeys(stages.to_frame().term)) == ["x", "x2", "z1", "z2", "z3"]
    with pytest.raises(Unavailable, match="no stages"):
        stages["OLS"].stages()


def test_the_stages_name_the_errors_that_they_have(data):
    stages = fit(data).model.fit(cov_type="CR3", cov_kwds={"groups": "g"}).stages()
    kinds = ["CR3 by g", "clustered by g", "clustered by g", "CR3 by g"]
    assert rows_of(stages.summary())["Standard errors"] == kinds
    assert_allclose(stages[2].bse, fit(data, cov="cluster").reduced_form().bse)


def test_clusters_take_their_label_beside_lees_errors(data):
    res = fit(data).model.fit(cov_type="cluster", cov_kwds={"groups": "g"}, heterogeneous=True)
    notes = Fits([res]).summary(labels={"g": "firm"}).notes
    assert "Standard errors, in parentheses, are clustered by firm, Lee." in notes


def test_the_stages_of_very_many_judges_are_refused():
    res = fit(judge_data(12_000, judges=1050, strength=0.1), "y ~ [x ~ C(judge)]")
    with pytest.raises(Unavailable, match="plot_first_stage"):
        res.stages()


def test_the_plot_shows_every_estimate_and_both_sets(mixed):
    ax = mixed.plot(keep="x").axes[0]
    drawn = [np.asarray(line.get_xdata(), dtype=float) for line in ax.lines]
    res = mixed[3]
    estimates = [each.params["x"] for each in mixed]
    for wanted in (estimates, res.conf_int().loc["x"], res.clr_confidence_set().intervals[0]):
        assert any(len(x) == len(wanted) and np.allclose(x, wanted) for x in drawn)
    assert ax.get_xlim()[0] < min(estimates) < max(estimates) < ax.get_xlim()[1]
    assert {"<", ">"} <= {line.get_marker() for line in ax.lines}
    assert "the instruments disagree" in ax.get_legend_handles_labels()[1]


def test_table_rows_are_blank_under_ols(data):
    model = fit(data).model
    rows = table_rows([model.fit("ols"), model.fit("kclass", kappa=0), model.fit()])
    assert [[bool(cell) for cell in row] for row in rows.values()] == [[False, False, True]] * 2


def test_table_rows_hold_the_verdicts_f_set_and_warning(mixed):
    rows, table = table_rows(mixed), rows_of(mixed.summary(keep="x"))
    assert rows["Effective F"] == table["Effective F"]
    assert rows["CLR set (0.95)"][3] == table["95% CLR set"][3]
    assert rows["Instruments disagree"] == [*[""] * 6, "Yes"]
    judges = [fit(judge_data(300), "y ~ w + [x ~ C(judge)]", "ujive", "HC0")]
    rows, table = table_rows(judges), rows_of(Fits(judges).summary())
    assert rows["Jackknife F"] == table["Jackknife F"]
    assert rows["Jackknife set (0.95)"] == table["95% jackknife set"]


def test_table_rows_give_a_bootstraps_set(data):
    draws = fit(data).bootstrap(reps=99, rng=0)
    rows = table_rows([pickle.loads(pickle.dumps(draws))])
    assert rows["Bootstrap CLR set (0.95)"] == [f"{draws.confidence_set():.3f}"]


def test_table_rows_part_the_two_kinds_of_rsquared(data):
    stages = fit(data, absorb="h").stages()
    rows = table_rows(stages)
    overall = smf.ols("y ~ x + w + C(h)", data).fit().rsquared
    assert rows["R-squared (overall)"][:3] == [f"{overall:.3f}", "", ""]
    assert rows["R-squared (within)"][:2] == ["", f"{stages[1].rsquared:.3f}"]
    assert not any("R-squared" in label for label in table_rows(fit(data).stages()))
