"""Write out a formula that stands for many: several outcomes, and fixest's sw and csw."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

_STEPWISE = re.compile(r"(?<![\w.])(c?sw0?)\s*\(")
_QUOTED = re.compile(r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'""")
# What may stand on either side of a term that is not part of an interaction.
_BEFORE_A_TERM, _AFTER_A_TERM = ("", "+", "|", "~", "[", "("), ("", "+", "-", "|", "~", "]", ")")


class Specification(NamedTuple):
    """One right side, and the terms that each stepwise call gave it."""

    right_side: str
    steps: tuple[str, ...] = ()


class _Call(NamedTuple):
    function: str
    arguments: tuple[str, ...]
    start: int
    stop: int

    @property
    def key(self) -> tuple[str, ...]:
        """Calls with the same key take their steps together."""
        return self.function, *("".join(argument.split()) for argument in self.arguments)

    @property
    def steps(self) -> list[str]:
        steps = list(self.arguments)
        if self.function.startswith("c"):
            steps = [" + ".join(steps[:size]) for size in range(1, len(steps) + 1)]
        return ["", *steps] if self.function.endswith("0") else steps


def _unquoted(text: str) -> str:
    return _QUOTED.sub(lambda found: "_" * len(found[0]), text)


def _top_level(text: str) -> str:
    """The text with the insides of quotes and brackets blanked, and its length unchanged.

    Unlike `FormulaText.outline` it refuses nothing, since each formula is checked once written out.
    """
    depth, chars = 0, []
    for char in _unquoted(text):
        if char in ")]}":
            depth -= 1
        chars.append(char if depth <= 0 else "_")
        if char in "([{":
            depth += 1
    return "".join(chars)


def _split(text: str, separator: str) -> list[str]:
    marks = [at for at, char in enumerate(_top_level(text)) if char == separator]
    starts, stops = [0, *(at + 1 for at in marks)], [*marks, len(text)]
    return [text[start:stop].strip() for start, stop in zip(starts, stops, strict=True)]


def split_sides(formula: str) -> tuple[str, str]:
    """What stands before and after the formula's first ``~``."""
    if not isinstance(formula, str):
        raise ValueError(
            f"The formula must be a string, not {type(formula).__name__}. Fit several formulas "
            "one at a time, and gather the results in weakiv.Fits."
        )
    if (at := _top_level(formula).find("~")) < 0:
        raise ValueError("The formula has no '~'. Write it as 'y1 + y2 ~ w + [x ~ z]'.")
    return formula[:at].strip(), formula[at + 1 :].strip()


def outcomes(left_side: str, names: Mapping[str, Any]) -> list[str]:
    """The outcomes of ``y1 + y2``, ``c(y1, y2)`` or ``sw(y1, y2)``."""
    found = []
    for term in _split(left_side, "+"):
        listed = re.fullmatch(r"(c|sw|)\s*\((_*)\)", _top_level(term))
        if listed is None or callable(names.get(listed[1])):
            found.append(term)
            continue
        for part in _arguments(term[listed.start(2) : listed.end(2)]):
            found += outcomes(part, names)
    return found


def _arguments(text: str) -> tuple[str, ...]:
    return tuple(_split(text.strip().removesuffix(","), ","))


def _calls(text: str, names: Mapping[str, Any]) -> Iterator[_Call]:
    """The stepwise calls that lie within no other. An author's function of that name is theirs."""
    unquoted, stop = _unquoted(text), 0
    for found in _STEPWISE.finditer(unquoted):
        if found.start() < stop or callable(names.get(found[1])):
            continue
        opening = found.end() - 1
        if (brackets := re.match(r"\(_*\)", _top_level(text[opening:]))) is None:
            raise ValueError(f"The '(' of {found[1]} is never closed in {text!r}.")
        stop = opening + brackets.end()
        arguments = _arguments(text[opening + 1 : stop - 1])
        if not all(arguments):
            raise ValueError(
                f"{text[found.start() : stop]} has an empty step. Write sw0(w1, w2) or "
                "csw0(w1, w2) to start without any of the terms."
            )
        yield _Call(found[1], arguments, found.start(), stop)


def _with_step(text: str, call: _Call, step: str) -> str:
    """The text with one step in the place of a call."""
    before, after = text[: call.start].rstrip(), text[call.stop :].lstrip()
    on_its_own = before[-1:] in _BEFORE_A_TERM and after[:1] in _AFTER_A_TERM
    if step:
        if not on_its_own and re.search(r"[-+*/:]", _top_level(step)):
            step = f"({step})"
        return text[: call.start] + step + text[call.stop :]
    if not on_its_own:
        raise ValueError(
            f"{text[call.start : call.stop]} starts with no term, so it cannot be part of an "
            "interaction. Put the interactions inside it, as in sw0(a:w, b:w)."
        )
    if before.endswith("+"):
        return before.removesuffix("+").rstrip() + text[call.stop :]
    if after.startswith("+"):
        return text[: call.start] + after.removeprefix("+").lstrip()
    # A part cannot be empty. Among the instruments, 1 would make the intercept one of them.
    return text[: call.start] + ("0" if before.endswith("~") else "1") + text[call.stop :]


def specifications(right_side: str, names: Mapping[str, Any]) -> Iterator[Specification]:
    """Every combination of steps, with those of the first call changing slowest."""
    calls = list(_calls(right_side, names))
    if not calls:
        yield Specification(right_side)
        return
    alike = [call for call in calls if call.key == calls[0].key]
    for step in calls[0].steps:
        text = right_side
        for call in reversed(alike):  # from the right, so that the places of the others hold
            text = _with_step(text, call, step)
        for rest in specifications(text, names):
            yield Specification(rest.right_side, (step, *rest.steps))
