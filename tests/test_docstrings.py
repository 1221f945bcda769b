"""Every example in a docstring runs and prints what it shows."""

import doctest
import importlib
import inspect
import pkgutil

import pytest

import weakiv

MODULES = [module.name for module in pkgutil.walk_packages(weakiv.__path__, "weakiv.")]
EXAMPLES = [
    example
    for name in MODULES
    for example in doctest.DocTestFinder().find(importlib.import_module(name))
    if example.examples
]


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_example(example, card):
    formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4]"
    res = weakiv.IVModel.from_formula(formula, card).fit("liml")
    example.globs = {"weakiv": weakiv, "card": card, "res": res}
    example.globs |= {"IVModel": weakiv.IVModel, "simulate": weakiv.simulate}
    assert doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.parametrize("module", [weakiv, weakiv.simulate, weakiv.datasets])
def test_public_names_are_listed_and_have_examples(module):
    assert {name for name in vars(module) if not name.startswith("_")} == set(module.__all__)
    for name in module.__all__:
        value = getattr(module, name)
        assert inspect.ismodule(value) or ">>>" in value.__doc__, name
