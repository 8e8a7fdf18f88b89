"""Running small functions fast on XLA's CPU backend, in double precision."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import jax

from estimators.engine.native.notice import say
from simstudy.blas import one_blas_thread

OPTIONS: dict[str, Any] = {
    # The older emitters compile in half the time, and their code is no slower here. JAX 0.12 has
    # only the newer.
    "xla_cpu_use_fusion_emitters": False,
    # Neither library fusions nor loops split over threads can be part of one native call.
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
_NEEDS_THE_RUNTIME = re.compile(r"stablehlo\.(scatter|sort|custom_call|dot_general|while)")


@cache
def cpu() -> Any:
    # Handing a call to another thread costs as much as the call. JAX has no variable for this
    # setting, so we read one, which only simstudy's own processes set.
    if os.environ.get("JAX_CPU_ENABLE_ASYNC_DISPATCH") == "0":
        jax.config.update("jax_cpu_enable_async_dispatch", False)
    return jax.devices("cpu")[0]


@contextmanager
def float64() -> Iterator[None]:
    """Double precision and one BLAS thread on the CPU, with the user's settings restored after."""
    with jax.enable_x64(True), jax.default_device(cpu()), one_blas_thread:
        yield


def compile_for_cpu(function: Callable[..., Any], examples: Sequence[Any], hot: bool) -> Any:
    """A `hot` function becomes one native call, instead of a hundred that the runtime schedules."""
    plain = jax.jit(function, keep_unused=True)
    lowered = _as_one_call(plain, examples) if hot else None
    if lowered is None or _NEEDS_THE_RUNTIME.search(lowered.as_text()):
        lowered = plain.lower(*examples)
    options: Any = accepted_options() | {"xla_backend_optimization_level": 3 if hot else 1}
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        say(f"the XLA compiler refused simstudy's settings, so this model will be slower: {error}")
        return plain.lower(*examples).compile()


def _as_one_call(function: Callable[..., Any], examples: Sequence[Any]) -> Any:
    """The lowered function, or None if this JAX has moved or changed its experimental means."""
    try:
        from jax.experimental.xla_metadata import set_xla_metadata

        def fused(*arguments: Any) -> Any:
            results = function(*arguments)
            return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")

        return jax.jit(fused, keep_unused=True).lower(*examples)
    except (ImportError, TypeError):
        return None


@cache
def accepted_options() -> dict[str, Any]:
    """Return the `OPTIONS` that this version of XLA accepts, trying each alone.

    They are XLA's internals, and come and go with its versions.
    """
    lowered, accepted = jax.jit(lambda x: x).lower(0.0), {}
    for name, value in OPTIONS.items():
        with suppress(jax.errors.JaxRuntimeError):
            lowered.compile({name: value})
            accepted[name] = value
    return accepted
