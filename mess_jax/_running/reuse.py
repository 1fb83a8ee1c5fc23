"""Reuse compiled code for as long as the user's functions compute the same thing.

`jit` caches a function by its identity. If the user changed global data that the
function reads, as in a notebook, a run would silently sample the old posterior. So the
functions are traced on each call, and code is reused only if the trace is the same.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from mess_jax._base.arrays import PyTree, flatten, float_dtype, require_untraced
from mess_jax._base.precision import users_precision
from mess_jax._base.tracing import fingerprint
from mess_jax._kernel.options import Transition
from mess_jax._kernel.transitions import Candidate
from mess_jax._running import placement
from mess_jax._running.program import Program
from mess_jax._running.recording import Recorder, Transform
from mess_jax.likelihoods.base import Likelihood
from mess_jax.priors.base import Prior

Made = TypeVar("Made")


def get_program(
    likelihood: Likelihood,
    prior: Prior,
    transition: Transition | None = None,
) -> Program:
    def call_all(prior: Prior) -> PyTree:
        draw = prior.draw(jax.random.key(0)) if prior.white_size is None else None
        return likelihood(prior.mean), some_distances(transition, prior.mean), draw

    make = functools.partial(Program, likelihood, prior)
    owner = likelihood, bool(placement.accelerator(likelihood))
    return _reuse(owner, call_all, prior, lambda x: make(bool(x)))


def get_recorder(transform: Transform | None, position: PyTree) -> Recorder:
    call = transform or (lambda _: None)
    return _reuse(transform, call, position, lambda _: Recorder(transform, position))


def some_distances(transition: Transition | None, position: PyTree) -> jax.Array:
    """Evaluate a custom distance at fixed points, to tell it from another."""
    if not callable(transition):
        return jnp.zeros(0)
    flat, unravel = ravel_pytree(position)
    a = Candidate(jnp.array(1, flat.dtype), position)
    b = Candidate(jnp.array(3.5, flat.dtype), unravel(0.7 * flat + 0.1))
    with users_precision():
        return flatten([transition(a, b), transition(b, a)])


def _reuse(
    owner: object,
    function: Callable[[PyTree], PyTree],
    argument: PyTree,
    make: Callable[[tuple[object, ...]], Made],
) -> Made:
    """Return the object cached for this owner and trace, or make and cache one.

    The trace is that of ``function(argument)``. `make` gets its Python callbacks.
    """
    traced = jax.make_jaxpr(lambda x: function(x))(argument)
    require_untraced(traced.consts)
    checksum, callbacks = fingerprint(traced)
    leaves, structure = jax.tree.flatten(argument)
    types = structure, tuple(map(jax.typeof, leaves)), float_dtype()
    try:
        slot = _slot(owner, types, checksum, callbacks)
    except TypeError:  # a function cannot be hashed
        slot = []
    if not slot:
        slot.append(make(callbacks))
    return slot[0]


@functools.lru_cache(maxsize=24)
def _slot(*_key: object) -> list[Any]:
    """Return the list, empty at first, that holds the cached object for this key."""
    return []
