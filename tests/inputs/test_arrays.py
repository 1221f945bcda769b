"""The array form takes what statsmodels' IV2SLS takes."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from statsmodels.sandbox.regression.gmm import IV2SLS

from tests.inputs.compare import assert_same
from tests.samples import base_data, fit
from weakiv import IVModel

X, Z = ["x", "const", "w"], ["z1", "w", "z2", "const"]
FORMS = {
    "pandas": lambda v: v,
    "arrays": lambda v: v.to_numpy(),
    "C order": lambda v: np.ascontiguousarray(v),
    "lists": lambda v: v.to_numpy().tolist(),
    "integers": lambda v: (10 * v).astype(int).to_numpy(),
    "series and arrays": lambda v: v if v.ndim == 1 else v.to_numpy(),
}


@pytest.fixture
def data(data):
    return data.assign(const=1)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("exog", "instrument"), [(X, Z), (["x", "x2", "const"], [*Z, "z3"]), (["x"], ["z1", "z2"])]
)
def test_only_the_class_name_changes(data, form, exog, instrument):
    y, x, z = (FORMS[form](data[names]) for names in ("y", exog, instrument))
    res, expected = IVModel(y, x, z).fit(), IV2SLS(y, x, np.asarray(z)).fit()
    for name in ("params", "bse", "pvalues", "resid", "fittedvalues", "rsquared", "df_resid"):
        assert_allclose(getattr(res, name), getattr(expected, name), rtol=1e-8, err_msg=name)
    assert type(res.params) is type(expected.params)
    assert res.model.exog_names == expected.model.exog_names
    assert_allclose(res.conf_int(), expected.conf_int())
    assert_allclose(res.predict(x[:3]), expected.predict(x[:3]))


@pytest.mark.parametrize("form", FORMS)
def test_one_dimensional_inputs(data, form):
    y, x, z = (FORMS[form](data[name]) for name in ("y", "x", "z1"))
    res, expected = IVModel(y, x, z).fit(), IV2SLS(y, x, np.asarray(z)[:, None]).fit()
    assert_allclose([res.params, res.bse], [expected.params, expected.bse])
    assert_allclose(res.predict(x[:3]), res.fittedvalues[:3])


def test_patsy_matrices_keep_their_names(data):
    res = IVModel(*patsy.dmatrices("y ~ w + x", data), patsy.dmatrix("w + z1 + z2", data)).fit()
    assert res.model.exog_names == ["Intercept", "w", "x"]
    assert_same(res, fit(data))


@pytest.mark.parametrize("form", ["pandas", "C order"])
def test_many_blocks_of_rows(form):
    data = base_data(3000).assign(const=1)
    data.loc[1000:2100, "z1"] = np.nan
    arguments = (FORMS[form](data[names]) for names in ("y", ["const", "w", "x"], Z))
    assert_same(IVModel(*arguments, missing="drop").fit(), fit(data))


@pytest.mark.parametrize("endogenous", ["x", ["x"], 2, [-1], np.array([2])])
@pytest.mark.parametrize("instrument", [["z1", "z2"], Z])
def test_naming_the_endogenous(data, endogenous, instrument):
    model = IVModel(data.y, data[["const", "w", "x"]], data[instrument], endogenous=endogenous)
    assert_same(model.fit(), fit(data))


def test_a_regressor_that_the_instruments_span_is_a_control(data):
    dummies = pd.get_dummies(data.q).assign(z1=data.z1, scaled=2 * data.w)
    model = IVModel(data.y, data[["const", "w", "x"]], dummies)
    assert model.endogenous_names == ["x"]
    assert_same(model.fit(), fit(data, "y ~ w + [x ~ q + z1]"))


def test_likely_slips_draw_a_warning(data):
    with pytest.warns(UserWarning, match="constant 'const' counts as endogenous"):
        IVModel(data.y, data[["const", "x"]], data[["z1", "z2"]])
    with pytest.warns(UserWarning, match="both have a column 'w', but the values differ"):
        IVModel(data.y, data[X], data[Z].astype("float32"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda d: (d.y[1:], d[X], d[Z]), "endog has 199, exog has 200"),
        (lambda d: (d.y, d[X], d[Z][::-1]), "indexes .* differ"),
        (lambda d: (d[["y", "x"]], d[X], d[Z]), "endog is the outcome"),
        (lambda d: (d.y, d[X]), "instrument must be"),
        (lambda d: ("y ~ x", d), "from_formula"),
        (lambda d: (d.y, [[1, 2], [1]], d[Z]), "differ in length"),
        (lambda d: (d.y, np.ones((200, 2, 2)), d[Z]), "one or two dimensions"),
        (lambda d: (d.y, d[X], d[X]), "would be OLS"),
        (lambda d: (d.y, d[X], 2 * d[X].to_numpy()), "would be OLS"),
        (lambda d: (d.y, d[X], d[[*Z, "y"]]), "outcome 'y' is also a column of instrument"),
        (lambda d: (d.y, d[X], d[["const", "w"]]), "not identified"),
        (lambda d: (d.y, d[["x", "q"]], d[Z]), "'q' must be numeric"),
    ],
)
def test_refusals(data, arguments, message):
    with pytest.raises(ValueError, match=message):
        IVModel(*arguments(data))


@pytest.mark.parametrize(
    ("endogenous", "message"),
    [("educ", "neither"), (3, "neither"), ([True, False], "neither"), ("w", "also an instrument")],
)
def test_endogenous_is_checked(data, endogenous, message):
    with pytest.raises(ValueError, match=message):
        IVModel(data.y, data[X], data[Z], endogenous=endogenous)


def test_a_number_that_is_both_name_and_position_is_refused(data):
    with pytest.raises(ValueError, match="pass '0'"):
        IVModel(data.y, data[X].set_axis([2, 1, 0], axis=1), data.z1, endogenous=0)
