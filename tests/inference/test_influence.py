"""Influence equals fits without each row or cluster."""

import pickle
from dataclasses import replace
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from tests.reference import adjusted, influence, patterns, textbook
from tests.samples import BASE, base_data
from weakiv import IVModel, Unavailable

README = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
BY_G = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}


@pytest.fixture(scope="module")
def frame():
    data = base_data(120, seed=2)
    data["g"] %= 10
    data["t"] = data.index
    return data.assign(f=1 + data.h % 3, sub=data.g * 2 + data.h % 2, other=data.g * 3 + data.h % 3)


@pytest.mark.parametrize(
    ("options", "form", "left_out", "expected"),
    [
        ({}, None, 913, (0.1659488, 0.00062586, 9.213108)),
        ({"cov_type": "HC0"}, "score", 913, (0.1659488, 0.00061517, 9.507654)),
        ({}, None, "region", (0.1198783, 0.04355841, 6.629455)),
        ({"cov_type": "cluster"}, "score", "region", (0.1198783, 0.124346, 6.482755)),
    ],
)
def test_card(card, options, form, left_out, expected):
    region = card[[f"reg66{j}" for j in range(1, 10)]].to_numpy().argmax(axis=1) + 1
    if options.get("cov_type") == "cluster":
        options = options | {"cov_kwds": {"groups": region, "use_correction": False}}
    res = IVModel.from_formula(README, card).fit(**options)
    groups, label = (region, 5) if left_out == "region" else (None, left_out)
    found = res.get_influence(groups).summary_frame(form).loc[label]
    assert [found.estimate, found.ar_pvalue, found.first_stage_f] == pytest.approx(expected, 1e-5)


def dense_data(frame, effects, weights, regressors, cov):
    data = frame.loc[frame.index.repeat(frame.f if weights == "f" else 1)]
    root = np.sqrt(data.a.to_numpy() if weights == "a" else np.ones(len(data)))[:, None]
    dummies = [patterns.dummies(data[name]) for name in effects] or [np.ones((len(data), 1))]
    W = np.column_stack([*dummies, data.w])
    X, Z = data[regressors].to_numpy(), data[["z1", "z2", "z3"]].to_numpy()
    y = data.y.to_numpy() * root[:, 0]
    return data, textbook.Data(y, X * root, W * root, Z * root, cov, (data.g.to_numpy(),))


@pytest.mark.parametrize(
    ("method", "cov", "effects", "weights", "regressors"),
    [
        ("tsls", "nonrobust", ["q"], "f", ["x"]),
        ("tsls", "HC1", [], "f", ["x"]),
        ("tsls", "HC3", ["q"], "a", ["x"]),
        ("tsls", "cluster", ["sub"], "a", ["x"]),
        ("tsls", "cluster", ["sub", "other", "q"], "f", ["x"]),
        ("fuller", "cluster", ["h"], None, ["x"]),
        ("liml", "cluster", ["g"], None, ["x", "x2"]),
        ("btsls", "HC0", [], "a", ["x", "x2"]),
        ("ols", "cluster", ["q"], "f", ["x"]),
        ("gmm", "cluster", ["sub", "q"], "a", ["x", "x2"]),
        ("gmm", "HC0", ["q"], "f", ["x"]),
    ],
)
def test_it_equals_dense_refits(frame, method, cov, effects, weights, regressors):
    formula = f"y ~ w | {' + '.join(effects) or 0} | {' + '.join(regressors)} ~ z1 + z2 + z3"
    kind = "frequency" if weights == "f" else "analytic"
    model = IVModel.from_formula(formula, frame, weights=weights, weight_type=kind)
    res = model.fit(method, **(BY_G if cov == "cluster" else {"cov_type": cov}))
    found = res.get_influence()
    data, d = dense_data(frame, effects, weights, regressors, cov)
    label = found.dfbeta.x.abs().idxmax()
    rest = influence.without(d, np.asarray((data.g if cov == "cluster" else data.index) == label))
    expected = influence.estimate(rest, 0 if method == "ols" else method, bool(effects))
    names = ["w", *regressors]
    assert_allclose(found.params_not_obsi.loc[label, names], expected, rtol=1e-8)
    assert_allclose(found.dfbeta.loc[label, names], res.params[names] - expected, rtol=1e-6)
    if method == "ols":
        assert "ar_pvalue" not in found.summary_frame()
    elif len(regressors) == 1 and cov != "nonrobust":
        for form in ("adjusted", "score"):
            pvalue = found.summary_frame(form, n_tested=1).ar_pvalue[label]
            assert pvalue == pytest.approx(adjusted.pvalues(rest, 0, form)[0], rel=1e-7)
        if cov != "cluster":  # the reference's factor knows no nested levels
            params, variance, _ = textbook.kclass(replace(rest, y=rest.X[:, 0], X=rest.Z), 0)
            f = params[-3:] @ np.linalg.solve(variance[-3:, -3:], params[-3:]) / 3
            assert found.summary_frame(n_tested=1).first_stage_f[label] == pytest.approx(f)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("formula", "options", "groups"),
    [
        ("y ~ w | sub + q | x + x2 ~ z1 + z2 + z3", BY_G, None),
        ("y ~ w | g[z4] | x ~ z1 + z2 + I(z3 * (g == 3))", BY_G, None),
        ("y ~ w + C(g) + [x ~ z1 + C(q)]", BY_G, None),
        ("y ~ w + C(h) + [x ~ z1 + C(q)]", {}, "g"),
        (BASE, {"cov_type": "cluster", "cov_kwds": {"groups": ["h", "g"]}}, None),
        (BASE, {"cov_type": "HAC", "cov_kwds": {"maxlags": 2, "time": "t"}}, "g"),
    ],
)
def test_the_frame_is_that_of_a_fit_on_the_other_rows(frame, formula, options, groups):
    with mock.patch(
        "weakiv._inputs.arrays.sparse_columns.is_worthwhile", lambda *_: "C(" in formula
    ):
        found = IVModel.from_formula(formula, frame).fit(**options).get_influence(groups)
    refit = IVModel.from_formula(formula, frame[frame.g != 3]).fit(**options)
    assert_allclose(found.params_not_obsi.loc[3, ["w", "x"]], refit.params[["w", "x"]])
    row = found.summary_frame("score").loc[3]
    assert_allclose(row.filter(like="first_stage_f").astype(float), refit.first_stage().table.f)
    assert row.ar_pvalue == pytest.approx(refit.ar_test(0, form="score").pvalue, rel=1e-7)
    assert found.summary_frame().instrument_share.sum() == pytest.approx(1)


@pytest.mark.parametrize("column", ["y", "x", "z1", "w"])
@pytest.mark.parametrize("size", [1e4, 1e8])
def test_a_wild_outlier_costs_no_digits(frame, column, size):
    data = frame.copy()
    data.loc[7, column] = size
    with mock.patch("weakiv._checks.warn"):
        found = IVModel.from_formula(BASE, data).fit(cov_type="HC1").get_influence()
    refit = IVModel.from_formula(BASE, data.drop(7)).fit(cov_type="HC1")
    assert_allclose(found.params_not_obsi.loc[7], refit.params, rtol=1e-7)
    f = found.summary_frame().first_stage_f[7]
    assert f == pytest.approx(refit.first_stage().table.f["x"])


@pytest.mark.parametrize("groups", [None, "g"])
def test_a_group_that_identifies_the_model_is_named(frame, groups):
    only = frame.index == 4 if groups is None else frame.g == 4
    data = frame.assign(z=frame.z1 * only, own=frame.z2 * (frame.g == 6))
    found = IVModel.from_formula("y ~ own + [x ~ z]", data).fit().get_influence(groups)
    table = found.summary_frame()
    assert table.index[~table.identified].tolist() == [4]
    assert table.loc[4, ["estimate", "first_stage_f", "ar_pvalue"]].isna().all()
    assert "not identified" in found.summary().as_text()
    assert " 4." in found.plot(Figure().subplots()).axes[0].get_title("left")
    if groups:
        assert found.params_not_obsi.loc[6].isna().tolist() == [False, True, False]


def test_labels_survive_a_file_and_cov_kwds(frame):
    data = frame.set_axis([f"r{j}" for j in frame.index]).assign(
        y=frame.y.mask(frame.index == 0).values
    )
    names = pd.Series([f"${g}$" for g in frame.g], data.index, name="state")
    res = IVModel.from_formula(BASE, data).fit(cov_type="cluster", cov_kwds={"groups": names})
    found = res.get_influence()
    assert found.dfbeta.index.tolist() == sorted(set(names))
    loaded = pickle.loads(pickle.dumps(res))
    again = loaded.model.fit(cov_type="CR3", cov_kwds=loaded.cov_kwds)
    for other in (loaded.get_influence("state"), again.get_influence()):
        assert_frame_equal(other.to_frame(), found.to_frame())
    stored = pickle.loads(pickle.dumps(res.get_influence()))
    assert_frame_equal(stored.to_frame(), found.to_frame())
    assert stored.summary().as_text() == found.summary().as_text()
    assert res.model.fit().get_influence().dfbeta.index.equals(data.index[1:])
    texts = {text.get_text() for text in found.plot(Figure().subplots()).axes[0].texts}
    assert found.dfbeta.x.abs().idxmax().replace("$", r"\$") in texts


def test_slow_robust_tests_are_for_the_most_influential_rows(frame):
    res = IVModel.from_formula(BASE, frame).fit(cov_type="HC3")
    with mock.patch("weakiv._checks.FEW_SECONDS", 0):
        found = res.get_influence()
    with pytest.warns(UserWarning, match="only for the 10 most influential of 120 rows"):
        table = found.summary_frame()
    assert set(table.dropna().index) == set(table.dfbeta.abs().nlargest(10).index)
    with pytest.raises(Unavailable, match="need the rows"):
        pickle.loads(pickle.dumps(found)).summary_frame(n_tested=11)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(scale=st.floats(1e-6, 1e6), seed=st.integers(0, 99))
def test_units_row_order_and_recombined_instruments(frame, scale, seed):
    moved = frame.assign(x=frame.x * scale, z1=frame.z1 + 3 * frame.z2, w=frame.w / scale)
    first, second = (
        IVModel.from_formula(BASE, data).fit("gmm", **BY_G).get_influence().summary_frame()
        for data in (frame, moved.sample(frac=1, random_state=seed))
    )
    second[["estimate", "dfbeta"]] *= scale
    assert_frame_equal(first, second, rtol=1e-7)


def test_refusals(frame):
    model = IVModel.from_formula(BASE, frame)
    for res, groups in [
        (model.fit("cue"), None),
        (model.fit("ujive"), None),
        (model.fit("gmm"), "g"),
    ]:
        with pytest.raises(Unavailable):
            res.get_influence(groups)
    for groups, problem in [
        (["g", "h"], "one column"),
        (frame.g.mask(frame.g == 1), "missing"),
        (np.zeros(120), "single cluster"),
    ]:
        with pytest.raises(ValueError, match=problem):
            model.fit().get_influence(groups)
    res = model.fit()
    res.remove_data()
    with pytest.raises(Unavailable, match="rows"):
        res.get_influence()
