"""One small job that the driver's tests share, and with it the compiled code.

As a script it runs into a checkpoint, and dies of SIGTERM, or part of the way through
a given write.
"""

import io
import os
import signal
import sys

import jax
import jax.numpy as jnp
import numpy as np

import mess_jax
from mess_jax._running import chains
from mess_jax._running.progress import Progress
from mess_jax._storage import checkpoint

COV = np.array([[1.0, 0.5, 0], [0.5, 2, 0], [0, 0, 1]])
MEAN = {"scale": 0.5, "w": np.array([1.0, -1])}


def loglikelihood(position):
    return -0.5 * (jnp.sum(position["w"] ** 2) + (position["scale"] - 1) ** 2)


def job(seed=0, function=loglikelihood, **options):
    defaults = {
        "mean": MEAN,
        "cov": COV,
        "num_chains": 2,
        "num_warmup": 10,
        "num_samples": 1200,
        "thin": 3,
        "num_proposals": 3,
        "progress": False,
    }
    return mess_jax.sample(jax.random.key(seed), function, **defaults | options)


def everything(result):
    return result.samples, result.logdensity, result.info


def terminate(self, done, total=None):
    if done > 100:
        os.kill(os.getpid(), signal.SIGTERM)


def die_in_a_write(writes_left, fraction):
    checkpoint._SAVE_SECONDS, chains._CHUNK_GROWTH, savez = 0, 3, np.savez

    def dying_savez(file, **arrays):
        nonlocal writes_left
        writes_left -= 1
        whole = io.BytesIO()
        savez(whole, **arrays)
        if writes_left:
            file.write(whole.getvalue())
            return
        file.write(whole.getvalue()[: int(fraction * whole.tell())])
        file.flush()
        os.kill(os.getpid(), signal.SIGKILL)

    np.savez = dying_savez


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if len(sys.argv) > 2:
        die_in_a_write(int(sys.argv[2]), float(sys.argv[3]))
    else:
        Progress.update = terminate
    job(checkpoint=sys.argv[1])
