"""Flags made from the functions of the Python interface, so that neither restates the other.

A flag takes its type and its default from a parameter, and its help from the docstring. They are
read from the source, because importing it would make `--help` wait for NumPy and pandas.
"""

import ast
import re
from collections.abc import Collection
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

_PACKAGE = Path(__file__).parents[1]
_DEFAULT = re.compile(r" ?The default is (.+?)\.(?= [A-Z]|$)")
_IN_PYTHON = re.compile(r" In Python, .+?\.(?= [A-Z]|$)")
_METAVARS = {
    r".+_(year|from|to)": "YEAR",
    r"blim|bpa|btrigger": "B",
    r"fbar|f_target|fmsy(_lower|_upper)?|fpa|flim": "F",
    r"time_limit": "SECONDS",
    r"output|to_sam": "DIR",
    r"constraints|further_options": "KIND=VALUE",
    r"over|option": "KEY",
    r"window|trusted|suspected": ("FIRST", "LAST"),
    r"bounds": ("LOW", "HIGH"),
    r"ages|fleets|curves|names|values": None,
}


class Argument(NamedTuple):
    """`annotation` is its source text, and `default` is `Ellipsis` if it has none.

    Its `help` may name the function's `others`.
    """

    name: str
    annotation: str
    default: Any
    help: str
    others: Collection[str]


@cache
def _definitions(module: str) -> list[ast.stmt]:
    return ast.parse((_PACKAGE / module).read_bytes()).body


def _function(module: str, name: str) -> ast.FunctionDef:
    for node in _definitions(module):
        if isinstance(node, ast.FunctionDef) and node.name == name:
            return node
    imports = (node for node in _definitions(module) if isinstance(node, ast.ImportFrom))
    home = next(node.module for node in imports if name in (alias.name for alias in node.names))
    return _function("/".join(str(home).split(".")[1:]) + ".py", name)


def parameters(module: str, name: str) -> dict[str, Argument]:
    """The parameters of a function that a file of the package defines or imports."""
    function = _function(module, name)
    described = (ast.get_docstring(function) or "").partition("Args:")[2].partition("\n\n")[0]
    helps = dict(re.findall(r"^    (\w+): (.*(?:\n        .*)*)", described, re.MULTILINE))
    signature = function.args
    defaults = [None] * (len(signature.args) - len(signature.defaults)) + signature.defaults
    pairs = zip(
        signature.args + signature.kwonlyargs, defaults + signature.kw_defaults, strict=True
    )
    return {
        it.arg: Argument(
            it.arg,
            ast.unparse(it.annotation or ast.Constant(None)),
            ... if default is None else _value(default),
            " ".join(helps[it.arg].split()),
            helps.keys(),
        )
        for it, default in pairs
    }


def _value(default: ast.expr) -> Any:
    """A default that is computed is left to the docstring."""
    try:
        return ast.literal_eval(default)
    except ValueError:
        return None


def add_flag(group: Any, parameter: Argument, flag: str = "", **settings: Any) -> None:
    """Add the parameter's flag, which is None unless given. `settings` replace argparse's."""
    derived: dict[str, Any] = {"dest": parameter.name, "default": None, "help": _help(parameter)}
    if parameter.annotation == "bool":
        derived["action"] = "store_false" if parameter.default else "store_true"
    else:
        derived |= _of_values(parameter) | {"required": parameter.default is ...}
    group.add_argument(flag or _as_flag(parameter.name), **derived | settings)


def _as_flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _of_values(parameter: Argument) -> dict[str, Any]:
    annotation = parameter.annotation.removesuffix(" | None")
    settings: dict[str, Any] = {}
    if pair := re.search(r"tuple\[(\w+), \1\]", annotation):
        settings = {"nargs": 2, "action": "append" if "Sequence" in annotation else "store"}
        annotation = pair[1]
    elif several := re.fullmatch(
        r"(?:Sequence|tuple)\[(.+?)(?:, \.\.\.)?\]|Constraints", annotation
    ):
        settings, annotation = {"nargs": "+", "action": "extend"}, several[1] or "str"
    kind: Any = {"int": int, "float": float}.get(annotation, str)
    if annotation.startswith("float |"):
        kind = _number_or_word
    metavar: Any = {"int": "N", "float": "X"}.get(annotation, "NAME")
    for names, special in _METAVARS.items():
        if re.fullmatch(names, parameter.name):
            metavar = special or parameter.name.upper().removesuffix("S")
    return settings | {"type": kind, "metavar": metavar}


def _number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _help(parameter: Argument) -> str:
    stated, default = _DEFAULT.search(parameter.help), parameter.default
    text = _IN_PYTHON.sub("", _DEFAULT.sub("", parameter.help))
    text = text.removeprefix("Whether to ").rstrip(".")
    if default is ...:
        text += " (required)"
    elif stated or default in (None, ()):
        text += f" (default: {stated[1] if stated else 'none'})"
    elif not isinstance(default, bool):
        text += f" (default: {' '.join(default) if isinstance(default, tuple) else default})"
    for other in parameter.others:
        text = text.replace(f"`{other}`", _as_flag(other))
    text = re.sub(r'`"?(.*?)"?`', r"'\1'", text).replace("%", "%%")
    return text if re.match(r"Blim|[A-Z]{2}", text) else text[0].lower() + text[1:]
