"""What the workers sum by cluster and by cell, and how their sums are merged."""

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from weakiv._arrays import Array, transposed
from weakiv._designs.partitioned.source import BlockMaker
from weakiv._inputs.dask.label_sums import Codebook, Tally, distinct, frame_of, stack
from weakiv._inputs.dask.reader import Piece
from weakiv._refusals import Unavailable


def cross_products(codes: Array, rows: Array) -> Array:
    """The Gram matrix of each group's rows. Groups of one size are multiplied together."""
    counts = np.bincount(codes)
    by_size = np.argsort(counts)
    places = np.argsort(by_size).astype(np.min_scalar_type(len(counts)))
    rows = rows.take(np.argsort(places[codes], kind="stable"), axis=0)
    grams = np.zeros((len(counts), rows.shape[1], rows.shape[1]))
    for count in np.unique(counts[counts > 0]):
        groups = by_size[counts[by_size] == count]
        members, rows = np.split(rows, [len(groups) * count])
        members = members.reshape(len(groups), count, -1)
        grams[groups] = transposed(members) @ members
    return grams


def stand_ins(grams: Array) -> tuple[Array, Array]:
    """Return rows that have these Gram matrices, one or more for each, and each row's matrix."""
    values, vectors = np.linalg.eigh(grams)
    wanted = values > 1e-15 * values[:, -1:]
    wanted[:, -1] = True
    rows = transposed(vectors)[wanted] * np.sqrt(np.maximum(values[wanted], 0))[:, None]
    return rows, np.nonzero(wanted)[0]


class VariableReader(NamedTuple):
    """Turns a piece into rows of some variables, and marks for those that are no singletons."""

    make_block: BlockMaker
    loadings: Array

    def __call__(self, piece: Piece) -> tuple[Array, Array]:
        block: Any = self.make_block(piece)
        return block.columns.T @ self.loadings.T, block.copies > 0


class ClusterSums(NamedTuple):
    """Observations and cross-products by cluster, and each level's cluster.

    ``homes`` has an entry for each effect and way, which is None unless they are nested.
    """

    tally: Tally
    homes: tuple[pd.DataFrame | None, ...]


def _homes(pairs: pd.DataFrame) -> pd.DataFrame | None:
    """Return the distinct pairs of a level and a cluster, or None if a level has two clusters."""
    _, pairs = distinct(pairs)
    return pairs if pairs[0].is_unique else None


def _homes_in_piece(levels: Array, clusters: Array, labels: pd.DataFrame) -> pd.DataFrame | None:
    """Return each level with the labels of its cluster, or None if a level has two clusters."""
    home = np.full(levels.max(initial=-1) + 1, -1)
    home[levels] = clusters
    if (home[levels] != clusters).any():
        return None
    present = np.flatnonzero(home >= 0)
    own_labels = labels.iloc[home[present]].reset_index(drop=True)
    return pd.concat([pd.Series(present, name=0), own_labels], axis=1)


def sum_by_cluster(
    reader: VariableReader, ways: Sequence[tuple[str, ...]], piece: Piece
) -> ClusterSums:
    """With several ways, a cluster here is a combination of one cluster of each."""
    codes, keys = distinct(piece.groups)
    rows, counted = reader(piece)
    homes = []
    for levels, way in product(piece.effects, ways):
        clusters, labels = distinct(keys[list(way)])
        homes.append(_homes_in_piece(levels[counted], clusters[codes[counted]], labels))
    grams = cross_products(codes, rows).reshape(len(keys), -1)
    sums = np.column_stack([np.bincount(codes, counted), grams])
    return ClusterSums(Tally(keys, sums), tuple(homes))


def merge_clusters(room: float, parts: list[ClusterSums]) -> ClusterSums:
    tally = Tally.merge([part.tally for part in parts])
    if tally.sums.nbytes > room:
        raise Unavailable(
            "too large",
            f"Each cluster, or combination of clusters, takes {tally.sums[0].nbytes:,} bytes, and "
            f"{len(tally.sums):,} of them are too many for the memory of the client or a worker.",
            "Cluster on larger groups, absorb the dummies, or give the workers more memory.",
        )
    homes = (
        None if any(pairs is None for pairs in each) else _homes(stack(each))
        for each in zip(*(part.homes for part in parts), strict=True)
    )
    return ClusterSums(tally, tuple(homes))


def sum_by_cell(reader: VariableReader, codebook: Codebook, piece: Piece) -> Tally:
    """Sum the weights, and the variables times the root of the weights, in each cell."""
    keys = frame_of([codebook.read(piece.groups), *piece.effects])
    rows, _ = reader(piece)
    return Tally.of(keys, np.column_stack([piece.root_weights, rows]), piece.root_weights)


def merge_cells(room: float, parts: list[Tally]) -> Tally:
    tally = Tally.merge(parts)
    if tally.sums.nbytes > room:
        raise Unavailable(
            "too large",
            f"The clusters cross the absorbed effects in over {len(tally.sums):,} cells, whose "
            "sums are too large for the memory of the client or a worker.",
            "Use clr_test, or cluster on groups within which the effects lie.",
        )
    return tally


def flat_frame(tally: Tally) -> pd.DataFrame:
    """The tally as one frame, which Dask can exchange between workers."""
    parts = (
        tally.keys.astype(np.int32).add_prefix("key"),
        pd.DataFrame(tally.sums).add_prefix("sum"),
    )
    return pd.concat(parts, axis=1)


def cell_rows(tally: Tally) -> tuple[Array, list[Array], Array, Array]:
    """Return for each cell its cluster, its levels, its root weight and its variables."""
    clusters, *effects = (codes.to_numpy() for _, codes in tally.keys.items())
    roots = np.sqrt(tally.sums[:, 0])
    return clusters, effects, roots, tally.sums[:, 1:] / roots[:, None]
