"""What the pages and the JSON of all commands share."""

import json
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from simstudy.plugins.agreement import inputs_with_agreement
from simstudy.reporting.private_paths import without_paths
from simstudy.stock.stock import Stock


def render_html(name: str, /, **values: Any) -> str:
    """Fill in the template at that path within the package, and list its sections at the top.

    All text is escaped, so no label of a user's can pass for a heading. A page is for
    sending on, so no absolute path reaches it.
    """
    from jinja2 import Environment, FileSystemLoader, StrictUndefined

    loader = FileSystemLoader(Path(__file__).parents[1])
    environment = Environment(
        loader=loader,
        autoescape=True,
        undefined=StrictUndefined,
        # What a macro returns is markup, whose texts have been through this already.
        finalize=lambda value: value if hasattr(value, "__html__") else without_paths(value),
    )
    links = []

    def linked(heading: re.Match[str]) -> str:
        anchor = heading[1] or re.sub(r"\W+", "-", heading[2].lower()).strip("-")
        links.append(f'<li><a href="#{anchor}">{heading[2]}</a></li>')
        return f'<h2 id="{anchor}">{heading[2]}</h2>'

    page = environment.get_template(name).render(**values)
    page = re.sub(r'<h2(?: id="(\w+)")?>([^<]*)</h2>', linked, page)
    contents = f'<nav aria-label="Contents"><b>Contents</b><ol>{"".join(links)}</ol></nav>'
    return page.replace("<nav></nav>", contents)


def stock_arguments(origin: Mapping[str, Any]) -> list[str]:
    """The stock and the flags that read it again, from the keys of a study file."""
    words = [origin["stock"], *["--config", origin["config"]] * bool(origin["config"])]
    words += ["--object", origin["object"]] if "object" in origin else []
    for table, path in origin.get("file", {}).items():
        words += ["--file", f"{table}={path}"]
    if "closed_years" in origin:
        words += ["--closed-years", origin["closed_years"]]
    return words


def as_json(document: Mapping[str, Any], stock: Stock) -> str:
    """Write JSON that says what was read of the stock, and has null for a missing number."""
    inputs = inputs_with_agreement(stock)
    saved = {"saved_fit": inputs.pop("saved_fit")} if "saved_fit" in inputs else {}
    return json.dumps(_without_nan({**document, **saved, "inputs": inputs}))


def json_to_send(document: str) -> str:
    """The same JSON, with no absolute path."""
    return json.dumps(without_paths(json.loads(document)))


def _without_nan(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_nan(each) for key, each in value.items()}
    if isinstance(value, list | np.ndarray):
        return [_without_nan(each) for each in value]
    if isinstance(value, float | np.floating):
        return float(value) if math.isfinite(value) else None
    return value
