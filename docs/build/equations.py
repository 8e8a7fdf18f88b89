"""A hook for MkDocs that typesets TeX as MathML, which browsers draw with no script or network."""

import html
import re
from typing import Any

from latex2mathml.converter import convert

_EQUATION = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.DOTALL)


def on_page_content(page_html: str, **context: Any) -> str:
    def typeset(found: re.Match[str]) -> str:
        tag, tex = found[1], html.unescape(found[2])
        mathml = convert(tex, display="block" if tag == "div" else "inline")
        # The converter passes on a command that it does not know as text.
        if unknown := re.search(r"\\[A-Za-z]+", mathml):
            raise ValueError(f"{context['page'].file.src_uri}: cannot typeset {unknown[0]}")
        # Browsers would set "log F" with no space in it, and a slash with too much.
        mathml = re.sub("<mi>(log|exp)</mi>", r'<mo lspace="0.1em" rspace="0.15em">\1</mo>', mathml)
        mathml = mathml.replace("<mo>&#x0002F;</mo>", '<mo lspace="0" rspace="0">/</mo>')
        return f'<{tag} class="equation">{mathml}</{tag}>'

    return _EQUATION.sub(typeset, page_html)
