"""What the code of an expression refers to, and whether Python can read it."""

import ast
import builtins
import re
from functools import lru_cache
from typing import NamedTuple

import pandas as pd
import patsy.builtins

from weakiv import _checks
from weakiv._inputs.data.user_tables import is_plain_name
from weakiv._inputs.formula.fixest import Indicators, from_r
from weakiv._inputs.formula_text import error_at

PREDEFINED = vars(builtins) | {n: getattr(patsy.builtins, n) for n in patsy.builtins.__all__}
# i() is written out with C and Indicators, or with the last two if the author took those names.
PREDEFINED |= {"Indicators": Indicators, "_C": PREDEFINED["C"], "_Indicators": Indicators}


class Usage(NamedTuple):
    """The names that some code uses, and whether it is only a variable."""

    variables: tuple[str, ...]
    functions: tuple[str, ...] = ()
    bare: bool = False  # a name alone, or in Q
    categorical: bool = False  # a call of C
    subject: str | None = None  # the variable that is the expression, alone or in C

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.variables, *self.functions)


def called(node: ast.AST) -> str | None:
    """Return the name of the function that a node calls, if it is a plain name."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def variable(node: ast.AST) -> str | None:
    """Return the variable that a node names, as ``w`` and ``Q("w")`` do."""
    match node:
        case ast.Name(id=name) | ast.Call(ast.Name(id="Q"), [ast.Constant(str(name))]):
            return name
    return None


def parse(code: str) -> ast.expr:
    return ast.parse(code.strip(), mode="eval").body


@lru_cache(maxsize=1024)
def analyse(code: str) -> Usage:
    """Return the names that the code uses, without running it."""
    if is_plain_name(code):
        return Usage((code,), bare=True, subject=code)
    tree = parse(code)
    nodes = list(ast.walk(tree))
    functions = [node.func for node in nodes if isinstance(node, ast.Call)]
    local = {node.arg for node in nodes if isinstance(node, ast.arg)}
    local |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    variables = [variable(node) for node in nodes if node not in functions]
    categorical = called(tree) in ("C", "_C")
    first = getattr(tree, "args", [])[:1] if categorical else []
    return Usage(
        variables=tuple(dict.fromkeys(n for n in variables if n is not None and n not in local)),
        functions=tuple(name for name in map(called, nodes) if name and name not in local),
        bare=variable(tree) is not None,
        categorical=categorical,
        subject=variable(first[0] if first else tree),
    )


def _unreadable(code: str, formula: str) -> ValueError:
    found = re.search(r"\s*".join(map(re.escape, code.replace(" ", ""))), formula)
    problem = (
        f"Cannot read the term {code!r}. Join terms with '+', and write a name that is not a "
        'Python identifier as Q("...").'
    )
    return error_at(problem, formula, found.start() if found else 0)


def check_code(code: str, frame: pd.DataFrame, formula: str) -> None:
    """Refuse code that Python cannot read, or would read as other than it looks."""
    if is_plain_name(code):
        return
    names = [str(name) for name in frame.columns.tolist()]
    try:
        nodes = list(ast.walk(parse(code)))
    except (SyntaxError, ValueError):
        for name in sorted(names, key=len, reverse=True):
            is_typed = name in formula and name.replace(" ", "") in code.replace(" ", "")
            if is_typed and not is_plain_name(name):
                raise ValueError(f'Cannot read the term {code!r}. Write Q("{name}").') from None
        if hint := from_r(code):
            raise ValueError(f"Cannot read the term {code!r}. {hint}") from None
        raise _unreadable(code, formula) from None
    if isinstance(nodes[0], ast.Tuple):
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
        if called(node) == "Q" and variable(node) is None:
            raise ValueError(f'In {code!r}, Q needs a name in quotes, as in Q("my column").')
