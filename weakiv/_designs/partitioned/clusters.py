"""Clusters that span partitions, as a few rows that stand in for each.

A clustered meat needs only the columns' cross-products within clusters. Those add up over
partitions, and any root of them serves as the cluster's rows. Effects that cross clusters
need more: the columns' sums in each cell that a cluster forms with the effects.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from weakiv._arrays import Array
from weakiv._designs.effects.absorber import Absorber
from weakiv._designs.partitioned.block import Block, Elsewhere
from weakiv._designs.partitioned.cluster_sums import (
    VariableReader,
    cell_rows,
    cross_products,
    flat_frame,
    merge_cells,
    merge_clusters,
    stand_ins,
    sum_by_cell,
    sum_by_cluster,
)
from weakiv._designs.partitioned.source import PartitionedSource
from weakiv._designs.source import Prober, Source, Total
from weakiv._designs.triangle import invert_triangle
from weakiv._inputs.dask import passes
from weakiv._inputs.dask.column_names import columns_of, level_codes
from weakiv._inputs.dask.label_sums import Codebook, Tally, frame_of
from weakiv._inputs.dask.reader import Piece

# The cells that one worker takes at a time.
_CELLS_AT_ONCE = 2**20


class _Projected(Block):
    """A block that holds only the orthonormal variables with the ``loadings``."""

    loadings: Array
    factor: Array  # of all the columns

    def combine(self, loadings: Array) -> Array:
        wanted = loadings @ self.factor[:, : loadings.shape[1]].T
        held = self.loadings @ self.factor.T
        return wanted @ held.T @ self.columns


class _Replica(Block):
    """Rows that stand in for all the observations, in whatever treats each cluster as a whole."""

    n_nested: int

    @property
    def n_other_levels(self) -> int:
        return self.absorber.n_others if self.absorber else 0

    def by_cell(self, instruments: Array) -> None:
        return None

    def prober(self, signs: Array) -> Prober:
        return lambda block, part: block.absorber.probe(signs[part])

    def nested_levels(self, groups: Array) -> int:
        return self.n_nested

    def repeated(self) -> tuple[Source, None]:
        return self, None


class ClusteredSource(Elsewhere):
    """One pass gives the stand-in rows, whose clusters are ``groups``. `total` then needs none."""

    def __init__(self, parent: PartitionedSource, ways: Sequence[tuple[str, ...]]) -> None:
        self.parent = parent
        self.counts = parent.counts
        self.n_rows = parent.n_rows
        self._names = columns_of(ways)
        # Cross-products square the condition number, so they are taken of orthonormal variables.
        self._factor = parent.factor
        self._triangle = self._factor.copy()
        # A column that the others fit exactly must not be divided by zero.
        pivots = np.diag(self._factor)
        np.fill_diagonal(self._triangle, np.where(abs(pivots) > parent.noise, pivots, parent.noise))
        loadings = invert_triangle(self._triangle).T
        self._reader = VariableReader(parent.make_block, loadings)
        tally, homes = parent.partitions.reduce(
            partial(sum_by_cluster, self._reader, ways),
            partial(merge_clusters, passes.room()),
            "Summing by cluster",
            self._names,
        )
        observations, grams = np.hsplit(tally.sums, [1])
        self._keys = tally.keys
        self._grams = grams.reshape(-1, *loadings.shape)
        self._ways = np.array([level_codes(tally.keys, way)[0] for way in ways])
        rows, self._clusters = stand_ins(self._grams)
        self._block = Block(self.counts, self._triangle.T @ rows.T)
        self.groups = self._ways[:, self._clusters]
        self.copies = np.where(observations[self._clusters, 0] > 0, 1.0, 0.0)
        # Whether each effect, in a row, lies within the clusters of each way, in a column.
        nested = np.reshape([pairs is not None for pairs in homes], (-1, len(ways)))
        self._crossed = not nested.all()
        chosen = np.flatnonzero(nested.any(axis=1)).tolist()
        self._n_nested = parent.cells.rank_of(chosen) if parent.cells else 0

    @property
    def n_other_levels(self) -> int:
        return self.parent.n_other_levels

    def nested_levels(self, groups: Array) -> int:
        return self._n_nested

    def prober(self, signs: Array) -> Prober:
        return self.parent.prober(signs)

    def effect_values(self, errors: Array) -> tuple[Array, ...]:
        return self.parent.effect_values(errors)

    def total(self, task: Callable[[Source], Any]) -> Any:
        return task(self._block)

    def _cell_task(self, loadings: Array) -> Callable[[Piece], Tally]:
        codebook = Codebook(self._keys, np.arange(len(self._keys)))
        return partial(sum_by_cell, self._reader._replace(loadings=loadings), codebook)

    def by_cell(self, instruments: Array) -> Total:
        """Return a `total` whose rows are the cells that the clusters form with the effects.

        The cells can be as many as the rows. The workers then exchange them by cluster.
        """
        cells, partitions = self.parent.cells, self.parent.partitions
        if cells is None or not self._crossed:
            return lambda task: 0.0  # in each cluster the instruments are orthogonal to the effects
        # The workers' tasks use these names, because this source sends nothing along.
        counts, factor = self.counts, self._factor
        ways, share = self._ways, cells.share
        instruments = np.pad(instruments, ((0, 0), (0, len(factor) - instruments.shape[1])))

        def on_cells(task: Callable[[Source], Any], tally: Tally) -> Any:
            clusters, effects, roots, rows = cell_rows(tally)
            block = _Projected(counts, rows.T, share(tuple(effects), roots))
            groups = np.array([pd.factorize(codes)[0] for codes in ways[:, clusters]])
            block.loadings = instruments
            block.factor = factor
            block.own_columns = {"groups": groups}
            return task(block)

        by_cell = self._cell_task(instruments)
        label = "Summing by cell"
        most = min(self.n_rows, len(self._keys) * len(cells.alone))
        if most <= _CELLS_AT_ONCE or len(ways) > 1:
            merge = partial(merge_cells, passes.room())
            return partial(on_cells, tally=partitions.reduce(by_cell, merge, label, self._names))
        width = 1 + len(cells.effects)
        nothing = flat_frame(
            Tally(frame_of([np.empty(0)] * width), np.empty((0, 1 + len(instruments))))
        )
        parts = min(self.n_rows, most * partitions.frame.npartitions) // _CELLS_AT_ONCE + 1
        grouped = partitions.regroup(
            lambda piece: flat_frame(by_cell(piece)), nothing, parts, self._names
        )

        def on_part(task: Callable[[Source], Any], part: pd.DataFrame) -> Any:
            # A cell has a row from each partition that it lies in. They add up as its rows would.
            tally = Tally(part.iloc[:, :width], part.iloc[:, width:].to_numpy())
            return on_cells(task, tally) if len(part) else None

        return lambda task: passes.reduce(
            grouped, passes.Job(partial(on_part, task), sum, 2**62), label
        )

    def repeated(self) -> tuple[Source, Array]:
        return self._replica

    @cached_property
    def _replica(self) -> tuple[Source, Array]:
        """The source on which to bootstrap, and for each of its rows a stand-in of its cluster."""
        counted = np.flatnonzero(self.copies)  # type: ignore[arg-type]
        if self._crossed:
            rows, clusters, absorber = self._rows_with_cells()
            replica = _Replica(self.counts, self._triangle.T @ rows.T, absorber)
            # A singleton has no error to draw, so it may join any cluster.
            own = np.searchsorted(self._clusters, clusters)
            counted = np.where(np.isin(own, counted), own, counted[0])
        else:
            replica = _Replica(self.counts, self._block.columns[:, counted])
        replica.n_nested = self._n_nested
        return replica, counted

    def _rows_with_cells(self) -> tuple[Array, Array, Absorber]:
        """A row for each cell, and rows of weight zero for what varies within the cells."""
        by_cell = self._cell_task(self._reader.loadings)
        merge = partial(merge_cells, passes.room())
        tally = self.parent.partitions.reduce(by_cell, merge, "Summing by cell", self._names)
        clusters, effects, roots, between = cell_rows(tally)
        within, owners = stand_ins(self._grams - cross_products(clusters, between))
        any_cell = np.empty(len(self._keys), dtype=np.intp)
        any_cell[clusters] = np.arange(len(clusters))
        cells = np.concatenate([np.arange(len(clusters)), any_cell[owners]])
        levels = [np.unique(codes, return_inverse=True)[1][cells] for codes in effects]
        absorber = Absorber(levels, np.pad(roots, (0, len(within))))
        return np.vstack([between, within]), clusters[cells], absorber
