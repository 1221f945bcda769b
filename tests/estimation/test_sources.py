"""A design is an exogenous part, a source of rows and outcomes, and no part may be forgotten."""

import gc
import weakref

import numpy as np
import pytest

from weakiv._designs.decomposition import Layout
from weakiv._designs.design import Design
from weakiv._designs.in_memory.base import Variables
from weakiv._designs.in_memory.dense import DenseSource
from weakiv._designs.source import WholeSource

METHODS = (
    *("root_weights", "absorber", "n_other_levels", "combine", "products", "total", "by_cell"),
    *("prober", "hats", "nested_levels", "repeated", "effect_values", "total_sum_of_squares"),
    "as_given",
)
ATTRIBUTES = ("in_memory", "n_rows", "counts", "copies", "own_columns", "decomposition", "constant")


def dense():
    return DenseSource(Variables(np.random.default_rng(0).normal(size=(5, 30)), Layout(1, 2, 1)))


def source_without(forgotten):
    """A new kind of source, which borrows every other part from a dense one."""
    whole = dense()
    parts = {name: getattr(whole, name) for name in (*METHODS, *ATTRIBUTES) if name != forgotten}
    return type("Borrowed", (WholeSource,), parts)()


def test_a_source_with_every_part_gives_a_design():
    found, expected = Design.of(source_without(None)), Design.of(dense())
    np.testing.assert_array_equal(found.residuals, expected.residuals)


@pytest.mark.parametrize("forgotten", [*METHODS, *ATTRIBUTES])
def test_a_source_that_forgets_a_part_fails_at_once(forgotten):
    with pytest.raises((TypeError, AttributeError), match=forgotten):
        Design.of(source_without(forgotten))


def test_what_depends_on_a_covariance_is_computed_once_and_goes_with_it():
    class Key:
        pass

    exogenous, first, second = Design.of(dense()).exogenous, Key(), Key()
    found = exogenous.found_with(first)["name"] = np.zeros(1)
    assert exogenous.found_with(first)["name"] is found
    assert exogenous.found_with(second) == {}
    reference = weakref.ref(found)
    del first, found
    gc.collect()
    assert reference() is None
