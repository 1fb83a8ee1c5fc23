"""From a NumPyro model to its draws: `plan="auto"` against NumPyro's NUTS."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from blackjax.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

import mess_jax
from benchmarks import measure, models
from benchmarks.accelerator.results import Results
from benchmarks.real import held_out


def run(results: Results) -> None:
    size = results.size(1000, 20)
    found = {
        "Ratings": held_out.ratings,
        "Disease map": held_out.disease_map,
        "Counts, with unknown hyperparameters": models.counts().in_numpyro,
    }
    header = ["Model", "Sampler", "Seconds", "Least ESS", "ESS a second", "Warnings"]
    results.table("Four chains, with compiling and warm-up", header)
    for name, model in results.size(found, {"Mixture": held_out.mixture}).items():
        for label, sampler in {'`plan="auto"`': _ours, "NUTS": _nuts}.items():
            results.row([name, label], functools.partial(_time, sampler, model, size))


def _time(sampler: Callable, model: Callable, size: int) -> list[str]:
    with measure.sampling_warnings() as caught:
        draws, seconds = measure.timed(lambda: sampler(model, size))
    columns = np.dstack([np.reshape(x, (4, size, -1)) for x in draws.values()])
    ess = float(np.nanmin(effective_sample_size(columns)))
    return [f"{seconds:.1f}", f"{ess:,.0f}", f"{ess / seconds:.1f}", str(len(caught))]


def _ours(model: Callable, size: int) -> dict:
    posterior = mess_jax.from_numpyro(model)
    return mess_jax.sample(
        jax.random.key(0), posterior, num_samples=size, progress=False
    ).samples


def _nuts(model: Callable, size: int) -> dict:
    """Its chains form one batch, as they must on one device."""
    chains = MCMC(
        NUTS(model),
        num_warmup=size,
        num_samples=size,
        num_chains=4,
        chain_method="vectorized",
        progress_bar=False,
    )
    chains.run(jax.random.key(0))
    return chains.get_samples(group_by_chain=True)
