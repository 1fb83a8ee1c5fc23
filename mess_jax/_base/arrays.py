"""Turn users' input into arrays and pytrees, or say why it cannot be done."""

import contextlib
import math
import operator
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.typing import DTypeLike

from mess_jax._base.tables import OTHER_KINDS, is_pandas, numbers_of

PyTree: TypeAlias = Any
Array: TypeAlias = jax.Array | np.ndarray
LogDensityFn: TypeAlias = Callable[[PyTree], Any]


def is_concrete(tree: PyTree) -> bool:
    """True if no leaf is a tracer, so that the values can be read now."""
    return not any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(tree))


def is_tracing() -> bool:
    """True if JAX is tracing operations, as under `jit`, and not running them."""
    return not is_concrete(jax.device_put(0.0))


def eagerly() -> AbstractContextManager[object]:
    """Return a context in which operations on concrete arrays run even in a trace."""
    # Outside a trace, JAX's own context would compile every constant of any inner one.
    return jax.ensure_compile_time_eval() if is_tracing() else contextlib.nullcontext()


def require_untraced(*trees: PyTree) -> None:
    """Raise `TypeError` if JAX is tracing, or if any of the trees holds a tracer."""
    if is_tracing() or not is_concrete(trees):
        raise TypeError(
            "This function runs in Python and reads its own results, so it cannot be "
            "called under `jit`, `vmap`, `grad` or `scan`. Call it outside them: it "
            "compiles its steps and runs its chains side by side anyway. Inside them, "
            "use the kernel `mess_jax.mess`."
        )


def describe(tree: PyTree) -> str:
    """Describe the shapes of a pytree, for error messages."""
    if jax.tree_util.treedef_is_leaf(jax.tree.structure(tree)):
        return f"shape {np.shape(tree)}" if tree is not None else "None"
    return f"shapes {jax.tree.map(np.shape, tree)}"


def is_distribution(node: object) -> bool:
    """Whether a value is a distribution, as NumPyro's are. NumPyro is not imported."""
    return hasattr(node, "log_prob") and hasattr(node, "support")


def counted(count: int, noun: str) -> str:
    """Return a number with its noun, such as "1 worker" or "2,048 workers"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def tree_size(tree: PyTree) -> int:
    return sum(math.prod(np.shape(leaf)) for leaf in jax.tree.leaves(tree))


def flatten(tree: PyTree) -> jax.Array:
    return ravel_pytree(tree)[0]


def float_dtype(*trees: PyTree) -> np.dtype:
    """Return the widest float dtype among the leaves, and at least float32.

    Integers and weakly typed values are ignored. If no leaf is left, the result is
    JAX's default float. It is float64 only if x64 is enabled.
    """
    dtypes = [
        leaf.dtype
        for leaf in jax.tree.leaves(trees)
        if isinstance(getattr(leaf, "dtype", None), np.dtype)
        and jnp.issubdtype(leaf.dtype, jnp.floating)
        and not getattr(leaf, "weak_type", False)
    ]
    return jax.dtypes.canonicalize_dtype(
        np.result_type(np.float32, *dtypes) if dtypes else float
    )


def real_array(value: object, name: str) -> Any:
    """Return `value` as an array of finite real numbers, or raise.

    A concrete value is copied to a NumPy array. A traced value stays traced, and is not
    checked for being finite.
    """
    array = read_numbers(value, name)
    if isinstance(array, np.ndarray) and not np.isfinite(array).all():
        places = np.argwhere(~np.isfinite(np.atleast_1d(array)))
        raise ValueError(
            f"Expected `{name}` to be finite, got {len(places)} NaN or infinite of "
            f"{array.size} entries, the first at {places[0].tolist()}. Check how it "
            "was computed, and drop or fill any missing entries."
        )
    return array


def read_numbers(value: object, name: str) -> Any:
    """Read any array, list or table of real numbers, which need not be finite."""
    require_unmasked(value, name)
    if is_pandas(value):
        value = numbers_of(value, name)
    try:
        array = np.array(value) if is_concrete(value) else jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"Expected `{name}` to be a rectangular array of numbers ({error}). "
            "Check that all its rows have the same length."
        ) from error
    if array.dtype.kind not in "biuf" or array.dtype == np.float16:
        got = f"{type(value).__name__} of dtype {array.dtype}"
        remedy = "Convert it to a dense array of real numbers."
        if array.ndim and array.dtype.kind in OTHER_KINDS:
            got, remedy = OTHER_KINDS[array.dtype.kind]
        raise TypeError(
            f"Expected `{name}` to hold float32, float64 or integer values, got {got}. "
            f"{remedy}"
        )
    return array


def require_unmasked(value: object, name: str) -> None:
    if any(map(np.ma.is_masked, jax.tree.leaves(value))):
        raise ValueError(
            f"Expected `{name}` to have no masked entries, whose hidden values would "
            "be used. Drop the entries under the mask, here and in the arrays that go "
            "with it, or replace them with `.filled(value)`."
        )


def precision_remedy(dtype: np.dtype) -> str:
    """Return a clause that suggests float64, to end the advice in an error message.

    The clause is empty unless `dtype` is float32.
    """
    if dtype != np.float32:
        return ""
    return ", or use float64: `jax.config.update('jax_enable_x64', True)`"


def real_tree(tree: PyTree, name: str) -> PyTree:
    """Convert to a pytree of float arrays. A nested list of numbers is one array."""

    def convert(leaf: object) -> jax.Array:
        array, dtype = real_array(leaf, name), float_dtype(leaf)
        if is_concrete(array) and np.any(np.abs(array) > np.finfo(dtype).max):
            raise ValueError(
                f"Expected `{name}` to fit in {dtype}, got {np.abs(array).max():.3g}. "
                f"Change its units{precision_remedy(dtype)}."
            )
        return jnp.asarray(array, dtype)

    converted = jax.tree.map(convert, tree, is_leaf=is_list_of_numbers)
    if tree_size(converted) == 0:
        raise ValueError(
            f"Expected `{name}` to hold at least one number, got {tree!r}. Pass a "
            "scalar, an array or a pytree of arrays."
        )
    return converted


def is_list_of_numbers(node: object) -> bool:
    return isinstance(node, list) and all(
        isinstance(item, int | float | np.number) or is_list_of_numbers(item)
        for item in node
    )


def cast(tree: PyTree, dtype: DTypeLike) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)


def shape_like(value: PyTree, template: PyTree, name: str, owner: str) -> PyTree:
    """Give a scalar, a flat vector or a matching pytree the template's layout."""
    leaves = jax.tree.leaves(template)
    structure: Any = jax.tree.structure(template)
    parts = None
    if structure == jax.tree.structure(value):
        parts = jax.tree.leaves(value)
        if any(
            np.shape(part) not in ((), leaf.shape)
            for part, leaf in zip(parts, leaves, strict=True)
        ):
            parts = None
    if parts is None and getattr(value, "shape", None) == ():
        parts = [value] * len(leaves)
    if parts is None and getattr(value, "shape", None) == (tree_size(template),):
        pieces = jnp.split(value, np.cumsum([leaf.size for leaf in leaves])[:-1])
        parts = [p.reshape(leaf.shape) for p, leaf in zip(pieces, leaves, strict=True)]
    if parts is None:
        raise ValueError(
            f"Expected {name} to match {owner}, which has {describe(template)} and "
            f"size {tree_size(template)}, got {describe(value)}. Give both the same "
            "layout, or use a flat vector of that size."
        )
    return structure.unflatten(
        jnp.broadcast_to(
            jnp.asarray(part, jax.dtypes.canonicalize_dtype(leaf.dtype)), leaf.shape
        )
        for part, leaf in zip(parts, leaves, strict=True)
    )


def integer(value: Any, name: str, minimum: int = 1) -> int:
    """Return `value` as a Python integer, or raise if it is below `minimum`."""
    try:
        if isinstance(value, bool):
            raise TypeError
        number = operator.index(value)
    except TypeError:
        raise TypeError(
            f"Expected `{name}` to be an integer, got {value!r}. Pass a Python int; "
            "under `jit`, make it a static argument."
        ) from None
    if number < minimum:
        raise ValueError(
            f"Expected `{name}` to be at least {minimum}, got {number}. Raise it."
        )
    return number


def positive(value: Any, name: str) -> float:
    """Return `value` as a Python float, or raise unless it is finite and positive."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not 0 < number < math.inf:
        raise ValueError(
            f"Expected `{name}` to be a positive number, got {value!r}. Pass a "
            "finite Python float above zero."
        )
    return number


def require_callable(value: object, name: str) -> None:
    if not callable(value):
        raise TypeError(
            f"Expected `{name}` to be a function, got {type(value).__name__}. Pass "
            "the function itself, not its result, and check the arguments' order."
        )


def real_scalar(value: object, source: str) -> jax.Array:
    """Convert the result of a user's function to a float scalar, or raise."""
    if not isinstance(value, jax.Array | np.ndarray | np.generic | int | float):
        got = type(value).__name__
    elif np.ma.is_masked(value):
        got = "a masked value"
    elif np.shape(value) != ():
        got = describe(value)
    elif jnp.iscomplexobj(value) or jnp.result_type(value).kind == "b":
        got = f"dtype {jnp.result_type(value)}"
    else:
        dtype = jnp.result_type(value)
        floating = jnp.issubdtype(dtype, jnp.floating)
        return jnp.asarray(value, dtype if floating else float_dtype())
    raise ValueError(
        f"Expected {source} to return a real scalar, got {got}. Return one number, "
        "for instance by summing the terms with `.sum()`."
    )


def typed_key(rng_key: jax.Array) -> jax.Array:
    """Convert a single raw or typed key to a typed key, as `jax.random.key` makes."""
    dtype = getattr(rng_key, "dtype", None)
    if dtype == np.uint32 and rng_key.ndim == 1:
        return jax.random.wrap_key_data(rng_key)
    if dtype and jnp.issubdtype(dtype, jax.dtypes.prng_key) and rng_key.ndim == 0:
        return rng_key
    raise TypeError(
        f"Expected `rng_key` to be a single JAX key, got {rng_key!r}. Make one with "
        "`jax.random.key(seed)`, and pass it first."
    )
