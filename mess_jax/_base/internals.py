"""Every use of something that its library does not promise to keep.

No public interface serves these needs. Each function has a fallback, and
tests/test_internals.py fails when a library changes so that the fallback is taken.
"""

import functools
import inspect
import os
from collections.abc import Callable
from concurrent.futures import Executor, ProcessPoolExecutor
from typing import Any

from jax.extend.core import Jaxpr, JaxprEqn


@functools.cache
def find_buffer_callback() -> Callable[..., Any] | None:
    """JAX's experimental callback that copies nothing, if it is where it was."""
    try:
        from jax.experimental.buffer_callback import buffer_callback
    except ImportError:
        return None
    return buffer_callback


def count_workers(executor: Executor | None) -> int:
    """How many calls an executor runs at once. The fallback is one for each core."""
    if executor is None:
        return 1
    for name in ("num_workers", "max_workers", "_max_workers"):
        if isinstance(count := getattr(executor, name, None), int):
            return count
    if nthreads := getattr(getattr(executor, "_client", None), "nthreads", None):
        return max(sum(nthreads().values()), 1)  # Dask
    return os.cpu_count() or 1


def will_fork(pool: ProcessPoolExecutor) -> bool:
    """Whether a pool has yet to fork its workers. The fallback is to trust it."""
    context = getattr(pool, "_mp_context", None)
    has_workers = bool(getattr(pool, "_processes", None))
    return (
        context is not None and context.get_start_method() == "fork" and not has_workers
    )


def is_called_by(package: str) -> bool:
    """Whether that package called the caller. The fallback is False."""
    frame = inspect.currentframe()
    for _ in range(2):
        frame = frame and frame.f_back
    return bool(frame and frame.f_globals.get("__name__", "").startswith(f"{package}."))


def scan_layout(equation: JaxprEqn) -> tuple[int, int] | None:
    """How many operands of a scan are constant, and how many are carried.

    Without them, the scan counts as one operation about which nothing is known.
    """
    params = equation.params
    try:
        if "num_consts" in params:
            return params["num_consts"], params["num_carry"]
        constants, carry, _ = params["ft_in"].unpack()  # JAX 0.11 and later
    except (AttributeError, KeyError, ValueError):
        return None
    return len(constants), len(carry)


def is_interpolation(equation: JaxprEqn) -> bool:
    """Whether it is `jnp.interp`. The fallback is to read the operations inside."""
    if equation.params.get("name") != "_interp":
        return False
    names = equation.params["jaxpr"].jaxpr.debug_info
    return "lax_numpy" in getattr(names, "func_src_info", "")


def with_other_ends(jaxpr: Jaxpr, inputs: list, outputs: list, equations: list) -> Any:
    """A piece of a jaxpr, without the names of the whole's arguments and results."""
    names = jaxpr.debug_info
    if hasattr(names, "_replace"):
        names = names._replace(arg_names=None, result_paths=None)
    return jaxpr.replace(
        invars=inputs, outvars=outputs, eqns=equations, debug_info=names
    )
