"""Units, row order and the basis of the instruments change no estimate, test or draw."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.samples import base_data, fit

FORMULA = "y ~ w + [x ~ z1 + z2 + z3]"
seeds = st.integers(0, 10_000)
units = st.builds(
    lambda power, sign: sign * 10.0**power, st.floats(-8, 8), st.sampled_from([-1, 1])
)
models = st.tuples(
    st.sampled_from(["tsls", "liml", "fuller"]), st.sampled_from(["nonrobust", "HC3", "cluster"])
)


def figures(data, model, unit=1.0, seeded=True):
    """Everything that a change of coordinates must leave alone."""
    res = fit(data, FORMULA, *model, weights="a")
    first = res.first_stage()
    values = [res.params["x"] / unit, res.bse["x"] / abs(unit), res.fvalue, first.effective_f]
    values += [first.kleibergen_paap_f, *first.critical_values[0.10]]
    for test in (res.ar_test(unit), res.k_test(unit), res.clr_test(unit), res.overid_test()):
        values += list(test)
    ends = np.sort(np.ravel(res.clr_confidence_set().intervals) / unit)
    draws = res.bootstrap(beta0=unit, reps=19, rng=0).draws.abs() if seeded else []
    return [*values, *ends, *np.ravel(draws)]


@given(seeds, models, units, units, units, units)
def test_units(seed, model, y, x, z, w):
    data = base_data(seed=seed)
    rescaled = data.assign(y=data.y * y, x=data.x * x, z1=data.z1 * z, w=data.w * w, a=data.a * 7)
    assert_allclose(figures(rescaled, model, y / x), figures(data, model), rtol=1e-5)


@given(seeds, models)
def test_row_order(seed, model):
    data, seeded = base_data(seed=seed), model[1] == "cluster"
    shuffled = data.sample(frac=1, random_state=seed)
    assert_allclose(figures(shuffled, model, 1, seeded), figures(data, model, 1, seeded), 1e-5)


@given(seeds, models)
def test_recombined_instruments(seed, model):
    data, rng = base_data(seed=seed), np.random.default_rng(seed)
    mixed = data.copy()
    mixed[["z1", "z2", "z3"]] = 3 + data[["z1", "z2", "z3", "w"]].to_numpy() @ rng.normal(
        size=(4, 3)
    )
    assert_allclose(figures(mixed, model), figures(data, model), rtol=1e-5)
