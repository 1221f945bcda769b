"""A Dask DataFrame gives what the same rows give in memory, however they are split."""

import os
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.inputs.compare import blank
from tests.samples import BASE, COVARIANCES, base_data, fit
from weakiv._designs.partitioned import clusters as partitioned_clusters

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")
pytestmark = pytest.mark.extras

MODELS = {
    "plain": (BASE, {}),
    "terms": ("np.log(a) ~ I(w**2) + q + C(k):z3 + b + [x ~ z1 + z2:b + i(k, ref=1)]", {}),
    "no constant": ("y ~ 0 + q + [x ~ z1 + z2]", {"weights": "a"}),
    "nested": ("y ~ w | firm | x ~ z1 + z2", {"weights": "a"}),
    "crossed": ("y ~ w | firm + q^k | x ~ z1 + z2", {"weights": "a"}),
    "frequency": ("y ~ w | h | x ~ z1 + z2", {"weights": "f", "weight_type": "frequency"}),
    "crowded": ("y ~ C(firm) | q + k | x ~ z1 + z2", {}),
    "references": ("y ~ f:C(k, Treatment(1)) | g | x ~ z1 + z2", {}),
    "two regressors": ("y ~ w + [x + x2 ~ z1 + z2 + z3]", {"absorb": ["h"]}),
}


@pytest.fixture(autouse=True, scope="module")
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture(scope="module")
def data():
    """The last rows hold a new level, a new cluster and singletons. Rows 40 to 59 are unusable."""
    data = base_data(400).assign(k=lambda d: d.h % 3, b=lambda d: d.z4 > 0)
    data.loc[390:, ["q", "g", "h"]] = ["e", 77, 99]
    data["firm"] = np.where(data.index > 396, 900 + data.index, 2 * data.g + data.h % 2)
    return blank(blank(data.assign(f=data.g % 3), "x", [*range(40, 60), 100]), "g", [7, 250])


def split(data, edges=(40, 60, 60, 385)):
    parts = [data[a:b] for a, b in zip((0, *edges), (*edges, None), strict=True)]
    return dd.from_map(lambda j: parts[j], range(len(parts)), meta=data[:0])


def figures(res):
    tests = [res.ar_test(0.7), res.overid_test(), res.exogeneity_test(), res.ar_test({"x": 1})]
    first = res.first_stage()
    found = [res.params, res.bse, res.nobs, res.df_resid, res.rsquared, res.effective_clusters or 0]
    found += [*map(list, tests), first.to_frame().to_numpy().ravel(), first.rank_test.statistic]
    if "w" in res.params:
        found.append(res.ar_test({"w": 1}).pvalue)
    if len(res.model.endogenous_names) == 1:
        found += [res.clr_test(0.7).pvalue, res.exclusion_sensitivity("z1").breakdown]
    return np.hstack(found)


def assert_equal(res, expected):
    assert list(res.params.index) == list(expected.params.index)
    assert_allclose(figures(res), figures(expected), rtol=1e-8, atol=1e-12)


@pytest.mark.filterwarnings("ignore:.*(positive definite|degenerate|negative variances|Dropped)")
@pytest.mark.parametrize(
    ("name", "cov"),
    [
        *((name, cov) for name in MODELS for cov in ("HC1", "cluster")),
        *((name, cov) for name in ("plain", "crossed") for cov in ("nonrobust", "two-way")),
    ],
)
def test_results_equal_those_in_memory(data, name, cov):
    formula, options = MODELS[name]
    method = "gmm" if name in ("plain", "frequency") and cov != "cluster" else "liml"
    res, expected = (fit(d, formula, method, cov, **options) for d in (split(data), data))
    assert_equal(res, expected)
    new = data[60:65].query("f > 0")
    assert_allclose(res.predict(new), expected.predict(new))
    if "groups" in COVARIANCES[cov].get("cov_kwds", {}) and method == "liml":
        draws = (each.bootstrap(beta0=0.7, reps=49, rng=0).draws for each in (res, expected))
        assert_allclose(*draws, rtol=1e-6)


@settings(max_examples=5)
@given(st.lists(st.integers(0, 400), max_size=6))
def test_the_split_does_not_matter(data, edges):
    formula, options = MODELS["crossed"]
    found, expected = (
        fit(d, formula, cov="cluster", **options) for d in (split(data, sorted(edges)), data)
    )
    assert_allclose(found.bse, expected.bse, rtol=1e-8)
    assert_allclose(found.clr_test().pvalue, expected.clr_test().pvalue, rtol=1e-7)


def test_many_cells_are_exchanged_between_workers(data, monkeypatch):
    monkeypatch.setattr(partitioned_clusters, "_CELLS_AT_ONCE", 100)
    fits = (fit(d, cov="cluster", absorb=["h", "q"]) for d in (split(data), data))
    assert_allclose(*(res.ar_test(form="adjusted").statistic for res in fits))


def test_one_model_exchanges_cells_for_one_clustering_after_another(data, monkeypatch):
    monkeypatch.setattr(partitioned_clusters, "_CELLS_AT_ONCE", 10)
    models = [fit(d, absorb="q").model for d in (split(data), data)]
    for groups in ("g", "h"):
        fits = (model.fit(cov_type="cluster", cov_kwds={"groups": groups}) for model in models)
        assert_allclose(*(res.ar_test(form="adjusted").statistic for res in fits))


@pytest.mark.parametrize(
    ("cov", "effects", "passes"),
    [
        ("nonrobust", None, [2, 2, 2]),
        ("HC1", "firm", [3, 5, 5]),
        ("cluster", "firm", [3, 4, 4]),
        ("cluster", ["h", "q"], [3, 5, 5]),
    ],
)
def test_the_passes_are_few_and_read_only_what_they_need(data, cov, effects, passes):
    data, reads = data.dropna(), []

    def read(j, columns=None):
        reads.append(columns)
        return data[columns or data.columns]

    frame = dd.from_map(read, [f"{cov} {effects}"], meta=data[:0])
    model = fit(frame, absorb=effects).model
    counts = [len(reads)]
    res = model.fit(**COVARIANCES[cov])
    counts.append(len(reads))
    text = res.summary().as_text()
    assert [*counts, len(reads)] == passes
    assert not any("z4" in columns for columns in reads)
    assert text == fit(data, cov=cov, absorb=effects).summary().as_text()


@pytest.mark.parametrize(
    "term", ["center(w)", "I(w - w.mean())", "w.shift()", "np.cumsum(w)", "bs(w, df=4)", "own(w)"]
)
def test_a_term_that_may_depend_on_other_rows_is_refused(data, term):
    def own(values):
        return values.clip(upper=values.quantile(0.99))

    with pytest.raises(ValueError, match="a column of the Dask"):
        fit(split(data), f"y ~ {term} + [x ~ z1]")


def test_what_needs_the_rows_is_refused(data):
    frame = split(data)
    res, plain = fit(frame, cov="cluster"), fit(frame)
    calls = [
        lambda: res.resid,
        lambda: res.fittedvalues,
        lambda: res.bootstrap("pairs"),
        lambda: res.model.predict(res.params),
        lambda: res.model.fit("ujive"),
        lambda: fit(frame, cov="HC3"),
        lambda: fit(frame, cov="HAC"),
        lambda: fit(frame, "y ~ 1 | g[w] | x ~ z1"),
        plain.bootstrap,
        plain.get_prediction,
        *(res.weak_iv_ks, res.jackknife_test, res.reduced_form, res.plot_first_stage),
    ]
    for call in calls:
        with pytest.raises(ValueError, match=r"data\.compute\(\)"):
            call()
    for options in ({"weights": data.a}, {"subset": data.w > 0}, {"missing": "raise"}):
        with pytest.raises(ValueError, match=r"Dask|missing='drop'"):
            fit(frame, **options)


def test_a_saved_result_has_no_rows(data):
    res = fit(split(data), cov="cluster", absorb="q")
    loaded = pickle.loads(pickle.dumps(res))
    assert loaded.summary().as_text() == res.summary().as_text()
    assert_allclose(loaded.predict(data[:3]), res.predict(data[:3]))
    assert len(pickle.dumps(res)) < 8000


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_parquet_on_worker_processes_one_of_which_is_lost(data, tmp_path, monkeypatch):
    from distributed import Client, LocalCluster

    def die_once(part):
        try:
            os.remove(flag)
        except FileNotFoundError:
            return part
        os._exit(1)

    monkeypatch.setattr(partitioned_clusters, "_CELLS_AT_ONCE", 100)
    split(data).to_parquet(tmp_path / "rows")
    flag, (formula, options) = tmp_path / "die", MODELS["crossed"]
    frame = dd.read_parquet(tmp_path / "rows").map_partitions(die_once)
    local = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, **local)
    with cluster, Client(cluster) as client, dask.config.set(scheduler=client):
        model = fit(frame, formula, **options).model
        flag.touch()
        res = model.fit(**COVARIANCES["cluster"])
        assert not flag.exists()
        assert_equal(res, fit(data, formula, cov="cluster", **options))
        assert_equal(model.fit(cov_type="HC1"), fit(data, formula, cov="HC1", **options))
