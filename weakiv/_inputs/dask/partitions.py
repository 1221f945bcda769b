"""Read a formula and a Dask DataFrame.

One pass finds a row for each level of each expression. The formula is read on those few rows, as it
is on any frame, and every later pass codes its partitions as they were coded.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from weakiv._inputs.arrays.sparse_columns import representatives
from weakiv._inputs.dask import passes
from weakiv._inputs.dask.allowed_terms import check_rowwise
from weakiv._inputs.dask.checksum import Checksums, checksums
from weakiv._inputs.dask.column_names import Source, level_codes, read_sources
from weakiv._inputs.dask.label_sums import Codebook, distinct
from weakiv._inputs.dask.reader import Digits, PartitionReader, Piece
from weakiv._inputs.dask.survey import Survey, merge_surveys
from weakiv._inputs.data import user_tables
from weakiv._inputs.data.row_mask import Rows
from weakiv._inputs.data.weights_and_effects import Effect
from weakiv._inputs.formula.names import Names
from weakiv._inputs.formula.parts import Parts
from weakiv._inputs.formula.roles import check_roles
from weakiv._inputs.from_formula import FormulaReader, read_parts
from weakiv._inputs.model_options import ModelOptions

# The numbers that a worker holds in one array.
_NUMBERS_AT_ONCE = 2**24


class Partitions:
    """The rows of a model that lie in a Dask DataFrame, and the passes over them.

    ``sample`` has the names and codings, but no rows. Its effects have a code for each cell, which
    is a combination of absorbed levels. ``origin`` is the first row, coded.

    ``formulas`` are the first one given, and those of the others that have its rows. They differ
    only in their outcome, and a piece holds a further column for each.
    """

    def __init__(
        self,
        frame: Any,
        formulas: Sequence[str],
        reader: PartitionReader,
        missing: str,
        seen: Checksums,
    ) -> None:
        self.frame, self.formula, self.missing = frame, formulas[0], missing
        self._seen = seen
        survey = self._survey(reader)
        # Only all the labels show that text is numbers. Its "nan" then drops rows, to be counted.
        while digits := self._new_digits(survey, reader):
            reader = replace(reader, digits=reader.digits | digits)
            survey = self._survey(reader)
        candidates = zip(formulas[1:], reader.other_outcomes, strict=True)
        shared = {other: code for other, code in candidates if code not in survey.apart}
        if reader.codes[0] in reader.digits:  # which rows it lacks is known only as a number
            shared = {}
        self.formulas = [self.formula, *shared]
        reader = replace(reader, other_outcomes=tuple(shared.values()))
        self.cell_sums = survey.cells.sums
        counts, weights = self.cell_sums.T
        self.n_rows = int(counts.sum())
        self.weight = weights.sum()
        survey.warn_of_lost_rows(self.n_rows)
        effects, codebooks = _read_effects(survey.cells.keys, reader.effects)
        whole, rows = self._evaluate(survey, reader)
        sample = whole.checked(rows, None, effects)
        self._reader = replace(reader, coding=whole.coding(), codebooks=codebooks)
        self._examples = whole.frame
        others = [reader.expression(code, whole.frame) for code in reader.other_outcomes]
        self.other_outcomes = reader.other_outcomes
        self.other_precisions = tuple(other.evaluation.precision for other in others)
        first_row = np.asarray(sample.columns.take(np.arange(1), axis=1))[:, 0]
        self.origin = np.append(first_row, [float(other.values.iloc[0]) for other in others])
        empty = sample.without_rows()
        self.sample = replace(
            empty,
            rows=replace(empty.rows, n_missing=sum(survey.dropped.values())),
            weights=np.empty(0) if reader.weights else None,
            frequency=reader.frequency,
            effects=effects,
        )

    def _survey(self, reader: PartitionReader) -> Survey:
        job = passes.Job(reader.survey, partial(merge_surveys, passes.room()), 2**21)
        frame, sum_rows = self._columns(reader)
        survey = passes.reduce_checked(frame, job, "Finding the levels", sum_rows, self._seen)
        survey.check_dropped(self.missing)
        return survey

    def _new_digits(self, survey: Survey, reader: PartitionReader) -> dict[str, Digits]:
        """Return the expressions that read text as numbers, and are new to the reader."""
        with warnings.catch_warnings(action="ignore"):  # the examples' counts are not the data's
            whole, _ = self._evaluate(survey, reader)
        return {
            code: Digits(expression.evaluation.learnt, expression.is_labelled)
            for code, expression in whole.expressions.items()
            if expression.evaluation.digits and code not in reader.digits
        }

    def _evaluate(self, survey: Survey, reader: PartitionReader) -> tuple[FormulaReader, Rows]:
        # The examples stand twice, as an expression with another label in every row is refused.
        examples = pd.concat([survey.examples] * 2, ignore_index=True)
        whole = FormulaReader(self.formula, examples, reader.namespace, ModelOptions())
        rows = Rows.of(examples.index, True, "drop")
        whole.evaluate(rows)
        return whole, rows

    def check_roles(self, formula: str) -> None:
        """Refuse one of ``formulas`` if its outcome stands on the right side too."""
        reader = FormulaReader(formula, self._examples, self._reader.namespace, ModelOptions())
        with warnings.catch_warnings(action="ignore"):  # the first formula gave them
            reader.evaluate(Rows.of(self._examples.index, True, "drop"))
        check_roles(reader.parts, reader.expressions)

    def requiring(self, names: list[str]) -> "Partitions":
        """Return the sample less the rows in which one of these columns is missing."""
        reader = replace(self._reader, required=tuple(names))
        return Partitions(self.frame, self.formulas, reader, self.missing, self._seen)

    def _columns(
        self, reader: PartitionReader, groups: Sequence[str] = ()
    ) -> tuple[Any, passes.SumRows]:
        """Return the frame of the columns that a pass reads, and the function that sums them."""
        further = list(dict.fromkeys([*reader.required, *groups]))
        wanted = {*reader.names, *further}
        # The columns keep the frame's own order, since any other would copy each partition.
        frame = self.frame[[name for name in self.frame.columns if name in wanted]]
        return frame, partial(checksums, reader.names, further)

    def _job(self, task: Callable[[Piece], Any], merge: Any, groups: list[str]) -> passes.Job:
        size = max(_NUMBERS_AT_ONCE // len(self.origin), 1)
        return passes.Job(partial(self._reader.run, task, groups), merge, size)

    def reduce(
        self, task: Callable[[Piece], Any], merge: Any, label: str, groups: Sequence[str] = ()
    ) -> Any:
        """Make one pass. ``merge`` takes a list of the task's results, and gives one."""
        frame, sum_rows = self._columns(self._reader, groups)
        job = self._job(task, merge, list(groups))
        return passes.reduce_checked(frame, job, label, sum_rows, self._seen)

    def regroup(
        self, task: Callable[[Piece], Any], nothing: pd.DataFrame, parts: int, groups: list[str]
    ) -> Any:
        """Return the task's frames, in Dask partitions that split no value of the first column."""
        frame, sum_rows = self._columns(self._reader, groups)
        job = self._job(task, pd.concat, groups)
        return passes.regroup(frame, job, nothing, parts, sum_rows, self._seen)


def _read_effects(
    cells: pd.DataFrame, sources: list[Source]
) -> tuple[tuple[Effect, ...], tuple[Codebook, ...]]:
    """Return each effect with a code for each cell, and what finds that code for a row."""
    effects, codebooks = [], []
    for source in sources:
        codes, levels = level_codes(cells, source)
        effects.append(Effect("^".join(source), codes, levels, source))
        own, labels = distinct(cells[list(source)])
        codebooks.append(Codebook(labels, codes[representatives(own)]))
    return tuple(effects), tuple(codebooks)


def check_formula(formula: str, frame: Any, names: Mapping[str, Any]) -> tuple[Parts, Names]:
    """Check, without a pass, that each partition can compute the formula by itself."""
    meta = frame._meta
    parts = read_parts(formula, meta, names)
    bound = Names(parts.codes, meta, names, formula, dated=False)
    if outside := [name for name in bound.variables if name not in meta.columns]:
        raise user_tables.unknown_column(outside[0], meta, formula)
    for code in parts.codes:
        check_rowwise(code, bound.variables, bound.namespace)
    return parts, bound


def read_partitions(
    formulas: Sequence[str], frame: Any, names: Mapping[str, Any], options: ModelOptions
) -> Partitions:
    """Make the first pass, for formulas that differ only in their outcome."""
    if options.subset is not None or options.panel is not None or options.step is not None:
        raise ValueError(
            "With a Dask DataFrame there is no subset or panel, nor a step. Filter the frame, "
            "as data[data.age > 30] does, and make each lag a column."
        )
    meta = frame._meta
    parts, bound = check_formula(formulas[0], frame, names)
    variables, namespace, outcomes = dict(bound.variables), dict(bound.namespace), []
    for formula in formulas[1:]:
        other_parts, other = check_formula(formula, frame, names)
        variables |= other.variables
        namespace |= other.namespace
        outcomes.append(other_parts.outcome.name())
    effects = read_sources(parts.absorb, "absorb", meta)
    effects += read_sources(options.absorb, "absorb", meta)
    if len(weighted := read_sources(options.weights, "weights", meta)) > 1:
        raise ValueError("weights must be one column, with a weight for each row.")
    weights = weighted[0][0] if weighted else None
    reader = PartitionReader(
        parts.codes, [*variables], namespace, weights, options.frequency, effects, tuple(outcomes)
    )
    return Partitions(frame, formulas, reader, options.missing, seen={})
