"""The objects behind the stored files. ``python -m tests.results.stored`` writes a new version's.

A file is written once, when its format version is introduced, and never again.
"""

import gzip
import pickle
from pathlib import Path
from unittest import mock

import numpy as np

from tests.dependence import PLACES, TWO, dependent_data, fit_with
from tests.samples import base_data, fit, judge_data
from weakiv import IVModel, fit_many, local_projection
from weakiv._storage import FORMAT_VERSION

FOLDER = Path(__file__).parent
FORMULA = "y ~ center(w) + C(q) + np.exp(z3) + [x ~ z1 + z2]"


def sample():
    return base_data(80).assign(h=lambda frame: frame.h % 5)


def make(version=FORMAT_VERSION):
    data = sample()
    data.loc[3, "w"] = np.nan
    res = fit(data, FORMULA, "liml", "cluster", weights="a", absorb="h")
    small = fit(data, FORMULA, "fuller", "HC1")
    small.remove_data()
    used = data.dropna()
    first = {
        "results": res,
        "without rows": small,
        "arrays": IVModel(used.y.values, used[["w", "x"]].values, used[["w", "z1"]].values).fit(),
        "test": res.clr_test(form="score"),
        "set": res.ar_confidence_set(form="score"),
        "bootstrap": res.bootstrap(reps=99, rng=0),
        "ks": res.weak_iv_ks(reps=99, outer_reps=9, rng=0),
        "first stage": res.first_stage(),
    }
    if version >= 2:
        first |= added_in_2()
    if version >= 3:
        first |= added_in_3()
    return first


def added_in_2():
    data, panel = dependent_data(nobs=80), {"panel": ("unit", "year"), "step": 1}
    terms = "y ~ i(q, w, ref='a') + bs(a, df=3) | unit[z4] | x ~ z1 + z2"
    two = fit_with(data, "cluster", {"groups": ["g", "h"]}, TWO, "gmm")
    small = fit_with(data.assign(f=data.g % 3), "HC1", weights="f", weight_type="frequency")
    small.remove_data()
    with mock.patch("weakiv._inputs.arrays.sparse_columns.is_worthwhile", return_value=True):
        judges = IVModel.from_formula("y ~ w | court | x ~ C(shift % 5)", judge_data(80))
    return {
        "terms": fit_with(data, "hac-panel", {"maxlags": 2}, terms, **panel),
        "lags": fit_with(data, "driscoll-kraay", {"maxlags": 1}, "y ~ l(w, 0) + [x ~ z1]", **panel),
        "places": fit_with(data, "conley", PLACES | {"cutoff": 30}, method="cue"),
        "two regressors": two,
        "joint bootstrap": two.model.fit(cov_type="HC1").bootstrap(reps=99, rng=0),
        "frequencies": small,
        "sensitivity": small.exclusion_sensitivity("z1"),
        "sparse jackknife": judges.fit("ujive"),
        "many": fit_with(data, "many", method="liml"),
    }


def added_in_3():
    data = dependent_data(nobs=80, strength=1.5)
    data = data.assign(d=data.x > 0, b=data.z1 > 0, t=np.arange(80))
    jackknifed = fit_with(data, "CR3", {"groups": "g"}, method="gmm")
    two_way = fit_with(data, "cluster", {"groups": ["g", "h"]})
    two_way.remove_data()
    binary = fit_with(data, "HC1", formula="y ~ [d ~ b]")
    rng = np.random.RandomState(0)  # the legacy generator's stream never changes
    shares, shocks = rng.dirichlet(np.full(30, 0.2), 80), rng.normal(size=30)
    places = data.assign(z=shares @ shocks, x=data.x + 20 * shares @ shocks)
    bartik = fit_with(places, "shift-share", {"shares": shares, "shocks": shocks}, "y ~ [x ~ z]")
    lags = "y ~ lag(w, [1, 2]) + [x ~ z1]"
    return {
        "CR3": jackknifed,
        "Lee": jackknifed.model.fit(heterogeneous=True),
        "companion": two_way,
        "influence": fit_with(data, "cluster", {"groups": "g"}).get_influence(),
        "Lewis-Mertens": jackknifed.first_stage().lewis_mertens(),
        "compliers": binary.compliers(["w"]),
        "balance": binary.balance(["w", "z2"]),
        "study": fit_many("y + x2 ~ sw0(w) + [x ~ z1]", data, method=["ols", "tsls"]),
        "projection": local_projection(lags, data, range(2), panel="t", step=1),
        "shift-share": bartik,
        "shocks": bartik.shift_share(),
    }


if __name__ == "__main__":
    with gzip.open(FOLDER / f"format-{FORMAT_VERSION}.pickle.gz", "xb") as file:
        pickle.dump(make(), file)
