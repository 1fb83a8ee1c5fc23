"""One sampler on one NumPyro model, timed from the model to its draws."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from numpyro.infer import MCMC, NUTS

import mess_jax
from benchmarks import data, measure
from benchmarks.real import held_out, posteriordb
from mess_jax._results import estimators

GOAL, CHAINS = 400, 4
_DENSE = ("Diamonds",)  # where a dense metric is the faster

Model = Callable[[], None]


class Outcome(NamedTuple):
    seconds: float
    ess: float  # the lowest of any latent scalar, in the bulk or a tail
    num_warnings: int


def find_model(name: str) -> Model:
    if name in held_out.MODELS:
        return held_out.MODELS[name]
    function, file = posteriordb.MODELS[name]
    return functools.partial(function, data.posteriordb(file))


def _columns(draws: dict[str, np.ndarray]) -> np.ndarray:
    return np.dstack(
        [np.reshape(draws[k], (*draws[k].shape[:2], -1)) for k in sorted(draws)]
    )


def run(sampler: str, name: str, seed: int) -> Outcome:
    model = find_model(name)
    with measure.sampling_warnings() as caught:
        draws, seconds = measure.timed(lambda: SAMPLERS[sampler](model, name, seed))
    found = estimators.convergence(_columns(draws))
    ess = float(np.nanmin([found.bulk, found.tail]))
    return Outcome(seconds, ess, len(caught))


def _ours(model: Model, _: str, seed: int) -> dict[str, np.ndarray]:
    posterior = mess_jax.from_numpyro(model)
    return mess_jax.sample(jax.random.key(seed), posterior, progress=False).samples


def _nuts(model: Model, name: str, seed: int) -> dict[str, np.ndarray]:
    kernel = NUTS(model, dense_mass=name in _DENSE)
    chains = MCMC(
        kernel, num_warmup=1000, num_samples=1000, num_chains=CHAINS, progress_bar=False
    )
    assert chains.chain_method == "parallel"
    chains.run(jax.random.key(seed))
    return jax.device_get(chains.get_samples(group_by_chain=True))


SAMPLERS: dict[str, Callable[[Model, str, int], dict[str, np.ndarray]]] = {
    "mess_jax": _ours,
    "NUTS": _nuts,
}
