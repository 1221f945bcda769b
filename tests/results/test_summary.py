"""Summaries, and tables of several fits."""

import subprocess
import sys

import numpy as np
import pytest
import statsmodels.formula.api as smf
from statsmodels.iolib.summary2 import summary_col

import weakiv
from tests.samples import COVARIANCES, base_data, fit

SEVERAL = "y ~ w + [x + x2 ~ z1 + z2 + z3 + z4]"
HOSTILE = "<b>a&b</b>", "50%_x"


def words(summary):
    return " ".join(str(summary).split())


@pytest.mark.parametrize("cov", COVARIANCES)
@pytest.mark.parametrize("formula", ["y ~ w + [x ~ z1 + z2]", "y ~ 0 + [x ~ z1]", SEVERAL])
def test_summaries_are_narrow_and_draw_nothing(data, formula, cov, monkeypatch):
    res = fit(data, formula, "liml", cov)
    monkeypatch.setattr(np.random, "default_rng", None)
    for summary in (res.summary(), res.summary2(), res.first_stage().summary()):
        assert max(map(len, summary.as_text().splitlines())) <= 80
        assert summary.as_html().count("<table") == summary.as_latex().count(r"\begin{tabular}") > 1
    assert "Instrumented: x" in words(res.summary())
    assert "Instruments: z1" in words(res.summary())


def test_the_summary_holds_the_tests_and_sets(data):
    res = fit(data)
    text = words(res.summary())
    for test, found in (("AR", res.ar_confidence_set()), ("CLR", res.clr_confidence_set())):
        statistic = getattr(res, f"{test.lower()}_test")().statistic
        assert f"{test}, x = 0 {statistic:.4f}" in text
        assert f"{found:.4f}" in text
    assert f"First-stage F {res.first_stage().table.f['x']:.4f}" in text
    assert f"Sargan {res.overid_test().statistic:.4f}" in text


@pytest.mark.parametrize("cov", ["nonrobust", "HC1", "cluster"])
def test_only_weak_instruments_bring_the_warning(cov):
    warning = "Do not trust the Wald interval"
    assert warning in words(fit(base_data(strength=0.1), cov=cov).summary())
    assert warning not in words(fit(base_data(strength=2), cov=cov).summary())


def test_long_names_and_extreme_units_stay_narrow(data):
    long = "a_name_" * 20
    data = data.assign(y=data.y * 1e12, w=data.w * 1e-9).rename(columns={"x": long})
    text = fit(data, f"y ~ w + [{long} ~ C(g) + z1 + z2]").summary().as_text()
    assert max(map(len, text.splitlines())) <= 80


def test_names_stay_text(data):
    data = data.rename(columns=dict(zip(("x", "z1"), HOSTILE, strict=True)))
    res = fit(data, 'y ~ w + [Q("{}") ~ Q("{}") + z2]'.format(*HOSTILE))
    outputs = res.clr_test(), res.ar_confidence_set(), res.first_stage(), res.bootstrap(reps=9)
    for summary in (res.summary(), res.summary2(), *(output.summary() for output in outputs)):
        assert "&lt;b&gt;a&amp;b" in summary.as_html()
        assert "<b>" not in summary.as_html()
        assert r"a\&b" in summary.as_latex()
        assert "50%" not in summary.as_latex()


@pytest.fixture
def fits(data):
    return [smf.ols("y ~ w + x", data).fit(), fit(data), fit(data, method="liml", cov="cluster")]


def cells(res):
    first_stage_f = f"{res.first_stage().table.f['x']:.2f}"
    return f"{res.params['x']:.3f}", f"{res.bse['x']:.3f}", first_stage_f


def test_summary_col(fits):
    text = summary_col(fits, float_format="%.3f", info_dict=weakiv.table_rows(fits)).as_text()
    for res in fits[1:]:
        assert all(cell in text for cell in (*cells(res), f"{res.clr_confidence_set():.3f}"))


@pytest.mark.extras
def test_stargazer(fits):
    from stargazer.stargazer import Stargazer

    table = Stargazer(fits)
    for row in weakiv.table_rows(fits).items():
        table.add_line(*row)
    assert all(cell in table.render_html() for cell in cells(fits[2]))
    table.show_confidence_intervals(True)
    low, high = fits[2].conf_int().loc["x"]
    assert f"({low:.3f} , {high:.3f})" in table.render_latex()


@pytest.mark.extras
def test_maketables(fits):
    from maketables import ETable

    column = " ".join(ETable(fits, custom_model_stats=weakiv.table_rows(fits)).df.iloc[:, 2])
    assert all(cell in column for cell in (*cells(fits[2]), f"{fits[2].clr_confidence_set():.3f}"))


@pytest.mark.slow
def test_the_main_job_runs_and_the_import_is_light(tmp_path):
    code = (
        "import runpy, sys, weakiv\n"
        "assert not {'matplotlib.pyplot', 'dask', 'distributed', 'tqdm'} & set(sys.modules)\n"
        "runpy.run_module('weakiv', run_name='__main__')"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, cwd=tmp_path
    )
    assert done.returncode == 0, done.stderr
    for expected in ("0.1746", "[0.0789, 0.3368]", "REC bootstrap CLR", "KS distance"):
        assert expected in done.stdout
