"""Prove that a function is affine, by reading the operations that JAX traces.

A numerical test would miss a kink or a cap that its test points do not reach, and
cannot run a function that closes over traced values. So an operation counts as
nonlinear unless it is listed here, or JAX can transpose it. Opaque operations, such as
callbacks, cannot be read, and are left to the numerical test in `probing.py`.
"""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from mess_jax._base.arrays import PyTree
from mess_jax._base.internals import is_interpolation
from mess_jax._base.tracing import Dependence, bind, bodies, calls_python, equations

# How a value depends on the position: not at all (False), affinely (True), or through
# the nonlinear operation that the string names.
_Dependence = bool | str

# Operations that are linear in all their operands together, apart from any indices.
_LINEAR = frozenset(
    """
    add add_any all_gather bcoo_extract bcoo_todense bcoo_transpose bcsr_extract
    bcsr_todense broadcast_in_dim complex concatenate conj coo_todense copy csr_todense
    cumsum dynamic_slice dynamic_update_slice expand_dims fft gather imag name neg pad
    ppermute psum psum_invariant pvary real reduce_sum reduce_window_sum reshape reshard
    rev scatter-add scatter-sub select_n sharding_constraint slice split squeeze stack
    stop_gradient sub tile transpose unstack
    """.split()  # noqa: SIM905
)
# Products, which are linear if only one operand depends on the position.
_LINEAR_IN_ANY_ONE = frozenset(
    """
    bcoo_dot_general bcoo_dot_general_sampled bcsr_dot_general conv_general_dilated
    coo_matmat coo_matvec csr_matmat csr_matvec dot_general mul
    """.split()  # noqa: SIM905
)
# Solves, which are linear in their last operand, the right-hand side.
_LINEAR_IN_LAST = frozenset({"spsolve", "triangular_solve", "tridiagonal_solve"})


def require_affine(forward_fn: Callable[[PyTree], PyTree], position: PyTree) -> bool:
    """Raise if `forward_fn` is not affine, and return whether it is proved to be.

    The result is False if the function has opaque operations, which cannot be read.
    """
    traced = jax.make_jaxpr(lambda x: forward_fn(x))(position)
    for dependence in _Affinity().run(traced, [True] * len(traced.in_avals)):
        if isinstance(dependence, str):
            raise ValueError(
                "Expected `forward_fn` to be linear or affine, got a function that "
                f"passes the position through `{dependence}`, which is not known to "
                "be. Move that step into `loglikelihood_fn`, or do without "
                "`likelihoods.linear`."
            )
    dtypes = [aval.dtype for aval in traced.out_avals]
    if not dtypes or not all(jnp.issubdtype(dtype, jnp.inexact) for dtype in dtypes):
        raise ValueError(
            "Expected `forward_fn` to return float or complex arrays, got dtypes "
            f"{dtypes}. Let `loglikelihood_fn` close over anything else."
        )
    return not any(map(_is_opaque, equations(traced)))


class _Affinity(Dependence):
    """Labels each value of a traced function with how it depends on the position."""

    def constant(self, value: object) -> _Dependence:
        return False

    def join(self, *labels: _Dependence) -> _Dependence:
        return next((x for x in labels if isinstance(x, str)), any(labels))

    def control(self, name: str, label: _Dependence) -> _Dependence:
        return label and name

    def apply(
        self, equation: JaxprEqn, operands: list[_Dependence]
    ) -> list[_Dependence]:
        if not any(operands):
            return [False] * len(equation.outvars)
        # `jnp.interp` is linear in the values that it interpolates. It compares them
        # only to handle infinite ones.
        if is_interpolation(equation) and not any(operands[:2]):
            return [self.join(*operands)]
        name = equation.primitive.name
        if name in ("custom_vmap_call", "shard_map"):
            return self.run(bodies(equation)[0], operands)
        if name in ("reduce", "reduce_window"):
            # Either argument of the reduction's body may be a partial result.
            joined = [self.join(*operands)] * len(operands)
            return self.run(bodies(equation)[0], joined)
        return super().apply(equation, operands)

    def operation(
        self, equation: JaxprEqn, operands: list[_Dependence]
    ) -> list[_Dependence]:
        name = equation.primitive.name
        if name in ("device_put", "optimization_barrier"):
            return operands
        if name == "custom_linear_solve":
            # The matrix must not depend on the position, but the solver's tolerance may
            # depend on the right-hand side.
            lengths = equation.params["const_lengths"]
            is_fixed = not any(operands[: lengths[0]])
            result = self.join(*operands[sum(lengths) :], is_fixed or name)
        else:
            result = self.join(*operands, is_linear(equation, operands) or name)
        return [result] * len(equation.outvars)


def is_linear(equation: JaxprEqn, operands: list[_Dependence]) -> bool:
    """Return True if an operation is linear in the operands that vary.

    An operand varies if its label in `operands` is true. An opaque operation is assumed
    to be linear.
    """
    name, params = equation.primitive.name, equation.params
    if name == "convert_element_type":
        return jnp.issubdtype(params["new_dtype"], jnp.inexact)
    if name == "scatter":
        return params["update_jaxpr"] is None  # `.at[].apply` sets it to a function.
    if name == "scatter-mul":
        return not operands[2] or (not operands[0] and params["unique_indices"])
    if name == "integer_pow":
        return params["y"] == 1
    if name == "div":
        return not operands[1]
    if name in _LINEAR_IN_LAST:
        return not any(operands[:-1])
    if name in _LINEAR_IN_ANY_ONE:
        return sum(map(bool, operands)) == 1
    return name in _LINEAR or _is_opaque(equation) or _can_transpose(equation, operands)


def _is_opaque(equation: JaxprEqn) -> bool:
    """Return True if the operation calls Python or foreign code."""
    return calls_python(equation) or equation.primitive.name == "ffi_call"


def _can_transpose(equation: JaxprEqn, operands: list[_Dependence]) -> bool:
    """Return True if JAX can transpose the operation in the operands that vary.

    JAX can do so only if the operation is linear in them.
    """

    def transposed(values: list[jax.Array]) -> tuple[jax.Array, ...]:
        def results(*varying: jax.Array) -> list[jax.Array]:
            rest = iter(varying)
            pairs = zip(values, operands, strict=True)
            found = bind(equation, [next(rest) if label else x for x, label in pairs])
            return [x for x in found if jnp.issubdtype(x.dtype, jnp.inexact)]

        varying = list(itertools.compress(values, operands))
        if not (found := results(*varying)):
            raise TypeError("It gives no real numbers.")
        return jax.linear_transpose(results, *varying)(found)

    avals: list[Any] = [x.aval for x in equation.invars]
    try:
        jax.eval_shape(
            transposed, [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in avals]
        )
    except Exception:  # A transposition rule may raise any kind of error.
        return False
    return True
