"""What the experiments share: running chunks, adding up their tallies, and Monte Carlo errors."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from weakiv import _checks
from weakiv._arrays import Array
from weakiv._bootstrap.engine import Engine
from weakiv._bootstrap.scheme import ERRORS, WILD, Scheme
from weakiv._covariances.independent import NONROBUST
from weakiv._designs.identification import make_design
from weakiv._designs.in_memory.base import Variables
from weakiv._estimators.fit import Fit, fit_model
from weakiv._estimators.kclass import METHODS, TSLS, KClass
from weakiv._parallel import SERIAL, Chunk, Runner, make_seed
from weakiv._questions.coefficients.bootstrap import read_method
from weakiv._questions.shared import common
from weakiv._questions.shared.bootstrap_options import read_errors
from weakiv.simulate._designs import AnyDesign

Designs = AnyDesign | Iterable[AnyDesign]
# A tally holds sums over replications, so that memory does not grow with their number.
Tally = dict[Any, Any]
Row = dict[str, Any]

ESTIMATORS = {method: KClass(method) for method in METHODS if method != "kclass"}
MOMENTS_CHUNK, ROWS_CHUNK = 20_000, 50
_BINS = 2**14


def as_designs(designs: Designs) -> list[AnyDesign]:
    listed = list(designs) if isinstance(designs, Iterable) else [designs]
    if not listed or not all(isinstance(design, AnyDesign) for design in listed):
        raise ValueError(
            "designs must be a Design, LimitDesign or RandomDesign, or a list of them."
        )
    return listed


def choices(names: Any, options: Iterable[str], what: str) -> list[str]:
    """Check one name or several against ``options``, and return them as a list."""
    return [_checks.choice(name, options, what) for name in np.ravel(names).tolist()]


def read_null(beta0: object) -> float:
    return float(common.read_null(beta0, ["x"])[1][0])


def check_resampling(boot_reps: int, errors: str, wild: str) -> None:
    """Check the arguments of the inner bootstrap, even in an experiment that has none."""
    _checks.count(boot_reps, "boot_reps", high=_checks.MAX_DRAWS)
    _checks.choice(errors, ERRORS, "errors")
    _checks.choice(wild, WILD, "wild")


def warn_undefined(name: str, defined: int, reps: int) -> None:
    """Warn of samples with no result. A method that never has one shows as NaN instead."""
    if 0 < defined < reps:
        _checks.warn(
            f"{name} had no positive variance in {reps - defined} of {reps} samples. Its figures "
            "rest on the others."
        )


def run(
    designs: Designs,
    tally: Callable[[AnyDesign, Chunk], Tally],
    summarise: Callable[[AnyDesign, Tally], list[Row]],
    reps: int,
    size: int,
    rng: Any,
    n_jobs: int | None,
    progress: bool | None,
) -> pd.DataFrame:
    """Tally ``reps`` replications of each design, in chunks of ``size``, and tabulate them."""
    listed, reps = as_designs(designs), _checks.count(reps, "reps")
    tasks = [partial(tally, design) for design in listed]
    totals: list[Tally] = [{} for _ in listed]
    runner = Runner(n_jobs, progress, "processes")
    for j, part in runner.map_each(tasks, make_seed(rng), reps, size):
        add(totals[j], part)
    return pd.DataFrame(
        asdict(design) | row  # type: ignore[call-overload]
        for design, total in zip(listed, totals, strict=True)
        for row in summarise(design, total)
    )


def add(total: Tally, part: Tally) -> None:
    for key, value in part.items():
        total[key] = total.get(key, 0) + value


def count(events: Array, defined: Array | bool = True) -> Array:
    """Count how often something happened, and out of how many replications."""
    defined = np.broadcast_to(defined, np.shape(events))
    return np.array([np.count_nonzero(events & defined), np.count_nonzero(defined)])


def rate(name: str, counted: Array) -> Row:
    events, total = counted
    share = events / total if total else np.nan
    return {name: share, f"{name}_se": np.sqrt(share * (1 - share) / max(total, 1))}


def histogram(values: Array) -> Array:
    """Count values of order one, in bins that are even in their arctangent."""
    bins = (np.arctan(values[~np.isnan(values)]) / np.pi + 0.5) * _BINS
    return np.bincount(np.minimum(bins.astype(int), _BINS - 1), minlength=_BINS)


def distribution(counts: Array) -> tuple[Array, Array]:
    """Return a histogram's edges, and the share of values below each."""
    edges = np.tan(np.linspace(-np.pi / 2, np.pi / 2, _BINS + 1))
    return edges, np.append(0, np.cumsum(counts)) / max(counts.sum(), 1)


def quantile(name: str, counts: Array, level: float, scale: float, centre: float = 0) -> Row:
    """Read a quantile and its Monte Carlo error off a histogram.

    The error is half the distance between the quantiles one binomial error to either side.
    """
    if not counts.any():
        return {name: np.nan, f"{name}_se": np.nan}
    edges, below = distribution(counts)
    error, occupied = np.sqrt(level * (1 - level) / counts.sum()), np.flatnonzero(counts)
    levels = [level - error, level, level + error]
    low, value, high = np.interp(levels, below[occupied + 1], edges[occupied + 1])
    return {name: centre + scale * value, f"{name}_se": scale * (high - low) / 2}


def standard_error(design: AnyDesign) -> float:
    """Return the estimators' asymptotic error, or a stand-in for irrelevant instruments."""
    base = design._base
    return base.sigma_u / base.sigma_v / (base.a or 1)


def fits(design: AnyDesign, chunk: Chunk, estimator: KClass = TSLS) -> Iterator[Fit]:
    """Draw whole samples and fit them, for the methods that need rows."""
    for _ in range(chunk.size):
        sample = make_design(Variables(design._columns(chunk.rng), design._layout))
        yield fit_model(sample, estimator, NONROBUST)


@dataclass(frozen=True)
class Resampling:
    """The bootstrap inside each replication."""

    method: str
    scheme: Scheme

    @classmethod
    def read(cls, method: str, errors: str, wild: str, boot_reps: int) -> "Resampling":
        allowed = ("resample",) if method == "pairs" else ("normal", "resample", "wild")
        return cls(method, Scheme(*read_errors(errors, wild, allowed), int(boot_reps), seed=0))

    @property
    def chunk_size(self) -> int:
        return max(2**18 // self.scheme.reps, 1) if self.scheme.errors == "normal" else ROWS_CHUNK

    def engine(self, fit: Fit, rng: np.random.Generator) -> Engine:
        return Engine(fit, replace(self.scheme, seed=make_seed(rng)), SERIAL)


def coefficient_resampling(
    bootstrap: str | None, boot_reps: int, errors: str, wild: str
) -> Resampling | None:
    """The inner bootstrap of the coefficient's tests and sets, if one is asked for."""
    check_resampling(boot_reps, errors, wild)
    if bootstrap is None:
        return None
    return Resampling.read(*read_method(bootstrap, errors), wild, boot_reps)
