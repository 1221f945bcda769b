"""Units, row order and the basis of the instruments change no robust result."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.dependence import MODELS, ROBUST, both, dependent_data

seeds = st.integers(0, 10_000)
units = st.builds(
    lambda power, sign: sign * 10.0**power, st.floats(-6, 6), st.sampled_from([-1, 1])
)
each_covariance = pytest.mark.parametrize("cov", ROBUST)
few = settings(max_examples=3)


def figures(data, cov, unit=1.0, direct=None):
    """``unit`` is that of x's coefficient, and ``direct`` that of z1's direct effect."""
    model, values = MODELS["weighted and absorbed"], []
    for method in ("gmm", "cue"):
        res = both(data, cov, method, **model)[0]
        values += [res.params["x"] / unit, res.bse["x"] / abs(unit), *res.overid_test()]
    values += [res.effective_clusters, *res.exogeneity_test(statistic="c")]
    for test in (res.ar_test, res.k_test, res.clr_test):
        values.append(test(0.8 * unit, form="adjusted").pvalue)
    values += list(np.sort(np.ravel(res.ar_confidence_set().intervals) / unit))
    several = both(data, cov, several=True, **model)[0]
    values.append(several.ar_test({"x": 0.8 * unit}).pvalue)
    if direct:
        union = res.exclusion_sensitivity("z1").confidence_set(*sorted([0, 0.2 * direct]))
        values += [*np.sort(np.ravel(union.intervals) / unit), *res.overid_test(suspect=["z1"])]
    return values


@each_covariance
@few
@given(y=units, x=units, z=units, w=units)
def test_units(cov, y, x, z, w):
    data = dependent_data()
    scales = {"y": y, "x": x, "x2": w, "z1": z, "w": w, "a": 7}
    rescaled = data.assign(**{name: data[name] * scale for name, scale in scales.items()})
    assert_allclose(figures(rescaled, cov, y / x, y / z), figures(data, cov, 1, 1), rtol=1e-5)


@each_covariance
@few
@given(seed=seeds)
def test_row_order_and_recombined_instruments(cov, seed):
    data, rng = dependent_data(), np.random.default_rng(seed)
    mixed = data.sample(frac=1, random_state=seed)
    mixed[["z1", "z2"]] = 3 + mixed[["z1", "z2", "w"]].to_numpy() @ rng.normal(size=(3, 2))
    assert_allclose(figures(mixed, cov), figures(data, cov), rtol=1e-5)
