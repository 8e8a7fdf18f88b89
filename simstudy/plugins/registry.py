"""Finding plug-ins by entry point, or as `module:name` or `file.py:name`."""

import ast
import hashlib
import importlib
import importlib.util
import sys
import threading
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from types import ModuleType
from typing import Literal

from simstudy.errors import InputError, unknown

Kind = Literal["estimator", "truth", "pattern"]

_METHODS = {"estimator": "fit", "truth": "prepare", "pattern": "scale"}
_loading: dict[str, threading.RLock] = {}


@cache
def registered(kind: Kind) -> dict[str, EntryPoint]:
    return {point.name: point for point in entry_points(group=f"simstudy.{kind}s")}


def summary(point: EntryPoint) -> str:
    """The first line of a plug-in's docstring, read without importing it, which could be slow."""
    try:
        spec = importlib.util.find_spec(point.module)
        tree = ast.parse(Path(spec.origin).read_bytes())  # type: ignore[union-attr, arg-type]
    except (ImportError, AttributeError, OSError, SyntaxError, TypeError):
        return ""
    classes = (node for node in tree.body if isinstance(node, ast.ClassDef))
    texts = (ast.get_docstring(node) or "" for node in classes if node.name == point.attr)
    return next(texts, "").split("\n")[0]


def source_file(name: str, folder: Path) -> Path | None:
    """The user's file that `name` refers to, if it lies beside the study file."""
    module, colon, _ = name.rpartition(":")
    path = folder / (module if module.endswith(".py") else f"{module}.py")
    return path if colon and (module.endswith(".py") or path.is_file()) else None


def load_class(kind: Kind, name: str, folder: Path) -> type:
    module_name, colon, attribute = name.rpartition(":")
    if not colon:
        if name not in registered(kind):
            raise InputError(unknown(kind, name, registered(kind)))
        return registered(kind)[name].load()
    path = source_file(name, folder)
    try:
        module = _load_file(path.resolve()) if path else importlib.import_module(module_name)
    except Exception as error:
        raise InputError(f"cannot load {module_name!r}: {type(error).__name__}: {error}") from None
    found = getattr(module, attribute, None)
    if found is None:
        classes = (key for key, value in vars(module).items() if isinstance(value, type))
        raise InputError(f"{module_name}: {unknown('class', attribute, classes)}")
    # Checked before anything is called, so that a study file cannot name just any function.
    if not (isinstance(found, type) and callable(getattr(found, _METHODS[kind], None))):
        raise InputError(
            f"{name!r} is no {kind}: it must be a class with a `{_METHODS[kind]}` method"
        )
    return found


def _load_file(path: Path) -> ModuleType:
    source = path.read_bytes()
    name = f"simstudy_plugin_{hashlib.sha256(bytes(path) + source).hexdigest()[:16]}"
    # A module is listed before its code has run, so other threads must wait until it has.
    with _loading.setdefault(name, threading.RLock()):
        if name not in sys.modules:
            module = sys.modules[name] = ModuleType(name)
            module.__file__ = str(path)
            # Its own imports may lie beside it.
            if str(path.parent) not in sys.path:
                sys.path.append(str(path.parent))
            try:
                exec(compile(source, path, "exec"), vars(module))
            except BaseException:
                del sys.modules[name]
                raise
        return sys.modules[name]
