"""Reduce draws of errors to moments, without refitting and without keeping them.

A drawn variable is Q means + (vector)*, with the controls projected out again. The
vectors are the first of the variables; any further ones have a mean only.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from weakiv._arrays import Array, blocks, transposed
from weakiv._bootstrap.scheme import Scheme
from weakiv._covariances.base import Covariance, Units
from weakiv._designs.absorb import is_nested
from weakiv._designs.basis import DenseBasis, outer_sum
from weakiv._designs.design import Design
from weakiv._designs.moments import Moments, Scores
from weakiv._parallel import Chunk


class Draws(NamedTuple):
    """A batch of drawn samples. ``adjusted`` has any adjustment that is no single factor."""

    moments: Moments
    scores: Scores | None = None
    adjusted: Scores | None = None
    rows: Array | None = None  # the variables themselves, as (draw, variable, row), if asked for

    @classmethod
    def of_sample(cls, moments: Moments, scores: Scores | None) -> "Draws":
        """A batch of one."""
        batch = replace(moments, explained=moments.explained[None], residual=moments.residual[None])
        return cls(batch, scores and Scores(scores.sums[None], scores.meat[None]))

    def combine(self, weights: Array) -> "Draws":
        scores, adjusted = (s and s.combine(weights) for s in (self.scores, self.adjusted))
        rows = None if self.rows is None else weights @ self.rows
        return Draws(self.moments.combine(weights), scores, adjusted, rows)

    def head(self, size: int) -> "Draws":
        """The first draws."""
        moments = self.moments
        first = replace(
            moments, explained=moments.explained[:size], residual=moments.residual[:size]
        )
        scores, adjusted = (
            s and Scores(s.sums[:size], s.meat[:size]) for s in (self.scores, self.adjusted)
        )
        return Draws(first, scores, adjusted)


class Reduced(NamedTuple):
    """What a block of draws leaves."""

    sums: Array  # the errors' coordinates on the instruments
    gram: Array  # and their Gram matrix after the controls
    meat: Array | None = None  # of the variables
    adjusted: Array | None = None
    rows: Array | None = None


def concatenate(parts: list[Any]) -> Any:
    """Join arrays along the draws, through any nesting of tuples and dataclasses."""
    first = parts[0]
    if isinstance(first, tuple):
        return type(first)(*(concatenate(list(group)) for group in zip(*parts, strict=True)))
    if isinstance(first, np.ndarray):
        return np.concatenate(parts)
    if first is None:
        return None
    joined = {
        name: np.concatenate([getattr(part, name) for part in parts])
        for name in first.__dataclass_fields__
        if np.ndim(getattr(first, name)) > 1
    }
    return type(first)(
        **{name: getattr(first, name) for name in first.__dataclass_fields__} | joined
    )


def _gram(variables: Array) -> Array:
    """Inner products of (variable, draw, row) arrays, as (draw, variable, variable)."""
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
        self.design, self.covariance, self.resampled = design, covariance, errors == "resample"
        vectors = design.combine(vectors)
        # Without a constant, or with weights, residuals need not average zero.
        self.vectors = vectors - vectors.mean(axis=1, keepdims=True) if self.resampled else vectors
        self.codes, self.block = (
            units.codes,
            max(2**16 // design.nobs, min(8, 2**20 // design.nobs), 1),
        )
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
        elif covariance.factor(*self.sizes) is None:
            adjusted = covariance.corrected_meat(variables, design.instruments, *self.sizes)
        return Reduced(sums, gram, meat, adjusted)


def sums_by_cluster(
    design: Design, covariance: Covariance, n_clusters: int, vectors: Array, fitted: Array
) -> list[Array]:
    """All that wild cluster draws need of the rows, in one pass. The arguments are loadings.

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
    """What the effects take out of each cluster's errors, times [instruments, vectors]."""
    errors, sums = design.combine(vectors), []
    for cluster in range(int(codes.max()) + 1):
        own = errors * (codes == cluster)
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
        # Copied, because a view would reach a worker in another layout, and sum in another order.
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
    """Whether the sums by cluster are small, and quicker to use than the rows."""
    clusters, k = int(codes.max()) + 1, design.layout.instruments
    per_cluster = design.n_exogenous + 4 * clusters * _effects_cross(design, codes)
    return clusters * k <= 2 * design.nobs and clusters * (k + 4) * per_cluster <= 2**24


def make_reducer(
    design: Design,
    covariance: Covariance,
    scheme: Scheme,
    units: Units,
    loadings: Array,
    keep_rows: bool = False,
) -> Callable[[Chunk], Iterator[Draws]]:
    """A function from a chunk to its draws of the variables that ``loadings`` define.

    The loadings are laid out as in `Process.loadings`. The draws come in one batch, or if they
    keep their rows in many small ones.
    """
    on_errors, on_means = np.split(loadings, [2 * (design.layout.endogenous + 1)], axis=1)
    unexplained = design.after(design.n_exogenous)
    explained = design.after(design.layout.controls) - unexplained
    vectors = on_errors[on_errors.any(axis=1)] @ np.vstack([unexplained, explained])
    fitted, means = on_means @ explained, design.sums @ on_means.T
    route: ByRows | ByClusters
    if (
        units.codes is not None
        and not keep_rows
        and len(covariance.terms) == 1
        and _clusters_are_few(design, units.codes)
    ):
        route = ByClusters(design, covariance, units, vectors, fitted)
    else:
        route = ByRows(design, covariance, scheme.errors, units, vectors, fitted, keep_rows)
    sizes = design.nobs, design.layout.instruments, design.moments.n_controls
    width, drawn, n_units = len(loadings), len(vectors), units.count(design.nobs)

    def complete(reduced: Reduced) -> Draws:
        sums = np.tile(means, (len(reduced.sums), 1, 1))
        sums[..., :drawn] += reduced.sums
        residual = np.zeros((len(sums), width, width))
        residual[:, :drawn, :drawn] = reduced.gram - transposed(reduced.sums) @ reduced.sums
        scores, adjusted = (
            None if meat is None else Scores(sums, np.ascontiguousarray(meat))
            for meat in (reduced.meat, reduced.adjusted)
        )
        moments = Moments(transposed(sums) @ sums, residual, *sizes)
        return Draws(moments, scores, adjusted, reduced.rows)

    def reduce(chunk: Chunk) -> Iterator[Draws]:
        parts = (route(scheme.draw(chunk, b, n_units)) for b in blocks(chunk.size, route.block))
        return map(complete, parts if keep_rows else [concatenate(list(parts))])

    return reduce
