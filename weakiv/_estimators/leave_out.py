"""Predictions of the regressor that leave out each row or cluster, and the moments of their test.

HW and HQ project on the controls and on all exogenous variables, MW = I - HW, M = I - HQ and
P = HQ - HW. The prediction is a = Gx, where for a block-diagonal D

    UJIVE:  G = P - D M,          D_g = P_gg inv(M_gg)     (Kolesar 2013)
    IJIVE:  G = MW (I - D M) MW,  D_g = inv(I - P_gg)      (Ackerberg and Devereux 2009)
    JIVE1:  G = MW (I - D M),     D_g = inv(M_gg)          (Angrist, Imbens and Krueger 1999)

Y is [y - offset x, x], as in `Moments`. Every array has the rows of the data on its last axis,
and is multiplied by the roots of the weights.
"""

from typing import Any

import numpy as np

from weakiv._arrays import Array, groups_by_size, transposed
from weakiv._designs.design import Design
from weakiv._designs.leave_out.diagonal_blocks import GroupHats, LeaveOutMoments, power
from weakiv._designs.leave_out.pairs import pair_sums
from weakiv._parallel import Runner

# The search for clusters that cannot be left out ends once it has found more than these.
MOST_LISTED = 10


class UnpredictableError(Exception):
    """Some clusters hold all the variation of an instrument, so no others can predict them."""

    def __init__(self, clusters: list[int]) -> None:
        self.clusters = clusters  # their codes, from the smallest cluster up


class LeaveOut:
    """Applies the block-diagonal matrices in one pass, since a cluster's block is dear to form.

    ``codes`` gives the clusters to leave out, or is None for the rows.
    """

    raw: Array  # Y with the controls still in it, as the published estimators take it
    fitted: Array  # PY
    prediction: Array  # UJIVE's Gx, which in a judge design is the judge's leniency

    # These five serve UJIVE and the test, and D is UJIVE's.
    inflated: Array  # inv(MW_gg)**(1/2) MW Y, whose variance the controls have not shrunk
    own_share: Array  # D M x, the part of Px that comes from a group's own errors
    d_inflated: Array  # D' times `inflated`
    d_outcomes: Array  # D' MW Y
    d_raw: Array  # D' times `raw`

    # These two serve IJIVE and JIVE1, and D is that method's, which is symmetric.
    method_residual: Array  # D M x, the error of the left-out prediction
    method_outcomes: Array  # D MW Y

    def __init__(self, design: Design, codes: Array | None, method: str = "ujive") -> None:
        self.design, self.codes, self.method = design, codes, method
        x = design.as_given(design.layout.endogenous_columns[0])
        y = design.as_given(design.layout.outcome_column)
        self.raw = np.array([y - design.moments.offset[0] * x, x]) * design.root_weights

        one, two = (1, design.n_rows), (2, design.n_rows)
        self.inflated, self.own_share = np.empty(two), np.empty(one)
        self.d_inflated, self.d_outcomes, self.d_raw = np.empty(two), np.empty(two), np.empty(two)
        self.method_residual, self.method_outcomes = np.empty(one), np.empty(two)
        if codes is None:
            self._fill(design.hats.by_row())
        else:
            self._fill_clusters(codes)
        self.fitted = design.outcomes - design.residuals
        self.prediction = self.fitted[1] - self.own_share[0]

    def _fill_clusters(self, codes: Array) -> None:
        at_fault: list[int] = []
        with Runner().bar(len(codes), " rows", "Leaving out clusters") as bar:
            for members in groups_by_size(codes):
                found = []
                for groups in self.design.hats.by_group(members):
                    found += codes[groups.members[self._fill(groups), 0]].tolist()
                    bar.update(groups.members.size)
                at_fault += sorted(found)
                if len(at_fault) > MOST_LISTED:
                    break
        if at_fault:
            raise UnpredictableError(at_fault)

    def _fill(self, groups: GroupHats) -> Array:
        """Fill in the rows of these groups, and mark the groups that no other can predict."""
        # With no clusters every row is here, in order, and a view of them spares the copies.
        rows: Any = np.s_[:, :, None] if self.codes is None else np.s_[:, groups.members]
        identity = groups.identity
        outcomes, residual = self.design.outcomes[rows], self.design.residuals[1:][rows]
        P, M = groups.exogenous - groups.controls, identity - groups.exogenous
        inverse = power(M, -1)
        D = P @ inverse

        inflated = groups.times(power(identity - groups.controls, -0.5), outcomes, outside=1)
        self.inflated[rows] = inflated
        self.own_share[rows] = groups.times(D, residual, outside=0)
        self.d_inflated[rows] = groups.times(transposed(D), inflated, outside=0)
        self.d_outcomes[rows] = groups.times(transposed(D), outcomes, outside=0)
        self.d_raw[rows] = groups.times(transposed(D), self.raw[rows], outside=0)
        if self.method != "ujive":
            method_d = inverse if self.method == "jive1" else power(identity - P, -1)
            self.method_residual[rows] = groups.times(method_d, residual, outside=1)
            self.method_outcomes[rows] = groups.times(method_d, outcomes, outside=1)
        # P - D M is the group's own block of G, which must be zero.
        return abs(P - D @ M).max(axis=(1, 2)) > 1e-6

    def sums(self, scores: Array) -> Array:
        """Turn (d, n) scores into independent sums, whose squares add up to their variance."""
        if self.codes is not None:
            return np.array([np.bincount(self.codes, score) for score in scores])
        return self._per_observation(scores)

    def _per_observation(self, variables: Array) -> Array:
        """Undo frequency weights. Within a cluster they are like any other weights."""
        copies = self.design.copies
        return variables if copies is None or self.codes is not None else variables / copies**0.5

    def instrument(self) -> tuple[Array, Array]:
        """Return the method's Gx and G'Y."""
        outcomes, hats = self.design.outcomes, self.design.hats
        if self.method == "ujive":
            return self.prediction, self.fitted - hats.exogenous.remove(self.d_raw)
        prediction = outcomes[1] - hats.controls.remove(self.method_residual)[0]
        return prediction, outcomes - hats.exogenous.remove(self.method_outcomes)

    def moments(self) -> LeaveOutMoments:
        """Return the test's scores and its two variances, which docs/methods.md defines."""
        design, hats = self.design, self.design.hats
        a, r, v = self.prediction, self.inflated, self.inflated[1]
        # G = (I + D) HQ - HW - D. The last term only makes the diagonal blocks zero, so the sums
        # run over all pairs without it, and then lose the pairs of a group with itself.
        terms = [
            (hats.exogenous, self._per_observation(r + self.d_inflated)),
            (hats.controls, self._per_observation(-r)),
        ]
        own = self.sums(self.d_inflated * v)
        squares, swapped = pair_sums(terms, self._per_observation(v), self.codes) - own @ own.T

        reverse = self.fitted - hats.exogenous.remove(self.d_outcomes)  # G'MW Y
        constant, differing = self.sums(a * r), self.sums(a * r + reverse * v)
        one_effect = constant @ constant.T + swapped
        many_effects = differing @ differing.T - squares - swapped
        return LeaveOutMoments(
            scores=design.outcomes @ a,
            variances=np.array([one_effect, many_effects]),
            noise=float(squares[1, 1] + swapped[1, 1]),
            offset=float(design.moments.offset[0]),
        )
