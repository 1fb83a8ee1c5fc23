"""Check a gradient against finite differences, and say why a plan uses no gradient."""

import functools

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from mess_jax._base.arrays import PyTree
from mess_jax._base.errors import UnsuitedError
from mess_jax._base.labels import name_at
from mess_jax._base.tracing import calls_python, computations, remembered
from mess_jax._fitting.derivatives import Derivatives
from mess_jax._fitting.result import Counter
from mess_jax._moves.sources import Source
from mess_jax._results import advice
from mess_jax._results.summary import named_leaves
from mess_jax._running.starts import keyed_draws
from mess_jax._warmup.pilots import Pilots

# The step sizes of the finite differences, in prior standard deviations.
_STEPS = np.array([1e-2, 1e-3, 1e-4])
# The indices of the prior draws that give the directions of the differences.
_DIRECTIONS = np.arange(3, dtype=np.int32)
_NUM_CALLS = 1 + 2 * len(_STEPS) * len(_DIRECTIONS)
# The user is warned of a gradient whose relative error is above this.
_WRONG = 0.05
# A gradient whose relative error is above this is not used.
_USELESS = 0.5
# The key under which the planner's notes hold any remark on the gradient.
_TOPIC = "gradient"


@remembered
def has_gradient(pilots: Pilots) -> bool:
    """Whether the likelihood has a gradient that the plan may use.

    A gradient that the user wrote, through a callback or `custom_vjp`, must also pass
    the check against finite differences.
    """
    program, prior = pilots.request.program, pilots.request.prior
    if not (pilots.request.allows_gradients and program.likelihood.has_gradient):
        return False
    traced = program.evaluate.trace(prior, pilots.chains.point.position[0])
    return not any(map(_is_by_hand, computations(traced.jaxpr))) or passes_check(pilots)


@remembered
def passes_check(pilots: Pilots) -> bool:
    """Whether the gradient agrees well enough with finite differences to be used.

    The user is warned of any gradient that is found wrong, even if it is still used.
    The gradient passes if planning cannot afford the check, since a wrong gradient only
    slows the chains.
    """
    if pilots.allowance_of_a_stage < _NUM_CALLS:
        return True
    check = functools.partial(_check, pilots, pilots.new_key())
    try:
        found = pilots.fitted("a check of the gradient", check)
    except UnsuitedError:
        return False
    if len(places := found.get("not_finite", np.zeros(0))):
        name = _name_of(pilots.request.prior.mean, places[0])
        pilots.notes[_TOPIC] = (
            f"The likelihood's gradient is NaN or infinite in {len(places):,} of its "
            f"entries, the first being {name}, at a position where its value is "
            "finite. So it is not used. The draws are still exact. Look for missing "
            "data or a division by zero in the adjoint."
        )
        advice.warn(pilots.notes[_TOPIC])
        return False
    error = float(found["error"])
    if error > _WRONG:
        effect = "it is not used" if error > _USELESS else "paths are slower"
        pilots.notes[_TOPIC] = (
            f"The likelihood's gradient is off by about {error:.0%}, against "
            f"differences of its values, so {effect}. The draws are still exact. Check "
            "its sign, its factors, and that it is taken in the position's own entries."
        )
        advice.warn(pilots.notes[_TOPIC])
    return not error > _USELESS


def note_unused(pilots: Pilots) -> None:
    """Say why no recipe that uses a gradient was tried."""
    request = pilots.request
    if request.reference is not None:
        why = "a reference was asked for"
    elif not request.allows_gradients:
        why = "ellipses were asked for"
    elif not has_gradient(pilots):
        why = "the likelihood gives none. `host` takes one with `jac=True`"
    elif not request.allows_other_moves:
        why = f"only ellipses have a use for `{next(iter(request.options))}`"
    elif not pilots.budget.is_left:
        why = "planning ran out of evaluations"
    else:
        why = "trying it would cost more than it could save"
    pilots.notes.setdefault(_TOPIC, f"No move uses a gradient, since {why}.")


def _name_of(position: PyTree, place: int) -> str:
    """Return the name of the entry at index `place` of the flattened position."""
    leaves = named_leaves(position)
    ends = np.cumsum([leaf.size for leaf in leaves.values()])
    index = np.searchsorted(ends, place, "right")
    name, leaf = list(leaves.items())[index]
    return name_at(name, place - ends[index] + leaf.size, leaf.shape)


def _is_by_hand(equation: JaxprEqn) -> bool:
    """Whether the user, and not JAX, supplies the derivative of an operation."""
    return calls_python(equation) or equation.primitive.name == "custom_vjp_call"


def _check(pilots: Pilots, key: jax.Array, counter: Counter) -> dict[str, np.ndarray]:
    """Compare the gradient with central differences, at the first pilot chain.

    The differences are taken along some prior draws. Return the relative error, less
    the disagreement between two step sizes. If the gradient has entries that are not
    finite, return their indices instead.
    """
    program, prior = pilots.request.program, pilots.request.prior
    model = Derivatives(program, prior, counter)
    position = np.asarray(pilots.chains.point.position[0], float)
    draws = keyed_draws(program, Source(prior), key)(_DIRECTIONS)
    directions = np.nan_to_num(draws - model.mean)
    gradient = model.value_and_gradient(position)[1]
    if not np.isfinite(gradient).all():
        return {"not_finite": np.flatnonzero(~np.isfinite(gradient))}
    slopes = directions @ gradient
    points = position + np.multiply.outer([_STEPS, -_STEPS], directions)
    values = program.for_each(
        lambda x: model.value_and_gradient(x)[0], points.reshape(-1, len(position))
    )
    ahead, behind = np.reshape(values, points.shape[:-1])
    with np.errstate(all="ignore"):
        found = (ahead - behind) / (2 * _STEPS[:, None])
        sizes = np.linalg.norm(found, axis=1)
        errors = np.linalg.norm(found - slopes, axis=1) / sizes
        noise = np.linalg.norm(np.diff(found, axis=0), axis=1) / sizes[1:]
        return {"error": np.asarray(np.fmin.reduce(errors) - np.fmin.reduce(noise))}
