"""No term loses a row, swallows an error or hides an endogenous variable without a word."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.inputs.compare import assert_same, blank
from weakiv import IVModel

pytestmark = pytest.mark.filterwarnings("error")


def floored(values):
    return np.fmax(values, 0)


def change(values):
    return values - values.shift()


def upper(labels):
    return labels.map(lambda label: label.upper())


def filled(labels):
    return labels.fillna("none").astype(str)


NAMES = {f.__name__: f for f in (floored, change, upper, filled)} | {"np": np}


@pytest.fixture
def panel(data):
    data = data.assign(firm=np.arange(200) // 20, t=np.arange(200) % 20, m=data.w, k=data.g % 4)
    data = blank(blank(data, "m", range(5, 200, 10)), "q", range(0, 200, 25))
    return data.assign(c=data.q.astype("category"), n=data.k.astype("Int64").mask(data.m.isna()))


def fit(data, formula, **names):
    return IVModel.from_formula(formula, data, panel=("firm", "t"), eval_env=NAMES | names).fit()


@pytest.mark.parametrize(
    ("control", "endogenous"),
    [
        ("diff(x)", "x"),
        ("d(x, 2):w", "x"),
        ("I(x - lag(x, 1))", "x"),
        ("I(x * lag(w))", "x"),
        ("x:lag(w)", "x"),
        ("lag(x, 0)", "x"),
        ("l(x, 0:2)", "x"),
        ("lag(lead(x, 2), 2)", "x"),
        ("np.where(diff(x) > 0, 1, 0)", "x"),
        ("x.diff()", "x"),
        ("x.groupby(firm).diff().fillna(0)", "x"),
        ("x.rolling(3).mean()", "x"),
        ("I(x.diff() > 0)", "x"),
        ("change(x)", "x"),
        ("diff(x)", "lag(x)"),
        ("np.clip(l(x, 1), 0, 1)", "lag(x)"),
        ("diff(x, 2)", "diff(x)"),
    ],
)
def test_a_control_that_holds_the_endogenous_variable_is_refused(panel, control, endogenous):
    with pytest.raises(ValueError, match="is built from the endogenous"):
        fit(panel, f"y ~ {control} + [{endogenous} ~ z1]")


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ l(x, 1:2) + lead(x) + l(y, 1:2) + [x ~ z1 + l(x, 3)]",
        "y ~ lag(diff(x)) + diff(lag(y)) + [x ~ z1]",
        "y ~ I(lag(w) + x.shift()) + [x ~ z1]",
        "y ~ I(lag(x) - x.mean()) + [x ~ z1]",
        "y ~ I(x.shift() - x.shift().mean()) + [x ~ z1]",
        "y ~ x.groupby(firm).shift().fillna(0) + [x ~ z1]",
        "y ~ x.shift(2) + [x.shift(1) ~ z1]",
        "diff(y) ~ lag(y) + lag(x) + lag(diff(x)) + [diff(x) ~ z1]",
        "diff(y) ~ [lag(diff(y)) ~ lag(y, 2)]",
        "I(lead(y, 2) - y) ~ y + [x ~ z1]",
        "I(y.shift(-1) - y) ~ y + [x ~ z1]",
        "y ~ lag(lag(w)) + [x ~ z1]",
        "y ~ [lag(y) ~ lag(diff(y))]",
    ],
)
def test_other_dates_of_a_variable_draw_no_word(panel, formula):
    assert np.isfinite(fit(panel.drop(index=[30, 77]), formula).bse).all()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ l(y, 0:1) + [x ~ z1]", "also on the right"),
        ("lead(y, 0) ~ y + [x ~ z1]", "also on the right"),
        ("f(y, 1) ~ [x ~ z1 + lead(y)]", "also on the right"),
        ("y ~ [x ~ l(x, 0:1)]", "cannot instrument itself"),
    ],
)
def test_another_spelling_of_a_column_is_that_column(panel, formula, message):
    with pytest.raises(ValueError, match=message):
        fit(panel, formula)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ diff(y) + [x ~ z1]", "control .* from the outcome"),
        ("y ~ I(y - w) + [x ~ z1]", "control .* from the outcome"),
        ("y ~ [x ~ z1 + diff(y)]", "instrument .* from the outcome"),
        ("y ~ [x ~ diff(x)]", "instrument .* from the endogenous"),
        ("diff(y) ~ [lag(diff(y)) ~ lag(y)]", "instrument .* from the endogenous"),
    ],
)
def test_a_doubtful_role_draws_a_warning(panel, formula, message):
    with pytest.warns(UserWarning, match=message):
        fit(panel, formula)


@pytest.mark.parametrize(
    ("term", "nobs"),
    [
        ("floored(m)", 180),
        ("center(floored(m))", 180),
        ("m.apply(floored)", 180),
        ("m.map(lambda v: max(0, v))", 180),
        ("I([v if v > 0 else 0 for v in m])", 180),
        ("lag(floored(m))", 170),
    ],
)
def test_an_own_function_that_fills_by_comparing_draws_a_warning(panel, term, nobs):
    with pytest.warns(UserWarning, match=r"gives a value in 20 of 200 rows.*To keep them"):
        assert fit(panel, f"y ~ {term} + [x ~ z1]").nobs == nobs


def test_the_ways_to_keep_those_rows(panel):
    expected = fit(panel.assign(v=floored(panel.m)), "y ~ v + [x ~ z1]")
    assert expected.nobs == 200
    assert_same(fit(panel, "y ~ floored(m.fillna(0)) + [x ~ z1]"), expected)


@pytest.mark.parametrize("term", ["I(m > 0)", "m.gt(0)", "np.where(n > 1, 1, 0)"])
def test_a_plainly_missing_value_draws_no_word(panel, term):
    assert fit(panel, f"y ~ {term} + [x ~ z1]").nobs == 180


@pytest.mark.parametrize(
    "term", ["c.fillna('none')", "C(c.fillna('none'))", "c.where(c.notna(), 'none')", "filled(c)"]
)
def test_a_failure_to_fill_is_an_error(panel, term):
    with pytest.raises(ValueError, match=r"Cannot evaluate the term .*c.*TypeError"):
        fit(panel, f"y ~ {term} + [x ~ z1]")


def test_an_own_function_that_fails_on_missing_values_shows_its_error(panel):
    with pytest.warns(UserWarning, match=r"AttributeError.* 8 of 200 rows"):
        res = fit(panel, "y ~ upper(q) + [x ~ z1]")
    assert_same(res, fit(panel, "y ~ q + [x ~ z1]"))


@pytest.mark.parametrize("term", ["m.astype(int)", "m.map(round)"])
def test_a_librarys_function_that_fails_on_missing_values_shows_its_error(panel, term):
    with pytest.warns(UserWarning, match=r"fails on missing values \(\w+Error.* 20 of 200 rows"):
        assert fit(panel, f"y ~ {term} + [x ~ z1]").nobs == 180


@pytest.mark.parametrize(
    "term",
    [
        "lag(w).astype(int)",
        "np.where(lag(k) > 1, 1, 0)",
        "np.log(a.groupby(firm).shift())",
        "m.groupby(firm).shift()",
        "np.log(a).groupby(firm).diff()",
        "I(np.log(a.groupby(firm).shift()) > 0)",
        "I(m.shift() > 0)",
        "m.groupby(firm).shift().gt(0)",
    ],
)
def test_rows_that_a_lag_or_a_shift_leaves_empty_draw_no_word(panel, term):
    assert fit(panel, f"y ~ {term} + [x ~ z1]").nobs <= 190


@pytest.mark.parametrize(
    ("term", "by_design"),
    [
        ("np.log(w.shift())", 1),
        ("np.log(w.groupby(firm).shift())", 10),
        ("change(np.log(w))", 1),
        ("np.sqrt(w.diff(2))", 2),
        ("np.sqrt(signed.shift())", 1),
        ("I(np.log(w.shift()) > 0)", 1),
        ("I(np.log(w).shift() > 0)", 1),
        ("np.where(np.log(w.groupby(firm).shift()) > 0, 1, 2)", 10),
        ("np.log(w.shift()).gt(0)", 1),
        ("C(np.sqrt(w.diff(2)) > 1)", 2),
    ],
)
def test_a_shift_does_not_hide_an_undefined_value(panel, term, by_design):
    with pytest.warns(UserWarning, match="undefined") as caught:
        res = fit(panel.assign(signed=panel.k - 1), f"y ~ {term} + [x ~ z1]")
    assert f"in {200 - by_design - res.nobs} of 200 rows" in str(caught[0].message)


@pytest.mark.parametrize("term", ["np.log(lag(w))", "lag(np.log(w))"])
def test_a_lag_does_not_hide_an_undefined_value(panel, term):
    count = ((panel.w < 0) & (panel.t < 19)).sum()
    with pytest.warns(UserWarning, match=f"undefined .* in {count} of"):
        assert fit(panel, f"y ~ {term} + [x ~ z1]").nobs == 190 - count


def test_a_comparison_does_not_hide_nan_held_as_text(panel):
    text = panel.assign(m=[str(value) for value in panel.m])
    with pytest.warns(UserWarning, match="digits as text|undefined"):
        res = fit(text, "y ~ I(m > 0) + [x ~ z1]")
    assert_same(res, fit(panel, "y ~ I(m > 0) + [x ~ z1]"))


def test_a_function_is_called_a_few_times(panel):
    calls = []
    fit(panel, "y ~ own(m) + [x ~ z1]", own=lambda v: calls.append(1) or v.fillna(0))
    assert len(calls) <= 10


@pytest.mark.parametrize(
    ("term", "levels"),
    [
        ("i(k, 2)", [0, 1, 3]),
        ("i(k, one)", [0, 2, 3]),
        ("i(k, [1, 2])", [0, 3]),
        ("i(k, both)", [0, 3]),
        ("i(k, range(2))", [2, 3]),
        ("i(k, True)", [1, 2, 3]),
        ("i(k, 2, keep=[1, 2])", [1]),
        ("i(q, 'b')", "acd"),
    ],
)
def test_a_constant_after_the_variable_of_i_is_its_reference(panel, term, levels):
    """fixest gives these columns."""
    res, name = fit(panel, f"y ~ {term} + [x ~ z1]", one=1, both=[1, 2]), term[2]
    assert res.model.exog_names[1:-1] == [f"{name}::{level}" for level in levels]
    rows = panel.dropna(subset=name)
    assert_allclose(res.model.exog[:, 1:-1].T, [rows[name] == level for level in levels])


def test_a_variable_with_a_value_for_each_row_is_no_reference(panel):
    res = fit(panel, "y ~ i(k, outside) + [x ~ z1]", outside=panel.w.to_numpy())
    assert_same(res, fit(panel, "y ~ i(k, w) + [x ~ z1]"))


@pytest.mark.parametrize("name", ["C", "Indicators"])
def test_i_does_not_call_the_users_functions(panel, name):
    res = fit(panel, f"y ~ i(k, 1) + {name}(z2) + [x ~ z1]", **{name: np.square})
    expected = fit(panel, "y ~ i(k, ref=1) + I(z2**2) + [x ~ z1]")
    assert_same(res, expected)
    assert_allclose(pickle.loads(pickle.dumps(res)).predict(panel), expected.predict(panel))


@pytest.mark.parametrize(
    "term",
    [
        "I((w > 0).shift(fill_value=False))",
        "I(w.gt(0).astype(int).shift())",
        "I((w > 0).cumsum())",
        "I((w > 0).groupby(k).transform('sum'))",
    ],
)
def test_the_answer_for_a_missing_value_reaches_no_other_row_without_a_word(panel, term):
    whole = panel.dropna(subset=["w", "k"]).reset_index(drop=True)
    fit(whole, f"y ~ {term} + [x ~ z1]")
    with pytest.warns(UserWarning, match="passes the answer on to other rows"):
        fit(whole.assign(w=whole.w.mask(whole.index == 5)), f"y ~ {term} + [x ~ z1]")


@pytest.mark.parametrize(
    "term",
    [
        "I(w.shift() > 0)",
        "np.where(w > 0, z2, 0)",
        "I((w > 0) * z2.shift())",
        "C((w > 0).map(str))",
    ],
)
def test_an_answer_that_stays_in_its_row_needs_no_word(panel, term):
    whole = panel.dropna(subset="w").reset_index(drop=True)
    res = fit(whole.assign(w=whole.w.mask(whole.index == 5)), f"y ~ {term} + [x ~ z1]")
    assert res.nobs == fit(whole, f"y ~ {term} + [x ~ z1]").nobs - 1
