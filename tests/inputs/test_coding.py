"""Terms are coded as patsy's own dmatrix codes them."""

import numpy as np
import patsy
import pytest
from numpy.testing import assert_allclose

from tests.samples import fit


@pytest.fixture
def data(data):
    return data.assign(k=data.h % 3, b=data.z4 > 0)


def projection(matrix):
    return matrix @ np.linalg.pinv(matrix, rcond=1e-10)


@pytest.mark.parametrize(
    "controls",
    [
        "1",
        "w + q + b",
        "0 + q + C(k)",
        "0 + b + w",
        "q * C(k)",
        "q:C(k)",
        "0 + q:C(k)",
        "w * q + z3:b",
        "q / w",
        "(w + z3 + q)**2 - w:z3",
        "C(q, Treatment('c')) + C(k, Sum)",
        "C(q, Helmert):w + C(k, Poly)",
        "C(q, levels=['d', 'b', 'a', 'c'])",
        "C(q, Diff) + C(k, [[1], [2], [4]])",
        "center(w) + standardize(z3) + np.log(a)",
        "bs(w, df=4):b",
        "cr(w, df=4, constraints='center')",
        "I(w > 0) + I((w > 1) | b) + Q('z3')",
    ],
)
def test_controls(data, controls):
    res = fit(data, f"y ~ {controls} + [x ~ z1 + z2]")
    expected = patsy.dmatrix(controls, data)
    assert res.model.exog_names == [*expected.design_info.column_names, "x"]
    assert_allclose(res.model.exog[:, :-1], expected, atol=1e-13)
    assert_allclose(res.predict(data[5:8]), res.fittedvalues[5:8])


@pytest.mark.parametrize(
    ("controls", "endogenous", "instruments"),
    [
        ("w", "x", "C(q)"),
        ("0 + w", "x", "C(q)"),
        ("C(q)", "x", "z1 * C(q)"),
        ("C(q)", "x", "C(q):C(k)"),
        ("w", "x", "C(q):C(k)"),
        ("w", "x", "1 + z1"),
        ("0 + w", "x", "1 + z1"),
        ("w", "x", "C(q, levels=['d', 'c', 'b', 'a'])"),
        ("w", "C(k)", "z1 + z2 + C(q)"),
        ("C(q)", "x:C(q)", "z1:C(q)"),
        ("b", "x + x:b", "z1 + z1:b"),
        ("w", "x + x:w", "z1 + z1:w"),
    ],
)
def test_instruments_are_coded_jointly_with_the_controls(data, controls, endogenous, instruments):
    res = fit(data, f"y ~ {controls} + [{endogenous} ~ {instruments}]")
    w, z = (np.asarray(patsy.dmatrix(f, data)) for f in (controls, f"{controls} + {instruments}"))
    x = patsy.dmatrix(f"{controls} + {endogenous}", data, return_type="dataframe")
    expected = np.linalg.lstsq(projection(z) @ x.to_numpy(), data.y, rcond=None)[0]
    assert_allclose(res.params[x.columns], expected, rtol=1e-8)
    assert len(res.params) == x.shape[1]
    assert len(res.model.instrument_names) == np.linalg.matrix_rank(z) - w.shape[1]


def test_dummies_beside_absorbed_effects_lose_a_level(data):
    res = fit(data, "y ~ 0 + q + [x ~ C(k) + z1]", absorb="g")
    expected = fit(data, "y ~ C(g) + q + [x ~ C(k) + z1]")
    assert_allclose(res.params, expected.params[-4:])
    assert_allclose(res.bse, expected.bse[-4:])


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("C(q, Treatment('e'))", "Cannot code .*'e' not found"),
        ("C(q, levels=['a', 'b'])", "meets 'c', which its levels omit"),
        ("C(q, [[1], [2]])", "a row for each of 4 levels"),
        ("I(q > 1)", r"Cannot evaluate the term 'I\(q > 1\)'"),
        ("I(3)", "one value for each of the 200 rows"),
        ("w.head(5)", "index is not the data's"),
        ("log(a)", r"Write np.log\("),
        ("factor(q)", r"Write C\("),
        ("I(w ^ 2)", "not a power"),
        ("w, z3", "Join terms with"),
        ("id", "'id' is not a column"),
    ],
)
def test_terms_that_cannot_be_coded(data, term, message):
    with pytest.raises(ValueError, match=message):
        fit(data, f"y ~ {term} + [x ~ z1]")
