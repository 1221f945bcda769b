"""Size and power in judge designs: 1,500 cases, 100 judges and heteroskedastic errors."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from tests.studies.robust import RHO, replicate
from tests.studies.size import percent, pvalue_of
from weakiv import IVModel

NOBS, JUDGES, FALSE = 1500, 100, -0.5


class Court(NamedTuple):
    """``f`` is the mean first-stage F. Effects may ``differ`` by judge, around a mean of zero."""

    levels: int
    f: float = 1.3
    differ: bool = False
    cluster: int = 1
    weighted: bool = False


def pvalues(seed, court):
    rng, fixed = np.random.default_rng(seed), np.random.default_rng(0)
    group = np.arange(NOBS) // court.cluster
    judge, level = (
        fixed.permutation(group.max() + 1)[group] % JUDGES,
        fixed.permutation(NOBS) % court.levels,
    )
    weights = fixed.lognormal(0, 0.5, NOBS) if court.weighted else np.ones(NOBS)
    # Judges come in pairs of one leniency, whose effects are opposite. So every estimand is zero.
    leniency = np.repeat(fixed.standard_normal(JUDGES // 2), 2)
    leniency = (leniency - leniency.mean()) / leniency.std()
    leniency *= np.sqrt((court.f - 1) * JUDGES * court.cluster**0.5 / (NOBS - court.levels))
    effect = 2.0 * court.differ * (-1) ** np.arange(JUDGES)
    own, shared = rng.standard_normal((2, NOBS)), rng.standard_normal((2, NOBS))[:, group]
    u, e = (own + shared) / np.sqrt(2) if court.cluster > 1 else own
    u = u * np.sqrt((1 + 2 * (leniency / leniency.std())[judge] ** 2) / 3)
    x = leniency[judge] + RHO * u + np.sqrt(1 - RHO**2) * e
    y = effect[judge] * (leniency[judge] + 0.3 * (x - leniency[judge])) + u
    frame = pd.DataFrame({"y": y, "x": x, "judge": judge, "level": level, "g": group, "a": weights})
    options = {"cov_type": "HC0"}
    if court.cluster > 1:
        options = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}
    with warnings.catch_warnings(action="ignore"):
        model = IVModel.from_formula("y ~ 1 | level | x ~ C(judge)", frame, weights="a")
        tsls, ujive = (model.fit(method, **options) for method in ("tsls", "ujive"))
        many = model.fit("liml", cov_type="many")
        return {
            "TSLS t": tsls.pvalues["x"],
            "LIML t, `many`": many.pvalues["x"],
            "Default CLR": pvalue_of(tsls.clr_test),
            "UJIVE t": ujive.pvalues["x"],
            "Jackknife test": ujive.jackknife_test().pvalue,
            "Power of CLR": pvalue_of(tsls.clr_test, FALSE),
            "Power of the jackknife test": ujive.jackknife_test(FALSE).pvalue,
        }


def judges(reps=1000):
    courts = {
        "10 levels, F 1.3": Court(10),
        "400 levels, F 1.3": Court(400),
        "10 levels, F 2.5": Court(10, 2.5),
        "150 levels, F 2.5": Court(150, 2.5),
        "The same, effects differ by judge": Court(150, 2.5, differ=True),
        "The same, one effect, clusters of 3": Court(150, 2.5, cluster=3),
        "The same, one effect, weights": Court(150, 2.5, weighted=True),
    }
    tables = {label: replicate(pvalues, reps, court) for label, court in courts.items()}
    yield "Design", *next(iter(tables.values())).columns
    for label, table in tables.items():
        yield label, *(percent(column, int("Power" not in name)) for name, column in table.items())
