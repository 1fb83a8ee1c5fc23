"""One of two processes that share a sharded likelihood, on loopback."""

import sys

import jax
import numpy as np

if __name__ == "__main__":
    address, rank, output = sys.argv[1:]
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)

    from mess_jax.likelihoods import sharded
    from tests.harness import ridges
    from tests.likelihoods.short import short_run, short_sample

    likelihood = sharded(ridges, jax.make_mesh((2,), ("proposals",)))
    np.savez(output, kernel=short_run(likelihood)[0], driver=short_sample(likelihood))
