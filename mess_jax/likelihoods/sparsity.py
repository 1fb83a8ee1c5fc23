"""Decide from the traced operations whether each term depends on its own site alone.

A numerical test can miss a coupling that a large term hides, or another unknown turns
on. So each entry of each value is labelled with the sites that can reach it.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from mess_jax._base.arrays import is_concrete
from mess_jax._base.tracing import Dependence, bind

_MAX_SITES = 2**24  # float32 holds the labels, and counts exactly up to here
_MAX_PRODUCT = 2**27  # pairs of entries that are compared in a product of matrices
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
# Operations that only move entries, with how many of their operands are not indices.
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

    is_used: bool
    is_certain: bool  # False if the coupling may come from an operation not listed here
    coupling: tuple[int, int] | None  # a term, and another site that can reach it


class _Label(NamedTuple):
    """`sites` holds the last site that reaches each entry, counted from 1, and the
    first, counted from the end. Both are 0 for none, and merge by their maximum."""

    sites: np.ndarray | None = None
    value: Callable[[], Any] | None = None  # of a constant, computed on demand


def judge(traced: ClosedJaxpr, leaf: int) -> Verdict:
    """Decide whether traced terms, shaped like array `leaf`, are pointwise in it."""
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
    is_certain = True

    def constant(self, value: Any) -> _Label:
        return _Label(value=(lambda: value) if is_concrete(value) else None)

    def apply(self, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        if equation.primitive.name in ("cond", "scan", "while"):
            return self.operation(equation, operands)
        return super().apply(equation, operands)

    def operation(self, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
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
    equation: JaxprEqn, sites: list[Any], values: list[Any]
) -> list[Any] | None:
    """The labels of the results, or None for an operation that is not listed."""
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
    numbers: Any, sites: list[Any], values: list[Any], shape: tuple
) -> list[Any] | None:
    """Label a matrix product. The zeros of a constant factor carry no dependence."""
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
    padded = sites.reshape(2, *[1] * (len(shape) + 1 - sites.ndim), *sites.shape[1:])
    return np.broadcast_to(padded, (2, *shape))


def _bind(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    """Run one operation now, even inside a trace."""
    with jax.ensure_compile_time_eval():
        return bind(equation, operands)
