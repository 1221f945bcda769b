"""What absorbed slopes span but for the rounding of a float32 slope variable is redundant."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from weakiv import IVModel
from weakiv._inputs.arrays.sparse_columns import SparseColumns


def panel(firms=40, shift=0):
    """The slopes on the exact date span ``s``, and ``t`` is that date as float32."""
    rng = np.random.default_rng(0)
    firm, year = np.divmod(np.arange(10 * firms), 10)
    w, z, u, v = rng.normal(size=(4, len(firm)))
    date = (2000 + year) / 7
    data = pd.DataFrame({"firm": firm, "year": year, "w": w, "z": z, "x": z + u + v, "exact": date})
    return data.assign(
        y=data.x + u,
        t=date.astype("float32"),
        s=rng.normal(size=firms)[firm] * (date - shift),
        a=rng.uniform(1, 9, len(firm)),
        q=rng.integers(30, size=len(firm)),
    )


@pytest.mark.parametrize("shift", [0, 286])
@pytest.mark.parametrize("formula", ["y ~ w | firm[t] | x ~ s", "y ~ w | firm[t] + year | s ~ z"])
def test_a_spanned_instrument_or_regressor_identifies_nothing(formula, shift):
    with pytest.raises(ValueError, match="'s'"):
        IVModel.from_formula(formula, panel(shift=shift))


@pytest.mark.parametrize(
    ("formula", "firms"),
    [
        ("y ~ w | firm[{}] | x ~ z + s", 40),
        ("y ~ w + s | firm[w, {}] | x ~ z", 40),
        ("y ~ w + s + C(q) | firm[{}] | x ~ z", 800),
    ],
)
def test_a_spanned_column_is_dropped_as_with_the_exact_variable(formula, firms):
    data = panel(firms, shift=286)
    with pytest.warns(UserWarning, match="'s'"):
        model, exact = (
            IVModel.from_formula(formula.format(name), data, weights="a") for name in ("t", "exact")
        )
    assert isinstance(model._sample.columns, SparseColumns) == ("C(q)" in formula)
    loaded = pickle.loads(pickle.dumps(model.fit())).model
    for each in (model, loaded):
        assert_allclose(each.fit().params, exact.fit().params, atol=1e-4)
        assert_allclose(each.fit().bse, exact.fit().bse, rtol=1e-4)


def test_real_variation_is_kept_beside_a_large_mean_or_a_twin_slope():
    data = panel().assign(w=lambda d: d.w + 1e8, twin=lambda d: (3 * d.exact).astype("float32"))
    for slopes in ("t", "t, twin"):
        model = IVModel.from_formula(f"y ~ w | firm[{slopes}] | x ~ z", data)
        assert list(model.fit().params.index) == ["w", "x"]
