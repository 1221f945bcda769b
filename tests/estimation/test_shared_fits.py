"""Outcomes that share a design must equal their single fits, and repeat none of its work."""

import pickle
import tracemalloc
import uuid
import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import weakiv
from weakiv import IVModel
from weakiv._designs.in_memory.sparse import SparseSource
from weakiv._estimators import reduced_form
from weakiv._estimators.registry import read_estimator
from weakiv._shared_fits import SharedFits, fit_outcomes

BY_FIRM = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
OUTCOMES = ["y", "large", "flag", "label", "gappy", "like_gappy", "np.log(size)", "center(y)"]


def survey(seed=0, n=240):
    rng = np.random.default_rng(seed)
    z1, z2, w, u, e, f = rng.standard_normal((6, n))
    judge, firm = rng.integers(8, size=n), rng.integers(25, size=n)
    x = z1 + z2 + np.sin(judge) + u + e
    gaps = np.where(rng.random(n) < 0.1, np.nan, 0)
    frame = pd.DataFrame({"y": x + w + u, "x": x, "w": w, "z1": z1, "z2": z2, "twice": 2 * w})
    return frame.assign(
        large=1e5 + f - x,
        flag=f > u,
        label=np.where(e > f, "yes", "no"),
        gappy=gaps + f + u,
        like_gappy=gaps + e * f,
        size=np.exp(u + f),
        judge=judge,
        firm=firm,
        some_firms=np.where(rng.random(n) < 0.05, np.nan, firm),
        region=np.append(rng.integers(8, size=n - 1), 99),
        count=rng.integers(1, 4, size=n),
    )


def fit(shared, formula, method="tsls", cov_type=None, cov_kwds=None):
    return shared.fit(formula, read_estimator(method, 1.0, None), cov_type, cov_kwds, None)


def assert_same(found, expected):
    assert found.params.index.equals(expected.params.index)
    np.testing.assert_allclose(found.params, expected.params, rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(found.bse, expected.bse, rtol=1e-7)
    np.testing.assert_allclose(found.rsquared, expected.rsquared, rtol=1e-7)
    np.testing.assert_allclose(found.ar_test(0.5).pvalue, expected.ar_test(0.5).pvalue, 1e-6, 1e-12)
    assert found.nobs == expected.nobs


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 100),
    outcomes=st.permutations(OUTCOMES),
    right=st.sampled_from(
        ["w + [x ~ z1 + z2]", "center(w) + twice | region | x ~ z1", "w | region | x ~ C(judge)"]
    ),
    weights=st.sampled_from(
        [{}, {"weights": "count"}, {"weights": "count", "weight_type": "frequency"}]
    ),
    method=st.sampled_from(["tsls", "liml", "gmm", "ujive"]),
    covariance=st.sampled_from(
        [{}, {"cov_type": "HC1"}, BY_FIRM, {**BY_FIRM, "cov_kwds": {"groups": "some_firms"}}]
    ),
)
def test_each_member_equals_its_single_fit(seed, outcomes, right, weights, method, covariance):
    frame, formulas = survey(seed), [f"{outcome} ~ {right}" for outcome in outcomes[:4]]
    shared = SharedFits(formulas, frame, {}, **weights)
    for formula in formulas:
        found = fit(shared, formula, method, **covariance)
        expected = IVModel.from_formula(formula, frame, **weights).fit(method, **covariance)
        assert_same(found, expected)
        np.testing.assert_allclose(found.fittedvalues, expected.fittedvalues, 1e-7, 1e-7)
        assert found.model._sample.notes == expected.model._sample.notes
        assert found.model._sample.rows.n_missing == expected.model._sample.rows.n_missing


def both(outcome, right="w | region | x ~ z1 + z2", frame=None, **options):
    """An outcome as the second of its design, and alone."""
    frame = survey() if frame is None else frame
    formulas = [f"y ~ {right}", f"{outcome} ~ {right}"]
    shared = SharedFits(formulas, frame, {})
    first, second = (fit(shared, formula, **options) for formula in formulas)
    assert second._fit.design.exogenous is first._fit.design.exogenous
    return second, IVModel.from_formula(formulas[1], frame).fit(**options)


@pytest.mark.parametrize("sparse", [False, True])
def test_a_member_does_all_that_its_single_fit_does(sparse):
    with mock.patch("weakiv._inputs.arrays.sparse_columns.is_worthwhile", lambda *_: sparse):
        found, expected = both("large", "w | region | x ~ C(judge)", cov_type="HC2")
    assert (type(found._fit.design.source.parent) is SparseSource) == sparse
    assert str(found.summary()) == str(expected.summary())
    assert_same(found.model.fit("fuller", **BY_FIRM), expected.model.fit("fuller", **BY_FIRM))
    np.testing.assert_allclose(found.predict(survey()), expected.predict(survey()))
    for method in ("WRE", "pairs"):
        first, second = (
            res.model.fit().bootstrap(method=method, reps=19, rng=0) for res in (found, expected)
        )
        pd.testing.assert_frame_equal(first.to_frame(), second.to_frame(), rtol=1e-6)


def test_an_automatic_bandwidth_is_chosen_for_each_outcome():
    frame = survey().assign(slow=lambda frame: frame.large.cumsum() - 1e5 * frame.index)
    options = {"cov_type": "HAC", "cov_kwds": {"maxlags": "auto"}}
    found, expected = both("slow", "w + [x ~ z1 + z2]", frame, **options)
    assert found.cov_kwds["maxlags"] == expected.cov_kwds["maxlags"]
    assert_same(found, expected)


def test_a_later_outcome_passes_through_slopes_on_a_rounded_variable():
    frame = survey().astype({"w": "float32"})
    assert_same(*both("large", "1 | firm[w] | x ~ z1 + z2", frame))


def test_a_later_outcome_that_x_nearly_fits_keeps_its_digits():
    frame = survey().eval("year = 1990.0 + firm").eval("close = 3 * x + 1e-6 * size")
    found, _ = both("close", "year + I(year**2) + I(year**3) + [x ~ z1 + z2]", frame)
    centred = IVModel.from_formula("close ~ firm + I(firm**2) + I(firm**3) + [x ~ z1 + z2]", frame)
    expected = centred.fit()
    assert (abs(found.params.to_numpy() - expected.params) < 1e-4 * expected.bse).iloc[-2:].all()
    np.testing.assert_allclose(found.bse["x"], expected.bse["x"], rtol=1e-5)


def test_an_exact_fit_is_found_in_a_later_outcome():
    with warnings.catch_warnings(action="ignore"):
        found, expected = both("exact", frame=survey().eval("exact = 3 * x - w + region"))
    assert found._fit.exact_fit
    assert expected._fit.exact_fit


@pytest.mark.parametrize(
    ("outcome", "message"),
    [("w", "also on the right"), ("I(1e40 * y)", "order"), ("C(firm)", "one")],
)
def test_a_later_outcome_is_checked_too(outcome, message):
    with pytest.raises(ValueError, match=message):
        both(outcome)


def test_a_member_pickles_without_the_other_outcomes():
    found, expected = both("large", **BY_FIRM)
    stored = pickle.dumps(found)
    assert survey().y.to_numpy().tobytes() not in stored
    assert_same(pickle.loads(stored), expected)


def test_outcomes_share_the_calibration_and_hold_only_their_own_columns():
    n, controls = 20_000, [f"c{j}" for j in range(20)]
    extra = np.random.default_rng(0).standard_normal((n, 20))
    frame = survey(n=n).assign(**dict(zip(controls, extra.T, strict=True)))
    formulas = [f"{y} ~ {' + '.join(controls)} | region | x ~ z1" for y in ("y", "size", "large")]
    shared = SharedFits(formulas, frame, {})
    fits = [fit(shared, formula, **BY_FIRM) for formula in formulas[:2]]
    tracemalloc.start()
    fits.append(fit(shared, formulas[2], **BY_FIRM))
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < 4 * 8 * n
    with mock.patch.object(reduced_form, "calibrate", wraps=reduced_form.calibrate) as calibrate:
        assert len({res.effective_clusters for res in fits}) == 1
    assert calibrate.call_count == 1


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("method", ["tsls", "ujive"])
@pytest.mark.parametrize("reloaded", [False, True])
def test_outcomes_can_be_added_after_the_fit(method, reloaded):
    frame = survey()

    def single(left):
        formula = f"{left} | region | x ~ C(judge)"
        return IVModel.from_formula(formula, frame, weights="count").fit(method, **BY_FIRM)

    res = single("y ~ w + size")
    if reloaded:
        res = pickle.loads(pickle.dumps(res))
    used = frame.loc[res.resid.index]
    names = ["large", "gappy", "like_gappy"]
    fits = list(fit_outcomes(res, {name: used[name].to_numpy() for name in names}))
    for name, found in zip(names, fits, strict=True):
        assert_same(found, single(f"{name} ~ w + size"))
        assert_same(pickle.loads(pickle.dumps(found)), found)
    assert fits[0]._fit.design.exogenous is res._fit.design.exogenous
    assert fits[1]._fit.design.exogenous is fits[2]._fit.design.exogenous
    (balance,) = fit_outcomes(res, {"size": used["size"].to_numpy()}, without_controls=["size"])
    assert_same(balance, single("size ~ w"))


def on_dask(frame, outcomes, right="w | region | x ~ z1 + z2", **options):
    """The fits of these outcomes on a Dask frame, and the number of passes that they took."""
    dd, reads = pytest.importorskip("dask.dataframe"), []

    def read(start, columns=None):
        reads.append(start)
        return frame[columns or frame.columns][start : start + 120]

    with pytest.importorskip("dask").config.set(scheduler="synchronous"):
        data = dd.from_map(read, [0, 120], meta=frame[:0], label=uuid.uuid4().hex)
        fits = weakiv.fit_many(f"{' + '.join(outcomes)} ~ {right}", data, **options)
        fits.summary().as_text()
    return fits, reads.count(0)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cov_type": "HC1", "method": "gmm"},
        BY_FIRM,
        {**BY_FIRM, "cov_kwds": {"groups": "some_firms"}},
    ],
)
def test_on_dask_more_outcomes_add_no_pass(options):
    frame, outcomes = (
        survey().eval("both = y + size"),
        ["y", "large", "flag", "np.log(size)", "both"],
    )
    fits, passes = on_dask(frame, outcomes, **options)
    assert passes == on_dask(frame, outcomes[:1], **options)[1]
    for found in fits:
        model = IVModel.from_formula(found.model.formula, frame)
        assert_same(found, model.fit(**options))
    assert_same(pickle.loads(pickle.dumps(found)), found)
    np.testing.assert_allclose(found.predict(frame), model.fit(**options).predict(frame))
    other = {**BY_FIRM, "cov_kwds": {"groups": "some_firms"}}
    assert_same(found.model.fit(**other), model.fit(**other))


@pytest.mark.filterwarnings("ignore")
def test_on_dask_outcomes_that_lack_other_rows_get_their_own():
    frame = survey()
    fits, passes = on_dask(frame, ["gappy", "y", "like_gappy", "label", "size"], "w + [x ~ z1]")
    assert passes == 3 * on_dask(frame, ["y"], "w + [x ~ z1]")[1]
    for found in fits:
        assert_same(found, IVModel.from_formula(found.model.formula, frame).fit())


@pytest.mark.parametrize(
    ("outcome", "method"),
    [("unknown", "tsls"), ("I(1e40 * y)", "tsls"), ("I(x - w)", "liml"), ("w", "tsls")],
)
def test_on_dask_an_error_names_the_member_at_fault(outcome, method):
    with warnings.catch_warnings(action="ignore"), pytest.raises(ValueError) as raised:
        on_dask(survey(), ["y", outcome], method=method)
    assert f"'{outcome} ~" in str(raised.value)
    assert "'y ~" not in str(raised.value)
