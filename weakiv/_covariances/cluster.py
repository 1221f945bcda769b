"""Clusters in any number of ways (Cameron, Gelbach and Miller 2011)."""

from dataclasses import fields, replace
from functools import cached_property, partial, reduce
from itertools import combinations
from typing import Any, Self

import numpy as np

from weakiv._arrays import Array, intersection
from weakiv._covariances.base import Covariance, Term, Units
from weakiv._covariances.pattern import Dependence, SameCluster
from weakiv._designs.design import Design
from weakiv._inputs.cov_kwds.keywords import Keywords
from weakiv._inputs.data.row_mask import group_codes
from weakiv._refusals import Unavailable

_MOST_WAYS = 10


def count_groups(codes: Array, copies: Array | None) -> int:
    """Count the groups, without those of singletons, which must not add a degree of freedom."""
    return int(np.count_nonzero(np.bincount(codes, copies)))


class Clustered(Covariance):
    """Two rows may be correlated if they share a cluster in any way."""

    keywords = ("groups", "use_correction", "df_correction")

    @classmethod
    def read(cls, name: str, keywords: Keywords) -> Self:
        keywords.require("groups")
        options: dict[str, Any] = {
            "use_correction": keywords.flag("use_correction", True, also=("min",)),
            "df_correction": keywords.flag("df_correction", True),
        }
        ways = keywords.columns("groups")["groups"]
        if not 1 <= len(ways) <= _MOST_WAYS:
            raise ValueError(
                f"groups must give 1 to {_MOST_WAYS} ways to cluster, not {len(ways)}."
            )
        options["ways"] = [way.name for way in ways]
        codes, labels = zip(*(group_codes(way.values, way.name) for way in ways), strict=True)
        return cls(name, options, {"groups": np.array(codes)}, labels=min(labels, key=len))

    @property
    def labelled_way(self) -> int:
        """The way that has fewest clusters, whose names ``labels`` holds."""
        return int(np.argmin(self.columns["groups"].max(axis=1)))

    def bound(self, design: Design) -> Self:
        groups = self.columns["groups"]
        n_groups = tuple(count_groups(codes, design.copies) for codes in groups)
        if min(n_groups) < 2:
            raise ValueError("groups has a single cluster. Clustering needs at least two.")
        n_nested = max(design.nested_levels(groups) - 1, 0)
        return replace(super().bound(design), n_groups=n_groups, n_nested=n_nested)

    def take(self, rows: Array) -> Self:
        groups = [
            np.unique(codes[rows], return_inverse=True)[1] for codes in self.columns["groups"]
        ]
        taken = replace(self, columns={"groups": np.array(groups)}, labels=())
        if not self.labels or taken.labelled_way != self.labelled_way:
            return taken
        present = np.unique(self.columns["groups"][self.labelled_way, rows])
        return replace(taken, labels=[self.labels[code] for code in present])

    @property
    def label(self) -> str:
        return f"cluster ({' x '.join(map(str, self.n_groups))})"

    @property
    def cov_kwds(self) -> dict[str, Any]:
        used = super().cov_kwds
        return {"groups" if key == "ways" else key: value for key, value in used.items()}

    @property
    def n_clusters(self) -> tuple[int, ...]:
        return self.n_groups

    @property
    def definite(self) -> bool:
        return len(self.n_groups) == 1

    @property
    def remedy(self) -> str:  # type: ignore[override]
        if len(self.n_groups) > 1:
            return "Use fewer instruments or more clusters, or cluster one way."
        return "Use fewer instruments or more clusters."

    @cached_property
    def _patterns(self) -> dict[tuple[int, ...], SameCluster]:
        """For each subset of the ways, the pattern of rows that share a cluster in all of them."""
        groups, intersect = self.columns["groups"], partial(intersection, ordered=False)
        return {
            ways: SameCluster(reduce(intersect, (groups[way] for way in ways)))
            for size in range(1, len(groups) + 1)
            for ways in combinations(range(len(groups)), size)
        }

    @cached_property
    def terms(self) -> list[Term]:
        """The ways add up by inclusion and exclusion, each with its own G or with the smallest."""
        terms = []
        for ways, pattern in self._patterns.items():
            clusters = min(self.n_groups)
            if len(self.n_groups) > 1 and self.options["use_correction"] is True:
                clusters = count_groups(pattern.codes, self.columns.get("copies"))
            terms.append(Term(pattern, (-1) ** (len(ways) + 1), clusters))
        return terms

    @property
    def squared_terms(self) -> list[Term]:
        """The terms add up to zeros and ones, which are their own squares."""
        return self.terms

    @property
    def companion(self) -> Dependence | None:
        """The mean of the one-way patterns."""
        if self.definite:
            return None
        share = 1 / len(self.n_groups)
        singles = [pattern for ways, pattern in self._patterns.items() if len(ways) == 1]
        pairs = [pattern for ways, pattern in self._patterns.items() if len(ways) == 2]
        squares = [Term(pattern, share**2) for pattern in singles]
        cross_products = [Term(pattern, 2 * share**2) for pattern in pairs]
        return Dependence([Term(pattern, share) for pattern in singles], squares + cross_products)

    def overall_correction(self, nobs: Any, n_params: Any) -> Any:
        if len(self.n_groups) > 1 and self.options["use_correction"] is True:
            return None
        return self.correction(nobs, n_params, min(self.n_groups)) if self.corrected else 1.0

    def units(self, way: Any = None) -> Units:
        """Return the clusters of one way.

        The default is the way with fewest, as MacKinnon, Nielsen and Webb (2021) advise.
        """
        ways = list(self.options["ways"])
        if way is None:
            way = int(np.argmin(self.n_groups))
        elif isinstance(way, str) and ways.count(way) == 1:
            way = ways.index(way)
        elif isinstance(way, bool) or not isinstance(way, int) or not 0 <= way < len(ways):
            raise ValueError(
                f"cluster must be one of the fit's ways ({', '.join(ways)}) or its position from "
                f"0, not {way!r}."
            )
        groups = self.columns.get("groups", np.empty((len(ways), 0), dtype=int))
        return Units(groups[way])


class ClusterJackknife(Clustered):
    """CR3, whose errors come from the estimates without each cluster.

    The tests rest on no estimate, so they and the regressions behind them keep the sandwich.
    """

    by_jackknife = True

    @classmethod
    def read(cls, name: str, keywords: Keywords) -> Self:
        covariance = super().read(name, keywords)
        if len(covariance.options["ways"]) > 1:
            raise Unavailable(
                "covariance",
                "CR3 is for one way of clustering.",
                "Use one column as groups, or cov_type='cluster'.",
            )
        note = (
            "The standard errors are CR3, from leaving out each cluster. The first-stage "
            "statistics and the robust tests and sets are those of cov_type='cluster'."
        )
        return replace(covariance, notes=(note,))

    @property
    def label(self) -> str:
        return f"CR3 ({self.n_groups[0]})"

    @property
    def for_tests(self) -> Clustered:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(Clustered(**values), name="cluster", notes=())
