"""Draw samples from a process, under any scheme of errors."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from weakiv._arrays import Array
from weakiv._bootstrap.normal import draw_normals, normal_draws
from weakiv._bootstrap.process import AnyProcess, Process
from weakiv._bootstrap.reduce import Draws, concatenate, make_reducer
from weakiv._bootstrap.scheme import Scheme, chunk_size
from weakiv._covariances.base import Units
from weakiv._estimators.fit import Fit
from weakiv._parallel import Chunk, Runner

Result = TypeVar("Result")
Evaluate = Callable[[Draws, Array], Result]

_CACHE_BYTES = 2**28  # a search keeps its draws if they fit in this
_NORMAL_CHUNK = 2**14
_PREVIEW = 1000  # so many draws settle most values of a search


class CommonDraws(NamedTuple):
    """Functions that yield the results of many processes, all on the same random numbers."""

    whole: Callable[[Sequence[AnyProcess]], Iterator[Any]]
    # This one uses only the first draws. It exists if they are a random sample of many more.
    preview: Callable[[Sequence[AnyProcess]], Iterator[Any]] | None = None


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
    def clustered(self) -> bool:
        return self.units.codes is not None

    def map(self, task: Callable[[Chunk], Result]) -> Iterator[Result]:
        """Run ``task`` on each chunk of the draws, and yield its results in order."""
        fit, size = self.fit, _NORMAL_CHUNK
        if self.scheme.errors != "normal":
            size = chunk_size(self.n_units, fit.moments.n_instruments, fit.covariance.robust)
        return self.runner.map(task, self.scheme.seed, self.scheme.reps, size)

    def _reducer(self, loadings: Array, rows: bool) -> Callable[[Chunk], Iterable[Any]]:
        fit, moments = self.fit, self.fit.moments
        if self.scheme.errors == "normal":
            k, df_resid = moments.n_instruments, moments.df_resid
            return lambda chunk: [draw_normals(chunk.rng, (chunk.size,), k, df_resid)]
        return make_reducer(fit.design, fit.covariance, self.scheme, self.units, loadings, rows)

    def _specialise(self, reduced: Any, process: AnyProcess) -> tuple[Draws, Array]:
        """Turn reduced errors into the draws of one process, and return its structure too."""
        if self.scheme.errors == "normal":
            moments, endogeneity = normal_draws(reduced, cast(Process, process))
            return Draws(moments), endogeneity
        # Draws that serve any process have more variables than the model has.
        if reduced.moments.n_endogenous > self.fit.moments.n_endogenous:
            reduced = reduced.combine(process.loadings)
        return reduced, process.structure

    def run(self, process: AnyProcess, evaluate: Evaluate[Any], rows: bool = False) -> Any:
        """Return ``evaluate(draws, structure)`` for every draw from one process."""
        return next(self._redraw(self._reducer(process.loadings, rows), evaluate, [process]))

    def _redraw(
        self,
        reduce: Callable[[Chunk], Iterable[Any]],
        evaluate: Evaluate[Any],
        processes: Sequence[AnyProcess],
    ) -> Iterator[Any]:
        def task(chunk: Chunk) -> list[list[Any]]:
            return [
                [evaluate(*self._specialise(reduced, process)) for process in processes]
                for reduced in reduce(chunk)
            ]

        batches = chain.from_iterable(self.map(task))
        return (concatenate(list(parts)) for parts in zip(*batches, strict=True))

    def for_any_process(self, evaluate: Evaluate[Any], rows: bool = False) -> CommonDraws:
        """Prepare to `run` many processes on common draws, which are reduced only once.

        If the reduced draws are too large to keep, each call draws them again.
        """
        width = 3 * (self.fit.moments.n_endogenous + 1)
        reduce = self._reducer(np.eye(width), rows)
        k = self.fit.moments.n_instruments if self.fit.covariance.robust else 0
        bytes_per_draw = 16 * width**2 * (1 + k * k)
        if rows or self.scheme.reps * bytes_per_draw > _CACHE_BYTES:
            return CommonDraws(partial(self._redraw, reduce, evaluate))

        def on(parts: list[Any], processes: Sequence[AnyProcess]) -> Iterator[Any]:
            for process in processes:
                yield concatenate([evaluate(*self._specialise(part, process)) for part in parts])

        kept = list(chain.from_iterable(self.map(lambda chunk: list(reduce(chunk)))))
        if self.scheme.errors == "normal":
            return CommonDraws(partial(on, kept))
        whole = concatenate(kept)
        if self.scheme.enumerated or self.scheme.reps < 3 * _PREVIEW:
            return CommonDraws(partial(on, [whole]))
        return CommonDraws(partial(on, [whole]), partial(on, [whole.head(_PREVIEW)]))
