"""Read the operations that JAX traces, to learn what a user's function computes."""

import functools
import hashlib
import re
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from mess_jax._base.arrays import PyTree
from mess_jax._base.internals import body_of, scan_layout, with_body, with_other_ends

_Trace = TypeVar("_Trace")
_Result = TypeVar("_Result")

# The primitives that only call another traced function.
CALLS = frozenset(
    {"checkpoint", "closed_call", "custom_jvp_call", "custom_vjp_call", "jit", "remat2"}
)


def remembered(function: Callable[[_Trace], _Result]) -> Callable[[_Trace], _Result]:
    """Cache a function of a trace, without keeping the trace's data alive."""
    results: weakref.WeakKeyDictionary[_Trace, _Result] = weakref.WeakKeyDictionary()

    @functools.wraps(function)
    def cached(traced: _Trace) -> _Result:
        if traced not in results:
            results[traced] = function(traced)
        return results[traced]

    return cached


def bodies(equation: JaxprEqn) -> list[Jaxpr | ClosedJaxpr]:
    """Return the traced functions that an operation, such as a loop, calls."""
    return [
        x for x in jax.tree.leaves(list(equation.params.values())) if hasattr(x, "eqns")
    ]


def bind(equation: JaxprEqn, operands: Sequence[object]) -> list[Any]:
    """Apply an equation's operation to other operands, and list the results."""
    results = equation.primitive.bind(*operands, **equation.params)
    return list(results) if equation.primitive.multiple_results else [results]


def equations(traced: Jaxpr | ClosedJaxpr) -> Iterator[JaxprEqn]:
    """Yield all operations, including those inside loops and jitted helpers."""
    for equation in body_of(traced).eqns:
        yield equation
        for body in bodies(equation):
            yield from equations(body)


def computations(traced: Jaxpr | ClosedJaxpr) -> Iterator[JaxprEqn]:
    """Yield all operations except those of run-time checks, like `equinox.error_if`.

    A check is a `cond` in which one branch returns its operands unchanged, and another
    calls Python in order to raise an error. An evaluation that succeeds therefore never
    makes that call.
    """
    for equation in body_of(traced).eqns:
        inner = bodies(equation)
        is_check = (
            equation.primitive.name == "cond"
            and any(map(_returns_its_operands, inner))
            and any(calls_python(x) for body in inner for x in equations(body))
        )
        if not is_check:
            yield equation
            for body in inner:
                yield from computations(body)


def _returns_its_operands(traced: Jaxpr | ClosedJaxpr) -> bool:
    jaxpr = body_of(traced)
    return not jaxpr.eqns and set(map(id, jaxpr.outvars)) <= set(map(id, jaxpr.invars))


def may_raise_or_hang(traced: Jaxpr | ClosedJaxpr) -> bool:
    """True if a trace has a callback or a loop of unknown length, as a solver does."""
    names = (equation.primitive.name for equation in equations(traced))
    return any(name == "while" or name.endswith("_callback") for name in names)


def contributing(operations: Sequence[Any], results: Sequence[object]) -> list[Any]:
    """Return the operations that the results depend on, or that have an effect.

    Each operation has `invars`, `outvars` and `effects`, as a jaxpr's equation does.
    """
    needed, kept = set(map(id, results)), []
    for operation in reversed(operations):
        if operation.effects or not needed.isdisjoint(map(id, operation.outvars)):
            needed |= set(map(id, operation.invars))
            kept.append(operation)
    return kept[::-1]


def pruned(jaxpr: Jaxpr) -> Jaxpr:
    """Drop the operations that a jaxpr's results do not need, as XLA will."""
    return jaxpr.replace(eqns=contributing(jaxpr.eqns, jaxpr.outvars))


def fingerprint(traced: ClosedJaxpr) -> tuple[bytes, tuple[object, ...]]:
    """Return a checksum of a trace's operations and data, and its Python callbacks."""
    digest = hashlib.sha256(re.sub("0x[0-9a-f]+", "", str(traced)).encode())
    constants = list(traced.consts)
    for equation in equations(traced):
        constants += [x.val for x in equation.invars if isinstance(x, Literal)]
        constants += [
            x for body in bodies(equation) for x in getattr(body, "consts", ())
        ]
    for constant in constants:
        if jnp.issubdtype(jnp.result_type(constant), jax.dtypes.prng_key):
            constant = jax.random.key_data(constant)
        if getattr(constant, "is_fully_addressable", True):
            digest.update(
                np.ascontiguousarray(constant).reshape(-1).view(np.uint8).data
            )
    calls = filter(calls_python, computations(traced))
    return digest.digest(), tuple(call.params["callback"] for call in calls)


def calls_python(equation: JaxprEqn) -> bool:
    """True if a Python callback computes the operation's results."""
    name = equation.primitive.name
    return name in ("buffer_callback", "io_callback", "pure_callback")


class Dependence:
    """Follows what each value depends on, through calls, branches and loops.

    This class labels each value with a set, which is the union of its operands' labels.
    A subclass may use another type of label, and its own rules for single operations.
    """

    def run(self, traced: Jaxpr | ClosedJaxpr, inputs: Sequence[Any]) -> list[Any]:
        """Label a traced function's results, given the labels of its arguments."""
        jaxpr = body_of(traced)
        constants = map(self.constant, getattr(traced, "consts", ()))
        known = dict(zip(jaxpr.constvars, constants, strict=False))
        known |= zip(jaxpr.invars, inputs, strict=True)

        def read(x: Var | Literal) -> Any:
            return self.constant(x.val) if isinstance(x, Literal) else known[x]

        for equation in jaxpr.eqns:
            results = self.apply(equation, list(map(read, equation.invars)))
            known |= zip(equation.outvars, results, strict=True)
        return list(map(read, jaxpr.outvars))

    def constant(self, value: Any) -> Any:
        """Return the label of a constant."""
        return frozenset()

    def join(self, *labels: Any) -> Any:
        """Return the label of a value that depends on values with all these labels."""
        return frozenset().union(*labels)

    def control(self, name: str, label: Any) -> Any:
        """Return the label that results inherit from a branch's or loop's condition."""
        return label

    def operation(self, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        """Label the results of an operation that is treated as opaque."""
        return [self.join(*operands)] * len(equation.outvars)

    def apply(self, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        """Label an operation's results, looking inside any call, branch or loop."""
        name, params = equation.primitive.name, equation.params
        if name in CALLS:
            return self.run(params.get("jaxpr") or params["call_jaxpr"], operands)
        if name == "cond":
            choice = self.control(name, operands[0])
            branches = [self.run(each, operands[1:]) for each in params["branches"]]
            return [self.join(choice, *x) for x in zip(*branches, strict=True)]
        if name == "scan" and (layout := scan_layout(equation)):
            return self._loop(params["jaxpr"], operands, *layout)
        if name == "while":
            split = params["cond_nconsts"]
            counts = params["body_nconsts"], len(equation.outvars)
            carry = self._loop(params["body_jaxpr"], operands[split:], *counts)
            (stop,) = self.run(params["cond_jaxpr"], operands[:split] + carry)
            return [self.join(self.control(name, stop), x) for x in carry]
        return self.operation(equation, operands)

    def _loop(
        self,
        body: Jaxpr | ClosedJaxpr,
        inputs: list[Any],
        num_constants: int,
        num_carried: int,
    ) -> list[Any]:
        """Label a loop's results, by repeating its body until the labels settle."""
        carried, inputs = slice(num_constants, num_constants + num_carried), [*inputs]
        while True:
            outputs = self.run(body, inputs)
            carry = list(map(self.join, inputs[carried], outputs[:num_carried]))
            if carry == inputs[carried]:
                return carry + outputs[num_carried:]
            inputs[carried] = carry


class Flow(Dependence):
    """Finds which entries of a function's dictionary argument each value depends on.

    A loop or a call counts as one operation, except in the flow that `looking_inside`
    returns. `operands` lists each operation, with the names of the entries on which
    each of its operands depends. `result` has the shapes of the function's result.
    """

    def __init__(
        self,
        traced: ClosedJaxpr,
        names: list[Any],
        result: PyTree,
        looks_inside: bool = False,
    ) -> None:
        self.traced = with_body(traced, pruned(body_of(traced)))
        self.result, self._names, self._looks_inside = result, names, looks_inside
        self.operands: list[tuple[JaxprEqn, list[frozenset[Any]]]] = []
        self._outputs = self.run(self.traced, [frozenset({name}) for name in names])

    @classmethod
    def of(
        cls, function: Callable[[dict[Any, PyTree]], PyTree], inputs: dict[Any, PyTree]
    ) -> "Flow":
        traced, result = jax.make_jaxpr(function, return_shape=True)(inputs)
        return cls(traced, sorted(inputs), result)

    def looking_inside(self) -> "Flow":
        return Flow(self.traced, self._names, self.result, True)

    def part(self, key: str) -> "Flow":
        """Return the flow restricted to ``result[key]``."""
        jaxpr = body_of(self.traced)
        outputs = [jaxpr.outvars[i] for i in jax.tree.leaves(self._places()[key])]
        piece = with_other_ends(jaxpr, jaxpr.invars, outputs, jaxpr.eqns)
        return Flow(with_body(self.traced, piece), self._names, self.result[key])

    def sources(self, key: str) -> dict[Any, frozenset[Any]]:
        """Map each entry of ``result[key]`` to the arguments it may depend on."""
        return {
            name: self.join(*(self._outputs[i] for i in jax.tree.leaves(entry)))
            for name, entry in self._places()[key].items()
        }

    def apply(self, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        self.operands.append((equation, operands))
        follow = super().apply if self._looks_inside else self.operation
        return follow(equation, operands)

    def _places(self) -> PyTree:
        """Return the result's pytree, with each leaf replaced by its flat index."""
        structure: Any = jax.tree.structure(self.result)
        return structure.unflatten(range(structure.num_leaves))
