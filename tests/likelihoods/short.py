"""Short runs under one key, on which any two forms of a likelihood must agree."""

import jax

from mess_jax import mess, sample
from tests import harness
from tests.harness import COV, MEAN


def short_run(likelihood, **options):
    algorithm = mess(likelihood, mean=MEAN, cov=COV, num_proposals=6, **options)
    return jax.device_get(harness.run(algorithm, MEAN, 30))


def short_sample(likelihood, num_samples=30, **options):
    return sample(
        jax.random.key(0),
        likelihood,
        mean=MEAN,
        cov=COV,
        plan=None,
        num_samples=num_samples,
        num_chains=2,
        num_warmup=0,
        progress=False,
        **options,
    ).samples
