"""Estimate a program's work from its operations, so that no timing affects a run.

A unit of work is about a nanosecond on one core. The estimate is rough, and never
affects the target distribution. It decides only which sweep is used, and how long a
hopeless run may take.
"""

import math

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from mess_jax._base.internals import body_of
from mess_jax._base.tracing import bodies, equations, pruned

# The fixed cost of any operation. From JAX 0.11 on, a small loop is one kernel.
_OPERATION = 5 if jax.__version_info__ >= (0, 11) else 20
# The cost of a round of proposals, apart from its evaluations of the likelihood.
ROUND_WORK = 60 * _OPERATION
# The cost of compiling any one operation.
_COMPILING = 3e6
# The cost assumed for a call of a Python likelihood, whose true cost is unknown.
_CALLBACK = 1e6
# The cost for each entry of an array, for operations that differ from the default.
_PER_ENTRY = {
    **dict.fromkeys(["cos", "erf", "erf_inv", "exp", "expm1", "lgamma", "log"], 2.0),
    **dict.fromkeys(["log1p", "logistic", "pow", "sin", "tan", "tanh"], 2.0),
    **dict.fromkeys(["gather", "random_bits", "scatter", "scatter-add"], 3.0),
    **dict.fromkeys(["broadcast_in_dim", "dynamic_update_slice", "reshape"], 0.0),
    **dict.fromkeys(["convert_element_type", "slice", "squeeze", "transpose"], 0.0),
    "sort": 20.0,
}
# The coefficient of n^3 in the cost of each factorisation of an n x n matrix.
_CUBIC = {"cholesky": 0.04, "lu": 0.08, "qr": 0.3, "eigh": 1.0, "svd": 2.0}


def count_work(traced: Jaxpr | ClosedJaxpr, iterations: float = 1) -> float:
    """Estimate a trace's work, with `iterations` passes through each `while` loop."""
    live = pruned(body_of(traced))
    return sum(_work(each, iterations) for each in live.eqns)


def compile_work(traced: Jaxpr | ClosedJaxpr) -> float:
    """Estimate the work of compiling a program."""
    return _COMPILING * sum(1 for _ in equations(traced))


def _work(equation: JaxprEqn, iterations: float) -> float:
    name, params = equation.primitive.name, equation.params
    inner = bodies(equation)
    if inner and not name.startswith("scatter"):
        parts = [count_work(each, iterations) for each in inner]
        repeats = iterations if name == "while" else params.get("length", 1)
        return min(parts) if name == "cond" else repeats * sum(parts)
    shapes: list[tuple[int, ...]] = [
        getattr(x.aval, "shape", ()) for x in equation.invars
    ]
    size = sum(math.prod(getattr(x.aval, "shape", ())) for x in equation.outvars)
    if name.endswith("_callback") and name != "debug_callback":
        return _CALLBACK
    if name == "sparse_matrix":
        return params["operation"].work * math.prod(shapes[1][:-1])
    if name == "dot_general":
        summed = math.prod(shapes[0][i] for i in params["dimension_numbers"][0][0])
        return 0.04 * size * summed + 0.2 * sum(map(math.prod, shapes))
    if name in _CUBIC:
        return 1500 + (_CUBIC[name] * shapes[0][-1] + 5) * math.prod(shapes[0])
    if name == "triangular_solve":
        return 1000 + 0.3 * math.prod(shapes[0]) + 0.04 * size * shapes[0][-1]
    if name == "fft":
        return size * math.log2(1 + math.prod(params["fft_lengths"]))
    if name.startswith("scatter"):  # It works in place, so only the updates count.
        size = math.prod(shapes[2])
    if name.startswith("reduce"):
        size = math.prod(shapes[0])
    return _OPERATION + size * _PER_ENTRY.get(name, 0.15)
