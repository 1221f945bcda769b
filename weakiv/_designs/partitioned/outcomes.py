"""Further outcomes in the partitions of a design, and passes that serve them all at once."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from scipy.linalg import solve_triangular

from weakiv._designs.design import Design
from weakiv._designs.partitioned.block import Elsewhere
from weakiv._designs.partitioned.clusters import ClusteredSource
from weakiv._designs.partitioned.source import PartitionedSource
from weakiv._designs.source import Selection, Source
from weakiv._designs.triangle import triangle_of
from weakiv._inputs.arrays.shared_columns import replace_outcome
from weakiv._inputs.sample import Sample

Found = TypeVar("Found")
Task = Callable[[Design], Any]


def with_other_outcome(sample: Sample, design: Design, formula: str) -> tuple[Sample, Design]:
    """The sample and the design of one of the partitions' ``formulas``, with no further pass.

    ``sample`` and ``design`` are those of the first formula.
    """
    source: Any = design.source
    whole = source.parent if isinstance(source, ClusteredSource) else source
    index = whole.partitions.formulas.index(formula)
    if index == 0:
        return sample, design
    layout, factor = design.layout, whole.factor
    size, column = layout.exogenous, layout.outcome_column + index
    regressors, outcome = factor[:, layout.endogenous_columns], factor[:, column]
    slopes = design.decomposition.slopes(regressors[size:].T @ outcome[size:])
    rest = outcome - regressors @ slopes
    loadings = np.append(solve_triangular(factor[:size, :size], rest[:size]), slopes)
    corner = triangle_of(np.column_stack([regressors, rest])[size:])
    decomposition = design.decomposition.with_outcome(loadings, corner, whole.noise[column])
    columns = Selection(source, np.append(np.arange(layout.outcome_column), column))
    squares = whole.total_sum_of_squares(column)

    name = whole.partitions.other_outcomes[index - 1]
    precision = whole.partitions.other_precisions[index - 1]
    renamed = replace_outcome(sample, name, np.empty(0), precision)
    sample = replace(renamed, columns=sample.columns, formula=formula)
    return sample, Design(design.exogenous, columns, decomposition, design.constant, squares)


def total_of_each(designs: Sequence[Design], tasks: Sequence[Task]) -> Sequence[Any]:
    """Each design's `total` of its own task, in one pass. The designs must have one source."""

    def all_tasks(block: Source) -> Any:
        # An array of objects adds up entry by entry, whatever their shapes.
        found = (task(design.on(block)) for design, task in zip(designs, tasks, strict=True))
        return np.fromiter(found, dtype=object)

    return designs[0].source.total(all_tasks)


class _PassNeeded(BaseException):
    """Stops a computation at a `total` whose answer is not yet known. It is no error."""

    def __init__(self, task: Callable[[Source], Any]) -> None:
        self.task = task


class _Answers(Elsewhere):
    """Stands in for a source, and gives the totals that earlier passes found, in their order."""

    def __init__(self, source: Source, totals: Sequence[Any]) -> None:
        self.counts = source.counts
        self.n_rows = source.n_rows
        self._totals = list(totals)

    def total(self, task: Callable[[Source], Any]) -> Any:
        if not self._totals:
            raise _PassNeeded(task)
        return self._totals.pop(0)


def in_shared_passes(designs: Sequence[Design], work: Callable[[Design], Found]) -> list[Found]:
    """Do ``work`` on each design of one source, in as many passes as it takes on one of them.

    The work runs until it asks for a `total`. One pass answers every design, and then the work
    starts again with the answers so far. So it must have no side effects, and should be cheap.
    """
    source = designs[0].source
    if len(designs) == 1 or not isinstance(source, PartitionedSource):
        return [work(design) for design in designs]
    found: dict[int, Found] = {}
    answers: list[list[Any]] = [[] for _ in designs]
    while True:
        tasks = {}
        for j in set(range(len(designs))) - found.keys():
            try:
                found[j] = work(designs[j].on(_Answers(source, answers[j])))
            except _PassNeeded as needed:
                tasks[j] = needed.task
        if not tasks:
            return [found[j] for j in range(len(designs))]
        waiting = [designs[j] for j in tasks]
        on_designs = [_on_design(task) for task in tasks.values()]
        for j, total in zip(tasks, total_of_each(waiting, on_designs), strict=True):
            answers[j].append(total)


def _on_design(task: Callable[[Source], Any]) -> Task:
    return lambda block: task(block.source)
