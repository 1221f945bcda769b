"""What `get_influence` leaves out, and what the user calls each."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from weakiv._arrays import Array
from weakiv._covariances.cluster import Clustered
from weakiv._estimators.fit import Fit
from weakiv._inputs.cov_kwds.keywords import Keywords
from weakiv._inputs.data.row_mask import group_codes
from weakiv._inputs.sample import Sample


class Choice(NamedTuple):
    codes: Array | None  # None stands for the rows
    labels: pd.Index
    notes: tuple[str, ...] = ()


def _labelled(codes: Array, labels: Sequence[Any], name: str) -> Choice:
    if codes.max() < 1:
        raise ValueError("groups has a single cluster, and leaving it out would leave nothing.")
    # Clusters that came as a bare array are named after their keyword.
    title = None if name == "groups" else name
    if not len(labels):
        note = "The file holds no labels, so the clusters are numbered from 0, in sorted order."
        return Choice(codes, pd.RangeIndex(codes.max() + 1, name=title), (note,))
    if "^" in name:  # the label of a combination quotes its text, and ends in its separator
        labels = [_as_combination(label) for label in labels]
    return Choice(codes, pd.Index(labels, name=title, tupleize_cols=False))


def _as_combination(label: Any) -> Any:
    if not isinstance(label, str):
        return label
    return re.sub(r"'([^']*)'\^", r"\1^", label).removesuffix("^")


def _own_way(covariance: Clustered, way: int) -> Choice:
    labels = covariance.labels if way == covariance.labelled_way else ()
    return _labelled(covariance.columns["groups"][way], labels, covariance.options["ways"][way])


def _held_by_the_fit(fit: Fit, sample: Sample, name: str) -> Choice | None:
    """A loaded model has no data frame, but knows its clusters and its absorbed effects."""
    covariance = fit.covariance
    if isinstance(covariance, Clustered) and name in covariance.options["ways"]:
        return _own_way(covariance, list(covariance.options["ways"]).index(name))
    for effect in sample.effects:
        if effect.name == name:
            return _labelled(effect.codes, effect.levels, name)
    return None


def read_groups(fit: Fit, sample: Sample, given: Any) -> Choice:
    covariance = fit.covariance
    if given is None:
        if not isinstance(covariance, Clustered):
            return Choice(None, sample.rows.labels)
        choice = _own_way(covariance, covariance.labelled_way)
        if len(covariance.n_groups) == 1:
            return choice
        note = "These are the clusters of the way with fewest. Pass groups= for another."
        return choice._replace(notes=(*choice.notes, note))
    loaded = sample.rows.frame is None
    if loaded and isinstance(given, str) and (held := _held_by_the_fit(fit, sample, given)):
        return held
    vectors = Keywords("", {"groups": given}, sample).vectors("groups", sample.rows)
    if len(vectors) != 1:
        raise ValueError(
            f"groups must be one column here, not {len(vectors)}. For the combinations of "
            "several, write 'a^b'."
        )
    name, values = vectors[0].name, sample.rows.pick(vectors[0])
    if n_missing := int(values.isna().sum()):
        raise ValueError(
            f"{name!r} is missing in {n_missing:,} of the fit's rows. Give those rows a group, or "
            "fit without them."
        )
    return _labelled(*group_codes(values, name), name)
