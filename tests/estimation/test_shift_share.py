"""Shift-share errors: their formulas, their inputs, what follows them and what is refused."""

import copy
import pickle
import re
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import sparse, stats

from tests.reference.shift_share import shift_share
from weakiv import IVModel, Unavailable, fit_many

FORMULA = "y ~ w + total + exposure + [x ~ z]"
N_ROWS, N_SHOCKS = 300, 40


@pytest.fixture
def case():
    return make_case()


def make_case():
    rng = np.random.default_rng(0)
    places, sectors = [f"p{i}" for i in range(N_ROWS)], [f"s{j}" for j in range(N_SHOCKS)]
    values = rng.gamma(1, 0.05, (N_ROWS, N_SHOCKS)) * (rng.random((N_ROWS, N_SHOCKS)) < 0.3)
    shares = pd.DataFrame(values, places, sectors)
    shocks = pd.Series(1 + rng.normal(size=N_SHOCKS), sectors)
    controls = pd.DataFrame({"tariff": rng.normal(size=N_SHOCKS)}, sectors)
    data = pd.DataFrame({"z": shares @ shocks, "total": shares.sum(axis=1)})
    data["exposure"] = shares @ controls["tariff"]
    u = shares @ rng.normal(size=N_SHOCKS) + 0.2 * rng.normal(size=N_ROWS)
    data["w"], data["v"], data["z2"] = rng.normal(size=(3, N_ROWS))
    data["x"] = 2 * data.z + 0.5 * u + 0.2 * rng.normal(size=N_ROWS)
    data["y"] = 0.5 * data.x + data.w + u
    data["count"], data["state"] = rng.integers(1, 4, N_ROWS), rng.integers(12, size=N_ROWS)
    groups = pd.Series(np.arange(N_SHOCKS) // 2, sectors)
    keywords = {"shares": shares, "shocks": shocks, "groups": groups, "controls": controls}
    return SimpleNamespace(data=data, keywords=keywords, **keywords)


def fit(case, formula=FORMULA, options=None, **changes):
    model = IVModel.from_formula(formula, case.data, **(options or {}))
    return model.fit(cov_type="shift-share", cov_kwds=case.keywords | changes)


def figures(res):
    first = res.first_stage().table.loc["x", "f"]
    return [res.params["x"], res.bse["x"], res.ar_test(0.3).statistic, first]


def reference(case, method="bhj", rows=slice(None), weighted=False, absorbed=False):
    data = case.data[rows]
    regressors = data[["w", "total", "exposure"]].assign(one=1.0)
    if absorbed:
        regressors = regressors.join(pd.get_dummies(data.state, dtype=float))
    arrays = [data.y, data.x, data.z, regressors, data["count"] if weighted else regressors.one]
    arrays += [case.shares[rows], case.shocks, case.groups, case.controls.assign(one=1.0)]
    return shift_share(*(np.asarray(array, dtype=float) for array in arrays), method)


def assert_matches(res, expected):
    assert_allclose(figures(res), [expected.estimate, expected.se, expected.ar(0.3), expected.f])


@pytest.mark.parametrize("method", ["bhj", "akm"])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix, sparse.csc_array])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weights": "count"},
        {"weights": "count", "weight_type": "frequency", "absorb": "state"},
    ],
)
def test_every_figure_equals_the_reference(case, method, form, options):
    res = fit(case, options=options, shares=form(case.shares.to_numpy()), method=method)
    expected = reference(case, method, weighted=bool(options), absorbed="absorb" in options)
    assert_matches(res, expected)
    assert_allclose(res.ar_test(0.3).pvalue, stats.chi2.sf(expected.ar(0.3), 1))
    assert_allclose(res.ar_confidence_set().intervals, [expected.ends])
    assert_allclose(res.reduced_form().bse["z"], expected.reduced_form_se)
    table = res.shift_share().to_frame()
    for name in ("weight", "residual_shock", "outcome", "regressor", "instrument", "rotemberg"):
        assert_allclose(table[name], getattr(expected, name), atol=1e-12)
    assert_allclose(table.rotemberg @ table.estimate, res.params["x"])
    assert_allclose(res.shift_share().effective_shocks, 1 / np.sum(expected.weight**2))


def test_iv_on_the_shocks_gives_the_estimate_and_its_error(case):
    res = fit(case, options={"weights": "count"})
    table = res.shift_share().to_frame().join(case.controls)
    on_shocks = IVModel.from_formula(
        "outcome ~ tariff + [regressor ~ shock]", table, weights="weight"
    ).fit(cov_type="cluster", cov_kwds={"groups": "group", "use_correction": False})
    assert_allclose([on_shocks.params["regressor"], on_shocks.bse["regressor"]], figures(res)[:2])


@settings(max_examples=8, deadline=None, derandomize=True)
@given(seed=st.integers(0, 1000), scale=st.sampled_from([1e-6, -3.0, 1e6]))
def test_order_and_units_do_not_matter(seed, scale):
    case = make_case()
    expected = reference(case)
    case.data = case.data.assign(z=case.data.z * scale).sample(frac=1, random_state=seed)
    shuffled = {
        key: value.sample(frac=1, random_state=seed + 1 + j)
        for j, (key, value) in enumerate(case.keywords.items())
    }
    shuffled["shares"] = shuffled["shares"].sample(frac=1, axis=1, random_state=seed)
    shuffled["shocks"] *= scale
    assert_matches(fit(case, **shuffled), expected)


@pytest.mark.parametrize("method", ["bhj", "akm"])
@pytest.mark.parametrize("form", [lambda frame: frame, np.asarray, sparse.coo_matrix])
def test_dropped_rows_take_their_shares_and_their_own_shocks_along(case, method, form):
    case.shares.iloc[3:, 0] = 0  # so that only the rows that go are exposed to the first shock
    case.shares.iloc[:3, 0] = 0.1
    for name, values in [("z", case.shocks), ("exposure", case.controls.tariff)]:
        case.data[name] = case.shares @ values
    case.data["total"] = case.shares.sum(axis=1)
    rows = np.arange(N_ROWS) >= 3
    expected = reference(case, method, rows, weighted=True)
    case.data.loc["p0", "y"], case.data.loc["p1", "count"] = np.nan, 0
    case.shares.iloc[:3, 5], case.shocks.iloc[0], case.controls.iloc[0] = np.nan, np.nan, np.nan
    options = {"weights": "count", "subset": case.data.index != "p2"}
    res = fit(case, options=options, shares=form(case.shares), method=method)
    assert_matches(res, expected)
    assert list(res.shift_share().rotemberg.index) == list(case.shocks.index[1:])
    again = res.model.fit(cov_type=res.cov_type, cov_kwds=res.cov_kwds)
    assert_matches(again, expected)


def test_other_spellings_of_the_inputs(case):
    expected = reference(case)
    spellings = [
        {"shares": case.shares.astype(pd.SparseDtype(float, 0.0))},
        {"shares": case.shares.astype("Float64"), "shocks": case.shocks.to_dict()},
        {"shares": case.shares.to_numpy().tolist(), "groups": case.groups[::-1]},
        {"shocks": case.shocks.to_numpy()[:, None], "groups": [f"g{g}" for g in case.groups]},
        {"controls": case.controls.assign(one=1, twice=2 * case.controls.tariff)},
        {"controls": case.controls.tariff.to_numpy(), "groups": pd.Categorical(case.groups)},
    ]
    for changes in spellings:
        assert_matches(fit(case, **changes), expected)
    case.data.index = case.shares.index = np.arange(N_ROWS) // 2  # as in a stacked panel
    assert_matches(fit(case), expected)


def with_cell(table, value):
    changed = table.astype(float)
    changed.iloc[(0,) * table.ndim] = value
    return changed


BAD = {
    "not shares @ shocks": lambda c: {"shocks": c.shocks * 1.001},
    "line up": lambda c: {"shares": c.shares.to_numpy()[::-1]},
    "'shares' has 299 values": lambda c: {"shares": c.shares.to_numpy()[1:]},
    "cannot be aligned with the data": lambda c: {"shares": c.shares.rename({"p1": "p0"})},
    "lacks 1 of the rows' labels, such as 'p0'": lambda c: {"shares": c.shares.iloc[1:]},
    ".reindex(data.index, fill_value=0)": lambda c: {"shares": c.shares.iloc[1:]},
    "must first be pivoted": lambda c: {"shares": c.shares.stack()},
    "its label 'p0' repeats": lambda c: {"shares": c.shares.stack().droplevel(1).to_frame()},
    "labels such as 0, and they": lambda c: {"shocks": c.shocks.reset_index(drop=True)},
    "label 's0' repeats": lambda c: {"shocks": c.shocks.rename({"s1": "s0"})},
    "lacks 1 of their labels, such as 's0'": lambda c: {"groups": c.groups.iloc[1:]},
    "shocks has 39 rows": lambda c: {"shocks": c.shocks.to_numpy()[1:]},
    "groups has 300 rows": lambda c: {"groups": c.data.state.to_numpy()},
    "groups must be a Series": lambda c: {"groups": "state"},
    "shocks must be one column": lambda c: {"shocks": np.ones((N_SHOCKS, 2))},
    "shocks must hold numbers": lambda c: {"shocks": c.shocks.astype(str)},
    "column 'name' of shares must hold": lambda c: {"shares": c.shares.assign(name="a")},
    "shares must be a DataFrame": lambda c: {"shares": "shares"},
    "negative in 1 cells": lambda c: {"shares": with_cell(c.shares, -0.1)},
    "shares has missing": lambda c: {"shares": sparse.csr_array(with_cell(c.shares, np.nan))},
    "infinite values in 1 cells": lambda c: {"shares": with_cell(c.shares, np.inf)},
    "shocks has missing": lambda c: {"shocks": with_cell(c.shocks, np.nan)},
    "groups has missing": lambda c: {"groups": with_cell(c.groups, np.nan)},
    "controls has missing": lambda c: {"controls": with_cell(c.controls, np.inf)},
    "single cluster": lambda c: {"groups": np.zeros(N_SHOCKS)},
    "span the shocks": lambda c: {"controls": 1 + 2 * c.shocks},
    "Unknown method": lambda c: {"method": "akm0"},
    "needs cov_kwds={'shocks'": lambda c: {"shocks": None},
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(case, message):
    with pytest.raises(ValueError, match=re.escape(message)) as caught:
        fit(case, **BAD[message](case))
    assert not isinstance(caught.value, Unavailable)


def test_akm_refuses_shares_without_full_rank_and_bhj_does_not(case):
    halves = case.shares.assign(s0=case.shares.s0 / 2, twin=case.shares.s0 / 2)
    twins = {key: case.keywords[key].copy() for key in ("shocks", "groups", "controls")}
    for table in twins.values():
        table.loc["twin"] = table.loc["s0"]
    assert_matches(fit(case, shares=halves, **twins), reference(case))
    with pytest.raises(Unavailable, match=r"collinear.*'bhj'"):
        fit(case, shares=halves, method="akm", **twins)
    with pytest.raises(Unavailable, match="more rows than shocks"):
        fit(case, options={"subset": np.arange(N_ROWS) < 30}, method="akm")


@pytest.mark.parametrize("form", [lambda frame: frame, sparse.csr_matrix])
@pytest.mark.parametrize("kind", ["frame", "array", "labels"])
def test_the_warning_shows_controls_that_silence_it(case, form, kind):
    kinds = {"frame": case.controls, "array": case.controls.to_numpy()}
    kinds["labels"] = pd.Series(np.tile(["a", "b", "c", "d"], N_SHOCKS // 4), case.shocks.index)
    given = {"shares": form(case.shares), "controls": kinds[kind]}
    with pytest.warns(UserWarning, match="sum of the shares") as caught:
        res = fit(case, "y ~ w + [x ~ z]", **given)
    assert len(caught) == 1
    assert "sum of the shares" in res.summary().extra_txt
    res.get_influence("state").summary()  # whose refits must not warn again
    added = []
    for code in re.findall("`(.*?)`", str(caught[0].message)):
        added.append(f"added{len(added)}")
        case.data[added[-1]] = eval(code, {}, given)
    fit(case, f"y ~ w + {' + '.join(added)} + [x ~ z]", **given)  # a warning would be an error


def test_sparse_shares_are_never_made_dense(case, monkeypatch):
    shares = sparse.csr_array(case.shares.to_numpy())
    for kind in (sparse.csr_array, sparse.csc_array):
        monkeypatch.setattr(kind, "toarray", None)
    res = fit(case, shares=shares)
    res.summary(), res.shift_share()
    assert sparse.issparse(res._fit.covariance.columns["shares"])


@pytest.mark.parametrize("form", [np.array, sparse.csr_array, pd.DataFrame.copy])
def test_the_users_arrays_are_neither_changed_nor_kept(case, form):
    expected, shares = reference(case), form(case.shares)
    arrays = {key: np.array(case.keywords[key]) for key in ("shocks", "groups", "controls")}
    before = pickle.dumps([shares, arrays])
    res = fit(case, shares=shares, **arrays)
    assert pickle.dumps([shares, arrays]) == before
    (shares.data if sparse.issparse(shares) else shares)[:] = 0
    for values in [*arrays.values(), res.cov_kwds["shocks"]]:
        values[:] = 0
    assert_matches(res, expected)
    assert_allclose(res.shift_share().rotemberg, expected.rotemberg)


@pytest.mark.parametrize("form", [lambda frame: frame, sparse.csr_array])
@pytest.mark.parametrize("remove_data", [False, True])
def test_a_saved_fit_gives_the_same_answers(case, form, remove_data):
    res = fit(case, options={"weights": "count", "absorb": "state"}, shares=form(case.shares))
    stored = copy.copy(res)
    if remove_data:
        stored.remove_data()
    loaded = pickle.loads(pickle.dumps(stored))
    assert str(loaded.summary()) == str(res.summary())
    assert_allclose(loaded.exclusion_sensitivity().breakdown, res.exclusion_sensitivity().breakdown)
    for found in (loaded.shift_share(), pickle.loads(pickle.dumps(res.shift_share()))):
        assert_frame_equal(found.to_frame(), res.shift_share().to_frame())
        assert str(found) == str(res.shift_share())
    if remove_data:
        with pytest.raises(ValueError, match="remove_data"):
            res.model.fit(cov_type="shift-share", cov_kwds=loaded.cov_kwds)
    else:
        again = loaded.model.fit(cov_type="shift-share", cov_kwds=loaded.cov_kwds)
        assert_allclose(figures(again), figures(res))


def test_what_follows_the_covariance_is_at_the_level_of_the_shocks(case):
    res, expected = fit(case), reference(case)
    for test in (res.k_test, res.clr_test):
        assert_allclose(test(0.3).pvalue, res.ar_test(0.3).pvalue)
    assert_allclose(res.ar_test(0, form="wald").statistic, res.reduced_form().tvalues["z"] ** 2)
    first = res.first_stage()
    every_f = [first.effective_f, first.kleibergen_paap_f, first.lewis_mertens().statistic]
    every_f.append(first.regressions["x"].wald_test("z = 0", scalar=True).statistic)
    assert_allclose(every_f, expected.f)
    assert_allclose(res.t_test("x = 0").sd, expected.se)
    assert res.bse.drop("x").isna().all()
    assert res.tf_confidence_set().length >= 2 * 1.959 * expected.se
    text = str(res.summary())
    assert re.search(rf"First-stage F +{expected.f:.4f}", text)
    assert re.search(rf"Effective shocks +{1 / np.sum(expected.weight**2):.1f}", text)
    assert "nan" not in text
    assert "z" in str(res.reduced_form().summary())
    direct = res.exclusion_sensitivity().confidence_set(0.1, 0.1)
    case.data["y"] -= 0.1 * case.data.z
    assert_allclose(direct.intervals, [reference(case).ends])


REFUSED = {
    "adjusted form": lambda res: res.ar_test(form="adjusted"),
    "adjusted set": lambda res: res.ar_confidence_set(form="adjusted"),
    "a control's AR test": lambda res: res.ar_test({"w": 0}),
    "a control's t test": lambda res: res.t_test("w = x"),
    "predictions' errors": lambda res: res.get_prediction(),
    "bootstrap": lambda res: res.bootstrap(reps=9),
    "pairs": lambda res: res.bootstrap("pairs", reps=9),
    "KS": lambda res: res.weak_iv_ks(reps=100, outer_reps=0),
    "jackknife": lambda res: res.jackknife_test(),
    "conditional Wald": lambda res: res.conditional_wald_test(),
    "Durbin-Wu-Hausman": lambda res: res.exogeneity_test(),
    "C test": lambda res: res.exogeneity_test("c"),
    "absolute bias": lambda res: res.first_stage().lewis_mertens(criterion="absolute"),
    "another covariance": lambda res: res.model.fit().shift_share(),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_cannot_follow_the_covariance_is_refused(case, name):
    with pytest.raises(Unavailable) as caught:
        REFUSED[name](fit(case))
    assert caught.value.reason == "covariance"


def test_other_estimators_and_models_are_refused(case):
    model = IVModel.from_formula(FORMULA, case.data)
    for method in ("ols", "liml", "fuller", "gmm", "cue", "ujive"):
        with pytest.raises(Unavailable, match="belongs to method='tsls'"):
            model.fit(method, cov_type="shift-share", cov_kwds=case.keywords)
    with pytest.raises(Unavailable, match="one instrument"):
        fit(case, "y ~ w + [x ~ z + z2]")
    with pytest.raises(Unavailable, match="one endogenous regressor"):
        fit(case, "y ~ w + [x + v ~ z + z2]")


def test_stages_and_many_fits_follow_the_shocks(case):
    res, expected = fit(case), reference(case)
    stages = res.stages()
    assert_allclose(stages["Reduced form"].bse["z"], expected.reduced_form_se)
    assert stages["OLS"].cov_type == "HC1"
    assert "HC1" in str(stages.summary())
    case.data["half"] = np.arange(N_ROWS) % 2
    options = {"cov_type": "shift-share", "cov_kwds": case.keywords, "by": "half"}
    fits = fit_many(f"v + {FORMULA}", case.data, **options)
    halves = [reference(case, rows=case.data.half == half) for half in (0, 1)]
    assert_matches(fits[1], halves[0])
    assert_matches(fits[3], halves[1])
    assert_allclose(fits.to_frame().first_stage_f[::2], [half.f for half in halves])


def test_the_plot_has_slopes_whose_ratio_is_the_estimate(case):
    res, figure = fit(case), Figure()
    assert res.shift_share().plot(figure.subplots(1, 2)) is figure
    first, second = (np.diff(ax.lines[0].get_ydata()).item() for ax in figure.axes)
    assert_allclose(second / first, res.params["x"])
    assert len(res.shift_share().plot(Figure().subplots()).axes[0].lines) == 2


@pytest.mark.parametrize("method", ["bhj", "akm"])
def test_a_sparse_design_gives_the_same(case, method, monkeypatch):
    monkeypatch.setattr("weakiv._inputs.arrays.sparse_columns.is_worthwhile", lambda *_: True)
    res = fit(case, f"{FORMULA} + C(state)", {"weights": "count"}, method=method)
    assert not isinstance(res.model._sample.columns, np.ndarray)
    expected = reference(case, method, weighted=True, absorbed=True)
    assert_matches(res, expected)
    assert_allclose(res.shift_share().rotemberg, expected.rotemberg)


def test_balance_follows_the_shocks_on_each_variables_own_rows(case):
    case.data.loc[case.data.index[:7], "v"] = np.nan
    balance = fit(case).balance(["v"])
    case.data["y"] = case.data.v
    assert_matches(balance[0], reference(case, rows=case.data.v.notna()))


@pytest.mark.parametrize("method", ["bhj", "akm"])
def test_influence_follows_the_shocks_without_each_group(case, method):
    frame = fit(case, method=method).get_influence("state").summary_frame()
    expected = reference(case, method, rows=case.data.state != 3)
    found = frame.loc[3, ["estimate", "first_stage_f", "ar_pvalue"]].astype(float)
    assert_allclose(found, [expected.estimate, expected.f, stats.chi2.sf(expected.ar(0), 1)])


def test_a_set_can_be_unbounded_though_f_is_large(case):
    case.shocks.iloc[0] = 200
    case.data["z"] = case.shares @ case.shocks
    case.data["x"] += case.data.z
    found = fit(case).ar_confidence_set()
    assert reference(case).f > 100
    assert not found.bounded
    assert "though the first-stage F" in found.notes[0]


@pytest.mark.parametrize("method", ["bhj", "akm"])
def test_singletons_change_nothing(case, method):
    alone = np.arange(N_ROWS) < 30
    case.data.loc[alone, "state"] = 100 + np.arange(30)
    # One shock reaches the singletons alone.
    case.shares.loc[~alone, "s0"] = 0.0
    case.data["z"], case.data["total"] = case.shares @ case.shocks, case.shares.sum(axis=1)
    case.data["exposure"] = case.shares @ case.controls["tariff"]
    whole = fit(case, options={"absorb": "state"}, method=method)
    rest = fit(case, options={"absorb": "state", "subset": ~alone}, method=method)
    assert_allclose(figures(whole), figures(rest))
    assert_frame_equal(whole.shift_share().to_frame(), rest.shift_share().to_frame())


@pytest.mark.parametrize("key", ["groups", "controls"])
def test_a_column_of_the_data_is_not_taken_for_one_of_the_shocks(case, key):
    """With numbers for labels, the first rows' states would pass for the shocks' clusters."""
    expected = reference(case)
    for table in (case.data, *case.keywords.values()):
        table.index = range(len(table))
    case.shares.columns = range(N_SHOCKS)
    for subset in (None, case.data.w > -1):
        with pytest.raises(ValueError, match=f"{key} has a label for each row of the data"):
            fit(case, options={"subset": subset}, **{key: case.data.state})
    with_spare_shocks = case.keywords[key].reindex(range(N_SHOCKS + 5))
    assert_matches(fit(case, **{key: with_spare_shocks}), expected)
