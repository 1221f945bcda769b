"""The names of patsy and statsmodels that we use and that they do not export.

A failure here means that a new version changed one, and names the module of ours to mend.
"""

import importlib

import numpy as np
import patsy
import pytest


def borrow(path, user):
    module, name = path.rsplit(".", 1)
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError):
        pytest.fail(f"{path} is gone, and weakiv.{user} needs it.")


def test_patsy_expands_a_tree():
    tree = borrow("patsy.parse_formula.parse_formula", "_inputs.formula.parts")("a*b")
    evaluator = borrow("patsy.desc.Evaluator", "_inputs.formula.parts")()
    product = tree.args[0]
    assert (product.type, product.args[0].token.extra) == ("*", "a")
    assert [term.name() for term in evaluator.eval(product).terms] == ["a", "b", "a:b"]


def test_patsy_picks_and_codes_contrasts():
    pick = borrow("patsy.redundancy.pick_contrasts_for_term", "_inputs.formula.coding")
    code = borrow("patsy.contrasts.code_contrast_matrix", "_inputs.formula.coding")
    factor, spanned = patsy.EvalFactor("q"), set()
    assert pick(patsy.INTERCEPT, set(), spanned) == [{}]
    assert pick(patsy.Term([factor]), set(), spanned) == [{factor: False}]
    assert code(False, ["a", "b"], None, default=patsy.Treatment).column_suffixes == ["[T.b]"]


def test_patsy_boxes_a_category():
    box = borrow("patsy.builtins.C", "_inputs.formula.expressions")([1], patsy.Sum, [1, 2])
    assert (box.data, box.contrast, box.levels) == ([1], patsy.Sum, [1, 2])


@pytest.mark.parametrize(
    ("name", "attributes"),
    [
        ("bs", {"_all_knots", "_degree"}),
        ("cr", {"_all_knots", "_constraints"}),
        ("cc", {"_all_knots", "_constraints"}),
        ("te", {"_constraints"}),
    ],
)
def test_patsy_splines_remember(name, attributes):
    transform = borrow(f"patsy.{name}", "_inputs.formula.transforms").__patsy_stateful_transform__()
    x = np.arange(20.0)
    transform.memorize_chunk(x) if name == "te" else transform.memorize_chunk(x, df=4)
    transform.memorize_finish()
    assert attributes <= vars(transform).keys(), "weakiv._inputs.formula.transforms stores these"


@pytest.mark.parametrize(
    ("path", "attributes", "user"),
    [
        ("base.data.ModelData", ["wrap_output", "row_labels"], "_results.model_data"),
        ("base.data.PandasData", ["attach_rows", "attach_columns"], "_results.model_data"),
        ("base.wrapper.ResultsWrapper", ["_wrap_attrs", "_wrap_methods"], "_results.wrapper"),
        ("base.wrapper.populate_wrapper", ["__call__"], "_results.wrapper"),
        ("iolib.smpickle.save_pickle", ["__call__"], "_results.wrapper"),
        ("stats.contrast.WaldTestResults", ["summary_frame"], "_results.estimates"),
        ("iolib.table.Cell", ["format"], "_report.tables"),
    ],
)
def test_statsmodels_names(path, attributes, user):
    found = borrow(f"statsmodels.{path}", user)
    assert not [name for name in attributes if not hasattr(found, name)], (
        f"weakiv.{user} needs them"
    )
