"""The serial rounds that other samplers take to an ESS of 400, from the prior.

Each of them evaluates a batch and waits for all of it, so its rounds are counted from
the sizes of its batches.
"""

import math

import arviz
import emcee
import jax
import numpy as np
import scipy.stats

import mess_jax
from benchmarks import measure
from benchmarks.workers.models import BlackBox

ESS = 400
# As in `sample`, an ESS counts only if it is at least this many for each chain. Chains
# that are stuck apart show 1 or 2 each.
_PER_CHAIN = 6
# A run is checked whenever it has grown by this factor.
_GROWTH = 1.15
# The steps before the first check. With fewer, ArviZ overstates the ESS.
_FIRST = 48
# The arrays of one check hold about this many draws of each walker.
_CHECKED = 500


class _Batches:
    """A vectorised log-likelihood of standard normals that counts its rounds."""

    def __init__(self, box: BlackBox, num_workers: int) -> None:
        self._box, self._num_workers, self.rounds = box, num_workers, 0

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        self.rounds += math.ceil(len(rows) / self._num_workers)
        positions = rows * np.sqrt(self._box.variances)
        with np.errstate(all="ignore"):
            values = np.array(list(map(self._box.function, positions)))
        return np.where(np.isfinite(values), values, -np.inf)


def with_emcee(box: BlackBox, num_workers: int, seed: int, most: int) -> float:
    """Return the rounds of emcee's differential evolution, or inf after `most` solves.

    Half of the walkers move at once, so two for each worker fill the pool. Beyond 64
    workers, 128 walkers are tried too, and the better count is returned.
    """
    least = 2 * len(box.variances) + 2
    counts = {max(x, least) for x in (2 * num_workers, min(2 * num_workers, 128))}
    return min(_ensemble(box, num_workers, x, seed, most) for x in counts)


def _ensemble(
    box: BlackBox, num_workers: int, num_walkers: int, seed: int, most: int
) -> float:
    rng, batches = np.random.default_rng(seed), _Batches(box, num_workers)
    sampler = emcee.EnsembleSampler(
        num_walkers,
        len(box.variances),
        lambda rows: batches(rows) - np.sum(rows**2, axis=1) / 2,
        # This is the mixture of moves that emcee's manual suggests.
        moves=[(emcee.moves.DEMove(), 0.8), (emcee.moves.DESnookerMove(), 0.2)],
        vectorize=True,
    )
    seeded = np.random.RandomState(rng.integers(2**31)).get_state()
    starts = rng.standard_normal((num_walkers, len(box.variances)))
    state = emcee.State(starts, random_state=seeded)
    while (done := sampler.iteration) * num_walkers < most:
        state = sampler.run_mcmc(state, round((_GROWTH - 1) * done) or _FIRST)
        draws = sampler.get_chain(thin=-(-sampler.iteration // _CHECKED))
        # The burn-in is chosen with hindsight.
        parts = (draws[int(x * len(draws)) :].swapaxes(0, 1) for x in (0.25, 0.5))
        if any(_has(x, max(ESS, _PER_CHAIN * num_walkers)) for x in parts):
            return batches.rounds
    return math.inf


def _has(draws: np.ndarray, ess: float) -> bool:
    return all(
        arviz.ess(column, method=method) >= ess
        for column in np.moveaxis(draws, 2, 0)
        for method in ("bulk", "tail")
    )


def with_pocomc(box: BlackBox, num_workers: int, seed: int) -> float:
    """Return the rounds of pocoMC by default, with no estimate of the evidence."""
    import pocomc  # here, since it needs PyTorch

    batches = _Batches(box, num_workers)
    prior = pocomc.Prior([scipy.stats.norm()] * len(box.variances))
    sampler = pocomc.Sampler(prior, batches, vectorize=True, random_state=seed)
    sampler.run(n_total=ESS, n_evidence=0, progress=False)
    return batches.rounds


def with_one_chain(box: BlackBox, num_workers: int, seed: int, ess: int) -> float:
    """Return the rounds of one chain of the paper's kernel, with M = `num_workers`.

    The chain is too long to run in NumPy, or in full. So it runs in JAX until it has
    `ess` effective samples, and its rounds are scaled up from those.
    """
    assert box.in_jax is not None
    with measure.sampling_warnings():
        result = mess_jax.sample(
            jax.random.key(seed),
            box.in_jax,
            cov=box.variances,
            num_proposals=num_workers,
            num_chains=1,
            num_samples=400 * ess,
            target_ess=ess,
            thin=(thin := len(box.variances) * 2),
            progress=False,
        )
        table = result.summary()
    least = min(table["ess_bulk"].min(), table["ess_tail"].min())
    return thin * float(result.info.num_rounds.sum()) * ESS / least
