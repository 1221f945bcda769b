"""New rows are coded as the sample's were, whatever happens after the fit."""

import os
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.inputs.compare import assert_same, blank, numbers
from tests.samples import fit
from weakiv import IVModel

FORMULA = "y ~ center(w) + C(q) + C(g) + b + [x ~ z1 + z2]"


@pytest.fixture
def data(data):
    return data.assign(b=data.z4 > 0, const=1.0)


@pytest.fixture
def new(data):
    return data.loc[[150, 7, 90], ["w", "q", "g", "b", "x"]]


@pytest.mark.parametrize(
    "convert",
    [
        lambda new: new,
        lambda new: new.set_axis([0, 0, 0]),
        lambda new: new.astype(object),
        lambda new: new.convert_dtypes(),
        lambda new: new.astype({"g": float, "b": int, "q": "category"}),
        lambda new: new.astype({"g": str}).assign(w=new.w.map(str)),
        lambda new: new.to_dict("list"),
        lambda new: new.to_dict("records"),
    ],
)
def test_three_rows_without_instruments(data, new, convert):
    res = fit(data, FORMULA)
    assert_allclose(res.predict(convert(new)), res.fittedvalues[new.index])


def test_one_row_and_none(data, new):
    res = fit(data, FORMULA)
    for row in (new.iloc[0], new.iloc[0].to_dict()):
        assert_allclose(res.predict(row), [res.fittedvalues[150]])
    assert res.predict(new[:0]).empty


@pytest.mark.parametrize("column", ["w", "q", "g", "x"])
def test_a_missing_value_gives_nan_in_its_row(data, new, column):
    res = fit(data, FORMULA)
    expected = res.fittedvalues[new.index].mask(new.index == 7)
    pd.testing.assert_series_equal(res.predict(blank(new, column, [1])), expected)


@pytest.mark.parametrize("term", ["np.log(a)", "center(np.log(a))", "I(np.log(a) > 0)"])
def test_an_undefined_term_gives_nan(data, term):
    res = fit(data, f"y ~ {term} + [x ~ z1]")
    new = data[:2].assign(a=[data.a[0], -1])
    assert_allclose(res.predict(new), [res.fittedvalues[0], np.nan])
    assert res.predict(new[1:]).isna().all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda new: new.assign(q="e"), r"'C\(q\)' has the level 'e'"),
        (lambda new: new.drop(columns="w"), "'w' is not a column"),
        (lambda new: new.assign(x=np.inf), "'x' is infinite"),
        (lambda new: new.assign(x=["1", ".", "2"]), "'x' is text"),
        (lambda new: new.assign(x="high"), "'x' held numbers"),
        (lambda new: pd.concat([new, new.w], axis=1), "several columns named 'w'"),
        (lambda new: new.to_numpy(), "transform=False"),
    ],
)
def test_refusals(data, new, change, message):
    with pytest.raises(ValueError, match=message):
        fit(data, FORMULA).predict(change(new))


def demean(values):
    return values - values.mean()


@pytest.mark.parametrize("term", ["I(w - w.mean())", "I(w / max(w))", "demean(w)", "np.argsort(w)"])
def test_a_term_that_depends_on_other_rows_draws_a_warning(data, new, term):
    res = fit(data, f"y ~ {term} + [x ~ z1]")
    with pytest.warns(UserWarning, match="depends on the other rows"):
        res.predict(new)


def test_dummies_that_forget_their_levels_are_refused(data):
    res = fit(data, "y ~ 0 + pd.get_dummies(q) + [x ~ z1]")
    with pytest.warns(UserWarning, match="other rows"), pytest.raises(ValueError, match=r"C\("):
        res.predict(data[:2])


def test_dates_match_in_any_type(data):
    data["t"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(data.g, "D")
    for res in (fit(data, "y ~ C(t) + [x ~ z1]"), fit(data, absorb="t")):
        for dates in (data.t, data.t.dt.date, data.t.dt.strftime("%Y-%m-%d")):
            assert_allclose(res.predict(data.assign(t=dates)[:3]), res.fittedvalues[:3])


@pytest.mark.parametrize("effects", ["g", "g + h", "g^q"])
def test_absorbed_effects(data, effects):
    res = fit(data, f"y ~ w | {effects} | x ~ z1", weights="a")
    assert_allclose(res.predict(data[5:8]), res.fittedvalues[5:8])
    with pytest.raises(ValueError, match="not in the fitted sample"):
        res.predict(data.assign(g=99))


def test_effects_that_no_rows_link_are_refused(data):
    data["h"] = data.h % 3 + 3 * (data.g < 10)
    with pytest.raises(ValueError, match="not identified"):
        fit(data, absorb=["g", "h"]).predict(data[:1].assign(g=0, h=0))


def test_the_array_form_matches_columns_by_name(data):
    exog = data[["const", "w", "x"]]
    res = IVModel(data.y, exog, data.z1, endogenous="x").fit()
    for new in (exog[:3], data[:3], exog.iloc[:3, ::-1], exog[:3].to_numpy()):
        assert_allclose(res.predict(new), res.fittedvalues[:3])
    for row in (exog.iloc[0][::-1], exog.iloc[0].tolist()):
        assert_allclose(res.predict(row), res.fittedvalues[:1])
    with pytest.raises(ValueError, match="a column for each of const, w, x"):
        res.predict(np.ones((3, 2)))


def test_the_fit_and_the_frame_leave_each_other_alone(data):
    def clipped(values):
        values[values > cap[0]] = cap[0]
        return values

    data, cap, scale = blank(data, "g", [0]), [1.0], np.array([2.0])
    before = data.copy()
    formula = "y ~ clipped(w) + I(z3 * scale[0]) + C(q) + [x ~ z1 + z2]"
    model = IVModel.from_formula(formula, data, weights=data.a)
    expected = fit(before, formula, cov="cluster", weights="a")
    pd.testing.assert_frame_equal(data, before)
    data.loc[:, ["y", "w", "x", "z1", "z3", "a", "g"]] = 1.0
    scale[0] = 5
    res = model.fit(cov_type="cluster", cov_kwds={"groups": "g"})
    assert_same(res, expected)
    assert_allclose(res.predict(before[1:4]), expected.fittedvalues[:3])


def test_arrays_changed_after_the_fit(data):
    given = [np.array(data[names]) for names in ("y", ["w", "x"], ["w", "z1"], "a", "h")]
    model = IVModel(*given[:3], weights=given[3], absorb=given[4])
    expected = numbers(model.fit(cov_type="HC1"))
    for array in given:
        array[:] = 0
    assert_array_equal(numbers(model.fit(cov_type="HC1")), expected)


def test_a_local_function_must_be_defined_again_after_loading(data):
    def square(values):
        return values**2

    res = fit(data, "y ~ square(w) + [x ~ z1]")
    loaded = pickle.loads(pickle.dumps(res))
    assert_allclose(loaded.predict(data[:3]), res.fittedvalues[:3])
    with pytest.raises(ValueError, match="'square', which a saved result cannot hold"):
        (lambda: loaded.predict(data[:3]))()


@pytest.mark.parametrize("term", ["capped(w)", "C(capped(w) > 0.7)", "capped(w):z3"])
def test_a_function_that_has_changed_is_refused(data, term):
    def capped(values):
        return np.minimum(values, cap)

    cap = 1.0
    res = fit(data, f"y ~ {term} + [x ~ z1]")
    loaded = pickle.loads(pickle.dumps(res))
    assert_allclose(loaded.predict(data[:3]), res.fittedvalues[:3])
    cap = 0.5
    for results in (res, loaded):
        with pytest.raises(ValueError, match="no longer gives the values"):
            results.predict(data[:3])


SAVE = """
import pickle, numpy as np
from helpers import soften
from weakiv import IVModel, datasets
card, knot = datasets.load_card(), 10
terms = "center(exper) + C(smsa) + soften(age) + np.minimum(exper, knot) + bs(IQ, df=3)"
res = IVModel.from_formula(f"lwage ~ {terms} + [educ ~ nearc4]", card).fit()
res.save("res.pickle")
print(res.predict(card[1:4]).tolist())
"""
LOAD = """
import pickle
from weakiv import datasets
with open("res.pickle", "rb") as file:
    print(pickle.load(file).predict(datasets.load_card()[1:4]).tolist())
"""


@pytest.mark.slow
def test_a_new_process_predicts_the_same(tmp_path, pytestconfig):
    (tmp_path / "helpers.py").write_text("def soften(values):\n    return values ** 0.5\n")
    env = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), str(pytestconfig.rootpath)])}
    saved, loaded = (
        subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=env, text=True)
        for code in (SAVE, LOAD)
    )
    assert loaded == saved
    assert "nan" not in saved


@pytest.mark.filterwarnings("ignore:'digits' holds digits")
@pytest.mark.parametrize(
    ("term", "same"),
    [
        ("I(digits * 2)", "I(g * 2)"),
        ("I(digits == 10)", "I(g == 10)"),
        ("digits.replace({'10': '3'}).astype(float)", "g.replace({10: 3})"),
    ],
)
def test_digits_are_read_as_they_were_in_the_fit(data, term, same):
    data["digits"] = data.g.astype(str)
    res, new = fit(data, f"y ~ {term} + [x ~ z1]"), data[data.g == 10]
    assert_same(res, fit(data, f"y ~ {same} + [x ~ z1]"))
    assert_allclose(res.predict(new), res.fittedvalues[new.index])
