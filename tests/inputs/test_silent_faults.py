"""Ordinary inputs that could give a wrong number without a word, each with its right value."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import weakiv
from tests.inputs.compare import assert_same, blank
from tests.samples import BASE, COVARIANCES, base_data, fit, judge_data
from weakiv import IVModel

BY_G = COVARIANCES["cluster"]


@pytest.mark.parametrize("cov", ["HC0", "HC1", "HC2", "HC3", "cluster", "HAC"])
def test_kappa_zero_has_the_errors_of_ols(data, cov):
    options = COVARIANCES[cov]
    res = IVModel.from_formula(BASE, data).fit("kclass", kappa=0, **options)
    given = {"cov_kwds": {"groups": data.g}} if cov == "cluster" else {}
    assert_allclose(res.bse, smf.ols("y ~ w + x", data).fit(**options | given).bse)


@pytest.mark.filterwarnings("ignore:(Dropped instruments|The scores cancel)")
@pytest.mark.parametrize("effects", ["0", "court^year"])
def test_judge_dummies_clustered_by_judge_have_no_f(effects):
    data = judge_data(1600, strength=0).assign(g=lambda d: d.judge)
    res = fit(data, f"y ~ 1 | {effects} | x ~ C(judge)", cov="cluster")
    first, notes = res.first_stage(), res.summary().extra_txt
    assert np.isnan([first.table.f["x"], first.effective_f, first.kleibergen_paap_f]).all()
    assert "clustered by judge" in " ".join(first.notes)
    assert "clustered by judge" in notes
    assert not ("Use the CLR set" in notes and "CLR test is unavailable" in notes)
    assert weakiv.table_rows([res])["First-stage F"] == ["n/a"]


def test_hac_warns_when_the_rows_are_not_one_series(data):
    dated, options = data.set_axis(pd.date_range("2000", periods=200)), COVARIANCES["HAC"]
    assert_same(fit(dated, cov="HAC"), fit(data, cov="HAC"))
    for frame, effects in [
        (dated.sample(frac=1, random_state=0), None),
        (data.set_index(["g", "h"]), None),
        (data, "g"),
    ]:
        with pytest.warns(UserWarning, match="order of the rows as time"):
            IVModel.from_formula(BASE, frame, absorb=effects).fit(**options)
    assert "2 gaps" in fit(blank(data, "y", [0, 50, 90]), cov="HAC").summary().extra_txt


@pytest.mark.parametrize("cov", ["nonrobust", "HC1", "HC3", "cluster", "two-way"])
def test_singletons_change_no_error_and_no_statistic(data, cov):
    lone = base_data(100, seed=1).assign(q=lambda d: d.index.astype(str), g=lambda d: d.g + 10)
    res, expected = (fit(d, cov=cov, absorb="q") for d in (pd.concat([data, lone]), data))
    assert_allclose(res.to_frame(), expected.to_frame())
    assert_allclose(res.first_stage().to_frame(), expected.first_stage().to_frame())
    for test in ("clr_test", "overid_test", "exogeneity_test"):
        assert_allclose(list(getattr(res, test)()), list(getattr(expected, test)()))


@pytest.mark.parametrize("formula", ["y ~ w + s + [x ~ z1]", "y ~ w + [x ~ z1 + I(2 * s)]"])
def test_rank_is_judged_at_the_precision_of_the_column(data, formula):
    data["s"] = (10 + np.sin(data.g) + np.cos(data.h)).astype("float32")
    expected = fit(data, "y ~ w + [x ~ z1]", absorb=["g", "h"])
    with pytest.warns(UserWarning, match="Dropped"):
        assert_same(fit(data, formula, absorb=["g", "h"]), expected)
    with pytest.warns(UserWarning, match="Dropped"):
        model = IVModel(data.y, data[["w", "x"]], data[["w", "z1", "s"]], absorb=data[["g", "h"]])
    assert_same(model.fit(), expected)


@pytest.mark.filterwarnings("ignore:.*not positive definite")
def test_two_way_first_stage_statistics_share_one_factor(data):
    first = fit(data, "y ~ w + [x ~ z1]", cov="two-way").first_stage()
    found = [first.table.sw_f["x"], first.effective_f, first.kleibergen_paap_f]
    assert_allclose(found, first.table.f["x"])


def test_the_first_stage_with_effects_is_that_with_dummies(data):
    res, expected = fit(data, absorb="q"), smf.ols("x ~ C(q) + w + z1 + z2", data).fit()
    first = res.first_stage().regressions["x"]
    assert_allclose(first.fittedvalues, expected.fittedvalues)
    assert_allclose(first.fittedvalues + first.resid, data.x)
    assert_allclose(first.HC1_se, expected.HC1_se[-3:])


@pytest.mark.parametrize("effects", [None, "q"])
def test_the_reduced_form_works_as_after_ols(data, effects):
    found = fit(data, absorb=effects).reduced_form()
    expected = smf.ols("y ~ C(q) + w + z1 + z2" if effects else "y ~ w + z1 + z2", data).fit()
    assert_allclose(found.get_robustcov_results("HC1").bse[-3:], expected.HC1_se[-3:])
    assert_allclose(found.get_influence().hat_matrix_diag, expected.get_influence().hat_matrix_diag)


def test_labels_that_differ_in_unicode_form_draw_a_warning(data):
    data["q"] = data.q.replace({"a": "Qu\u00e9bec", "b": "Que\u0301bec"})
    with pytest.warns(UserWarning, match="count as two"):
        fit(data, absorb="q")


def test_a_province_called_nan_is_a_level_once_declared(data):
    named, expected = data.assign(q=data.q.replace("d", "Nan")), fit(data, "y ~ q + [x ~ z1]")
    with pytest.raises(ValueError, match="category"):
        fit(named, "y ~ q + [x ~ z1]")
    assert_allclose(fit(named, "y ~ C(q) + [x ~ z1]").bse["x"], expected.bse["x"])
    absorbed = fit(named.astype({"q": "category"}), "y ~ [x ~ z1]", absorb="q")
    assert_allclose(absorbed.bse["x"], expected.bse["x"])


class Mine(IVModel):
    """A user's subclass."""


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))]
)
def test_a_copy_of_a_model_keeps_its_frame_and_its_class(data, duplicate):
    model = Mine.from_formula("y ~ center(np.exp(w)) + [x ~ z1]", blank(data, "g", [3]))
    twin = duplicate(model)
    assert type(twin) is Mine
    assert_same(twin.fit(**BY_G), model.fit(**BY_G))


def test_a_saved_result_holds_no_unused_column(data):
    assert b"secret" not in pickle.dumps(fit(data.assign(secret="secret")))


@pytest.mark.parametrize(
    ("keywords", "ours"),
    [
        ({"vcov": "hetero"}, "cov_type='HC0'"),
        ({"vcov": {"CRV1": "g"}}, "'groups': 'g'"),
        ({"clusters": "g"}, "cov_type='cluster'"),
        ({"debiased": True}, "cov_type='HC1'"),
        ({"cov_type": "robust"}, "cov_type='HC0'"),
    ],
)
def test_other_packages_keywords_show_ours(data, keywords, ours):
    with pytest.raises(ValueError, match=ours):
        fit(data).model.fit(**keywords)
