"""Data and formulas that several test modules share."""

import numpy as np
import pandas as pd

from tests.reference.textbook import Data
from weakiv import IVModel

BASE = "y ~ w + [x ~ z1 + z2]"
REGIONS = " + ".join(f"reg66{j}" for j in range(1, 9))
CARD_CONTROLS = f"exper + expersq + black + south + smsa + {REGIONS} + smsa66"
CARD = f"lwage ~ {CARD_CONTROLS} + [educ ~ nearc2 + nearc4]"
MROZ = "lwage ~ exper + expersq + [educ ~ age + kidslt6 + kidsge6]"

COVARIANCES = {
    "nonrobust": {},
    "HC0": {"cov_type": "HC0"},
    "HC1": {"cov_type": "HC1"},
    "HC2": {"cov_type": "HC2"},
    "HC3": {"cov_type": "HC3"},
    "cluster": {"cov_type": "cluster", "cov_kwds": {"groups": "g"}},
    "two-way": {"cov_type": "cluster", "cov_kwds": {"groups": ["g", "h"]}},
    "HAC": {"cov_type": "HAC", "cov_kwds": {"maxlags": 3}},
}


def base_data(nobs=200, seed=0, strength=0.5):
    """y = 1 + x + w + u, with 20 groups g, 25 groups h, four levels q and weights a."""
    rng = np.random.default_rng(seed)
    z1, z2, z3, z4, w, u, e, e2 = rng.standard_normal((8, nobs))
    x = strength * (z1 + z2) + u + e
    return pd.DataFrame(
        {
            "y": 1 + x + w + u,
            "x": x,
            "x2": strength * (z3 - z1 + z4) + 0.5 * u + e2,
            "w": w,
            "z1": z1,
            "z2": z2,
            "z3": z3,
            "z4": z4,
            "g": rng.permutation(np.arange(nobs) % 20),
            "h": rng.permutation(np.arange(nobs) % 25),
            "q": rng.permutation(np.array(list("abcd"))[np.arange(nobs) % 4]),
            "a": rng.uniform(0.3, 3, nobs),
        }
    )


def judge_data(nobs, judges=20, courts=4, seed=0, strength=0.6):
    """A binary decision with an effect of 0.5. Shifts hold three cases, and months cross judges."""
    rng = np.random.default_rng(seed)
    judge, (w, u, v) = rng.integers(judges, size=nobs), rng.standard_normal((3, nobs))
    x = 1.0 * (strength * rng.standard_normal(judges)[judge] + 0.6 * u + v > 0)
    frame = {"y": 1 + 0.5 * x + 0.3 * w + u * (1 + x / 2), "x": x, "w": w, "judge": judge}
    frame |= {"court": judge % courts, "year": rng.integers(5, size=nobs)}
    frame |= {"shift": np.arange(nobs) // 3, "month": rng.integers(3, size=nobs)}
    return pd.DataFrame(frame | {"a": rng.uniform(0.3, 3, nobs)})


def fit(data, formula=BASE, method="tsls", cov="nonrobust", **model):
    options = COVARIANCES[cov]
    if cov == "HAC" and "absorb" in model:  # effects suggest a panel, unless dates are given
        options = options | {"cov_kwds": options["cov_kwds"] | {"time": np.arange(len(data))}}
    return IVModel.from_formula(formula, data, eval_env=1, **model).fit(method, **options)


def dense(data, cov="nonrobust", endogenous=("x",), instruments=("z1", "z2"), **model):
    """The base model for the textbook code, with ``absorb`` as dummies and ``weights`` applied."""
    root = np.sqrt(data[model["weights"]].to_numpy()) if "weights" in model else np.ones(len(data))
    dummies = [pd.get_dummies(data[name]).iloc[:, 1:] for name in model.get("absorb", ())]
    controls = np.column_stack([np.ones(len(data)), *dummies, data.w]).astype(float)
    y, X, Z = (data[list(names)].to_numpy() for names in (["y"], endogenous, instruments))
    options = COVARIANCES[cov]
    keywords = options.get("cov_kwds", {})
    return Data(
        y[:, 0] * root,
        *(matrix * root[:, None] for matrix in (X, controls, Z)),
        cov=options.get("cov_type", "nonrobust"),
        groups=tuple(data[name].to_numpy() for name in keywords.get("groups", ())),
        maxlags=keywords.get("maxlags", 0),
    )


# Ways to vary the base model. The effects q and h are not nested in the clusters g.
VARIANTS = {
    "plain": {},
    "weighted": {"weights": "a"},
    "absorbed": {"absorb": ["q", "h"], "weights": "a"},
}
