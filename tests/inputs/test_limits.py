"""What is too large is refused before memory is taken, and the rest is copied once."""

import tracemalloc
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest

from tests.samples import base_data, fit
from weakiv import IVModel, _checks


@contextmanager
def at_most(megabytes):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < 1e6 * megabytes
    finally:
        tracemalloc.stop()


@pytest.fixture(scope="module")
def large():
    return base_data(200_000).assign(id=np.arange(200_000) // 2)


@pytest.mark.parametrize(
    "formula", ["y ~ C(id) + [x ~ z1]", "y ~ [x ~ C(id):z1]", "y ~ bs(w, df=50000) + [x ~ z1]"]
)
def test_a_dense_design_is_refused_before_it_is_built(large, formula):
    with at_most(100), pytest.raises(ValueError, match=r"too large.*The term .*absorb="):
        fit(large, formula)


def test_the_same_levels_can_be_absorbed(large):
    assert fit(large, absorb="id").df_resid == 200_000 - 100_000 - 2


def test_the_limit_follows_the_memory(large, monkeypatch):
    monkeypatch.setattr(_checks, "memory_limit", lambda: 1e8)
    with at_most(50), pytest.raises(ValueError, match="too large"):
        fit(large, "y ~ [x + x:C(g):C(h) ~ z1:C(g):C(h)]")


def test_dummies_take_no_memory_until_they_are_asked_for(large, monkeypatch):
    monkeypatch.setattr(_checks, "memory_limit", lambda: 1e8)
    copied = large.memory_usage().sum() * (pd.__version__ < "3")  # later ones copy on write
    with at_most(50 + copied / 1e6):
        res = fit(large, "y ~ C(g):C(h) + [x ~ z1]")
    with pytest.raises(ValueError, match="each dummy as a full column"):
        res.model.exog  # noqa: B018


@pytest.mark.parametrize("shape", [(200, 10_001), (10**9, 5_000)])
def test_arrays_past_the_limits(shape):
    wide = np.broadcast_to(np.int8(1), shape)
    with at_most(1), pytest.raises(ValueError, match="too large"):
        IVModel(np.ones(200), wide, wide)


@pytest.mark.parametrize("terms", ["({0})**9", "({0}):({0})"])
def test_too_many_terms(data, terms):
    names = " + ".join(f"v{j}" for j in range(101))
    with at_most(5), pytest.raises(ValueError, match="too large"):
        fit(data, f"y ~ {terms.format(names)} + [x ~ z1]")


@pytest.mark.parametrize("form", ["floats", "narrow", "mixed frame", "missing"])
def test_the_array_form_copies_its_input_once(form):
    rng = np.random.default_rng(0)
    z = rng.standard_normal((40_000, 100))
    y, x = z[:, 0] + rng.standard_normal((2, 40_000))
    if form == "narrow":
        z = (z > 0).astype("int8")
    elif form == "mixed frame":
        z = pd.DataFrame(z).assign(const=1)
    elif form == "missing":
        y[5] = np.nan
    with at_most(1.3 * 32):
        IVModel(y, x, z, missing="drop")
