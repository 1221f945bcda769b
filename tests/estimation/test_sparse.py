"""The sparse design gives what the dense one gives."""

import pickle
import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

from weakiv import IVModel
from weakiv._designs.in_memory import sparse as sparse_design
from weakiv._designs.in_memory.dense import DenseSource
from weakiv._designs.in_memory.sparse import SparseSource
from weakiv._inputs.arrays import sparse_columns as sparse_inputs


def courts(seed=0, nobs=700):
    rng = np.random.default_rng(seed)
    judge, year, kind = (rng.integers(size, size=nobs) for size in (18, 6, 3))
    w, z, u, e = rng.standard_normal((4, nobs))
    x = rng.normal(0, 0.7, 18)[judge] + 0.3 * z + w + u + e
    frame = pd.DataFrame({"judge": judge, "court": judge % 3, "year": 2000 + year, "kind": kind})
    return frame.assign(
        y=x + w + u * (1 + abs(z)) + 100,
        x=x,
        x2=rng.normal(0, 0.7, 18)[judge] + e + rng.standard_normal(nobs),
        w=w,
        age=40 + 5 * w + rng.standard_normal(nobs),
        z=z,
        strict=(judge % 3 == 1) * 2.5,
        person=rng.integers(nobs // 3, size=nobs),
        town=np.minimum(rng.geometric(0.01, size=nobs), 150),
        county=rng.integers(45, size=nobs),
        weight=rng.uniform(0.2, 3, nobs),
        times=rng.integers(1, 4, nobs),
        t=np.arange(nobs),
    )


def both(formula, data, demean=None, **options):
    """The model on the dense design and on the sparse one, with the warnings of each."""
    cheaper = sparse_design._demeaning_is_cheaper if demean is None else lambda *_: demean
    found = []
    for wanted in (False, True):
        with (
            mock.patch.object(sparse_inputs, "is_worthwhile", return_value=wanted),
            mock.patch.object(sparse_design, "_demeaning_is_cheaper", cheaper),
            warnings.catch_warnings(record=True) as caught,
        ):
            warnings.simplefilter("always")
            model = IVModel.from_formula(formula, data, **options)
        found.append((model, [str(warning.message) for warning in caught]))
    (dense, said), (thin, also_said) = found
    assert said == also_said
    assert type(dense._design.source) is DenseSource
    return dense, thin


def figures(res):
    names, found = res.model.endogenous_names, [res.params, res.bse, res.resid, res.predict()]
    first = res.first_stage()
    found += [res.df_resid, res.rsquared, first.table, first.rank_test.statistic]
    for ask in (
        lambda: res.ar_test(1).pvalue,
        lambda: res.k_test(1, form="wald").statistic,
        lambda: res.clr_test(1, form="adjusted").pvalue,
        lambda: res.ar_test({names[0]: 1}, form="score").statistic,
        lambda: res.ar_test({"w": 1}).statistic,
        lambda: res.overid_test().statistic,
        lambda: res.exogeneity_test().statistic,
        lambda: res.effective_clusters or 0,
        lambda: res.bootstrap(beta0=1, reps=19, rng=0).to_frame().select_dtypes("number"),
    ):
        try:
            found.append(ask())
        except ValueError as error:
            found.append(str(error))
    return found


def assert_same(dense, thin, *arguments, **options):
    with warnings.catch_warnings(action="ignore"):
        fits = [model.fit(*arguments, **options) for model in (dense, thin)]
        assert list(fits[0].params.index) == list(fits[1].params.index)
        for wanted, found in zip(*map(figures, fits), strict=True):
            if isinstance(wanted, str):
                assert found == wanted
            else:
                scale = np.nanmax(np.abs(np.asarray(wanted)), initial=0)
                assert_allclose(found, wanted, rtol=1e-8, atol=1e-9 * scale)


FORMULAS = [
    "y ~ w + C(year) + [x ~ C(judge)]",
    "y ~ w + age + I(age**2) + C(court) + C(year):C(kind) + [x ~ z + C(judge)]",
    "y ~ w + strict + C(kind, Sum) + [x ~ C(judge, Treatment(4))]",
    "y ~ 0 + w + C(judge) + C(judge):I(year - 1990) + [x ~ z + C(kind):z]",
    "y ~ w + C(judge):age + [x + x2 ~ C(judge)]",
    "y ~ w + C(town) + [x ~ z]",
]
EFFECTS = [None, "court", "person", ["year", "court"], ["person", "year", "kind"]]
WEIGHTS = [{}, {"weights": "weight"}, {"weights": "times", "weight_type": "frequency"}]
COVARIANCES = [
    {},
    {"cov_type": "HC1"},
    {"cov_type": "HC3"},
    {"cov_type": "cluster", "cov_kwds": {"groups": "county"}},
    {"cov_type": "cluster", "cov_kwds": {"groups": "town"}},
    {"cov_type": "cluster", "cov_kwds": {"groups": ["person", "county"]}},
    {"cov_type": "hac-groupsum", "cov_kwds": {"time": "town", "maxlags": 2}},
]


@settings(max_examples=50, derandomize=True, deadline=None, phases=[Phase.generate])
@given(
    st.integers(0, 99),
    st.sampled_from(FORMULAS),
    st.sampled_from(EFFECTS),
    st.booleans(),
    st.sampled_from(WEIGHTS),
    st.sampled_from(["tsls", "liml", "gmm"]),
    st.sampled_from(COVARIANCES),
)
def test_the_designs_agree(seed, formula, absorb, demean, weights, method, covariance):
    dense, thin = both(formula, courts(seed), demean, absorb=absorb, **weights)
    assert type(thin._design.source) is SparseSource
    assert thin.instrument_names == dense.instrument_names
    assert_same(dense, thin, method, **covariance)


def test_many_dummies_choose_the_sparse_design_by_themselves():
    model = IVModel.from_formula(FORMULAS[0], courts(nobs=12_000))
    assert type(model._design.source) is SparseSource
    assert type(IVModel.from_formula(FORMULAS[0], courts())._design.source) is DenseSource


def test_columns_too_collinear_for_a_gram_matrix_are_made_dense():
    formula = "y ~ w + C(judge) + C(judge):year + C(judge):I(year**2) + [x ~ z]"
    dense, thin = both(formula, courts())
    assert type(thin._design.source) is DenseSource
    assert_allclose(thin.fit().params, dense.fit().params, rtol=1e-12)


def test_summaries_regressions_and_files():
    dense, thin = both(FORMULAS[1], courts(), absorb="person", weights="weight")
    wanted, found = (model.fit("liml", cov_type="HC1") for model in (dense, thin))
    assert str(found.summary()) == str(wanted.summary())
    assert_allclose(found.reduced_form().bse, wanted.reduced_form().bse, rtol=1e-8)
    assert_allclose(thin.exog, dense.exog)
    loaded = pickle.loads(pickle.dumps(found))
    assert type(loaded.model._design.source) is SparseSource
    assert str(loaded.summary()) == str(found.summary())


@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.csc_array, sparse.coo_matrix])
@pytest.mark.parametrize("endogenous", [None, [0]])
def test_scipy_matrices_are_arrays(kind, endogenous):
    data = courts(nobs=12_000)
    data.loc[5, "w"] = np.nan
    controls = np.column_stack([np.ones(len(data)), data.w, np.eye(3)[data.kind][:, 1:]])
    exog = np.column_stack([data.x, controls])
    instrument = np.column_stack([controls, np.eye(18)[data.judge][:, 1:]])
    given, options = kind(instrument), {"missing": "drop", "endogenous": endogenous}
    dense = IVModel(data.y, exog, instrument, **options)
    for thin in (
        IVModel(data.y, kind(exog), given, **options),
        IVModel(data.y, exog, given, **options),
    ):
        assert type(thin._design.source) is SparseSource
        assert thin.instrument_names == dense.instrument_names
        wanted, found = (model.fit("liml", cov_type="HC1") for model in (dense, thin))
        assert str(found.summary()) == str(wanted.summary())
    assert_allclose(given.toarray(), instrument)
    assert_allclose(found.predict(kind(exog[:3])), wanted.predict(exog[:3]))
