"""Robust covariances: sums of outer products of scores, and their small-sample factors."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from weakiv._arrays import Array, blocks, transposed
from weakiv._designs.absorb import Absorber, find_singletons, indicator, is_nested

COV_TYPES = ("nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster", "HAC")


def cluster_sums(codes: Array, variables: Array, basis: Array) -> Array:
    """Sums of products by cluster: (..., d, n) and (k, n) give (..., d, k, clusters)."""
    levels = int(codes.max()) + 1
    columns = np.ascontiguousarray(variables.reshape(-1, len(codes)).T)
    out = np.empty((columns.shape[1], len(basis), levels))
    for j, row in enumerate(basis):
        out[:, j] = (indicator(codes, row, levels) @ columns).T
    return out.reshape(*variables.shape[:-1], len(basis), levels)


def outer_sum(scores: Array, others: Array | None = None) -> Array:
    """Sum outer products over the last axis: (..., d, k, n) gives (..., k, k, d, d)."""
    *batch, d, k, n = scores.shape
    left = scores.reshape(*batch, d * k, n)
    right = left if others is None else others.reshape(left.shape)
    product = (left @ transposed(right)).reshape(*batch, d, k, d, k)
    return np.moveaxis(product, (-4, -2), (-2, -1))


@dataclass(frozen=True)
class Covariance:
    """A covariance type, with what it needs to know of the rows."""

    kind: str = "nonrobust"
    groups: tuple[Array, ...] = ()
    n_clusters: tuple[int, ...] = ()
    # Absorbed levels that lie within clusters, which the small-sample factor omits.
    n_nested: int = 0
    maxlags: int = 0
    use_correction: bool = True

    @classmethod
    def clustered(
        cls, groups: tuple[Array, ...], absorber: Absorber | None, use_correction: bool
    ) -> "Covariance":
        effects = absorber.effects if absorber else ()
        nested = [codes for codes in effects if any(is_nested(codes, g) for g in groups)]
        n_nested, counted = 0, groups
        if nested:
            n_nested = Absorber(nested, np.ones(len(nested[0]))).rank - 1
            # A cluster of singletons holds no information, so it must not add a df.
            informative = ~find_singletons(effects)
            counted = tuple(codes[informative] for codes in groups)
        n_clusters = tuple(int(np.count_nonzero(np.bincount(codes))) for codes in counted)
        return cls("cluster", groups, n_clusters, n_nested, 0, use_correction)

    @property
    def robust(self) -> bool:
        return self.kind != "nonrobust"

    @property
    def uses_leverage(self) -> bool:
        return self.kind in ("HC2", "HC3")

    @property
    def label(self) -> str:
        if self.kind == "cluster":
            return f"cluster ({' x '.join(map(str, self.n_clusters))})"
        return f"HAC ({self.maxlags} lags)" if self.kind == "HAC" else self.kind

    def df(self, df_resid: int) -> int:
        """The degrees of freedom of t and F."""
        return min(self.n_clusters) - 1 if self.n_clusters else df_resid

    def correction(self, nobs: Array | int, n_params: Array | int, clusters: int = 0) -> Array:
        """Stata's factor: HC1's, or with clusters CR1's."""
        if not self.n_clusters:
            return np.divide(nobs, nobs - n_params)
        clusters = clusters or min(self.n_clusters)
        return np.divide(nobs - 1, nobs - n_params + self.n_nested) * clusters / (clusters - 1)

    def factor(self, nobs: Array | int, n_params: Array | int, clusters: int = 0) -> Array | float:
        """The factor that statsmodels applies for this covariance type."""
        corrected = self.kind in ("HC1", "cluster", "HAC") and self.use_correction
        return self.correction(nobs, n_params, clusters) if corrected else 1.0

    def inflation(self, leverage: Array) -> Array:
        """What HC2 or HC3 multiplies each residual by."""
        # A row that is fitted exactly has no residual to inflate.
        room = np.where(leverage < 1 - 1e-10, 1 - leverage, np.inf)
        return room ** (-0.5 if self.kind == "HC2" else -1.0)

    def meat(self, variables: Array, basis: Array) -> Array:
        """The covariance of ``basis @ variables.T``, laid out as in `Scores`, with no factor."""
        return self._meat(variables, basis, lambda clusters: 1.0)

    def adjusted_meat(
        self, residuals: Array, basis: Array, n_params: int, leverage: Callable[[], Array]
    ) -> Array:
        """`meat` with the small-sample adjustment for a regression's residuals."""
        if self.uses_leverage:
            residuals = residuals * self.inflation(leverage())
        nobs = residuals.shape[-1]
        return self._meat(residuals, basis, lambda clusters: self.factor(nobs, n_params, clusters))

    @cached_property
    def _clusterings(self) -> list[tuple[int, Array, int]]:
        """Sign, codes and count. Two ways add up, less their intersection."""
        terms = [(1, *pair) for pair in zip(self.groups, self.n_clusters, strict=True)]
        if len(terms) == 2:
            first, second = self.groups
            cells = first.astype(np.int64) * (int(second.max()) + 1) + second
            distinct, codes = np.unique(cells, return_inverse=True)
            terms.append((-1, codes, len(distinct)))
        return terms

    def _meat(
        self, variables: Array, basis: Array, factor: Callable[[int], Array | float]
    ) -> Array:
        if self.kind == "cluster":
            return sum(
                sign * factor(clusters) * outer_sum(cluster_sums(codes, variables, basis))
                for sign, codes, clusters in self._clusterings
            )  # type: ignore[return-value]
        total: Array = np.zeros(())
        per_row = variables[..., 0].size * len(basis)
        for rows in blocks(variables.shape[-1], max(2**20 // per_row, 1024)):
            start = max(rows.start - self.maxlags, 0)
            scores = variables[..., None, start : rows.stop] * basis[:, start : rows.stop]
            current = scores[..., rows.start - start :]
            total = total + outer_sum(current)
            if self.maxlags:
                lagged = np.zeros_like(scores)
                for lag in range(1, self.maxlags + 1):
                    lagged[..., lag:] += (1 - lag / (self.maxlags + 1)) * scores[..., :-lag]
                one_side = outer_sum(current, lagged[..., rows.start - start :])
                total = total + one_side + transposed(one_side).swapaxes(-3, -4)
        return factor(0) * total
