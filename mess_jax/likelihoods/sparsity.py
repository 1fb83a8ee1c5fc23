"""Decide from the traced operations whether each term depends on its own site alone.

A numerical test can miss a dependence on another site, if a large term hides it or if
it appears only for some values of another unknown. So each entry of each intermediate
value is labelled with the sites on which it can depend.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from mess_jax._base.arrays import Array, is_concrete
from mess_jax._base.tracing import Dependence, bind

# The limit on the number of sites. The labels are stored in float32, which holds
# integers exactly only up to this size.
_MAX_SITES = 2**24
# The most pairs of entries that are compared to label a product with a constant matrix.
_MAX_PRODUCT = 2**27
# Operations in which each entry of the result depends only on the matching entries.
_ELEMENTWISE = frozenset(
    """
    abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e
    cbrt ceil clamp complex conj convert_element_type copy copy_p cos cosh device_put
    digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt igamma igammac imag
    integer_pow is_finite le lgamma log log1p logistic lt max min mul name ne neg
    nextafter not one_minus_square or polygamma pow real reduce_precision
    regularized_incomplete_beta rem round rsqrt select_n sign sin sinh sqrt square
    stop_gradient sub tan tanh xor zeta
    """.split()  # noqa: SIM905
)
# Operations that only move entries. Each name maps to the positions of the operands
# that hold data and not indices, or to None if all operands hold data.
_MOVES = dict.fromkeys(
    """
    broadcast_in_dim concatenate expand_dims pad reshape rev slice split squeeze stack
    tile transpose unstack
    """.split()  # noqa: SIM905
) | {
    "dynamic_slice": (0,),
    "gather": (0,),
    "dynamic_update_slice": (0, 1),
    "scatter": (0, 2),
}


class Verdict(NamedTuple):
    """How the traced operations say the terms depend on one array of the position."""

    # Whether any term can depend on the array.
    is_used: bool
    # False if `coupling` may be spurious, because an operation could not be followed or
    # the array is too large.
    is_certain: bool
    # The indices of a term and of another site on which it can depend, or None.
    coupling: tuple[int, int] | None


class _Label(NamedTuple):
    """The sites on which each entry of an intermediate value can depend.

    `sites` has a leading axis of length 2, followed by the value's shape. For each
    entry, `sites[0]` holds the last such site, counted from 1, and `sites[1]` holds the
    first, counted from the end. Both are 0 if there is no such site, so two labels
    merge by taking their maximum. `sites` is None if no entry depends on a site.
    """

    sites: np.ndarray | None = None
    # If the value is a known constant, a function that computes it on demand.
    value: Callable[[], Array] | None = None


def judge(traced: ClosedJaxpr, leaf: int) -> Verdict:
    """Decide whether each traced term depends on no site of an array but its own.

    `leaf` is the array's index among the leaves of the position. The terms have the
    same shape as the array.
    """
    shape = traced.in_avals[leaf].shape
    if (size := math.prod(shape)) >= _MAX_SITES:
        return Verdict(True, False, (0, 0))
    own = np.arange(size, dtype=np.float32)
    own = np.stack([own + 1, size - own])
    inputs = [_Label()] * len(traced.in_avals)
    inputs[leaf], reach = _Label(own.reshape(2, *shape)), _Reach()
    if (sites := reach.run(traced, inputs)[0].sites) is None:
        return Verdict(False, True, None)
    sites = sites.reshape(2, size)
    for term in np.flatnonzero(sites.any(axis=0) & (sites != own).any(axis=0))[:1]:
        last, first = sites[0, term] - 1, size - sites[1, term]
        other = int(first if last == term else last)
        return Verdict(True, reach.is_certain, (int(term), other))
    return Verdict(bool(sites.any()), True, None)


class _Reach(Dependence):
    """Labels each value of a traced function with the sites on which it can depend.

    `is_certain` becomes False at an operation that cannot be followed. Each entry of
    its results is then assumed to depend on all the sites that its operands depend on.
    """

    is_certain = True

    def constant(self, value: Array) -> _Label:
        return _Label(value=(lambda: value) if is_concrete(value) else None)

    def apply(self, equation: JaxprEqn, operands: list[_Label]) -> list[_Label]:
        if equation.primitive.name in ("cond", "scan", "while"):
            return self.operation(equation, operands)
        return super().apply(equation, operands)

    def operation(self, equation: JaxprEqn, operands: list[Any]) -> list[_Label]:
        count = len(equation.outvars)
        if all(x.value for x in operands) and not equation.effects:
            results = functools.cache(
                lambda: _bind(equation, [x.value() for x in operands])
            )
            return [
                _Label(value=functools.partial(lambda i: results()[i], index))
                for index in range(count)
            ]
        if all(x.sites is None for x in operands):
            return [_Label()] * count
        inputs: list[Any] = equation.invars
        sites = [
            np.zeros((2, *y.aval.shape), np.float32) if x.sites is None else x.sites
            for x, y in zip(operands, inputs, strict=True)
        ]
        if (found := _follow(equation, sites, [x.value for x in operands])) is None:
            self.is_certain = False
            every = np.max([x.reshape(2, -1).max(axis=1, initial=0) for x in sites], 0)
            found = [every] * count
        outputs: list[Any] = equation.outvars
        return [
            _Label(_expand(x, y.aval.shape))
            for x, y in zip(found, outputs, strict=True)
        ]


def _follow(
    equation: JaxprEqn, sites: list[np.ndarray], values: list[Any]
) -> list[np.ndarray] | None:
    """Return the `sites` of an operation's results, or None if no rule here applies.

    The arguments `sites` and `values` hold the two fields of each operand's label.
    """
    name, params = equation.primitive.name, equation.params
    shape = getattr(equation.outvars[0].aval, "shape", ())
    if name in _ELEMENTWISE:
        sites = [_expand(x, shape) for x in sites]
        if name == "select_n" and values[0]:
            return [np.choose(np.asarray(values[0]()).astype(int), sites[1:])]
        merged = functools.reduce(np.maximum, sites)
        if name == "mul" and (factor := values[0] or values[1]):
            merged = merged * (np.asarray(factor()) != 0)
        return [merged]
    if name.startswith(("reduce_", "argm")) and "axes" in params:
        return [sites[0].max(tuple(1 + x for x in params["axes"]), initial=0)]
    if name.startswith("cum"):
        axis = 1 + params["axis"]
        turned = (axis,) * params["reverse"]
        return [np.flip(np.maximum.accumulate(np.flip(sites[0], turned), axis), turned)]
    if name == "dot_general":
        return _product(params["dimension_numbers"], sites, values, shape)
    if name.startswith("scatter-") and values[1]:
        merge = functools.partial(
            jax.lax.scatter_max,
            dimension_numbers=params["dimension_numbers"],
            mode=params["mode"],
        )
        return [
            np.stack([merge(sites[0][i], values[1](), sites[2][i]) for i in (0, 1)])
        ]
    if name in _MOVES:
        data = _MOVES[name] or range(len(sites))
        if all(i in data or value for i, value in enumerate(values)):
            pairs = [x if i in data else [values[i]()] * 2 for i, x in enumerate(sites)]
            halves = (_bind(equation, [x[half] for x in pairs]) for half in (0, 1))
            return [np.nan_to_num(x).clip(0) for x in zip(*halves, strict=True)]
    return None


def _product(
    numbers: jax.lax.DotDimensionNumbers,
    sites: list[np.ndarray],
    values: list[Callable[[], Array] | None],
    shape: tuple[int, ...],
) -> list[np.ndarray] | None:
    """Return the `sites` of a matrix product, or None if it is too large to follow.

    An entry that is multiplied by a zero of a constant factor passes on no dependence.
    """
    summed, batch = numbers

    def arranged(array: np.ndarray, side: int) -> np.ndarray:
        """Rearrange the array to have the axes (label, batch, free, summed)."""
        taken = (*batch[side], *summed[side])
        free = [i for i in range(array.ndim - 1) if i not in taken]
        groups = [[1 + i for i in each] for each in (batch[side], free, summed[side])]
        sizes = [math.prod(array.shape[i] for i in group) for group in groups]
        return array.transpose(0, *groups[0], *groups[1], *groups[2]).reshape(
            len(array), *sizes
        )

    parts = [
        arranged(np.asarray(value())[None] != 0 if value else sites[side], side)
        for side, value in enumerate(values)
    ]
    left, right = parts[0][:, :, :, None], parts[1][:, :, None]
    if not any(values):
        merged = np.maximum(left.max(-1, initial=0), right.max(-1, initial=0))
    elif math.prod(shape) * left.shape[-1] <= _MAX_PRODUCT:
        merged = (left * right).max(-1, initial=0)
    else:
        return None
    return [merged.reshape(2, *shape)]


def _expand(sites: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Broadcast the `sites` of a label to those of a value with the given shape."""
    padded = sites.reshape(2, *[1] * (len(shape) + 1 - sites.ndim), *sites.shape[1:])
    return np.broadcast_to(padded, (2, *shape))


def _bind(equation: JaxprEqn, operands: list[Array]) -> list[jax.Array]:
    """Run one operation now, even inside a trace."""
    with jax.ensure_compile_time_eval():
        return bind(equation, operands)
