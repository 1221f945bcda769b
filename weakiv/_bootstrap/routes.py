"""Three ways from a block of drawn indices or weights to the sums that a draw needs."""

from typing import NamedTuple

import numpy as np

from weakiv._arrays import Array, blocks, transposed
from weakiv._bootstrap.scheme import Scheme
from weakiv._covariances.base import Covariance, Units
from weakiv._designs.basis import DenseBasis, outer_sum
from weakiv._designs.design import Design
from weakiv._designs.effects.levels import is_nested


class Reduced(NamedTuple):
    """The sums to which a route reduces a block of draws."""

    sums: Array  # the errors' coordinates on the instruments
    gram: Array  # the errors' Gram matrix, after the controls
    meat: Array | None = None  # the covariance of the variables' scores, after a robust fit
    adjusted: Array | None = None  # the same with the Wald test's small-sample correction
    rows: Array | None = None  # the variables themselves, if they were asked for


def _gram(variables: Array) -> Array:
    """Return the inner products of (variable, draw, row) arrays, as (draw, variable, variable)."""
    width, size, _ = variables.shape
    gram = np.empty((size, width, width))
    for i in range(width):
        row = variables[i, :, None, None, :] @ variables[: i + 1, :, :, None].swapaxes(0, 1)
        gram[:, i, : i + 1] = gram[:, : i + 1, i] = row[..., 0, 0]
    return gram


class ByRows:
    """Builds each draw's errors in full, a block of draws at a time."""

    def __init__(
        self,
        design: Design,
        covariance: Covariance,
        errors: str,
        units: Units,
        vectors: Array,
        fitted: Array,
        keep_rows: bool,
    ) -> None:
        self.keep_rows = keep_rows
        self.design, self.covariance = design, covariance
        self.resampled = errors == "resample"
        vectors = design.combine(vectors)
        # Without a constant, or with weights, residuals need not average zero.
        self.vectors = vectors - vectors.mean(axis=1, keepdims=True) if self.resampled else vectors
        self.codes = units.codes
        # A block of draws stays in cache, but holds at least eight where memory allows.
        self.block = max(2**16 // design.nobs, min(8, 2**20 // design.nobs), 1)
        self.sizes = design.nobs, design.moments.n_controls + design.layout.endogenous
        if covariance.robust:
            self.fitted = design.combine(fitted)
            self.inflation = covariance.inflation(design.second_stage_leverage)

    def __call__(self, drawn: Array) -> Reduced:
        design, covariance, p = self.design, self.covariance, self.design.layout.controls
        if self.resampled:
            errors = self.vectors.take(drawn, axis=1, mode="clip")
        else:
            weights = drawn if self.codes is None else drawn[:, self.codes]
            errors = self.vectors[:, None, :] * weights
        if design.absorber:
            errors = design.absorber.remove(errors)
        coordinates = design.coordinates(errors, design.n_exogenous).swapaxes(0, 1)
        on_controls, sums = coordinates[..., :p], transposed(coordinates[..., p:])
        gram = _gram(errors) - on_controls @ transposed(on_controls)
        if not covariance.robust:
            return Reduced(sums, gram)
        variables = np.tile(self.fitted, (len(drawn), 1, 1))
        variables[:, : len(errors)] += errors.swapaxes(0, 1) - design.expand(on_controls)
        meat, adjusted = covariance.meat(variables, design.instruments), None
        if self.keep_rows:
            return Reduced(sums, gram, meat, rows=variables)
        if self.inflation is not None:
            adjusted = covariance.meat(variables * self.inflation, design.instruments)
        elif covariance.overall_correction(*self.sizes) is None:
            adjusted = covariance.corrected_meat(variables, design.instruments, *self.sizes)
        return Reduced(sums, gram, meat, adjusted)


class ByProducts:
    """Wild draws for independent rows, as two products of the weights with a table of the rows.

    A variable is B m + w e, where B holds the orthonormal controls and instruments. So its meat
    is a quadratic in m, whose coefficients are linear in the weights w or in their squares.
    """

    def __init__(self, design: Design, vectors: Array, fitted: Array, signs: bool) -> None:
        errors, basis = design.combine(vectors), design.expand(np.eye(design.n_exogenous))
        self.p, self.width = design.layout.controls, len(errors)
        first, second = np.triu_indices(design.layout.instruments)
        self.pair_of = np.zeros((design.layout.instruments,) * 2, dtype=int)
        self.pair_of[first, second] = self.pair_of[second, first] = np.arange(len(first))
        # The first row holds ones, for the plain sums. Each other is a product of two instruments.
        pairs = np.vstack([np.ones(design.n_rows), basis[self.p + first] * basis[self.p + second]])
        self.linear, self.square = (
            np.einsum("in,an,bn->niab", pairs, errors, other, order="C")
            for other in (basis, errors)
        )
        # Signs square to one, so the part in the squared weights is then the same in every draw.
        self.of_signs = self.square.sum(axis=0, keepdims=True) if signs else None
        self.fixed = np.einsum("in,an,bn->iab", pairs[1:], basis, basis, optimize=True)
        self.means = fitted @ design.factor[: len(basis)].T
        self.block = max(2**19 // design.n_rows, 1)

    @staticmethod
    def table_width(design: Design, vectors: Array) -> int:
        k = design.layout.instruments
        return (1 + k * (k + 1) // 2) * len(vectors) * (design.n_exogenous + len(vectors))

    def __call__(self, weights: Array) -> Reduced:
        p, width = self.p, self.width
        linear = np.tensordot(weights, self.linear, 1)
        square = (
            np.tensordot(weights**2, self.square, 1) if self.of_signs is None else self.of_signs
        )
        on_controls, means = linear[:, 0, :, :p], np.tile(self.means, (len(weights), 1, 1))
        means[:, :width, :p] = -on_controls
        meat = means[:, None] @ self.fixed @ transposed(means)[:, None]
        cross = linear[:, 1:] @ transposed(means)[:, None]
        meat[..., :width, :] += cross
        meat[..., :width] += transposed(cross)
        meat[..., :width, :width] += square[:, 1:]
        gram = square[:, 0] - on_controls @ transposed(on_controls)
        return Reduced(transposed(linear[:, 0, :, p:]), gram, meat[:, self.pair_of])


def sums_by_cluster(
    design: Design, covariance: Covariance, n_clusters: int, vectors: Array, fitted: Array
) -> list[Array]:
    """Take all that wild cluster draws need from the rows, in one pass. The arrays are loadings.

    These are the products of the vectors with the controls, the instruments and themselves, and
    of the controls and the fitted values with the instruments, each as (left, right, cluster).
    """
    (p, k, _), width = design.layout, len(vectors)
    shapes = [(width, p), (width, k), (width, width), (p, k), (len(fitted), k)]
    others = np.vstack([design.padded(design.orthonormal(0, p)), fitted])

    def task(block: Design) -> Array:
        codes, errors = covariance.on(block).units().codes, block.combine(vectors)  # type: ignore[union-attr]
        bases = block.controls, block.instruments, DenseBasis(errors)
        parts = [basis.sums(errors, codes) for basis in bases]
        for few in blocks(len(others), 2**23 // errors.shape[1]):
            parts.append(block.instruments.sums(block.combine(others[few]), codes))
        sums = np.vstack([part.reshape(-1, part.shape[-1]) for part in parts])
        return np.pad(sums, ((0, 0), (0, n_clusters - sums.shape[1])))

    parts = np.split(design.total(task), np.cumsum(np.prod(shapes, axis=1))[:-1])
    return [part.reshape(*shape, n_clusters) for part, shape in zip(parts, shapes, strict=True)]


def _absorbed_by_cluster(design: Design, codes: Array, vectors: Array) -> Array:
    """Sum what the effects take out of each cluster's errors, times [instruments, vectors]."""
    errors, sums = design.combine(vectors), []
    for cluster in range(int(codes.max()) + 1):
        own = np.where(codes == cluster, errors, 0.0)
        removed = own - design.absorber.remove(own)  # type: ignore[union-attr]
        bases = design.instruments, DenseBasis(errors)
        sums.append(np.hstack([basis.sums(removed, codes) for basis in bases]))
    return np.array(sums)


class ByClusters:
    """Wild cluster draws from sums by cluster: everything is linear in the weights."""

    def __init__(
        self, design: Design, covariance: Covariance, units: Units, vectors: Array, fitted: Array
    ) -> None:
        sums = sums_by_cluster(design, covariance, units.count(design.nobs), vectors, fitted)
        # A view would sum in another order on a worker, so these are copies.
        on_controls, self.own, self.gram, self.control_scores, self.mean_scores = map(np.copy, sums)
        self.on_controls = on_controls.transpose(2, 0, 1).copy()
        self.block = max(2**17 // self.mean_scores.size, 16)
        self.effects = None
        if units.codes is not None and _effects_cross(design, units.codes):
            self.effects = _absorbed_by_cluster(design, units.codes, vectors)

    def __call__(self, weights: Array) -> Reduced:
        width, k, _ = self.own.shape
        on_controls = np.tensordot(weights, self.on_controls, 1)
        sums = np.tensordot(weights, self.own.T, 1)
        gram = np.tensordot(weights**2, self.gram.T, 1) - on_controls @ transposed(on_controls)
        own = self.own * weights[:, None, None, :]
        own -= np.tensordot(on_controls, self.control_scores, 1)
        if self.effects is not None:
            removed = np.tensordot(weights, self.effects, 1)
            own -= removed[:, :, :k]
            gram -= np.einsum("dabg,dg->dab", removed[:, :, k:], weights)
        scores = np.tile(self.mean_scores, (len(weights), 1, 1, 1))
        scores[:, :width] += own
        return Reduced(sums, gram, outer_sum(scores))


def _effects_cross(design: Design, codes: Array) -> bool:
    effects = design.absorber.effects if design.absorber else ()
    return not all(is_nested(effect, codes) for effect in effects)


def _clusters_are_few(design: Design, codes: Array) -> bool:
    """Say whether the sums by cluster are small, and quicker to use than the rows."""
    clusters, k = int(codes.max()) + 1, design.layout.instruments
    per_cluster = design.n_exogenous
    if _effects_cross(design, codes):
        per_cluster += 4 * clusters
    return clusters * k <= 2 * design.nobs and clusters * (k + 4) * per_cluster <= 2**24


def choose_route(
    design: Design,
    covariance: Covariance,
    scheme: Scheme,
    units: Units,
    vectors: Array,
    fitted: Array,
    keep_rows: bool,
) -> ByRows | ByClusters | ByProducts:
    """Pick the quickest route, given the loadings of the drawn vectors and of every mean."""
    if units.codes is not None:
        if not keep_rows and len(covariance.terms) == 1 and _clusters_are_few(design, units.codes):
            return ByClusters(design, covariance, units, vectors, fitted)
    elif (
        covariance.robust
        and not (
            keep_rows or design.absorber or covariance.overall_correction(design.nobs, 0) is None
        )
        and ByProducts.table_width(design, vectors) <= min(600, 2**24 / design.nobs)
    ):
        return ByProducts(design, vectors, fitted, scheme.wild == "rademacher")
    return ByRows(design, covariance, scheme.errors, units, vectors, fitted, keep_rows)
