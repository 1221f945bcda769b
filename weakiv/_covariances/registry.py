"""The covariances by ``cov_type``, and the reading of a user's choice."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from weakiv import _checks
from weakiv._covariances.base import Covariance
from weakiv._covariances.cluster import Clustered, ClusterJackknife
from weakiv._covariances.independent import Heteroskedastic, Homoskedastic
from weakiv._covariances.kernel import DriscollKraay, Series, WithinUnits
from weakiv._covariances.many import ManyInstruments
from weakiv._covariances.shift_share import ShiftShare
from weakiv._covariances.shown import BY_VALUE
from weakiv._covariances.spatial import Conley
from weakiv._inputs.cov_kwds.keywords import Keywords
from weakiv._inputs.sample import Sample

COVARIANCES: dict[str, type[Covariance]] = {
    "nonrobust": Homoskedastic,
    **dict.fromkeys(("HC0", "HC1", "HC2", "HC3"), Heteroskedastic),
    "cluster": Clustered,
    "CR3": ClusterJackknife,
    "HAC": Series,
    "hac-panel": WithinUnits,
    "hac-groupsum": DriscollKraay,
    "conley": Conley,
    "shift-share": ShiftShare,
    "many": ManyInstruments,
}
_SYNONYMS = {
    "driscoll-kraay": "hac-groupsum",
    "nw-panel": "hac-panel",
    "nw-groupsum": "hac-groupsum",
}
# How linearmodels, fixest and Stata spell the same things.
_ELSEWHERE = {
    "cov_type='HC0', or 'HC1' with the small-sample factor": (
        "robust",
        "heteroskedastic",
        "hetero",
        "white",
    ),
    "cov_type='nonrobust'": ("unadjusted", "homoskedastic", "iid", "classical", "standard"),
    "cov_type='cluster', cov_kwds={'groups': ...}": ("clustered", "crv1", "twoway", "one-way"),
    "cov_type='CR3', cov_kwds={'groups': ...}": ("crv3", "cv3", "jackknife"),
    "cov_type='HAC', cov_kwds={'maxlags': ...}": ("kernel", "nw", "newey_west", "newey-west"),
    "cov_type='driscoll-kraay', cov_kwds={'maxlags': ..., 'time': ...}": ("dk", "driscoll_kraay"),
    "cov_type='shift-share', cov_kwds={'shares': ..., 'shocks': ..., 'method': 'bhj' or 'akm'}": (
        "shift_share",
        "shiftshare",
        "bartik",
        "akm",
        "akm0",
        "bhj",
    ),
}


def our_spelling(name: Any) -> str | None:
    """What to write for another package's name of a covariance."""
    if isinstance(name, Mapping) and len(name) == 1:  # pyfixest's {"CRV1": "firm"}
        ((kind, groups),) = name.items()
        ours = "CR3" if str(kind).upper() == "CRV3" else "cluster"
        return f"cov_type={ours!r}, cov_kwds={{'groups': {groups!r}}}"
    spellings = {other: ours for ours, others in _ELSEWHERE.items() for other in others}
    spellings |= {ours.lower(): f"cov_type={ours!r}" for ours in COVARIANCES}
    return spellings.get(name.lower()) if isinstance(name, str) else None


def _as_keywords(cov_kwds: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords, less what `shown_keywords` adds when they come from an earlier fit."""
    given = {key: value for key, value in cov_kwds.items() if key != "description"}
    if isinstance(given.get("kernel"), str) and given["kernel"] == "custom" and "weights" in given:
        weights = given.pop("weights")
        given["kernel"] = lambda maxlags: weights
    return given


def read_options(cov_type: Any, cov_kwds: Any) -> tuple[type[Covariance], str, dict[str, Any]]:
    """The class, its name, and the keywords that were given."""
    names = [*COVARIANCES, *_SYNONYMS]
    if str(cov_type).lower() not in map(str.lower, names) and (ours := our_spelling(cov_type)):
        raise ValueError(f"Unknown cov_type {cov_type!r}. Write {ours}.")
    name = _checks.choice(cov_type, names, "cov_type")
    if cov_kwds is not None and not isinstance(cov_kwds, Mapping):
        raise ValueError("cov_kwds must be a dict, such as {'groups': 'firm'}.")
    name, given = _SYNONYMS.get(name, name), _as_keywords(cov_kwds or {})
    allowed = COVARIANCES[name].keywords
    for key in given.keys() - set(allowed):
        owners = [repr(other) for other, kind in COVARIANCES.items() if key in kind.keywords]
        hint = f" {key} belongs to cov_type={' or '.join(owners)}." if owners else ""
        if key in ("bandwidth", "bw"):
            hint = " Write maxlags, the last lag that has weight."
        raise ValueError(
            f"cov_kwds has {key!r}, but cov_type={name!r} takes "
            f"{', '.join(allowed) or 'no keywords'}.{hint}"
        )
    return COVARIANCES[name], name, given


def read_covariance(cov_type: Any, cov_kwds: Any, sample: Sample) -> tuple[Covariance, Sample]:
    """The covariance, and the sample less any rows in which one of its columns is missing."""
    kind, name, given = read_options(cov_type, cov_kwds)
    keywords = Keywords(name, given, sample)
    covariance = kind.read(name, keywords)
    if keywords.by_value:
        covariance = replace(
            covariance, options={**covariance.options, BY_VALUE: keywords.by_value}
        )
    return covariance, keywords.sample
