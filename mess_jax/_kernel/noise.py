"""The random numbers of a step.

A call to the random number generator takes as long as a round of a cheap likelihood,
and a good part of the compile time. So one call draws most of a step's numbers.

JAX's loop-free generators are quicker but unsafe here: on JAX 0.10 Philox does not
compile for several devices, and XLA's CPU compiler can hang on four-word Threefry.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mess_jax._kernel.ellipse import TWO_PI


class Uniforms(NamedTuple):
    """All the random numbers of a step, except those that draw its ellipse.

    `log_level` is the log of the slice's level, relative to the current likelihood.
    `angle` is the angle of the current state, in (0, 2 pi]. `choice` is the uniform
    with which the transition chooses a proposal. `early_rounds` has a row of M uniforms
    for each of the first rounds, which is enough for most steps. Any further round
    draws its uniforms from `later_key`.
    """

    log_level: jax.Array
    angle: jax.Array
    choice: jax.Array
    early_rounds: jax.Array
    later_key: jax.Array

    def aimed_at_a_quarter_turn(self, is_aimed: jax.Array) -> "Uniforms":
        """Where `is_aimed`, put the first round's proposal a quarter turn away."""
        return self._replace(
            angle=jnp.where(is_aimed, TWO_PI / 2, self.angle),
            early_rounds=jnp.where(is_aimed, 0.25, self.early_rounds),
        )

    def unless_nan(self, axis: jax.Array) -> "Uniforms":
        """Make the level NaN if `axis` has a NaN, so that no proposal is accepted.

        A traced prior with invalid parameters draws such an axis.
        """
        log_level = jnp.where(jnp.isnan(axis.sum()), jnp.nan, self.log_level)
        return self._replace(log_level=log_level)

    def of_round(self, number: jax.Array) -> jax.Array:
        """Return the M uniforms in [0, 1) for round `number`."""
        table = self.early_rounds

        def draw() -> jax.Array:
            # The key is random and has no other use, so adding the round's number to
            # its data gives another unused key.
            data = jax.random.key_data(self.later_key) + number.astype(jnp.uint32)
            key = _key_like(data, self.later_key)
            return jax.random.uniform(key, table.shape[1:], table.dtype)

        return jax.lax.cond(number < len(table), lambda: table[number], draw)


def draw_uniforms(
    rng_key: jax.Array, num_proposals: int, dtype: np.dtype
) -> tuple[Uniforms, jax.Array]:
    """Draw the uniforms of a step, and a key for its ellipse."""
    key_size = jax.random.key_data(rng_key).size
    rounds = math.ceil(16 / math.log2(1 + num_proposals))
    width, precision = jnp.finfo(dtype).bits, jnp.finfo(dtype).nmant
    size = 2 * key_size + 3 + rounds * num_proposals
    bits = jax.random.bits(rng_key, (size,), f"uint{width}")
    keys = bits[: 2 * key_size].astype(jnp.uint32).reshape(2, key_size)
    numbers = (bits[2 * key_size :] >> (width - precision)).astype(dtype) / 2**precision
    uniforms = Uniforms(
        log_level=jnp.log(jnp.maximum(numbers[0], _half_step(dtype))),
        angle=TWO_PI * (1 - numbers[1]),
        choice=numbers[2],
        early_rounds=numbers[3:].reshape(rounds, num_proposals),
        later_key=_key_like(keys[0], rng_key),
    )
    return uniforms, _key_like(keys[1], rng_key)


def draw_for_sites(
    rng_key: jax.Array, shape: tuple[int, ...], observed: tuple[int, ...]
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Draw the random numbers of a move that updates each site separately.

    Returns standard normals of the given `shape`, and then log-uniforms and fair coin
    flips of the shape `observed`. Generating them is much of such a move's cost, so
    they have only the resolution of float32.
    """
    sizes = math.prod(shape), math.prod(observed)
    words = _words(rng_key, -(-sum(sizes) // 2))
    first = words[: sizes[0]].reshape(shape)
    second = words[-sizes[1] :].reshape(observed)

    def uniform(word: jax.Array) -> jax.Array:
        return ((word >> 9).astype(np.int32).astype(np.float32) + 0.5) / 2**23

    normal = math.sqrt(2) * jax.lax.erf_inv(2 * uniform(first) - 1)
    return normal, jnp.log(uniform(second)), second & 1 > 0


def draw_chi_squared(rng_key: jax.Array, freedom: int, dtype: np.dtype) -> jax.Array:
    """Draw a chi-squared variable with `freedom` degrees of freedom.

    JAX's `chisquare` takes seconds to compile. This instead sums exponentials, each of
    which gives two degrees of freedom, and adds a squared normal if `freedom` is odd.
    """
    pairs, odd = divmod(freedom, 2)
    pairs_key, odd_key = jax.random.split(rng_key)
    total = 2 * jnp.sum(jax.random.exponential(pairs_key, (pairs,), dtype))
    if odd:
        total += jax.random.normal(odd_key, (), dtype) ** 2
    return jnp.where(total > 0, total, _half_step(dtype))


def _words(rng_key: jax.Array, num_pairs: int) -> jax.Array:
    """Draw `2 * num_pairs` random 32-bit words.

    This keeps both words of each Threefry call, whereas `jax.random.bits` gets one.
    """
    data = jax.random.bits(rng_key, (2,), np.uint32)
    key = jax.random.wrap_key_data(data, impl="threefry2x32")
    return jax.random.key_data(jax.random.split(key, num_pairs)).T.ravel()


def _half_step(dtype: np.dtype) -> float:
    """Return half the spacing of the uniforms, which replaces a draw of exactly 0."""
    return float(jnp.finfo(dtype).eps) / 2


def _key_like(data: jax.Array, key: jax.Array) -> jax.Array:
    return jax.random.wrap_key_data(data, impl=jax.random.key_impl(key))
