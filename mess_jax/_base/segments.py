"""Run traced code in segments, so that its callbacks take none of XLA's threads.

XLA runs only as many callbacks at once as the machine has cores, so a laptop could keep
only a few of a cluster's workers busy. Here the operations between two callbacks are
compiled as one segment. Python calls the segments and the callbacks, and runs any loop
or branch that holds a callback. Any number of threads can then wait at once.
"""

import itertools
import threading
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun

from mess_jax._base.arrays import PyTree
from mess_jax._base.callbacks import original_errors
from mess_jax._base.internals import body_of, portable_branch, scan_layout
from mess_jax._base.tracing import CALLS, bind, bodies, contributing, equations

# A function from some arrays to a list of arrays.
Flat = Callable[..., Sequence[Any]]
CompilerOptions = dict[str, int] | None


class Segmented:
    """A jitted function that is called in segments. It can still be traced."""

    def __init__(
        self, jitted: jax.stages.Wrapped, options: CompilerOptions = None
    ) -> None:
        self.trace, self.eval_shape = jitted.trace, jitted.eval_shape  # type: ignore[attr-defined]
        self._options, self._lock = options, threading.Lock()
        self._compiled = weakref.WeakKeyDictionary[object, Callable[..., PyTree]]()

    def __call__(self, *arguments: PyTree) -> PyTree:
        # JAX caches the trace, so only a call with new shapes traces and compiles.
        return self.compile(self.trace(*arguments))(*arguments)

    def compile(self, traced: jax.stages.Traced) -> Callable[..., PyTree]:
        """Return the compiled form of a trace of this function."""
        with self._lock:
            if traced.jaxpr not in self._compiled:
                flat = _compile(self._options, traced.jaxpr)
                structure = jax.tree.structure(traced.out_info)
                self._compiled[traced.jaxpr] = lambda *arguments: jax.tree.unflatten(
                    structure, flat(*jax.tree.leaves(arguments))
                )
            return self._compiled[traced.jaxpr]


class _Slot:
    """The place of one value. `constant` is that value, if it is known beforehand."""

    def __init__(self, like: Any, constant: Any = None) -> None:
        self.like, self.constant = like, constant


class _Operation(NamedTuple):
    """An equation, with slots in place of its variables."""

    equation: JaxprEqn
    invars: list[_Slot]
    outvars: list[_Slot]

    @property
    def effects(self) -> object:
        return self.equation.effects


def _compile(options: CompilerOptions, traced: ClosedJaxpr) -> Flat:
    """Compile a traced function in segments, between what Python has to run."""
    arguments = [_Slot(x.aval) for x in body_of(traced).invars]
    operations: list[_Operation] = []
    results = _unfold(traced, arguments, operations)
    # Going backwards shows which values the later operations need.
    needed, parts = set(results), list[tuple[Flat, list[_Slot], list[_Slot]]]()
    used = reversed(contributing(operations, results))
    for waits, group in itertools.groupby(used, lambda x: _waits(x.equation)):
        members = list(group)
        if waits:
            parts += [
                (_in_python(options, x.equation), x.invars, x.outvars) for x in members
            ]
        else:
            parts.append(_segment(options, members[::-1], needed))
        needed.update(slot for x in members for slot in x.invars)
    constants = {x: x.constant for x in needed if x.constant is not None}

    def run(*values: Any) -> list[Any]:
        known = constants | dict(zip(arguments, values, strict=True))
        for function, inputs, outputs in reversed(parts):
            found = function(*[known[slot] for slot in inputs])
            known.update(zip(outputs, found, strict=True))
        return [known[slot] for slot in results]

    return run


def _unfold(
    traced: Jaxpr | ClosedJaxpr, arguments: list[_Slot], operations: list[_Operation]
) -> list[_Slot]:
    """Append a function's operations to the list, and return the slots of its results.

    A call is replaced by the operations inside it, and a scan with a callback by a
    `while` loop.
    """
    jaxpr = body_of(traced)
    constants = zip(jaxpr.constvars, getattr(traced, "consts", ()), strict=True)
    known = {name: _Slot(name.aval, value) for name, value in constants}
    known |= zip(jaxpr.invars, arguments, strict=True)

    def read(x: Var | Literal) -> _Slot:
        return _Slot(x.aval, x.val) if isinstance(x, Literal) else known[x]

    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        inputs = list(map(read, equation.invars))
        if name in CALLS:
            body = params.get("jaxpr") or params["call_jaxpr"]
            outputs = _unfold(body, inputs, operations)
        elif name == "cond" and _waits(equation) and (x := portable_branch(equation)):
            outputs = _unfold(x, inputs[1:], operations)
        elif name == "scan" and _has_callback(equation) and scan_layout(equation):
            outputs = _unfold(_as_while(equation), inputs, operations)
        else:
            if name == "while" and _waits(equation):
                # The loop's first test is made beforehand, and is its last operand.
                first, carried = _layout_of(equation)
                tested = inputs[:first] + inputs[carried:]
                inputs += _unfold(params["cond_jaxpr"], tested, operations)
            outputs = [_Slot(x.aval) for x in equation.outvars]
            operations.append(_Operation(equation, inputs, outputs))
        known |= zip(equation.outvars, outputs, strict=True)
    return list(map(read, jaxpr.outvars))


def _has_callback(equation: JaxprEqn) -> bool:
    inner = (x for body in bodies(equation) for x in equations(body))
    return any(x.primitive.name == "pure_callback" for x in (equation, *inner))


def _waits(equation: JaxprEqn) -> bool:
    """Whether Python runs the operation, since it is or holds a callback.

    A loop that `vmap` has given a condition for each row is left to XLA.
    """
    name = equation.primitive.name
    if name == "while" and equation.params["cond_jaxpr"].out_avals[0].shape:
        return False
    return name in ("cond", "pure_callback", "while") and _has_callback(equation)


def _segment(
    options: CompilerOptions, operations: list[_Operation], needed: set[_Slot]
) -> tuple[Flat, list[_Slot], list[_Slot]]:
    """Compile operations as one function. Return it, its arguments and its results."""
    made = dict.fromkeys(slot for x in operations for slot in x.outvars)
    read = dict.fromkeys(slot for x in operations for slot in x.invars)
    inputs = [x for x in read if x not in made and x.constant is None]
    outputs = [x for x in made if x in needed]

    def segment(*values: jax.Array) -> list[jax.Array]:
        known = dict(zip(inputs, values, strict=True))
        for equation, operands, results in operations:
            found = bind(equation, [known.get(x, x.constant) for x in operands])
            known.update(zip(results, found, strict=True))
        return [known[slot] for slot in outputs]

    jitted = jax.jit(segment, compiler_options=options)
    compiled = jitted.lower(*_shapes([x.like for x in inputs])).compile()
    return compiled, inputs, outputs


def _in_python(options: CompilerOptions, equation: JaxprEqn) -> Flat:
    """Return a Python function that runs a callback, a branch or a loop."""
    name, params = equation.primitive.name, equation.params
    if name == "pure_callback":
        dtypes = [x.aval.dtype for x in equation.outvars]  # type: ignore[attr-defined]

        def call(*operands: Any) -> list[np.ndarray]:
            with original_errors():
                return list(map(np.asarray, params["callback"](*operands), dtypes))

        return call
    if name == "cond":
        branches = [_compile(options, x) for x in params["branches"]]
        return lambda index, *operands: branches[int(index)](*operands)

    first, carried = _layout_of(equation)
    test, body = (jaxpr_as_fun(params[x]) for x in ("cond_jaxpr", "body_jaxpr"))

    # The next test is compiled with the end of the body, which saves a call.
    def turn(*operands: jax.Array) -> list[jax.Array]:
        carry = body(*operands[first:])
        return [*test(*operands[:first], *carry), *carry]

    each_turn = _compile(options, _traced_like(equation, turn))

    def loop(*operands: Any) -> list[Any]:
        *carry, goes_on = operands[carried:]
        while np.asarray(goes_on):
            goes_on, *carry = each_turn(*operands[:carried], *carry)
        return carry

    return loop


def _layout_of(loop: JaxprEqn) -> tuple[int, int]:
    """Return where a `while` loop's operands for its body, and its carry, begin."""
    first = loop.params["cond_nconsts"]
    return first, first + loop.params["body_nconsts"]


def _as_while(equation: JaxprEqn) -> ClosedJaxpr:
    """Trace a `while` loop that computes the same as a scan."""
    layout, params = scan_layout(equation), equation.params
    assert layout is not None
    (first, count), length = layout, params["length"]

    def loop(*operands: jax.Array) -> list[jax.Array]:
        def turn(state: Any) -> Any:
            done, carry, stacks = state
            index = length - 1 - done if params["reverse"] else done
            rows = [x[index] for x in operands[first + count :]]
            found = jaxpr_as_fun(params["jaxpr"])(*operands[:first], *carry, *rows)
            pairs = zip(stacks, found[count:], strict=True)
            return done + 1, found[:count], [x.at[index].set(y) for x, y in pairs]

        like = _shapes([x.aval for x in equation.outvars[count:]])
        carry = list(operands[first : first + count])
        start = jnp.int32(0), carry, [jnp.zeros(x.shape, x.dtype) for x in like]
        _, carry, stacks = jax.lax.while_loop(lambda x: x[0] < length, turn, start)
        return [*carry, *stacks]

    return _traced_like(equation, loop)


def _traced_like(equation: JaxprEqn, function: Flat) -> ClosedJaxpr:
    """Trace a function of the same operands as the equation's."""
    return jax.make_jaxpr(function)(*_shapes([x.aval for x in equation.invars]))


def _shapes(types: list[Any]) -> list[jax.ShapeDtypeStruct]:
    return [
        jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types
    ]
