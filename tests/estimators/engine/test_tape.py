"""Tapes against NumPy, mpmath and JAX's own derivatives."""

import doctest
import operator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax
from jax.scipy import special

from estimators.engine.derivatives.taped_calls import taped_call
from estimators.engine.distributions.continuous import log_softplus, log_sum_exp
from estimators.engine.distributions.correlation import cholesky
from estimators.engine.distributions.special_functions import log_gamma, log_normal_mass
from estimators.engine.native.xla import float64
from estimators.engine.tape import graph as graphs
from estimators.engine.tape.graph import Graph, Unrecordable, gradient, jacobian
from estimators.engine.tape.program import Outputs, read_row, read_scalar
from estimators.engine.tape.recording import record
from tests.support import ROOT


def recorded(function, size):
    graph = Graph()
    inputs = [read_row(graph, 0, row) for row in range(size)]
    return graph, inputs, record(graph, function, np.array(inputs)).ravel().tolist()


def evaluated(graph, nodes, table):
    """`table` is input by year, and the result is node by year."""
    outputs = Outputs(graph, len(nodes))
    for row, node in enumerate(nodes):
        outputs.to_row(node, row)
    return outputs.program()(table.shape[1], table.ravel()).reshape(len(nodes), -1)


def values_and_two_derivatives(function, table):
    """Of the function's values, and of their sum: its gradient and its Hessian."""
    with float64():
        graph, inputs, values = recorded(function, len(table))
        slopes = gradient(graph, graph.total(values), inputs)
        second = jacobian(graph, slopes, inputs, lower=True)
    dense = [second.get((max(i, j), min(i, j)), 0) for i, j in np.ndindex(len(table), len(table))]
    return evaluated(graph, [*values, *slopes, *dense], table)


@pytest.mark.parametrize("name", ["exp", "expm1", "log", "log1p"])
def test_our_exponentials_and_logarithms_are_right_to_the_last_places(name):
    rng = np.random.default_rng(1)
    sizes = np.concatenate(
        [
            np.exp(rng.uniform(-745, 709, 20_000)),
            rng.uniform(0, 760, 20_000),
            rng.random(20_000) * 3,
        ]
    )
    edges = [0, 1, 5e-324, 2.2250738585072014e-308, 709.78, 709.79, 745.1, 1.79e308, np.inf, np.nan]
    x = np.concatenate([sizes, edges, 1 + rng.normal(0, 1e-9, 100)])
    x = np.concatenate([x, -x])
    with float64():
        graph, _, nodes = recorded(getattr(jnp, name), 1)
    ours = evaluated(graph, nodes, x[None])[0]
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(x)
    is_finite = np.isfinite(expected)
    np.testing.assert_array_equal(ours[~is_finite], expected[~is_finite])
    np.testing.assert_array_max_ulp(ours[is_finite], expected[is_finite], 3)


def elementwise(x):
    a, b, c, d = x
    positive = jnp.exp(x)
    return jnp.hstack(
        [
            *(jnp.log(positive + 1), jnp.expm1(x), jnp.log1p(positive), jnp.sqrt(positive)),
            *(lax.rsqrt(positive), jnp.tanh(x), lax.logistic(x), special.erf(x), special.erfc(x)),
            *(
                positive**b,
                positive**1.5,
                x**3,
                positive**-2,
                x**0,
                jnp.square(x),
                -x / positive[1],
            ),
            *(
                jnp.abs(x) * a,
                jnp.maximum(a, b) * c,
                jnp.minimum(x, 0.1) * d,
                jnp.clip(x, -0.3, 0.2),
            ),
            jnp.where((a > b) & (c <= d) | ~(a >= 0), a * b, c * d),
            jnp.where(jnp.isfinite(jnp.log(x)) & (x != b), x**2, 1) * (x == a) * x.astype(bool),
            lax.stop_gradient(a) * a * b,
        ]
    )


def rearranged(x):
    table = jnp.outer(x, jnp.exp(x[:3]))
    stacked = jnp.stack([table, table**2])
    parts = [
        *(table.T, table[::-1, ::2], table.reshape(2, 6)[1], *jnp.split(x, [1]), *table),
        *(table.T @ table, jnp.einsum("bij,bik->kbj", stacked, stacked), table @ x[:3]),
        *(table.sum(0), table.prod(1), table.max(1), table.min(), jnp.cumsum(table, 1)),
        *(lax.cumprod(x, reverse=True), x[np.array([3, 0, 0])] * x[:3], x.at[1:3].set(x[:2] ** 2)),
        *(
            jnp.pad(x**2, 1),
            jnp.arange(4) // 2 * x**2,
            jnp.tril(table),
            lax.dynamic_slice(x, [1], [2]),
        ),
        *lax.scan(
            lambda total, row: (total * row[0] + x[0], total * row), x[1], table, reverse=True
        ),
    ]
    flat = jnp.concatenate([jnp.ravel(each) for each in parts])
    # Weights that differ, so that the sum's derivatives depend on the order.
    return flat * np.linspace(1, 2, len(flat))


def with_custom_derivatives(x):
    correlation = jnp.eye(3) + jnp.tanh(x[0]) / 3 * (1 - jnp.eye(3))
    return jnp.hstack(
        [
            *(
                log_normal_mass(3 * x[:1], jnp.ones(1)),
                log_softplus(-9 * x),
                log_gamma(x[1] ** 2 + 1),
            ),
            *(jax.nn.relu(x) * x[0], jnp.logaddexp(x[0], -x[1]), log_sum_exp(x)),
            cholesky(correlation, None)[1] @ x[1:],
        ]
    )


@pytest.mark.parametrize("function", [elementwise, rearranged, with_custom_derivatives])
def test_values_and_derivatives_are_those_of_jax(function):
    table = np.random.default_rng(2).normal(size=(4, 19))

    def by_jax(x):
        total = lambda x: function(x).sum()  # noqa: E731
        return jnp.hstack([function(x), jax.grad(total)(x), jax.hessian(total)(x).ravel()])

    with float64():
        lowered = jax.jit(jax.vmap(by_jax, 1, 1)).lower(table)
        expected = np.asarray(lowered.compile({"xla_backend_optimization_level": 0})(table))
    np.testing.assert_allclose(values_and_two_derivatives(function, table), expected, 1e-10, 1e-12)


expressions = st.recursive(
    st.sampled_from(["x", "y", "x", "y", 0.0, 1.0, -1.0, 0.5, 2.0, -3.0]),
    lambda inner: (
        st.tuples(st.sampled_from(["add", "sub", "mul", "over"]), inner, inner)
        | st.tuples(st.sampled_from(["neg", "tanh", "twice", "square"]), inner)
    ),
    max_leaves=10,
)


def value_of(expression, variables, tanh):
    if not isinstance(expression, tuple):
        return variables[expression] if expression in variables else expression * variables["one"]
    functions = vars(operator) | {
        "over": lambda a, b: a / (1 + b * b),
        "tanh": tanh,
        "twice": lambda a: a + a,
        "square": lambda a: a * a,
    }
    return functions[expression[0]](*(value_of(each, variables, tanh) for each in expression[1:]))


@given(expressions, st.floats(-1, 1), st.floats(-1, 1))
def test_no_simplification_changes_a_value_or_a_derivative(expression, x, y):
    def exact(x, y):
        return value_of(expression, {"x": x, "y": y, "one": mpmath.mpf(1)}, mpmath.tanh)

    def traced(both):
        return value_of(expression, {"x": both[0], "y": both[1], "one": jnp.ones(())}, jnp.tanh)

    with mpmath.workdps(40):
        orders = (0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (1, 1), (0, 2)
        expected = [float(mpmath.diff(exact, (x, y), each)) for each in orders]
    ours = values_and_two_derivatives(traced, np.array([[x], [y]]))[:, 0]
    assert ours == pytest.approx(expected, rel=1e-9, abs=1e-9)


@given(st.integers(1, 20), st.integers(0, 3), st.integers(0, 2))
def test_lags_before_the_first_year_name_that_year(years, back, source):
    graph, table = Graph(), np.random.default_rng(years).normal(size=(2, years))
    product = graph.multiply(read_row(graph, source, 1, back), read_scalar(graph, source, 2, 1))
    outputs = Outputs(graph, 2, 1)
    outputs.to_row(product, 0)
    outputs.to_row(read_row(graph, source, 0), 1, back)
    outputs.to_scalar(product, 0)
    sources = [np.empty(0)] * 3
    sources[source] = np.append(table, [7.0, 3.0])
    earlier = np.maximum(np.arange(years) - back, 0)
    expected = 3 * table[1, earlier], np.bincount(earlier, table[0], years)
    assert outputs.program()(years, *sources) == pytest.approx(
        np.append(expected, expected[0].sum())
    )


def test_a_branch_that_is_not_taken_may_be_no_number():
    table = np.array([[-1.0, 4.0]])
    with float64():
        graph, inputs, nodes = recorded(lambda x: jnp.where(x > 0, jnp.sqrt(x), 3 * x), 1)
    slope = jacobian(graph, nodes, inputs)[0, 0]
    assert evaluated(graph, [*nodes, slope], table).tolist() == [[-3, 2], [3, 0.25]]


def test_threads_do_not_share_registers():
    with float64():
        graph, _, nodes = recorded(lambda x: jnp.cumprod(jnp.exp(x)), 50)
    tables = [np.random.default_rng(years).normal(size=(50, years)) for years in range(1, 60)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda table: evaluated(graph, nodes, table), tables))
    for table, result in zip(tables, results, strict=True):
        assert result == pytest.approx(np.exp(table.cumsum(axis=0)))


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (special.gammaln, "lgamma"),
        (jnp.sort, "sort"),
        (lambda x: x[(x[0] > 0).astype(int)], "dynamic_slice"),
        (lambda x: x.astype(int) * 1.0, "convert_element_type"),
        (lambda x: x.at[np.array([1])].apply(jnp.square), "scatter"),
        (lambda x: x.astype("float32") * 1.0, "convert_element_type"),
        (lambda x: (x[0] > 0).astype(int) * 3 // 2 * x, "uses"),
        (lambda x: lax.while_loop(lambda x: x[0] < 9, lambda x: x + 1, x), "while"),
    ],
)
def test_what_a_tape_cannot_do_is_refused_by_name(function, cause):
    with float64(), pytest.raises(Unrecordable, match=cause):
        recorded(function, 2)


def test_the_manuals_example_gives_what_it_shows():
    results = doctest.testfile(str(ROOT / "docs/engine.md"), False, encoding="utf-8")
    assert results.attempted and not results.failed


def test_a_tape_has_a_greatest_length(monkeypatch):
    monkeypatch.setattr(graphs, "MOST_NODES", 100)
    with float64(), pytest.raises(Unrecordable, match="more than 100 operations"):
        recorded(lambda x: jnp.outer(x, x), 20)


def test_a_call_on_a_tape_gives_what_jax_does(tmp_path, monkeypatch):
    def function(table, named):
        return {"product": table @ named["x"] * named["scale"], "none": table[:0]}, jnp.exp(table)

    monkeypatch.setenv("SIMSTUDY_CACHE", str(tmp_path))
    rng = np.random.default_rng(3)
    first, second = ((rng.random((2, 3)).T, {"x": rng.random(2), "scale": n}) for n in (2.0, -1.0))
    with float64():
        taped, expected = taped_call(function, "product", first), function(*second)
        assert taped_call(jnp.sort, "sort", [np.ones(3)]) is None
    jax.tree.map(
        partial(np.testing.assert_allclose, rtol=1e-14, strict=True), taped(*second), expected
    )
