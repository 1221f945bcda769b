"""Keep a user's text from being read as HTML or LaTeX."""

import html
import unicodedata

_ASCII = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a line break, LaTeX would read a bracket as an option
    "*": "{*}",
}

# LaTeX's names for Greek letters and signs, by Unicode's.
_SMALL = "alpha beta gamma delta zeta eta theta iota kappa mu nu xi pi rho sigma tau upsilon chi"
_CAPITAL = "Gamma Delta Theta Xi Pi Sigma Upsilon Phi Psi Omega"
_MATH_NAMES = {
    **{f"GREEK SMALL LETTER {name.upper()}": name for name in f"{_SMALL} psi omega".split()},
    **{f"GREEK CAPITAL LETTER {name.upper()}": name for name in _CAPITAL.split()},
    "GREEK SMALL LETTER EPSILON": "varepsilon",
    "GREEK SMALL LETTER LAMDA": "lambda",
    "GREEK SMALL LETTER PHI": "varphi",
    "GREEK CAPITAL LETTER LAMDA": "Lambda",
    "GREEK LUNATE EPSILON SYMBOL": "epsilon",
    "GREEK PHI SYMBOL": "phi",
    "INCREMENT": "Delta",
    "INFINITY": "infty",
    "LESS-THAN OR EQUAL TO": "leq",
    "GREATER-THAN OR EQUAL TO": "geq",
    "NOT EQUAL TO": "neq",
    "ALMOST EQUAL TO": "approx",
    "PARTIAL DIFFERENTIAL": "partial",
}
_MATH = {unicodedata.lookup(key): rf"\ensuremath{{\{name}}}" for key, name in _MATH_NAMES.items()}
_MATH["\N{MINUS SIGN}"] = r"\ensuremath{-}"

# Of the Latin letters and common signs, pdfLaTeX has these only in T1 fonts, and those in none.
_NEEDS_T1 = "«»ÐÞðþĄąĐđĘęĮįŊŋŲųǪǫ„\u02db\u201a\u2039\u203a"
_NEVER_SET = "ĦħĸĿŀŉŦŧſ"
_SIGNS = "—“”†‡•…‰€™\u2013\u2018\u2019"


def _latex_character(char: str) -> str:
    if char.isascii():
        return _ASCII.get(char, char)
    if char in _MATH:
        return _MATH[char]
    # \Umathcode tells XeLaTeX and LuaLaTeX, which read any character, from pdfLaTeX.
    if char in _NEEDS_T1:
        return rf"{{\ifdefined\Umathcode\else\fontencoding{{T1}}\selectfont\fi {char}}}"
    if ("\xa0" <= char < "\u0180" and char not in _NEVER_SET) or char in _SIGNS:
        return char
    position = unicodedata.decomposition(char).partition(" ")[0]
    if position in ("<sub>", "<super>"):
        return (
            rf"\text{position[1:-1]}script{{{escape_latex(unicodedata.normalize('NFKC', char))}}}"
        )
    # Any other script is set if the document can, and otherwise shown by its code.
    known = rf"\ifdefined\Umathcode1\fi\ifcsname u8:\detokenize{{{char}}}\endcsname1\fi"
    return rf"{{\ifnum0{known}>0 {char}\else[U+{ord(char):04X}]\fi}}"


def escape_latex(text: str) -> str:
    """Text that compiles in any engine, with no package."""
    return "".join(map(_latex_character, unicodedata.normalize("NFC", text)))


def escape_html(text: str) -> str:
    # Notebooks typeset what lies between dollar signs, unless each is set apart.
    return html.escape(text).replace("$", "<span>$</span>")
