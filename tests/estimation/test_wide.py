"""The design for thousands of dummy instruments gives what the dense one gives."""

import pickle
import warnings
from contextlib import contextmanager
from unittest import mock

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

from tests.estimation.test_sparse import COVARIANCES, WEIGHTS, assert_same, courts
from weakiv import IVModel, Unavailable, _checks, _parallel
from weakiv._designs import identification
from weakiv._designs.in_memory import wide as wide_source
from weakiv._designs.leave_out import hat, pairs, swept
from weakiv._designs.leave_out.sparse_inverse import SparseInverse
from weakiv._estimators.jackknife_cost import moments_seconds
from weakiv._inputs.arrays import sparse_columns


@contextmanager
def forced(wide, seed):
    """Choose the wide design with a sparse factor, or the dense design, whatever the size.

    The seed chooses among the routes that the wide design takes by size.
    """
    with (
        mock.patch.object(sparse_columns, "is_worthwhile", return_value=wide),
        mock.patch.object(identification, "is_wide", return_value=wide),
        mock.patch.object(swept, "_has_sparse_factor", lambda size, work: size > 0),
        mock.patch.object(swept, "_stays_sparse", return_value=True),
        mock.patch.object(hat, "has_cheap_root", return_value=seed % 3 > 0),
        mock.patch.object(wide_source, "_FEW_CONTROLS", 60 * (seed % 2)),
        mock.patch.object(pairs, "_NARROW", 5),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        yield caught


def offices(seed):
    """Judges who sit in a few neighbouring offices, in five regions that no judge links."""
    data, rng = courts(seed, 500), np.random.default_rng(seed)
    judge = rng.integers(50, size=len(data))
    judge[:3] = 50, 51, 52
    office = judge % 5 * 10 + (judge // 10 + rng.integers(3, size=len(data)))
    leniency, seniority = rng.standard_normal((2, 53))[:, judge]
    data = data.assign(judge=judge, office=office, court=judge % 5, strict=seniority)
    return data.assign(x=data.x + leniency, shift=np.arange(len(data)) // 3)


FORMULAS = [
    "y ~ w + [x ~ C(judge)]",
    "y ~ w + C(court) + C(kind) + [x ~ z + C(judge)]",
    "y ~ w + strict + [x ~ C(judge, Treatment(4))]",
    "y ~ 0 + w + [x ~ C(judge) + C(kind) + strict]",
    "y ~ w + [x + x2 ~ C(judge) + C(court):C(kind)]",
]
EFFECTS = [None, "office", ["office", "year"], "person", ["office[age]", "court"]]
examples = settings(max_examples=8, derandomize=True, deadline=None, phases=[Phase.generate])


@examples
@given(
    st.integers(0, 99),
    st.sampled_from(FORMULAS),
    st.sampled_from(EFFECTS),
    st.sampled_from(WEIGHTS),
    st.sampled_from(["tsls", "liml", "gmm"]),
    st.sampled_from(COVARIANCES[:3] + COVARIANCES[4:5]),
)
def test_the_designs_agree(seed, formula, absorb, weights, method, covariance):
    # A judge with one case makes the robust first-stage F a ratio of rounding errors.
    data, models, said = offices(seed).query("judge < 50"), [], []
    for wide in (False, True):
        with forced(wide, seed) as caught:
            models.append(IVModel.from_formula(formula, data, absorb=absorb, **weights))
        said.append([str(warning.message) for warning in caught])
        assert models[-1]._design.is_wide == wide
    assert said[0] == said[1]
    assert models[0].instrument_names == models[1].instrument_names
    assert_same(*models, method, **covariance)


@examples
@given(
    st.integers(0, 99),
    st.sampled_from(FORMULAS[:4]),
    st.sampled_from(EFFECTS[:3]),
    st.sampled_from(WEIGHTS),
    st.sampled_from(["ujive", "ijive", "jive1", "tsls"]),
    st.sampled_from([None, "shift", "county", "year"]),
)
def test_the_jackknives_agree(seed, formula, absorb, weights, method, groups):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": groups}} if groups else {}
    found = []
    for wide in (False, True):
        with forced(wide, seed):
            model = IVModel.from_formula(formula, offices(seed), absorb=absorb, **weights)
            try:
                res = model.fit(method, **options)
                test = res.jackknife_test(0.5).statistic
                found.append([*res.params, *res.bse, res.df_resid, test])
            except Unavailable as refusal:
                found.append(str(refusal))
    if isinstance(found[0], str):
        assert found[0] == found[1]
    else:
        assert_allclose(found[1], found[0], rtol=1e-7)


def test_the_sparse_inverse_on_any_pattern():
    links = sparse.random(60, 60, 0.03, random_state=0)
    matrix, middle = (links @ links.T + sparse.identity(60)).tocsr(), (links + links.T).tocsr()
    inverse, wanted = SparseInverse(matrix), np.linalg.inv(matrix.toarray())
    # The matrix lacks most of these entries.
    at = middle.nonzero()
    for found in (inverse.on(middle), inverse.on_wider(middle), inverse.root.T @ inverse.root):
        assert_allclose(found.toarray()[at], wanted[at], atol=1e-14)
    around = inverse.around(middle, middle).toarray()
    assert_allclose(around[at], (wanted @ middle @ wanted)[at], atol=1e-14)
    solved = pairs._solved_on(inverse, matrix, middle).toarray()
    assert_allclose(solved[at], np.eye(60)[at], atol=1e-14)


@pytest.mark.parametrize("method", ["ujive", "liml"])
def test_the_limit_on_columns_holds_only_for_the_dense_factor(monkeypatch, method):
    formula, data = "y ~ w | office | x ~ C(judge)", offices(0)
    with forced(False, 1):
        wanted = IVModel.from_formula(formula, data).fit(method, cov_type="HC1")
    monkeypatch.setattr(_checks, "MAX_COLUMNS", 20)
    with forced(True, 1):
        fitted = IVModel.from_formula(formula, data).fit(method, cov_type="HC1")
        for res in (fitted, pickle.loads(pickle.dumps(fitted))):
            assert_allclose(res.to_frame(), wanted.to_frame())
            assert_allclose(res.jackknife_test().pvalue, wanted.jackknife_test().pvalue)
            with pytest.raises(Unavailable, match="jackknife_test"):
                res.ar_test()


def test_a_clustered_jackknife_knows_its_cost_and_shows_progress(monkeypatch, capsys):
    model = IVModel.from_formula("y ~ w + [x ~ C(judge)]", offices(0))
    rows, clusters = model.fit(), model.fit(cov_type="cluster", cov_kwds={"groups": "year"})
    seconds = [moments_seconds(res._fit.design, res._fit.covariance) for res in (rows, clusters)]
    assert 0 < seconds[0] < seconds[1] < 1
    monkeypatch.setattr(_parallel, "_is_watched", lambda: True)
    monkeypatch.setattr(_parallel, "_PROGRESS_DELAY", 0)
    clusters.jackknife_test()
    assert "Leaving out clusters" in capsys.readouterr().err
