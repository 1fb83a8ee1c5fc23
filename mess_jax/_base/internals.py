"""All uses of private or experimental features of other libraries.

No public interface serves these needs. Each function has a fallback, and
tests/base/test_internals.py fails when a library changes so that the fallback is taken.
"""

import functools
import os
from collections.abc import Callable
from concurrent.futures import Executor, ProcessPoolExecutor
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var


@functools.cache
def find_buffer_callback() -> Callable[..., Any] | None:
    """Return JAX's experimental zero-copy callback, or None if it has moved."""
    try:
        from jax.experimental.buffer_callback import buffer_callback
    except ImportError:
        return None
    return buffer_callback


def count_workers(executor: Executor | None) -> int:
    """Count the calls that an executor runs at once. The fallback is one per core."""
    if executor is None:
        return 1
    for name in ("num_workers", "max_workers", "_max_workers"):
        if isinstance(count := getattr(executor, name, None), int):
            return count
    if nthreads := getattr(getattr(executor, "_client", None), "nthreads", None):
        return max(sum(nthreads().values()), 1)  # Dask
    return os.cpu_count() or 1


def will_fork(pool: ProcessPoolExecutor) -> bool:
    """True if a pool has yet to fork its workers. The fallback is False."""
    context = getattr(pool, "_mp_context", None)
    has_workers = bool(getattr(pool, "_processes", None))
    return bool(context and context.get_start_method() == "fork" and not has_workers)


@functools.cache
def is_known_to_xla(option: str, value: int) -> bool:
    """Whether XLA takes a compiler option. The fallback is to compile without it."""
    try:
        jax.jit(lambda: (), compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def body_of(traced: Jaxpr | ClosedJaxpr) -> Jaxpr:
    """Return a traced function's jaxpr. From JAX 0.12 on, that is the object itself."""
    return traced if isinstance(traced, Jaxpr) else traced.jaxpr


def with_body(traced: ClosedJaxpr, body: Jaxpr) -> ClosedJaxpr:
    """Return a traced function with the same constants and another jaxpr."""
    return ClosedJaxpr(body, traced.consts)


def scan_layout(equation: JaxprEqn) -> tuple[int, int] | None:
    """Return the numbers of constant and of carried operands of a scan.

    The fallback is None, and the scan is then treated as one opaque operation.
    """
    params = equation.params
    try:
        if "num_consts" in params:
            return params["num_consts"], params["num_carry"]
        constants, carry, _ = params["ft_in"].unpack()  # JAX 0.11 and later
    except (AttributeError, KeyError, ValueError):
        return None
    return len(constants), len(carry)


def portable_branch(equation: JaxprEqn) -> ClosedJaxpr | None:
    """Return the default branch of a `jax.lax.platform_dependent`, or else None.

    The fallback is None, and the branch is then chosen when the code runs.
    """
    platforms = equation.params.get("branches_platforms") or ()
    if None not in platforms:
        return None
    return equation.params["branches"][platforms.index(None)]


def is_interpolation(equation: JaxprEqn) -> bool:
    """Return whether the equation is a call of `jnp.interp`.

    The fallback is False, and the caller then reads the operations inside the call.
    """
    if equation.params.get("name") != "_interp":
        return False
    names = body_of(equation.params["jaxpr"]).debug_info
    return "lax_numpy" in getattr(names, "func_src_info", "")


def with_other_ends(
    jaxpr: Jaxpr,
    inputs: list[Var],
    outputs: list[Var | Literal],
    equations: list[JaxprEqn],
) -> Jaxpr:
    """Copy a jaxpr with new inputs, outputs and equations.

    The names of the old arguments and results are dropped from its debugging record.
    """
    names = jaxpr.debug_info
    if hasattr(names, "_replace"):
        names = names._replace(arg_names=None, result_paths=None)
    return jaxpr.replace(
        invars=inputs, outvars=outputs, eqns=equations, debug_info=names
    )
