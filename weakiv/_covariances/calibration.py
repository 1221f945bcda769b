"""The numbers behind the adjusted form, which depend on the instruments and the controls only.

With A the covariance's pattern, M the residual maker of the controls and absorbed effects,
and q_i the rows of an orthonormal basis of the k instruments after them:

    c = sum A_ij M_ij q_i'q_j / k
    eta = k (k + 1) / sum A_ij**2 (|q_i|**2 |q_j|**2 + (q_i'q_j)**2)
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from weakiv._arrays import Array, blocks
from weakiv._covariances.base import Covariance
from weakiv._designs.basis import DenseBasis
from weakiv._designs.design import Design

# Effects beside the largest are taken column by column up to this many cells. Past it, random
# combinations of them give c to about this standard error.
_EXACT_CELLS, _ERROR, _MOST_PROBES = 2**23, 0.002, 200


class Calibration(NamedTuple):
    """Shares of the meat that are left under spherical errors, and its effective clusters."""

    after_controls: float  # c
    after_instruments: float  # the same, with M removing the instruments too
    effective_clusters: float  # eta

    def score_size(self, n_instruments: int) -> float:
        """How often the score form's 5% AR test rejects, by the Beta law."""
        k, eta = n_instruments, self.effective_clusters
        if not self.supports(k):
            return 0.0
        edge = np.clip(self.after_controls * special.chdtri(k, 0.05) / eta, 0, 1)
        return float(special.betaincc(k / 2, (eta - k) / 2, edge))

    def supports(self, n_instruments: int) -> bool:
        return self.effective_clusters > n_instruments * (1 + 1e-9) and self.after_controls > 1e-8


def calibrate(design: Design, covariance: Covariance, sums: Array) -> Calibration:
    """``sums`` is the total of `calibration_sums`."""
    (controls, instruments, spread), (p, k, _) = sums, design.layout
    eta = k * (k + 1) / spread
    if by_cell := design.by_cell(design.orthonormal(p, p + k)):
        controls += by_cell(lambda block: _largest_effect(block, covariance.on(block)))
    left = 1 - (controls + _other_effects(design, by_cell or design.total, covariance, k * eta)) / k
    return Calibration(float(left), float(left - instruments / k), float(eta))


def calibration_sums(design: Design, covariance: Covariance) -> Array:
    """What the controls with the largest effect, and the instruments, take out; and eta's sum."""
    basis, total = design.instruments, np.array([_largest_effect(design, covariance), 0, 0])
    squares, ones = basis.squares[None], DenseBasis(np.ones((1, design.n_rows)))
    for pattern, sign, _ in covariance.terms:
        controls = pattern.overlap(design.controls, basis) if design.layout.controls else 0.0
        own, squared = pattern.overlap(basis, basis), pattern.squared()
        spread = own if squared is pattern else squared.overlap(basis, basis)
        total += sign * np.array([controls, own, spread + squared.trace(squares, squares, ones)])
    return total


def _largest_effect(design: Design, covariance: Covariance) -> float:
    if design.absorber is None:
        return 0.0
    levels, values = design.absorber.largest
    return sum(
        sign * pattern.within(levels).trace(values, values, design.instruments)
        for pattern, sign, _ in covariance.terms
    )


def _other_effects(design: Design, total: Any, covariance: Covariance, df: float) -> float:
    """What the effects beside the largest take out of the meat's trace."""
    width = design.n_other_levels
    if not width:
        return 0.0

    def trace(signs: Array) -> float:
        probe, count = design.prober(signs), len(signs)

        def task(block: Design) -> float:
            found, terms = 0.0, covariance.on(block).terms
            for part in blocks(count, 2**22 // block.n_rows):
                a, b = probe(block, part)
                found += sum(t.sign * t.pattern.trace(a, b, block.instruments) for t in terms)
            return found

        return float(total(task))

    if width * design.n_rows <= _EXACT_CELLS:
        return trace(np.eye(width))
    # Signs belong to levels and not to rows, so the order of the rows has no say.
    rng = np.random.default_rng(0)
    first = trace(rng.choice([-1.0, 1.0], (1, width)))
    share = max(first / design.layout.instruments, width / design.nobs)
    probes = int(min(2 * share**2 / (min(df, width) * _ERROR**2), _MOST_PROBES))
    if probes >= width:
        return trace(np.eye(width))
    more = trace(rng.choice([-1.0, 1.0], (probes, width))) if probes else 0.0
    return (first + more) / (1 + probes)
