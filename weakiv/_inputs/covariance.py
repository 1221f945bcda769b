"""Read ``cov_type`` and ``cov_kwds``."""

from collections.abc import Mapping
from typing import Any

from weakiv import _checks
from weakiv._arrays import Array
from weakiv._inputs.rows import group_codes, longest_first
from weakiv._inputs.sample import Sample

_KEYWORDS = {"cluster": ("groups", "use_correction"), "HAC": ("maxlags", "use_correction")}


def check_keywords(cov_type: str, cov_kwds: Any) -> dict[str, Any]:
    if cov_kwds is not None and not isinstance(cov_kwds, Mapping):
        raise ValueError("cov_kwds must be a dict, such as {'groups': 'firm'}.")
    keywords, allowed = dict(cov_kwds or {}), _KEYWORDS.get(cov_type, ())
    if unknown := [key for key in keywords if key not in allowed]:
        takes = f"takes {' and '.join(allowed)}" if allowed else "takes no keywords"
        raise ValueError(
            f"cov_kwds has {unknown[0]!r}, but cov_type={cov_type!r} {takes}. groups belongs to "
            "cov_type='cluster' and maxlags to cov_type='HAC'."
        )
    if allowed and keywords.get(allowed[0]) is None:
        raise ValueError(f"cov_type={cov_type!r} needs cov_kwds={{{allowed[0]!r}: ...}}.")
    correction = keywords.get("use_correction", cov_type != "HAC")
    return keywords | {"use_correction": _checks.flag(correction, "use_correction")}


def read_groups(sample: Sample, groups: Any) -> tuple[Sample, tuple[Array, ...]]:
    """The clusters' codes, and the sample less any rows whose group is missing."""
    rows = sample.rows.copy()
    vectors = rows.vectors(groups, "groups")
    if len(vectors) not in (1, 2):
        raise ValueError(f"groups must give one or two ways to cluster, not {len(vectors)}.")
    read = {j: rows.complete(vectors[j]) for j in longest_first(vectors)}
    if rows.keep is not sample.rows.keep:
        sample = sample.on_rows(rows)
    return sample, tuple(group_codes(read[j](), vector.name)[0] for j, vector in enumerate(vectors))
