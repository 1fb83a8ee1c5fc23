"""Where chains begin."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from mess_jax._core.sources import Source
from mess_jax._core.step import Point
from mess_jax._driver.program import Chain, Program
from mess_jax._driver.record import Snapshot, Totals

_START_ATTEMPTS = 100


def start_chains(
    program: Program,
    source: Source,
    rng_key: jax.Array,
    num_chains: int,
    position: jax.Array | None,
) -> Snapshot:
    """Chains at the given flat position, or else at draws with a finite likelihood."""

    def candidates(chain: int) -> Iterator[tuple[jax.Array, jax.Array]]:
        for attempt in range(_START_ATTEMPTS):
            draw = _draw_start(source, rng_key, chain * _START_ATTEMPTS + attempt)
            yield draw, program.evaluate(source.prior, draw)

    if position is None:
        attempts = map(candidates, range(num_chains))
        found = [
            next((c for c in each if np.isfinite(c[1])), None) for each in attempts
        ]
        starts = [start for start in found if start is not None]
        if not starts:
            raise ValueError(
                "Found no start with a finite log-likelihood in "
                f"{num_chains * _START_ATTEMPTS} random draws. Pass an "
                "`initial_position` where it is finite, or check it for NaN."
            )
    else:
        starts = [(position, program.evaluate(source.prior, position))]
        if not np.isfinite(starts[0][1]):
            raise ValueError(
                "Expected a finite log-likelihood at `initial_position`, got "
                f"{starts[0][1]}. Pass another, or none to start from the prior."
            )
    positions, values = zip(
        *(starts[chain % len(starts)] for chain in range(num_chains)), strict=True
    )
    images = jax.tree.map(
        lambda like: np.zeros((num_chains, *like.shape), like.dtype),
        program.chain_like.point.image,
    )
    chains: Any = Point(np.stack(positions), images), np.stack(values)  # type: ignore[arg-type]
    return Snapshot(0, Chain(*chains), Totals())


@jax.jit
def _draw_start(source: Source, rng_key: jax.Array, index: int) -> jax.Array:
    return source.centre + sum(source.draw(jax.random.fold_in(rng_key, index))[0])
