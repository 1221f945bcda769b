"""The values that a bootstrap test accepts, with the process estimated anew at each (DM11)."""

from collections.abc import Callable

import numpy as np
from scipy import special

from weakiv._arrays import Array
from weakiv._bootstrap.engine import CommonDraws, Engine
from weakiv._bootstrap.process import AnyProcess
from weakiv._bootstrap.pvalues import Outcomes, bootstrap_pvalue
from weakiv._inference.search import Search
from weakiv._inference.sets import Intervals
from weakiv._parallel import one_blas_thread

# The first draws decide a value only if all the draws would overturn that with less chance.
_RISK = 1e-12


def _is_decided(share: float, level: float, size: int) -> bool:
    """Say whether ``share`` among the first ``size`` draws is clearly on one side of ``level``.

    This is Hoeffding's (1963) bound, which holds for a sample taken without replacement.
    """
    divergence = special.rel_entr(share, level) + special.rel_entr(1 - share, 1 - level)
    return bool(size * divergence > -np.log(_RISK))


def invert(
    engine: Engine,
    search: Search,
    process: Callable[[float], AnyProcess],
    observed: Callable[[Array], Outcomes],
    common: CommonDraws,
    test: str,
    alpha: float,
) -> tuple[Intervals, bool]:
    """Return the accepted intervals, and whether they hold values whose p is undefined."""
    k = engine.fit.moments.n_instruments
    tails = 2 if test == "wald" else 1

    def preview(sample: Outcomes, draws: Outcomes) -> float:
        """Return the first draws' p-value if it is clearly on one side of alpha, or else NaN."""
        p = float(bootstrap_pvalue(test, sample, draws, k))
        valid = np.count_nonzero(~np.isnan(draws.statistic(test)))
        return p if _is_decided(p / tails, alpha / tails, int(valid)) else np.nan

    def pvalue(betas: Array) -> Array:
        samples = [Outcomes(*row) for row in zip(*observed(betas), strict=True)]
        processes = [process(beta0) for beta0 in betas]
        found = np.full(len(betas), np.nan)
        if common.preview:
            found[:] = list(map(preview, samples, common.preview(processes)))
        undecided = np.flatnonzero(np.isnan(found))
        all_draws = common.whole([processes[j] for j in undecided])
        for j, draws in zip(undecided, all_draws, strict=True):
            found[j] = bootstrap_pvalue(test, samples[j], draws, k)
        return found

    with np.errstate(divide="ignore", invalid="ignore"), one_blas_thread():
        return search.invert(pvalue, alpha, tails / engine.scheme.reps)
