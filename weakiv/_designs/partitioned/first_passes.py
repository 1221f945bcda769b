"""The passes over a Dask DataFrame that precede any fit.

One sums the columns by absorbed level, from which the effects are solved. The other merges the
triangular factors of the demeaned partitions.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from weakiv._arrays import Array
from weakiv._designs.magnitudes import check_magnitudes
from weakiv._designs.partitioned.effects import CellAbsorber, Fitted
from weakiv._designs.triangle import triangle_of, triangular_factor
from weakiv._inputs.dask.label_sums import Tally, frame_of
from weakiv._inputs.dask.partitions import Partitions
from weakiv._inputs.dask.reader import Piece


class Demeaner(NamedTuple):
    """Removes the absorbed effects from a piece's columns, and weights them."""

    origin: Array  # it is taken off first, so that a large mean loses no digits
    fitted: Fitted | None = None

    def __call__(self, piece: Piece) -> Array:
        """Return the design's columns, which overwrite the piece's."""
        columns = piece.columns
        if self.fitted is not None:
            scratch = np.empty(columns.shape[1])
            for j, column in enumerate(columns):
                column -= self.origin[j]
                for values, codes in zip(self.fitted.values, piece.effects, strict=True):
                    column -= values[j].take(codes, out=scratch, mode="clip")
        if piece.weights is not None:
            columns *= piece.root_weights
        return columns


class _Sums(NamedTuple):
    """What a pass finds in some of the rows."""

    sizes: Array  # each column's order of magnitude
    squares: Array  # its weighted sum of squares
    levels: tuple[Tally, ...] = ()  # the columns' sums by level, for each effect
    factors: tuple[Array, ...] = ()


def _merge(parts: list[_Sums]) -> _Sums:
    levels = zip(*(part.levels for part in parts), strict=True)
    factors = zip(*(part.factors for part in parts), strict=True)
    with np.errstate(all="ignore"):  # extreme sizes are reported by name later
        return _Sums(
            sizes=np.max([part.sizes for part in parts], axis=0),
            squares=np.sum([part.squares for part in parts], axis=0),
            levels=tuple(Tally.merge(tallies) for tallies in levels),
            factors=tuple(triangle_of(np.vstack(triangles)) for triangles in factors),
        )


def _measure(piece: Piece) -> _Sums:
    """Find each column's size: its root mean square, or if that is extreme its largest value."""
    sizes, squares = np.empty(len(piece.columns)), np.empty(len(piece.columns))
    for j, column in enumerate(piece.columns):
        with np.errstate(all="ignore"):
            weighted = column if piece.weights is None else column * piece.weights
            squares[j] = weighted @ column
        if 1e-50 < squares[j] < 1e50:
            sizes[j] = np.sqrt(squares[j] / len(column))
        else:
            sizes[j] = abs(column).max()
    return _Sums(sizes, squares)


def _sum_by_level(origin: Array, piece: Piece) -> _Sums:
    piece.columns[:] -= origin[:, None]
    levels = (
        Tally.of(frame_of([codes]), piece.columns.T, piece.weights) for codes in piece.effects
    )
    return _measure(piece)._replace(levels=tuple(levels))


def _factorise(demean: Demeaner, n_outcomes: int, piece: Piece) -> _Sums:
    sums, ones = _measure(piece), piece.root_weights
    outcome_factor = triangular_factor(np.vstack([ones, ones * piece.columns[-n_outcomes:]]))
    columns = demean(piece)
    if not piece.effects:
        columns = np.vstack([columns, ones])
    return sums._replace(factors=(triangular_factor(columns), outcome_factor))


class FirstPasses:
    """Makes the passes, and holds what they found.

    ``factor`` is that of the demeaned columns, or without absorbed effects that of the columns
    and a constant. ``outcome_factor`` is that of a constant and the outcomes as they came.
    """

    def __init__(self, partitions: Partitions) -> None:
        self.partitions = partitions
        self.cells: CellAbsorber | None = None
        self.demean = Demeaner(partitions.origin)
        sample = partitions.sample
        if sample.effects:
            sums = self._gather(partial(_sum_by_level, partitions.origin), "Summing by level")
            rows, weights = partitions.cell_sums.T
            codes = [effect.codes for effect in sample.effects]
            self.cells = CellAbsorber(codes, weights, weights if sample.frequency else rows)
            by_level = [tally.sums[np.argsort(tally.keys[0].to_numpy())] for tally in sums.levels]
            self.demean = Demeaner(partitions.origin, self.cells.regress(by_level, sums.squares))
        factorise = partial(_factorise, self.demean, len(partitions.formulas))
        sums = self._gather(factorise, "Factoring")
        self.squares = sums.squares
        self.factor, self.outcome_factor = sums.factors

    def _gather(self, task: Callable[[Piece], _Sums], label: str) -> _Sums:
        """Make one pass, and check the sizes that it found."""
        sums = self.partitions.reduce(task, _merge, label)
        sample = self.partitions.sample
        weights = None if sample.weights is None else np.array([self.partitions.weight])
        sizes = sums.sizes[: len(sample.names), None]  # the survey has checked further outcomes
        check_magnitudes(replace(sample, columns=sizes, weights=weights))
        return sums
