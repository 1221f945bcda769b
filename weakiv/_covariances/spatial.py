"""Conley's (1999) covariance, by great-circle distance."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, cast

import numpy as np
from scipy import sparse

from weakiv import _checks
from weakiv._arrays import Array, blocks, intersection
from weakiv._covariances.base import Covariance, Term
from weakiv._covariances.pattern import Dependence, Pattern, Smoothed
from weakiv._inputs.cov_kwds.keywords import Keywords

EARTH_RADIUS = 6371.0  # in km
_PAIRS_AT_ONCE = 2**15  # their distances stay in the processor's cache


def _times(matrix: sparse.spmatrix, series: Array) -> Array:
    """Multiply each series by the matrix. scipy is quicker on a few if it takes them singly."""
    if len(series) < 6:
        return np.array([matrix @ each for each in series])
    return (matrix @ series.T).T


@dataclass(frozen=True, eq=False)
class Neighbours(Smoothed):
    """The pattern that weights two rows within the cutoff by (1 - distance / cutoff) ** power."""

    codes: Array  # each row's place
    # Each place on the unit sphere. `within` adds a fourth coordinate, which parts the levels.
    points: Array
    cutoff: float  # in km
    power: int  # 0 is the uniform kernel, and 1 is Bartlett's
    pairs: sparse.csr_matrix  # above the diagonal: 1 - distance / cutoff, or ones if power is 0

    @classmethod
    def find(cls, codes: Array, points: Array, cutoff: float, power: int) -> "Neighbours":
        from scipy.spatial import KDTree

        # The tree measures straight lines. No chord exceeds 2, so 2.5 reaches the whole sphere.
        chord = 2 * np.sin(cutoff / EARTH_RADIUS / 2) if cutoff < np.pi * EARTH_RADIUS else 2.5
        tree = KDTree(points)
        # About a thousand places show whether the pairs will fit in memory, at 20 bytes each.
        some = points[:: max(len(points) // 1000, 1)]
        neighbours = tree.query_ball_point(some, chord, return_length=True).mean()
        if 20 * neighbours * len(points) > _checks.memory_limit():
            raise ValueError(
                f"Each of the {len(points):,} places has about {neighbours:,.0f} others within the "
                "cutoff, which is too many for the memory. Round the coordinates, so that nearby "
                "rows share a place, or use a smaller cutoff."
            )
        first, second = tree.query_pairs(chord, output_type="ndarray").T.astype(np.int32, "C")
        found = sparse.coo_matrix((np.ones(len(first)), (first, second)), (len(points),) * 2)
        found.has_canonical_format = True  # no pair repeats, so scipy need not sort to find one
        uniform = cls(codes, points, cutoff, 0, found.tocsr())
        return replace(uniform.tapered(), power=power) if power else uniform

    def tapered(self) -> "Neighbours":
        """Bartlett's kernel, on the pairs that the uniform one found."""
        if not self.cutoff or not self.pairs.nnz:
            return replace(self, power=1)
        pointers, weights = self.pairs.indptr, np.empty(self.pairs.nnz)
        axes = np.ascontiguousarray(self.points.T[:3])
        for places in blocks(len(self.points), _PAIRS_AT_ONCE * len(self.points) // len(weights)):
            own = slice(pointers[places.start], pointers[places.stop])
            counts = np.diff(pointers[places.start : places.stop + 1])
            others = self.pairs.indices[own].astype(np.intp)
            squares = sum((axis[places].repeat(counts) - axis[others]) ** 2 for axis in axes)
            angles = 2 * np.arcsin(np.minimum(np.sqrt(squares) / 2, 1))
            weights[own] = self.pairs.data[own] - angles * (EARTH_RADIUS / self.cutoff)
        return replace(self, power=1, pairs=self._pairs_with(weights))

    def _pairs_with(self, weights: Array) -> sparse.csr_matrix:
        """The same pairs under other weights. They share their indices, so none may be sorted."""
        return sparse.csr_matrix((weights, self.pairs.indices, self.pairs.indptr), self.pairs.shape)

    @cached_property
    def _upper(self) -> sparse.csr_matrix:
        return self._pairs_with(self.pairs.data**self.power) if self.power > 1 else self.pairs

    def smooth(self, sums: Array) -> Array:
        return sums + _times(self._upper, sums) + _times(self._upper.T, sums)

    def smooth_for_squares(self, sums: Array) -> Array:
        """Both triangles add the same to a symmetric form, so one is taken twice."""
        return sums + 2 * _times(self._upper, sums)

    def within(self, levels: Array) -> Pattern:
        codes = intersection(self.codes, levels)
        rows = np.empty(int(codes.max()) + 1, dtype=np.intp)
        rows[codes] = np.arange(len(codes))
        places, own_levels = self.codes[rows], levels[rows]
        if len(rows) == len(self.points):  # each place has one level, so its pairs are at hand
            first = np.repeat(own_levels, np.diff(self.pairs.indptr))
            weights = np.where(first == own_levels[self.pairs.indices], self.pairs.data, 0)
            return replace(self, pairs=self._pairs_with(weights))
        if len(self.points) * (int(levels.max()) + 1) <= 8 * len(rows):
            return _LevelByLevel(codes, self, places, own_levels)
        points = np.column_stack([self.points[places], 3.0 * own_levels])
        return self.find(codes, points, self.cutoff, self.power)

    def squared(self) -> Pattern:
        return replace(self, power=2 * self.power) if self.power else self


@dataclass(frozen=True, eq=False)
class _LevelByLevel(Smoothed):
    """`Neighbours.within`, where most places have most levels, as they have a panel's years."""

    codes: Array  # each row's cell of a place and a level
    neighbours: Neighbours
    places: Array  # each cell's
    levels: Array

    def smooth(self, sums: Array) -> Array:
        smoothed = np.empty_like(sums)
        table = np.zeros((int(self.levels.max()) + 1, len(self.neighbours.points)))
        for j, series in enumerate(sums):
            table[self.levels, self.places] = series
            smoothed[j] = self.neighbours.smooth(table)[self.levels, self.places]
        return smoothed

    def within(self, levels: Array) -> Pattern:
        return self.neighbours.within(intersection(self.levels[self.codes], levels))


class Conley(Covariance):
    """Rows may be correlated if their places lie within a cutoff of each other."""

    keywords = ("lat", "lon", "cutoff", "kernel", "use_correction")
    no_bootstrap = (
        "No bootstrap here is valid with spatially correlated errors.",
        "Use {}, or cluster on areas.",
    )
    remedy = "Use kernel='bartlett', a smaller cutoff or fewer instruments."
    more_clusters = "A wider area would help, or a smaller cutoff where the dependence allows."

    @classmethod
    def read(cls, name: str, keywords: Keywords) -> Self:
        keywords.require("lat")
        keywords.require("lon")
        cutoff = keywords.require("cutoff")
        if _checks.number(cutoff, "cutoff") < 0:
            raise ValueError(f"cutoff is a distance in km, and cannot be negative as {cutoff} is.")
        options = {
            "cutoff": float(cutoff),
            "kernel": _checks.choice(
                keywords.get("kernel", "uniform"), ("uniform", "bartlett"), "kernel"
            ),
            "use_correction": keywords.flag("use_correction", False),
        }
        found = keywords.columns("lat", "lon", single=True)
        columns = {key: column.numbers() for key, (column,) in found.items()}
        for key, (low, high) in {"lat": (-90, 90), "lon": (-180, 360)}.items():
            degrees = columns[key]
            outside = degrees[(degrees < low) | (degrees > high)]
            if outside.size:
                raise ValueError(
                    f"{key} is out of range: it must be in degrees from {low} to {high}, but holds "
                    f"{outside[0]:g}. Check that lat and lon are not swapped, or projected."
                )
        options |= {key: column.name for key, (column,) in found.items()}
        return cls(name, options, columns)

    @property
    def label(self) -> str:
        kernel = self.options["kernel"]
        named = "" if kernel == "uniform" else f"{kernel}, "
        return f"Conley ({named}{self.options['cutoff']:g} km)"

    @property
    def definite(self) -> bool:
        return False

    @cached_property
    def terms(self) -> list[Term]:
        # A complex number holds both coordinates, so that one sort finds the distinct places.
        places, codes = np.unique(
            self.columns["lat"] + 1j * (self.columns["lon"] % 360), return_inverse=True
        )
        lat, lon = np.radians(places.real), np.radians(places.imag)
        points = np.column_stack(
            [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        )
        power = 1 if self.options["kernel"] == "bartlett" else 0
        return [Term(Neighbours.find(codes, points, self.options["cutoff"], power))]

    @cached_property
    def companion(self) -> Dependence | None:
        """Bartlett's kernel of the same cutoff. On a sphere it is only nearly semidefinite."""
        if self.options["kernel"] == "bartlett":
            return None
        return Dependence.of(cast(Neighbours, self.terms[0].pattern).tapered())
