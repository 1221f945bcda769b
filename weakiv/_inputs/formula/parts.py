"""Split a formula, in any of its spellings, into patsy terms by role."""

import math
import re
from collections.abc import Callable, Mapping
from tokenize import TokenError
from typing import Any, NamedTuple

from patsy import INTERCEPT, EvalFactor, PatsyError, Term
from patsy.desc import Evaluator, IntermediateExpr
from patsy.parse_formula import parse_formula

from weakiv._checks import MAX_COLUMNS, warn
from weakiv._inputs.data.effect_names import Absorbed, read_effects
from weakiv._inputs.formula_text import FormulaText, Span

SPELLING = "Write the model as 'y ~ w + [x ~ z1 + z2]', with the instruments z of x in brackets."


# Gives the codes that one code stands for, as a list of lags stands for each of its lags.
WriteOut = Callable[[str], list[str]]


def _as_written(code: str) -> list[str]:
    return [code]


class Parts(NamedTuple):
    """The terms of a formula, by role."""

    outcome: Term
    controls: list[Term]
    endogenous: list[Term]
    instruments: list[Term]
    absorb: list[Absorbed]
    lag_lists: Mapping[str, list[int]] = {}  # the lists that were written out

    @property
    def codes(self) -> list[str]:
        return codes_of([self.outcome, *self.controls, *self.endogenous, *self.instruments])

    @property
    def right_side(self) -> tuple[Any, ...]:
        """A key that is equal for formulas that differ only in their outcome."""
        roles = self.controls, self.endogenous, self.instruments
        # A term's name keeps the order of its expressions, which the columns follow.
        return *(tuple(term.name() for term in role) for role in roles), tuple(self.absorb)


def codes_of(terms: list[Term]) -> list[str]:
    return list(dict.fromkeys(expression.code for term in terms for expression in term.factors))


def split_formula(formula: str, write_out: WriteOut = _as_written) -> Parts:
    if not isinstance(formula, str):
        raise ValueError(f"The formula must be a string, not {type(formula).__name__}. {SPELLING}")
    # Line breaks and pasted no-break spaces are spaces, except within a quoted name.
    spaced = re.sub(r"""("[^"]*"|'[^']*')|\s""", lambda found: found[1] or " ", formula)
    return _Formula(spaced, write_out).split()


class _Expander(Evaluator):
    """Expands operators as patsy does, but from the leaves up, so that length is no limit."""

    def __init__(self, write_out: WriteOut) -> None:
        super().__init__()
        self.write_out = write_out
        self.expanded: dict[int, Any] = {}
        self.add_op("PYTHON_EXPR", 0, self._terms_of_code)

    def _terms_of_code(self, evaluator: Any, tree: Any) -> Any:
        codes = self.write_out(EvalFactor(tree.token.extra).code)
        terms = [Term([EvalFactor(code, origin=tree.origin)]) for code in codes]
        return IntermediateExpr(False, None, False, terms)

    def eval(self, tree: Any, require_evalexpr: bool = True) -> Any:
        return self.expanded.get(id(tree)) or super().eval(tree, require_evalexpr)

    def expand(self, tree: Any) -> list[Term]:
        nodes = [tree]
        for node in nodes:
            nodes.extend(node.args)
        if sum(node.type == "+" for node in nodes) > MAX_COLUMNS:
            raise _too_many(tree)
        for node in reversed(nodes[1:]):
            if len(node.args) == 2 and node.type != "+":
                self._check(node)
            if node.args:
                self.expanded[id(node)] = self.eval(node)
                for operand in node.args:
                    self.expanded.pop(id(operand), None)
        return list(self.eval(tree, require_evalexpr=False).rhs_termlist)

    def _check(self, node: Any) -> None:
        """Refuse what is too large, and operators that patsy would ignore but mean arithmetic."""
        left = set(self.eval(node.args[0]).terms)
        if node.type == "**":
            if len(left) == 1:
                raise PatsyError("write a power as I(x**2)", node.token)
            power = node.args[1].token.extra or ""
            orders = range(1, min(int(power), 20) + 1) if power.isdecimal() else ()
            if sum(math.comb(len(left), order) for order in orders) > MAX_COLUMNS:
                raise _too_many(node.token)
            return
        right = set(self.eval(node.args[1]).terms)
        if node.type == "-" and right and not left & right:
            hint = 'Write a difference as I(a - b), and a name as Q("a-b")'
            raise PatsyError(f"this '-' removes no term. {hint}", node.token)
        if node.type in ("*", ":") and len(left) == 1 and left == right:
            raise PatsyError("write a square as I(x**2)", node.token)
        if node.type in ("*", ":") and len(left) * len(right) > MAX_COLUMNS:
            raise _too_many(node.token)


def _too_many(place: Any) -> PatsyError:
    return PatsyError(f"the design is too large, with over {MAX_COLUMNS:,} terms", place)


class _Formula(FormulaText):
    """Finds the part that each role has in a formula, and parses it into terms."""

    def __init__(self, text: str, write_out: WriteOut) -> None:
        super().__init__(text)
        self.write_out = write_out

    def terms(self, span: Span, role: str, intercept: bool = False, text: str = "") -> list[Term]:
        """Parse a part. Without ``intercept``, it has one only if it says ``1``."""
        piece = (text or self.text)[slice(*span)]
        start = span[0] + len(piece) - len(piece.lstrip())
        if not piece.strip():
            raise self.error(f"The formula lacks its {role} here. {SPELLING}", span[0])
        outline = self.outline(span)
        if found := re.search(r"[~|]", outline):
            raise self.error(f"Unexpected {found[0]!r}. {SPELLING}", found.start())
        if "^" in outline:
            raise self.error("Write a power as I(x**2).", outline.index("^"))
        prefix = "" if intercept else "0 + "
        try:
            return _Expander(self.write_out).expand(parse_formula(prefix + piece.strip()))
        except PatsyError as error:
            offset = max(error.origin.start - len(prefix), 0) if error.origin else 0
            raise self.error(f"Cannot read the {role}: {error.message}.", start + offset) from None
        except (TokenError, SyntaxError, AssertionError, RecursionError):
            # patsy lets these through in place of an error of its own.
            raise self.error(f"Cannot read the {role}.", start) from None

    def equation(self, span: Span) -> tuple[list[Term], list[Term]]:
        sides = self.cut(span, "~")
        if len(sides) != 2:
            raise self.error(f"Expected one '~' in this part. {SPELLING}", span[0])
        return self.terms(sides[0], "endogenous regressors"), self.terms(sides[1], "instruments")

    def split(self) -> Parts:
        sides = self.cut((0, len(self.text)), "~")
        if len(sides) == 1:
            raise self.error(f"The formula has no '~'. {SPELLING}", 0)
        outcome = self.terms(sides[0], "outcome")
        if len(outcome) != 1 or len(outcome[0].factors) != 1:
            advice = "Put arithmetic in I(...), and list several in weakiv.fit_many."
            raise self.error(f"There must be one outcome. {advice}", 0)
        parts = self.cut((sides[1][0], len(self.text)), "|")
        bracket = self._bracket(parts[0])
        if len(parts) > (2 if bracket else 3):
            raise self.error(f"The formula has too many parts. {SPELLING}", parts[-1][0] - 1)
        if bracket:
            controls = self._beside_bracket(parts[0], bracket)
            endogenous, instruments = self.equation((bracket[0] + 1, bracket[1] - 1))
            absorbed = parts[1:]
        elif len(parts) == 1:
            raise self.error(f"The formula has no instruments. {SPELLING}", len(self.text))
        else:
            controls, absorbed = self.terms(parts[0], "regressors", intercept=True), []
            if "~" in self.outline(parts[-1]):
                endogenous, instruments = self.equation(parts[-1])
                absorbed = parts[1:-1]
            elif len(parts) == 3:
                endogenous = self.terms(parts[1], "endogenous regressors")
                instruments = self.terms(parts[2], "instruments")
            else:
                controls, endogenous, instruments = self._two_parts(controls, parts[1])
        if not endogenous or INTERCEPT in endogenous:
            problem = "Name at least one endogenous regressor, which is not the intercept."
            raise self.error(f"{problem} {SPELLING}", parts[0][0])
        included = set(controls)
        instruments = [term for term in instruments if term not in included]
        absorb = [effect for span in absorbed for effect in read_effects(self, span)]
        return Parts(outcome[0], controls, endogenous, instruments, absorb)

    def _bracket(self, span: Span) -> Span | None:
        """Return the bracket that stands as a term, unlike one that indexes a name."""
        brackets = list(re.finditer(r"(?:^|[-+*/:])\s*(\[_*\])", self.outline(span)))
        if len(brackets) > 1:
            problem = "Put all endogenous regressors in one bracket: [x1 + x2 ~ z1 + z2]."
            raise self.error(problem, brackets[1].start(1))
        return brackets[0].span(1) if brackets else None

    def _beside_bracket(self, span: Span, bracket: Span) -> list[Term]:
        stand_in = "_" * (bracket[1] - bracket[0])
        text = self.text[: bracket[0]] + stand_in + self.text[bracket[1] :]
        terms = self.terms(span, "regressors", intercept=True, text=text)
        holding = [t for t in terms if any(stand_in in expression.code for expression in t.factors)]
        if [term.name() for term in holding] != [stand_in]:
            problem = "Join the bracket with '+'. Interactions go inside: [x + x:w ~ z + z:w]."
            raise self.error(problem, bracket[0])
        return [term for term in terms if term not in holding]

    def _two_parts(self, regressors: list[Term], span: Span) -> tuple[list[Term], ...]:
        """R's ivreg: a regressor that is also among the instruments is a control."""
        instruments = self.terms(span, "instruments", intercept=True)
        controls = [term for term in regressors if term in instruments]
        if INTERCEPT in instruments and INTERCEPT not in regressors:
            warn(
                "The intercept is an excluded instrument, as in R, because only the regressors "
                "drop it. Write '0 +' on both sides of '|' to remove it."
            )
        if INTERCEPT in regressors and INTERCEPT not in instruments:
            raise self.error("Remove the intercept on both sides of '|', or on neither.", span[0])
        return controls, [term for term in regressors if term not in controls], instruments
