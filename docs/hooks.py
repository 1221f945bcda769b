"""Hooks for the site. Formulas become MathML, so that it needs no script or network."""

import html
import re

from latex2mathml.converter import convert

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def _typeset(match: re.Match[str]) -> str:
    return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")


def on_page_content(content: str, **_: object) -> str:
    # GitHub needs the bars in a table's code escaped, and MkDocs would show the backslash.
    return _FORMULA.sub(_typeset, content).replace(r"\|", "|")
