"""The covariances that add up over the partitions of a Dask DataFrame."""

from collections.abc import Sequence
from typing import Any, cast

import pandas as pd

from weakiv._covariances.base import Covariance
from weakiv._covariances.registry import read_options
from weakiv._designs.design import Design
from weakiv._designs.partitioned.clusters import ClusteredSource
from weakiv._designs.partitioned.outcomes import with_other_outcome
from weakiv._designs.partitioned.source import PartitionedSource, identify_partitions
from weakiv._inputs.cov_kwds.keywords import Column, Keywords
from weakiv._inputs.dask.column_names import columns_of, read_sources
from weakiv._inputs.dask.reader import MissingGroupsError
from weakiv._inputs.sample import Sample

_COV_TYPES = ("nonrobust", "many", "HC0", "HC1", "cluster")


class _Keywords(Keywords):
    """Reads the groups in a pass, and gives those of the rows that stand in for the clusters."""

    design: Design

    def columns(self, *keys: str, single: bool = False) -> dict[str, list[Column]]:
        (key,) = keys
        source: Any = self.design.source
        ways = tuple(read_sources(self.require(key), key, source.partitions.frame._meta))
        if not ways:
            return {key: []}
        if ways not in source.by_clusters:
            source.by_clusters[ways] = _by_cluster(source, ways)
        clustered, fewer = source.by_clusters[ways]
        if fewer is not None:
            sample, design = fewer
            self.sample, self.design = with_other_outcome(sample, design, str(self.sample.formula))
        self.design = self.design.on(clustered)
        groups = zip(ways, clustered.groups, strict=True)
        return {key: [Column("^".join(way), pd.Series(codes)) for way, codes in groups]}


def _by_cluster(
    source: PartitionedSource, ways: Sequence[tuple[str, ...]]
) -> tuple[ClusteredSource, tuple[Sample, Design] | None]:
    """Sum by cluster. If some rows have none, also return the sample and design without them."""
    try:
        return ClusteredSource(source, ways), None
    except MissingGroupsError:
        sample, design = identify_partitions(source.partitions.requiring(columns_of(ways)))
        return ClusteredSource(cast(PartitionedSource, design.source), ways), (sample, design)


def read_on_partitions(
    cov_type: Any, cov_kwds: Any, sample: Sample, design: Design
) -> tuple[Covariance, Sample, Design]:
    """As `read_covariance`, with the design on which to fit."""
    kind, name, given = read_options(cov_type, cov_kwds)
    if name not in _COV_TYPES:
        design.require_rows(f"cov_type={name!r}", "Use 'HC1' or 'cluster'")
    keywords = _Keywords(name, given, sample)
    source = design.source
    keywords.design = design.on(source.parent) if isinstance(source, ClusteredSource) else design
    return kind.read(name, keywords), keywords.sample, keywords.design
