"""What the code of a factor refers to, and how it treats its variables."""

import ast
import builtins
import keyword
import re
from collections.abc import Iterable, Mapping, Set
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy.builtins
from pandas.api.extensions import ExtensionArray

from weakiv import _checks
from weakiv._inputs.spelling import error_at

# Methods that look at neighbouring rows, and so must see the data before any is dropped.
_SEQUENTIAL = {"shift", "diff", "pct_change", "rolling", "ewm", "expanding", "cumsum", "cumprod"}
_SEQUENTIAL |= {"ffill", "bfill", "interpolate"}
# Functions that deal with missing values, whose rows must therefore stay.
_FILLING = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}
_FILLING |= {"ffill", "bfill", "interpolate"}
# Functions whose value in one row depends on the other rows.
_POOLING = {"mean", "median", "std", "var", "quantile", "percentile", "rank", "groupby", "codes"}
_POOLING |= {"min", "max", "sum", "len", "get_dummies", "factorize"}
# Functions that compare, and so turn NaN into an answer.
_COMPARING = {"between", "isin", "digitize", "eq", "ne", "lt", "le", "gt", "ge"}
# patsy's transforms that learn from the rows, all of which one NaN would spoil.
_LEARNING = {"center", "standardize", "scale", "bs", "cr", "cc", "te"}


class Usage(NamedTuple):
    variables: tuple[str, ...]
    functions: tuple[str, ...] = ()
    bare: bool = False  # a name alone, or in Q
    categorical: bool = False  # a call of C
    subject: str | None = None  # the variable that is the factor, alone or in C
    logical: bool = False  # uses &, | or ~, and so needs booleans as they are
    integral: bool = False  # needs integers as they are, and takes no power that may overflow
    quotes: bool = False  # holds a string other than a name in Q
    sequential: bool = False
    pooling: bool = False
    textual: frozenset[str] = frozenset()  # variables that meet strings, and so stay text
    filled: frozenset[str] = frozenset()  # variables that may be missing
    # Inner expressions whose NaN a comparison would hide, and those that a transform learns from.
    compared: tuple[str, ...] = ()
    learnt_from: tuple[str, ...] = ()
    partners: tuple[frozenset[str], ...] = ()  # variables that meet in a comparison or a call

    def knowing(self, namespace: Mapping[str, Any]) -> "Usage":
        """The usage, given that the author's variables may hold strings too."""
        texts = {name for name in self.variables if _holds_text(namespace.get(name))}
        met = (group for group in self.partners if group & texts)
        return self._replace(textual=self.textual.union(*met)) if texts else self

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.variables, *self.functions)

    @property
    def required(self) -> list[str]:
        """The variables without which a row has no value."""
        return [name for name in self.variables if name not in self.filled]


def _holds_text(value: Any) -> bool:
    """Whether it is a string, or a collection or lookup table of strings."""
    if isinstance(value, pd.Series):
        return _holds_text(value.index) or _holds_text(value.to_numpy())
    if isinstance(value, list | tuple | Set | Mapping | pd.Index | np.ndarray | ExtensionArray):
        return getattr(value, "ndim", 1) == 1 and any(isinstance(item, str) for item in value)
    return isinstance(value, str)


def is_predefined(name: str) -> bool:
    return name in patsy.builtins.__all__ or hasattr(builtins, name)


def called(node: ast.AST) -> str | None:
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def _variable(node: ast.AST) -> str | None:
    match node:
        case ast.Name(id=name) | ast.Call(ast.Name(id="Q"), [ast.Constant(str(name))]):
            return name
    return None


def _operands(node: ast.AST) -> list[ast.expr]:
    """What a comparison, a call or a method works on."""
    if isinstance(node, ast.Compare):
        return [node.left, *node.comparators]
    if not isinstance(node, ast.Call):
        return []
    receiver = [node.func.value] if isinstance(node.func, ast.Attribute) else []
    return [*receiver, *node.args, *(item.value for item in node.keywords)]


def _is_literal_text(node: ast.AST) -> bool:
    if isinstance(node, ast.List | ast.Tuple | ast.Set | ast.Dict):
        return any(map(_is_literal_text, ast.iter_child_nodes(node)))
    return _variable(node) == "str" or (
        isinstance(node, ast.Constant) and isinstance(node.value, str)
    )


def _variables(nodes: Iterable[ast.AST]) -> frozenset[str]:
    return frozenset(filter(None, map(_variable, nodes)))


def _textual(nodes: list[ast.AST]) -> frozenset[str]:
    groups = [
        operands for operands in map(_operands, nodes) if any(map(_is_literal_text, operands))
    ]
    accessed = [n.value for n in nodes if isinstance(n, ast.Attribute) and n.attr == "str"]
    return _variables([*accessed, *(operand for group in groups for operand in group)])


def _filled(nodes: list[ast.AST]) -> frozenset[str]:
    calls = [
        n for n in nodes if isinstance(n, ast.Call) and getattr(n.func, "attr", "") in _FILLING
    ]
    return _variables(operand for call in calls for operand in _operands(call))


def _compares(node: ast.AST) -> bool:
    method = getattr(node.func, "attr", "") if isinstance(node, ast.Call) else ""
    return isinstance(node, ast.Compare) or method in _COMPARING


def _computed(nodes: Iterable[ast.expr]) -> tuple[str, ...]:
    """The code of those nodes that can make a NaN of their own."""
    return tuple(
        ast.unparse(node)
        for node in nodes
        if not isinstance(node, ast.Constant | ast.Starred) and _variable(node) is None
        if not any(called(part) in _LEARNING for part in ast.walk(node))
    )


def _is_integral(nodes: list[ast.AST], attributes: set[str]) -> bool:
    digits = ast.Subscript | ast.Mod | ast.FloorDiv | ast.BitAnd | ast.BitOr
    as_text = "str" in attributes or "str" in _variables(nodes)
    wanted = as_text or any(isinstance(node, digits) for node in nodes)
    return wanted and not any(isinstance(node, ast.Pow | ast.Mult) for node in nodes)


def _unreadable(code: str, formula: str) -> ValueError:
    found = re.search(r"\s*".join(map(re.escape, code.replace(" ", ""))), formula)
    problem = (
        f"Cannot read the term {code!r}. Join terms with '+', and write a name that is not a "
        'Python identifier as Q("...").'
    )
    return error_at(problem, formula, found.start() if found else 0)


def check_code(code: str, frame: pd.DataFrame, formula: str) -> None:
    """Refuse code that Python cannot read, or would read as other than it looks."""
    if code.isidentifier() and not keyword.iskeyword(code):
        return
    names = [str(name) for name in frame.columns.tolist()]
    try:
        nodes = list(ast.walk(ast.parse(code.strip(), mode="eval")))
    except (SyntaxError, ValueError):
        for name in sorted(names, key=len, reverse=True):
            awkward = not name.isidentifier() or keyword.iskeyword(name)
            if awkward and name in formula and name.replace(" ", "") in code.replace(" ", ""):
                raise ValueError(f'Cannot read the term {code!r}. Write Q("{name}").') from None
        raise _unreadable(code, formula) from None
    if isinstance(nodes[1], ast.Tuple):
        raise _unreadable(code, formula)
    for node in nodes:
        if isinstance(node, ast.BitXor):
            raise ValueError(f"In {code!r}, '^' is not a power. Write I(x**2).")
        if isinstance(node, ast.Attribute | ast.Subscript) and ast.unparse(node) in names:
            raise ValueError(f'Cannot read the term {code!r}. Write Q("{ast.unparse(node)}").')
        match node:  # a spline's basis is built as soon as the term is evaluated
            case ast.keyword("df", ast.Constant(int(width))):
                _checks.design_size(len(frame), width, f" The term {code!r} alone gives them.")
            case ast.BinOp(ast.Compare(), ast.Add(), ast.Compare()):
                _checks.warn(
                    f"In {code!r}, '+' between conditions means 'or'. To count them, write "
                    "1 * (a > 0) + (b > 0). For 'or', write '|'."
                )
        if called(node) == "Q" and _variable(node) is None:
            raise ValueError(f'In {code!r}, Q needs a name in quotes, as in Q("my column").')


def analyse(code: str) -> Usage:
    if code.isidentifier() and not keyword.iskeyword(code):
        return Usage((code,), bare=True, subject=code)
    tree = ast.parse(code.strip(), mode="eval").body
    nodes = list(ast.walk(tree))
    functions = [n.func for n in nodes if isinstance(n, ast.Call) and isinstance(n.func, ast.Name)]
    local = {node.arg for node in nodes if isinstance(node, ast.arg)}
    local |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    variables = [_variable(node) for node in nodes if node not in functions]
    attributes = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    categorical = called(tree) == "C" and bool(_operands(tree))
    names = tuple(name for name in map(called, nodes) if name and name not in local)
    compared = [o for n in nodes if _compares(n) for o in _operands(n)]
    learnt_from = [o for n in nodes if called(n) in _LEARNING for o in _operands(n)[:1]]
    return Usage(
        variables=tuple(dict.fromkeys(n for n in variables if n is not None and n not in local)),
        functions=names,
        bare=_variable(tree) is not None,
        categorical=categorical,
        subject=_variable(_operands(tree)[0] if categorical else tree),
        logical=any(isinstance(n, ast.BitAnd | ast.BitOr | ast.Invert) for n in nodes),
        integral=_is_integral(nodes, attributes),
        quotes=any(_is_literal_text(o) for n in nodes if called(n) != "Q" for o in _operands(n)),
        sequential=bool(attributes & _SEQUENTIAL),
        pooling=bool(_POOLING & {*attributes, *names}),
        textual=_textual(nodes),
        filled=_filled(nodes),
        compared=() if attributes & _FILLING else _computed(compared),
        learnt_from=_computed(learnt_from),
        partners=tuple(filter(None, (_variables(_operands(node)) for node in nodes))),
    )
