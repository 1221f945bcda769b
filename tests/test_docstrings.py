"""Every public name has a full docstring, whose example runs by itself and prints what it shows."""

import doctest
import importlib
import inspect
import pkgutil
import re
from functools import cached_property
from pathlib import Path

import pytest

import weakiv
from weakiv._questions.shared.answer import Output
from weakiv._report.paper_table import PaperTable
from weakiv._results.estimates import Estimates

PUBLIC_MODULES = [weakiv, weakiv.simulate, weakiv.datasets]
MODULES = [
    importlib.import_module(module.name)
    for module in pkgutil.walk_packages(weakiv.__path__, "weakiv.")
]
REFERENCE = Path(__file__).parents[1] / "docs" / "reference"

# These are the only checks of numpydoc that contradict the style of the package.
WAIVED = {
    "GL01",  # The summary starts on the line of the opening quotes, as PEP 257 allows.
    "ES01",  # A second paragraph is written only where there is more to say.
}
# Users receive results and never build them, so their fields stand under Attributes.
UNDOCUMENTED_PARAMETERS = "PR01"
# These exist only to explain why a fit lacks what other statsmodels results have.
ABSENT = {"llf", "t_test_pairwise"}


def subclasses(base):
    for subclass in base.__subclasses__():
        if subclass.__module__.startswith("weakiv.") and not subclass.__name__.startswith("_"):
            yield subclass
            yield from subclasses(subclass)


def path_of(value):
    return f"{value.__module__}.{value.__qualname__}"


def members(cls):
    """The public methods and properties that weakiv defines for a class, by their paths."""
    bases = [base for base in cls.__mro__ if base.__module__.startswith("weakiv.")]
    defined_in = {name: base for base in reversed(bases) for name in vars(base)}
    if cls is weakiv.IVResults:
        # A fit passes on the attributes of `Estimates`, of which statsmodels wraps some.
        passed_on = dict.fromkeys(vars(Estimates).keys() - ABSENT, Estimates)
        defined_in = passed_on | defined_in | dict.fromkeys(cls._wrap_methods, Estimates)
    for name, base in sorted(defined_in.items()):
        member = getattr(base, name, None)
        is_property = isinstance(member, property | cached_property)
        if not name.startswith("_") and (is_property or callable(member)):
            yield f"{path_of(base)}.{name}", member


EXPORTED = [
    getattr(module, name)
    for module in PUBLIC_MODULES
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
]
RESULTS = [weakiv.IVResults, PaperTable, *subclasses(Output)]
DOCUMENTED = {path_of(value): value for value in [*EXPORTED, *RESULTS]}
PUBLIC = DOCUMENTED | {
    path: member
    for value in DOCUMENTED.values()
    if inspect.isclass(value)
    for path, member in members(value)
}


def find_examples():
    """doctest's own search misses cached properties, so the public names are added to it."""
    parser, finder = doctest.DocTestParser(), doctest.DocTestFinder()
    found = {test.name: test for module in MODULES for test in finder.find(module)}
    for path, value in PUBLIC.items():
        found[path] = parser.get_doctest(value.__doc__ or "", {}, path, None, None)
    return list({test.docstring: test for test in found.values() if test.examples}.values())


@pytest.mark.parametrize("example", find_examples(), ids=lambda example: example.name)
def test_example_runs_by_itself(example):
    example.globs = {}
    assert doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.parametrize("module", PUBLIC_MODULES)
def test_public_names_are_listed(module):
    assert {name for name in vars(module) if not name.startswith("_")} == set(module.__all__)


@pytest.mark.extras
@pytest.mark.parametrize("path", PUBLIC)
def test_docstring_passes_numpydoc(path):
    from numpydoc.validate import validate

    waived = set(WAIVED)
    if PUBLIC[path] in RESULTS:
        waived.add(UNDOCUMENTED_PARAMETERS)
    assert [error for error in validate(path)["errors"] if error[0] not in waived] == []


def test_no_parameter_is_explained_elsewhere():
    pointer = re.compile(r"^\s+As (in|above)\b", re.MULTILINE)
    assert [path for path, value in PUBLIC.items() if pointer.search(value.__doc__ or "")] == []


def test_the_reference_shows_every_class_and_function():
    pages = "".join(page.read_text(encoding="utf-8") for page in REFERENCE.glob("*.md"))
    shown = {path.rpartition(".")[2] for path in re.findall(r"^::: (\S+)", pages, re.MULTILINE)}
    for listed in re.findall(r"members: \[(.+)\]", pages):
        shown |= set(listed.split(", "))
    shown |= set(weakiv.datasets.__all__)  # their page shows the whole module
    wanted = {value.__name__ for value in DOCUMENTED.values()}
    # The page of `IVResults` sorts its methods by their job, so it names each one.
    wanted |= {path.rpartition(".")[2] for path, _ in members(weakiv.IVResults)}
    assert wanted - shown == set()
