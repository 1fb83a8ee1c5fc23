"""Start sooner: compile brief programs with less optimisation, and import lazily."""

import functools
import importlib
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax

from mess_jax._base.internals import is_known_to_xla


def quick_compile_options(level: int) -> dict[str, Any]:
    """Return `compiler_options` for `jax.jit` on a CPU.

    `level` is LLVM's, whose default is 3. Level 1 compiles a fifth sooner, and its
    steps run as fast.
    """
    options: dict[str, Any] = {"xla_backend_optimization_level": level}
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False
    return {name: x for name, x in options.items() if is_known_to_xla(name, x)}


def jit_for_a_few_calls(
    function: Callable[..., Any], level: int = 0
) -> Callable[..., Any]:
    """Jit with quick compilation. The result cannot be called in another `jit`."""

    @functools.cache
    def jitted() -> Callable[..., Any]:  # at first use, since this starts the backend
        is_cpu = jax.default_backend() == "cpu"
        return jax.jit(
            function, compiler_options=quick_compile_options(level) if is_cpu else None
        )

    return lambda *arguments: jitted()(*arguments)


def map_over_keys(function: Callable[[jax.Array], Any], count: int) -> Any:
    """Stack `function`'s results for `count` fixed keys, in one program run once."""

    def mapped() -> Any:
        return jax.lax.map(function, jax.random.split(jax.random.key(0), count))

    return jit_for_a_few_calls(mapped)()


def blackjax(module: str) -> ModuleType:
    """Import ``blackjax.<module>`` at first use, since that starts JAX's backend.

    Each spawned worker of an executor imports mess_jax, and would claim a GPU's memory.
    """
    # The first use may be inside a trace, which must not capture BlackJAX's constants.
    with jax.ensure_compile_time_eval():
        return importlib.import_module(f"blackjax.{module}")
