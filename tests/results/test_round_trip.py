"""A fit gives the same answers after it is saved, with its rows or without them."""

import io
import pickle
import warnings
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.dependence import ROBUST, dependent_data
from tests.samples import fit
from weakiv import IVModel, Unavailable
from weakiv._estimators.registry import ESTIMATORS

COVARIANCES = {name: (name, {}) for name in ("nonrobust", "many", "HC1", "HC3")}
COVARIANCES |= {name: (cov_type, keywords) for name, (cov_type, keywords, _) in ROBUST.items()}
SEEDED = {"reps": 19, "rng": 0, "n_jobs": 1}
# These need no rows.
SMALL = {
    "estimates": lambda res: res.to_frame(),
    "tests": lambda res: [test(0.8).pvalue for test in (res.ar_test, res.k_test, res.clr_test)],
    "wald form": lambda res: res.ar_test(0.8, form="wald").pvalue,
    "AR set": lambda res: res.ar_confidence_set().intervals,
    "CLR set": lambda res: res.clr_confidence_set().intervals,
    "overid": lambda res: res.overid_test().pvalue,
    "first stage": lambda res: res.first_stage().to_frame(),
    "Lewis-Mertens": lambda res: res.first_stage().lewis_mertens().critical_value,
    "sensitivity": lambda res: res.exclusion_sensitivity("z1", 3).breakdown,
    "jackknife": lambda res: res.jackknife_confidence_set().intervals,
}
WITH_ROWS = {
    "control": lambda res: res.ar_test({"w": 0.9}).pvalue,
    "C test": lambda res: res.overid_test(suspect="z2").pvalue,
    "exogeneity": lambda res: res.exogeneity_test().pvalue,
    "bootstrap": lambda res: res.bootstrap(**SEEDED).draws,
    "KS": lambda res: res.weak_iv_ks(outer_reps=0, **SEEDED).draws,
    "reduced form": lambda res: res.reduced_form().bse,
    "residuals": lambda res: res.resid,
}


def answers(res, questions):
    """A refusal is left out."""
    found = {}
    for name, question in questions.items():
        try:
            found[name] = np.asarray(question(res), dtype=float)
        except Unavailable:
            continue
    return found


def assert_same(found, expected):
    assert list(found) == list(expected)
    for name in expected:
        assert_allclose(found[name], expected[name], rtol=1e-6, atol=1e-9, err_msg=name)


def reopened(res, remove_data=False):
    res.save(file := io.BytesIO(), remove_data=remove_data)
    return pickle.loads(file.getvalue())


def check_round_trip(design, seed, method, cov, redundant, effects, weights):
    data = dependent_data(seed, strength=0.8)
    # The first three rows are singletons of the effect s.
    data = data.assign(
        s=np.where(np.arange(len(data)) < 3, -1 - np.arange(len(data)), data.h % 5),
        twice=2 * data.w,
        both=data.z1 - data.z2,
        b=data.z3 > 0,
        f=1 + data.j % 2,
    )
    if design == "dask":
        import dask.dataframe as dd

        data = dd.from_pandas(data, npartitions=2)
    control, instrument = redundant
    formula = f"y ~ w {control} | {effects} | x ~ z1 + z2 {instrument} + C(b)"
    cov_type, keywords = COVARIANCES[cov]
    with mock.patch(
        "weakiv._inputs.arrays.sparse_columns.is_worthwhile", lambda *_: design == "sparse"
    ):
        model = IVModel.from_formula(formula, data, **weights)
    try:
        kappa = 0.5 if method == "kclass" else None
        res = model.fit(method, kappa=kappa, cov_type=cov_type, cov_kwds=keywords)
    except Unavailable:
        return
    # Both files are written before anything is asked.
    whole, small = reopened(res), reopened(res, remove_data=True)
    expected = answers(res, SMALL)
    assert_same(answers(small, SMALL), expected)
    assert_same(answers(whole, SMALL), expected)
    if design != "dask":
        assert_same(answers(whole, WITH_ROWS), answers(res, WITH_ROWS))
    assert whole.summary().as_text() == small.summary().as_text() == res.summary().as_text()


@pytest.mark.parametrize(
    "design", ["dense", "sparse", pytest.param("dask", marks=pytest.mark.extras)]
)
@settings(max_examples=20)
@given(
    seed=st.integers(0, 100),
    method=st.sampled_from(list(ESTIMATORS)),
    cov=st.sampled_from(list(COVARIANCES)),
    redundant=st.tuples(
        st.sampled_from(["+ twice", "+ C(s)", ""]), st.sampled_from(["+ both", ""])
    ),
    effects=st.sampled_from(["s", "0", "s + q"]),
    weights=st.sampled_from([{}, {"weights": "a"}, {"weights": "f", "weight_type": "frequency"}]),
)
def test_a_saved_fit_gives_every_answer_again(
    design, seed, method, cov, redundant, effects, weights
):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        check_round_trip(design, seed, method, cov, redundant, effects, weights)


def test_a_dropped_column_changes_no_set(card):
    formula = "lwage ~ black + smsa66 + [educ ~ nearc2 + nearc4]"
    with pytest.warns(UserWarning, match="collinear"):
        model = IVModel.from_formula(formula, card, absorb="smsa66")
    res = model.fit(cov_type="cluster", cov_kwds={"groups": "age"})
    assert f"{reopened(res).clr_confidence_set():.3f}" == "[0.102, 0.340]"
    boot = res.bootstrap(reps=199, rng=0)
    sets = (each.confidence_set().intervals for each in (pickle.loads(pickle.dumps(boot)), boot))
    assert_allclose(*sets, rtol=1e-6)


def test_a_file_without_rows_does_not_depend_on_what_was_asked(data):
    asked, fresh = fit(data, cov="HC1"), fit(data, cov="HC1")
    answers(asked, SMALL | WITH_ROWS)
    found = [answers(reopened(res, remove_data=True), SMALL | WITH_ROWS) for res in (asked, fresh)]
    assert list(found[0]) == list(SMALL)
    assert_same(*found)


@pytest.mark.extras
@pytest.mark.parametrize("cov", ["nonrobust", "HC1", "cluster"])
def test_saving_a_fit_on_dask_reads_no_rows(data, cov):
    import dask.dataframe as dd

    source = {"rows": data}
    frame = dd.from_map(lambda _: source["rows"], [cov], meta=data[:0])
    res = fit(frame, cov=cov, absorb=["h", "q"])
    source.clear()
    expected = answers(fit(data, cov=cov, absorb=["h", "q"]), SMALL)
    del expected["jackknife"]
    assert_same(answers(reopened(res), SMALL), expected)
