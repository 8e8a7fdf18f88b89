"""Two models or functions that differ never share compiled code, on disk or in a process."""

import os
import subprocess
import sys
from dataclasses import dataclass, field, make_dataclass
from functools import partial
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest

from estimators.cohort import objective
from estimators.engine.derivatives import kernels
from estimators.engine.laplace.approximation import Laplace
from estimators.engine.model.declaration import Problem
from estimators.engine.native import cache
from estimators.engine.native.identity import described, outside_parts
from estimators.engine.native.xla import float64
from estimators.sam.estimator import Sam
from tests.support import ROOT, small_stock

MODEL = """
from dataclasses import dataclass
from types import SimpleNamespace

import jax
import numpy as np

import identity_test_helper as helper
from estimators.engine.distributions.continuous import Normal
from estimators.engine.model.parameters import Block

FACTOR, TABLE, SETTINGS = 1.0, np.ones(2000), SimpleNamespace(factor=1.0)

def scaled(x):
    return FACTOR * x

@dataclass(frozen=True)
class Model:
    lag, state_sizes, parameters, factor = 1, {"x": 1}, (Block("p", ("",)),), 1.0

    def transition(self, past, now, theta, year):
        return {"x": Normal(past[0]["x"], theta["p"])}

    def observation(self, now, theta, year):
        return {"y": Normal(now["x"], theta["p"])}

    def report(self, now, theta, year):
        factor = self.factor * SETTINGS.factor * helper.FACTOR * TABLE[1000]
        return {"level": factor * scaled(now["x"])}
"""


@pytest.fixture(autouse=True)
def fresh_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("SIMSTUDY_CACHE", str(tmp_path))
    with float64():
        yield


def module_of(monkeypatch, name, source):
    module = ModuleType(name)
    monkeypatch.setitem(sys.modules, name, module)
    exec(source, vars(module))
    return module


@pytest.fixture
def notebook(monkeypatch):
    module_of(monkeypatch, "identity_test_helper", "FACTOR = 1.0")
    return module_of(monkeypatch, "identity_test_notebook", MODEL)


def laplace_of(notebook):
    return Laplace(Problem(notebook.Model(), {}, {"y": np.zeros((2, 1))}))


def level(notebook):
    return laplace_of(notebook).report(np.ones(3))["level"][0, 0]


@pytest.mark.parametrize(
    "edit",
    [
        "FACTOR = 3.0",
        "TABLE[1000] = 3.0",
        "SETTINGS.factor = 3.0",
        "helper.FACTOR = 3.0",
        "Model.factor = 3.0",
        "def scaled(x): return 3 * x",
        "scaled = jax.jit(lambda x: 3 * x)",
    ],
)
def test_an_edit_to_what_a_part_reads_counts_in_the_same_process(notebook, edit):
    assert level(notebook) == 1
    exec(edit, vars(notebook))
    assert level(notebook) == 3


def test_an_unchanged_part_is_not_traced_again(notebook, monkeypatch):
    exec("CALLS = []\ndef scaled(x):\n    CALLS.append(x)\n    return x", vars(notebook))
    laplace_of(notebook)
    monkeypatch.setattr(kernels, "_program", None)
    assert laplace_of(notebook).kernels is laplace_of(notebook).kernels


def namesakes(monkeypatch, source):
    return [module_of(monkeypatch, f"identity_test_{n}", source.format(n)).f for n in (2, 3)]


def test_functions_of_one_name_are_compiled_apart(notebook, monkeypatch):
    functions = namesakes(monkeypatch, "def f(kernels, x): return {} * x")
    functions += [lambda _, x, factor=factor: factor * x for factor in (4, 5)]
    functions += [partial(lambda factor, _, x: factor * x, factor) for factor in (6, 7)]
    layout = laplace_of(notebook).layout
    for _ in ("compiled", "read from the disk"):
        compiled = kernels.Kernels(layout)
        assert [compiled(each, np.ones(1))[0] for each in functions] == [2, 3, 4, 5, 6, 7]


def test_yearly_functions_of_one_name_are_taped_apart(notebook):
    def times(factor):
        return lambda layout, theta, lagged, row: factor * theta

    laplace = laplace_of(notebook)
    tables = [laplace.kernels.by_year(times(n), np.ones(3), laplace.data) for n in (2, 3)]
    assert [table[0, 0] for table in tables] == [2, 3]


def test_a_cohort_models_functions_of_one_name_are_compiled_apart(monkeypatch):
    functions = namesakes(monkeypatch, "def f(model, theta, data): return {} * theta")
    likelihood = objective.CohortLikelihood("a model", np.ones(1))
    assert [likelihood(each, np.ones(1))[0] for each in functions] == [2, 3]


@dataclass(frozen=True)
class Part:
    value: object = field(repr=False)


def part_in(module):
    cls = make_dataclass("Part", [], frozen=True)
    cls.__module__ = module
    return cls()


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (part_in("estimators.parts.fishing"), part_in("estimators.sam.recruitment")),
        (Part(1), Part(2)),
        (Part(Path("a")), Part(Path("b"))),
        (np.ones(2000), np.ones(2000) + (np.arange(2000) == 1000)),
        (np.array([0.1]), np.array([0.1 + 1e-12])),
        (np.zeros((2, 3)), np.zeros((3, 2))),
        ({"a": 1, "b": 2}, {"b": 2, "a": 1}),
        (np.exp, np.log),
    ],
)
def test_values_that_differ_have_entries_of_their_own(one, other):
    found = [cache.kept_tape(each, lambda n=n: n) for n, each in enumerate((one, other, one))]
    assert found == [0, 1, 0]


def test_arguments_of_another_type_have_an_entry_of_their_own():
    for x in (np.ones(2), np.ones(2, dtype=int)):
        assert cache.compiled(lambda x: 2 * x, "twice", (x,), hot=False)(x).dtype == x.dtype


def test_only_a_model_with_a_part_from_outside_needs_tracing(notebook):
    assert not outside_parts(Sam().problem(small_stock(20)).model)
    part = notebook.Model()
    assert outside_parts((1, (part.report,))) == [notebook.Model.report, part]


def test_a_description_is_the_same_in_another_process():
    value = "({'a', 'b', 'c', 'd'}, ArrayLayout.report, log_sds('sd', ['a']), range(3))"
    imports = (
        "from estimators.engine.native.identity import described\n"
        "from estimators.engine.model.layout import ArrayLayout\n"
        "from estimators.engine.model.parameters import log_sds\n"
    )
    there = subprocess.run(
        [sys.executable, "-c", f"{imports}print(described({value}))"],
        capture_output=True,
        text=True,
        check=True,
        cwd=ROOT,
        env=os.environ | {"PYTHONHASHSEED": "1"},
    )
    exec(imports, here := {})
    assert there.stdout.strip() == described(eval(value, here))


def test_an_entry_belongs_to_its_processor(monkeypatch):
    monkeypatch.setattr(cache, "_platform", cache._platform.__wrapped__)
    first = cache.entry_name("a model", ".xla")
    monkeypatch.setattr(cache.llvm, "get_host_cpu_name", lambda: "another")
    assert cache.entry_name("a model", ".xla") != first
