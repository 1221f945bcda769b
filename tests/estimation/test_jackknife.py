"""The jackknife estimators, test and strength, against their n x n versions."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import weakiv
from tests.reference.jackknife import Jackknife, many_instrument_error
from tests.samples import CARD, judge_data
from weakiv import IVModel
from weakiv._estimators.jackknife import leave_out_prediction
from weakiv._inputs.arrays import sparse_columns as sparse

METHODS = ("ujive", "ijive", "jive1")
# The formula's controls and effects, and the same as dummies and slopes.
MODELS = {
    "plain": ("w", []),
    "dummies": ("w + C(court)", ["court"]),
    "absorbed": ("w | court", ["court"]),
    "two effects": ("w | court + year", ["court", "year"]),
    "singletons": ("1 | rare", ["rare"]),
}
CLUSTERS = {"rows": None, "small": "shift", "large": "month"}


@pytest.fixture(params=["dense", "sparse"])
def design(request, monkeypatch):
    if request.param == "sparse":
        monkeypatch.setattr(sparse, "_FEWEST_NUMBERS", 0)


@pytest.fixture(scope="module")
def data():
    frame = judge_data(420, judges=24, courts=4)
    frame.loc[:1, "judge"] = [98, 99]  # judges with one case
    return frame.assign(rare=np.where(frame.index > 415, frame.index, frame.year))


def fit(data, controls="w", method="ujive", groups=None, **model):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": groups, "use_correction": False}}
    model = IVModel.from_formula(f"y ~ {controls} | x ~ C(judge)", data, **model)
    return model.fit(method, **options if groups else {})


def reference(data, name, groups=None, weights=None):
    controls, factors = MODELS[name]
    dummies = [pd.get_dummies(data[factor]).iloc[:, 1:] for factor in factors]
    numeric = [data.w] if "w" in controls else []
    W = np.column_stack([np.ones(len(data)), *dummies, *numeric])
    given = [None if column is None else data[column].to_numpy() for column in (groups, weights)]
    Z = pd.get_dummies(data.judge).to_numpy(float)
    return Jackknife(data.y.to_numpy(), data.x.to_numpy(), W.astype(float), Z, *given)


@pytest.mark.filterwarnings("ignore:Dropped instruments")
@pytest.mark.parametrize("weights", [None, "a"])
@pytest.mark.parametrize("groups", CLUSTERS.values(), ids=CLUSTERS)
@pytest.mark.parametrize("name", MODELS)
def test_everything_equals_the_dense_version(data, design, name, groups, weights):
    expected, controls = reference(data, name, groups, weights), MODELS[name][0]
    for method in METHODS:
        res = fit(data, controls, method, groups, weights=weights)
        params, cov = expected.estimate(method)
        shown = slice(-1 - ("w" in controls), None)
        assert_allclose(res.params.iloc[shown], params[shown], rtol=1e-8)
        assert_allclose(res.cov_params().iloc[shown, shown], cov[shown, shown], rtol=1e-7)
        assert res.nobs == expected.kept.sum()
    assert f"were dropped: {(~expected.kept).sum()}." in res.summary().extra_txt
    for each in (res, fit(data, controls, "liml", groups, weights=weights)):
        assert_allclose(each.jackknife_test(0.3).statistic, expected.statistic(0.3), rtol=1e-8)
    assert_allclose(res.first_stage().jackknife_f, expected.strength(), rtol=1e-8)


@pytest.mark.parametrize("strength", [0, 0.2, 1])
@pytest.mark.parametrize("seed", range(4))
def test_the_set_inverts_the_test(strength, seed):
    res = fit(judge_data(300, seed=seed, strength=strength))
    found = res.jackknife_confidence_set(0.1)
    ends = np.ravel(found.intervals)
    assert_allclose([res.jackknife_test(end).pvalue for end in ends[np.isfinite(ends)]], 0.1)
    for beta0 in np.tan(np.linspace(-1.57, 1.57, 40)):
        assert (beta0 in found) == (res.jackknife_test(beta0).pvalue >= 0.1)


@pytest.mark.filterwarnings("ignore:Dropped instruments")
@pytest.mark.parametrize("groups", [None, "shift"])
@pytest.mark.parametrize("method", METHODS)
def test_frequencies_equal_repeated_rows(data, design, method, groups):
    data = data.assign(f=1 + (data.index % 3 == 0) * (data.index > 1) * 2)
    res = fit(data, "w | court", method, groups, weights="f", weight_type="frequency")
    repeated = fit(data.loc[data.index.repeat(data.f)], "w | court", method, groups)
    assert_allclose(res.to_frame(), repeated.to_frame(), rtol=1e-7)
    assert_allclose(res.jackknife_test().statistic, repeated.jackknife_test().statistic)


@given(st.floats(1e-4, 1e4), st.floats(-100, 100), st.integers(0, 99))
def test_the_test_ignores_units_origin_and_order(scale, shift, seed):
    data = judge_data(150, judges=10)
    moved = data.assign(y=scale * data.y + shift, x=data.x + shift, judge=7 * data.judge % 10)
    found = fit(moved.sample(frac=1, random_state=seed), groups="shift").jackknife_test(0.4 * scale)
    assert_allclose(found.pvalue, fit(data, groups="shift").jackknife_test(0.4).pvalue, rtol=1e-6)


def test_the_summary_and_what_is_saved(data):
    res = fit(data.assign(y=data.y + 500), "w + C(year)")
    text = res.summary().as_text()
    for part in ("Jackknife F", "C(judge) (23 dummies)", "C(year) (4 dummies)", "on the origin"):
        assert part in text
    assert len(text.split("\n")) < 36
    assert "Jackknife set (0.95)" in weakiv.table_rows([res])
    assert "Jackknife" in res.plot_pvalues().axes[0].get_legend_handles_labels()[1]
    res.remove_data()
    assert pickle.loads(pickle.dumps(res)).summary().as_text() == text
    assert "fit('ujive')" in fit(data, method="tsls").summary().extra_txt


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov_type": "cluster", "cov_kwds": {"groups": "judge"}}, "cluster \\d+ of 'judge'.*HC1"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": ["shift", "year"]}}, "one way"),
        ({"cov_type": "HAC", "cov_kwds": {"maxlags": 2}}, "HC0"),
        ({"cov_type": "nonrobust"}, "HC0"),
        ({"cov_type": "HC3"}, "HC0"),
        ({"cov_type": "many"}, "liml"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(ValueError, match=message):
        IVModel.from_formula("y ~ w | x ~ C(judge)", data).fit("ujive", **options)


def test_several_regressors_are_refused(data):
    model = IVModel.from_formula("y ~ 1 | x + w ~ C(judge)", data)
    for call in (lambda: model.fit("ujive"), model.fit().jackknife_test):
        with pytest.raises(ValueError, match="one endogenous"):
            call()
    assert np.isnan(model.fit().first_stage().jackknife_f)


def test_the_many_instrument_error(data, card):
    res = IVModel.from_formula("y ~ w | x ~ C(judge)", data).fit("liml", cov_type="many")
    W = np.column_stack([np.ones(len(data)), data.w])
    Z = pd.get_dummies(data.judge, drop_first=True).to_numpy(float)
    expected = many_instrument_error(data.y, data.x, W, Z)
    assert_allclose([res.params["x"], res.bse["x"]], expected)
    with pytest.raises(ValueError, match="nonrobust"):
        res.bootstrap(errors="normal")
    few = IVModel.from_formula(CARD, card).fit("liml", cov_type="many")
    assert 1 < few.bse["educ"] / few.model.fit("liml").bse["educ"] < 1.1


def test_the_many_instrument_error_can_be_infinite():
    model = IVModel.from_formula("y ~ [x ~ C(judge)]", judge_data(300, seed=2, strength=0))
    with pytest.warns(UserWarning, match="infinite"):
        res = model.fit("liml", cov_type="many")
    assert res.bse["x"] == np.inf
    assert "inf" in res.summary().as_text()


@pytest.mark.parametrize("groups", [None, "shift"])
def test_the_left_out_prediction_of_each_row(data, groups):
    expected = reference(data, "plain", groups, "a")
    res = fit(data, method="tsls", groups=groups, weights="a")
    found = leave_out_prediction(res._fit.design, res._fit.covariance, "The plot")
    assert (np.isnan(found) == ~expected.kept).all()
    assert_allclose((found * np.sqrt(data.a))[expected.kept], expected.G["ujive"] @ expected.x)


def test_the_counts_of_dropped_instruments_agree_and_add_up(data):
    with pytest.warns(UserWarning, match="Dropped instruments") as caught:
        model = IVModel.from_formula("y ~ w | court | x ~ C(judge)", data)
    res = model.fit("ujive")
    notes = " ".join(res.summary().extra_txt.split())
    assert notes.count("Dropped instruments") == 1
    assert str(caught[0].message) in notes
    assert f"With them went 2 of {len(model.instrument_names)} instruments" in notes
    assert res.first_stage().rank_test.df == len(model.instrument_names) - 2


@pytest.mark.parametrize("method", ["ujive", "tsls"])
def test_a_refusal_names_clusters_whose_removal_works(data, design, method):
    data = data.assign(day="day " + data["shift"].astype(str))
    # Judge 50 sits on one day only. Without that day, so does judge 51.
    data.loc[10:13, ["judge", "day"]] = [[50, "Monday"]] * 3 + [[51, "Monday"]]
    data.loc[14:16, ["judge", "day"]] = [[51, "Friday"], [51, "Friday"], [0, "Friday"]]
    data.loc[17, "day"] = "Monday"
    with pytest.raises(weakiv.Unavailable, match="cluster 'Monday' of 'day'") as refusal:
        pickle.loads(pickle.dumps(fit(data, method=method, groups="day"))).jackknife_test()
    assert re.search(r"\[(.*)\]", refusal.value.way_out)[1] == "'Friday', 'Monday'"
    rest = data[~data.day.isin(["Friday", "Monday"])]
    assert np.isfinite(fit(rest, method=method, groups="day").jackknife_test().pvalue)
