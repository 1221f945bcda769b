"""Objects of every kind as weakiv 0.1.0 stored them, beside the figures that they gave then.

With 0.1.0 installed, ``python -m tests.results.format_1`` writes the file. It is never renewed.
"""

import datetime as dt
import gzip
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
from dateutil import tz

import weakiv
from weakiv import IVModel

FILE = Path(__file__).parent / "format-1-cases.pickle.gz"
NOBS = 60
FORMULA = "y ~ w + [x ~ z1 + z2]"
COVARIANCES = {
    **{kind: {"cov_type": kind} for kind in ("nonrobust", "HC0", "HC1", "HC2", "HC3")},
    "cluster": {"cov_type": "cluster", "cov_kwds": {"groups": "g"}},
    "uncorrected": {"cov_type": "cluster", "cov_kwds": {"groups": "g", "use_correction": False}},
    "two-way": {"cov_type": "cluster", "cov_kwds": {"groups": ["g", "h"]}},
    "HAC": {"cov_type": "HAC", "cov_kwds": {"maxlags": 2}},
    "corrected HAC": {"cov_type": "HAC", "cov_kwds": {"maxlags": 2, "use_correction": True}},
}
TERMS = {
    "center": "center(w)",
    "standardize": "standardize(w)",
    "bs": "bs(w, df=4)",
    "cr": "cr(w, df=3, constraints='center')",
    "cc": "cc(w, df=3, constraints='center')",
    "te": "te(cr(w, df=3), cr(a, df=3), constraints='center')",
    "nested transforms": "center(standardize(w) ** 2)",
    "text levels": "w * kind",
    "chosen reference": "C(q, Treatment(1))",
    "sum coding": "C(kind, Sum)",
    "polynomial coding": "C(q, Poly)",
    "boolean": "flag + Q('w')",
    "numpy": "np.exp(w) + I(w ** 2)",
    "user function": "squash(w)",
    "outside values": "I(w * SCALE) + np.digitize(a, CUTS)",
}
SCALE, CUTS = 2.5, np.array([1.0, 1.5])


def squash(values):
    return values / (1 + abs(values))


def sample():
    # The legacy generator's stream never changes.
    w, z1, z2, z3, u, v, e, a = np.random.RandomState(1).standard_normal((8, NOBS))
    row = np.arange(NOBS)
    x, x2 = z1 + 0.7 * z2 + 0.5 * w + 0.6 * u + v, z3 - 0.5 * z1 + e
    frame = pd.DataFrame({"y": 1 + 0.5 * x - w + u, "x": x, "x2": x2, "w": w, "a": 0.5 + abs(a)})
    return frame.assign(
        z1=z1, z2=z2, z3=z3, g=row // 4, h=row % 12, q=row % 3, flag=row % 5 < 2, const=1.0
    ).assign(kind=np.where(row % 4 < 2, "north", "south"))


def dateutil_zone(name):
    try:
        return pd.DatetimeIndex([0]).tz_localize(f"dateutil/{name}").tz
    except AttributeError:  # an old pandas cannot use the zones of dateutil 4
        return pd.DatetimeTZDtype(tz=name).tz


def indexes():
    row = np.arange(NOBS)
    days = pd.date_range("2020-03-01", periods=NOBS, name="day")
    zones = {
        "UTC": "UTC",
        "Europe/Oslo": "Europe/Oslo",
        "dateutil/Europe/Paris": dateutil_zone("Europe/Paris"),
        "tzutc": tz.tzutc(),
        "tzoffset": tz.tzoffset(None, -3 * 3600),
        "named tzoffset": tz.tzoffset("IST", 19800),
        "fixed offset": dt.timezone(dt.timedelta(hours=5, minutes=30)),
    }
    return {
        "range": pd.RangeIndex(10, 10 + 2 * NOBS, 2, name="row"),
        "int": pd.Index(row**2),
        "float": pd.Index(row / 4),
        "text": pd.Index([f"é{j}" for j in row], name="firm"),
        "mixed": pd.Index([j if j % 2 else f"r{j}" for j in range(NOBS)]),
        "tuples": pd.Index([(j, "a") for j in range(NOBS)], tupleize_cols=False),
        "multi": pd.MultiIndex.from_product([list("abc"), days[:20]], names=["firm", "day"]),
        "categorical": pd.CategoricalIndex(list("ab") * (NOBS // 2)),
        "period": pd.period_range("1990Q1", periods=NOBS, freq="Q"),
        "interval": pd.interval_range(0, NOBS),
        "left-closed interval": pd.interval_range(0, NOBS, closed="left"),
        "timedelta": pd.timedelta_range("1h", periods=NOBS),
        "nullable": pd.Index([None, *range(1, NOBS)], dtype="Int64"),
        "naive": days,
        "date": pd.Index(days.date),
        **{name: days.tz_localize(zone) for name, zone in zones.items()},
    }


def fit(formula=FORMULA, cov="nonrobust", method="tsls", data=None, **options):
    model = IVModel.from_formula(formula, sample() if data is None else data, **options)
    return model.fit(method, **COVARIANCES[cov])


def _fits():
    data, model = sample(), fit().model
    exog, instruments = data[["const", "w", "x"]], data[["const", "w", "z1", "z2"]]
    arrays = data.y.to_numpy(), exog.to_numpy(), instruments.to_numpy()
    return {
        **{cov: fit(cov=cov) for cov in COVARIANCES},
        **{method: model.fit(method) for method in ("liml", "btsls")},
        "fuller": model.fit("fuller", fuller=4, use_t=False),
        "kclass": model.fit("kclass", kappa=0.5),
        "robust liml": model.fit("liml", cov_type="HC1", use_t=True),
        "one instrument": fit("y ~ 0 + [x ~ z1]", "HC1"),
        "two regressors": fit("y ~ w + [x + x2 ~ z1 + z2 + z3]", method="liml"),
        "weights": fit(cov="HC1", weights="a"),
        "missing rows": fit(data=data.assign(w=data.w.mask(data.index == 7)), subset=data.g < 14),
        "one effect": fit(absorb="kind"),
        "nested effect": fit(cov="cluster", absorb="g", weights="a"),
        "two effects": fit(cov="HC1", absorb=["q", "kind"]),
        "interacted effect": fit("y ~ w | q^kind | x ~ z1 + z2"),
        "arrays": IVModel(*arrays).fit(),
        "weighted arrays": IVModel(*arrays, weights=data.a.to_numpy()).fit(cov_type="HC0"),
        "frames": IVModel(data.y, exog, instruments).fit(),
        **{term: fit(FORMULA.replace("w", code)) for term, code in TERMS.items()},
    }


def _objects():
    fits = _fits()
    objects = {f"results, {name}": res for name, res in fits.items()}
    for name, res in _fits().items():
        if name not in TERMS or name in ("center", "bs"):
            res.remove_data()
            objects[f"without rows, {name}"] = res
    for name in ("nonrobust", "arrays", "frames", "two effects", "weights", "standardize"):
        objects[f"model, {name}"] = fits[name].model
    for name in ("nonrobust", "HC1", "cluster", "HAC", "two regressors"):
        objects[f"first stage, {name}"] = fits[name].first_stage()
    for name in ("nonrobust", "one instrument", "cluster"):
        objects[f"ks, {name}"] = fits[name].weak_iv_ks(reps=99, outer_reps=9, rng=0)
    plain, drawing = fits["nonrobust"], {"reps": 39, "rng": 0}
    for name, index in indexes().items():
        objects[f"index, {name}"] = fit(data=sample().set_axis(index))
    return objects | {
        "ks, no outer draws": plain.weak_iv_ks(reps=99, outer_reps=0, rng=0),
        "test, ar": plain.ar_test(0.3),
        "test, clr": fits["cluster"].clr_test(form="score"),
        "test, bootstrap": plain.overid_test("lr", bootstrap="LIML-ER", **drawing),
        "set, interval": plain.clr_confidence_set(),
        "set, union": plain.k_confidence_set(),
        "set, empty": plain.ar_confidence_set(0.999),
        "set, unbounded": fit("y ~ [x ~ z3]").ar_confidence_set(),
        "bootstrap, REC": fits["liml"].bootstrap("REC", 0.4, **drawing),
        "bootstrap, normal": plain.bootstrap("RE", errors="normal", **drawing),
        "bootstrap, UI": plain.bootstrap("UI", **drawing),
        "bootstrap, pairs": plain.bootstrap("pairs", **drawing),
        "bootstrap, wild": fits["weights"].bootstrap("WRE", wild="mammen", **drawing),
        "bootstrap, cluster": fits["nested effect"].bootstrap(wild="webb", **drawing),
        "bootstrap, cluster pairs": fits["cluster"].bootstrap("pairs", **drawing),
    }


def _estimates(res):
    model, data = res.model, sample()
    found = {
        name: getattr(res, name)
        for name in ("params", "bse", "pvalues", "kappa", "nobs", "df_resid", "rsquared")
    }
    found["names"] = [res.method, res.cov_type, model.endog_names, *model.exog_names]
    new = data if hasattr(model, "formula") else data[["const", "w", "x"]].to_numpy()
    found["prediction"] = res.predict(new[:5])
    for form in ("score", "wald"):
        for test in (res.ar_test, res.k_test, res.clr_test):
            result = test([0.3] * len(model.endogenous_names), form=form)
            found[f"{test.__name__}, {form}"] = result.statistic, result.pvalue
        name = model.endogenous_names[0]
        found[f"set, {form}"] = res.ar_confidence_set(name=name, form=form).intervals
    if len(model.instrument_names) > 1:
        found["overid"] = res.overid_test().statistic
    return found


def _with_rows(res, resamples=True):
    found = _estimates(res) | {
        "resid": res.resid[:5],
        "fitted": res.fittedvalues[:5],
        "exogeneity": res.exogeneity_test().statistic,
        "reduced form": res.reduced_form().params,
    }
    if resamples and len(res.model.endogenous_names) == 1:
        found["bootstrap"] = res.bootstrap(beta0=0.4, reps=39, rng=0).pvalues
    return found


_FIGURES = {
    "without rows": _estimates,
    "model": lambda model: _with_rows(model.fit("liml", cov_type="HC1")),
    "index": lambda res: {"params": res.params, "labels": list(map(str, res.resid.index))},
    "test": lambda test: {"text": str(test), "figures": (test.statistic, test.pvalue)},
    "set": lambda found: {"text": str(found), "intervals": found.intervals},
    "first stage": lambda first: {
        "table": first.table[["f", "pvalue", "partial_r2", "shea_r2", "sw_f"]],
        "joint": (first.effective_f, first.kleibergen_paap_f, first.rank_test.pvalue),
        "critical values": first.critical_values,
        "bse": first.regressions["x"].bse,
    },
    "ks": lambda ks: {"text": str(ks), "draws": ks.draws, "pvalue": ks.pvalue},
    "bootstrap": lambda boot: {
        "text": str(boot),
        "table": boot.to_frame(),
        "draws": boot.draws[:5],
        "set": boot.confidence_set(0.2).intervals,
    },
}


def figures(case, stored):
    """What a user can get from the object, as plain values."""
    kind, name = case.split(", ")
    if kind == "results":
        found = _with_rows(stored, resamples="HAC" not in name and name != "two-way")
    else:
        found = _FIGURES[kind](stored)
    return {name: np.asarray(value).tolist() for name, value in found.items()}


def write():
    assert weakiv.__version__ == "0.1.0"
    cases = {case: (pickle.dumps(one, 4), figures(case, one)) for case, one in _objects().items()}
    FILE.write_bytes(gzip.compress(pickle.dumps(cases, 4), mtime=0))


if __name__ == "__main__":
    # Under its own name, so that the stored formula can import `squash`.
    from tests.results import format_1

    format_1.write()
