"""A hook that typesets the site's formulas as MathML, so that it needs no script or network."""

import html
import re

from latex2mathml.converter import convert

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def _typeset(match: re.Match[str]) -> str:
    return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")


def on_page_content(content: str, **_: object) -> str:
    return _FORMULA.sub(_typeset, content)
