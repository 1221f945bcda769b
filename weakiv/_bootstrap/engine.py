"""Draw samples from a process, under any scheme of errors."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import numpy as np

from weakiv._arrays import Array
from weakiv._bootstrap.normal import draw_normals, normal_draws
from weakiv._bootstrap.process import Process
from weakiv._bootstrap.reduce import Draws, make_reducer
from weakiv._bootstrap.scheme import Scheme, chunk_size
from weakiv._covariances.base import Units
from weakiv._estimators.fit import Fit
from weakiv._estimators.kclass import KClass
from weakiv._parallel import Chunk, Runner

Result = TypeVar("Result")
Evaluate = Callable[[Draws, Array], Result]

_CACHE_BYTES = 2**28
_NORMAL_CHUNK = 2**14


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


@dataclass(frozen=True)
class Engine:
    """The draws that one seed gives for one fit."""

    fit: Fit
    scheme: Scheme
    runner: Runner
    units: Units = Units()  # noqa: RUF009 - a tuple

    @property
    def n_units(self) -> int:
        return self.units.count(self.fit.moments.nobs)

    @property
    def estimator(self) -> KClass:
        return cast(KClass, self.fit.estimator)

    @property
    def clustered(self) -> bool:
        return self.units.codes is not None

    def map(self, task: Callable[[Chunk], Result]) -> Iterator[Result]:
        size = chunk_size(self.n_units, self.fit.moments.n_instruments, self.fit.covariance.robust)
        size = _NORMAL_CHUNK if self.scheme.errors == "normal" else size
        return self.runner.map(task, self.scheme.seed, self.scheme.reps, size)

    def _reducer(self, loadings: Array) -> Callable[[Chunk], Any]:
        fit, moments = self.fit, self.fit.moments
        if self.scheme.errors == "normal":
            k, df_resid = moments.n_instruments, moments.df_resid
            return lambda chunk: draw_normals(chunk.rng, (chunk.size,), k, df_resid)
        return make_reducer(fit.design, fit.covariance, self.scheme, self.units, loadings)

    def _specialise(self, reduced: Any, process: Process) -> tuple[Draws, Array]:
        if self.scheme.errors == "normal":
            moments, endogeneity = normal_draws(reduced, process)
            return Draws(moments), endogeneity
        general = reduced.moments.n_endogenous > 1
        return reduced.combine(process.loadings) if general else reduced, process.endogeneity

    def run(self, process: Process, evaluate: Evaluate[Any]) -> Any:
        """``evaluate(draws, endogeneity)`` for every draw from one process."""
        reduce, specialise = self._reducer(process.loadings), self._specialise
        return concatenate(list(self.map(lambda c: evaluate(*specialise(reduce(c), process)))))

    def for_any_process(self, evaluate: Evaluate[Any]) -> Callable[[list[Process]], Iterator[Any]]:
        """Like `run` for many processes, on common draws that are reduced only once.

        If the reduced draws are too large to keep, each call draws them again.
        """
        reduce, specialise = self._reducer(np.eye(6)), self._specialise
        k = self.fit.moments.n_instruments if self.fit.covariance.robust else 0
        if self.scheme.reps * 8 * 72 * (1 + k * k) <= _CACHE_BYTES:
            kept = list(self.map(reduce))
            if self.scheme.errors != "normal":
                kept = [concatenate(kept)]
            return lambda processes: (
                concatenate([evaluate(*specialise(part, process)) for part in kept])
                for process in processes
            )

        def redraw(processes: list[Process]) -> Iterator[Any]:
            def task(chunk: Chunk) -> list[Any]:
                reduced = reduce(chunk)
                return [evaluate(*specialise(reduced, process)) for process in processes]

            return (concatenate(list(parts)) for parts in zip(*self.map(task), strict=True))

        return redraw
