"""`list` and `new`."""

import json
import os
import sys
import tomllib
from argparse import Namespace
from pathlib import Path

from simstudy.bundled import built_in_stocks, bundled_studies, study_template
from simstudy.cli.values import aligned
from simstudy.errors import InputError
from simstudy.plugins.registry import Kind, registered, summary


def show(arguments: Namespace) -> None:
    studies = {
        name: tomllib.loads(path.read_text("utf-8"))["title"]
        for name, path in bundled_studies().items()
    }
    stocks = {
        name: path.read_text("utf-8").split("\n")[0].lstrip("# ")
        for name, path in built_in_stocks().items()
    }
    sections = {"Studies": studies, "Built-in stocks": stocks}
    kinds: dict[Kind, str] = {
        "estimator": "Estimators",
        "truth": "Truths",
        "pattern": "Misreporting patterns",
    }
    for kind, heading in kinds.items():
        sections[heading] = {
            name: summary(point) for name, point in sorted(registered(kind).items())
        }
    blocks = (
        f"{heading}\n" + aligned([("", *row) for row in rows.items()], left=3)
        for heading, rows in sections.items()
    )
    print("\n\n".join(blocks))


def new(arguments: Namespace) -> None:
    path, text = Path(arguments.path), study_template().read_text("utf-8")
    path = path if path.suffix else path.with_suffix(".toml")
    if arguments.stock:
        if not Path(arguments.stock).is_dir():
            raise InputError(f"{arguments.stock}: no such folder")
        folder = Path(os.path.relpath(arguments.stock, path.parent)).as_posix()
        quoted = json.dumps(folder if "/" in folder else f"./{folder}", ensure_ascii=False)
        text = text.replace('stock = "north-sea-cod"', f"stock = {quoted}")
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise InputError(f"{path}: cannot be made: {error.strerror}") from None
    print(
        f"Wrote {path}. Edit it, check it with `simstudy run {path} --dry-run`, then run it.",
        file=sys.stderr,
    )
