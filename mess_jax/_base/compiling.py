"""Shorten start-up, by optimising short-lived programs less and importing lazily."""

import functools
import importlib
from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import jax

from mess_jax._base.arrays import PyTree
from mess_jax._base.internals import is_known_to_xla

_Result = TypeVar("_Result")


def quick_compile_options(level: int) -> dict[str, int]:
    """Return `compiler_options` that make `jax.jit` compile faster.

    On a CPU, `level` is LLVM's optimisation level, whose default is 3. Level 1 takes a
    fifth less time to compile, and the sampler's steps run just as fast. On a GPU, the
    options turn off autotuning, in which the compiler times many variants of each
    kernel, and leave matrix products to cuBLAS.
    """
    options: dict[str, int] = {}
    if (backend := jax.default_backend()) == "gpu":
        options = {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False}
    elif backend == "cpu":
        options["xla_backend_optimization_level"] = level
        if jax.__version_info__ < (0, 11):
            options["xla_cpu_use_fusion_emitters"] = False
    return {name: x for name, x in options.items() if is_known_to_xla(name, x)}


def jit_for_a_few_calls(
    function: Callable[..., _Result], level: int = 0
) -> Callable[..., _Result]:
    """Jit with quick compilation. The result cannot be called in another `jit`."""

    # This is put off until the first call, because it starts JAX's backend.
    @functools.cache
    def jitted() -> Callable[..., _Result]:
        return jax.jit(function, compiler_options=quick_compile_options(level))

    return lambda *arguments: jitted()(*arguments)


def map_over_keys(function: Callable[[jax.Array], PyTree], count: int) -> PyTree:
    """Apply `function` to `count` fixed random keys, and stack the results.

    All the calls are compiled into one program, which is run once.
    """

    def mapped() -> PyTree:
        return jax.lax.map(function, jax.random.split(jax.random.key(0), count))

    return jit_for_a_few_calls(mapped)()


def blackjax(module: str) -> ModuleType:
    """Import ``blackjax.<module>`` when it is first needed.

    Importing BlackJAX starts JAX's backend. Each spawned worker of an executor imports
    mess_jax, so an import at the top of a module would make each claim a GPU's memory.
    """
    # The first use may be inside a trace, which must not capture BlackJAX's constants.
    with jax.ensure_compile_time_eval():
        return importlib.import_module(f"blackjax.{module}")
