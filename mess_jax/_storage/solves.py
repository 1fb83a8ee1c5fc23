"""Store the finished solves that no other file of a checkpoint covers.

A chain may have been ahead of the others, or in the middle of a step, when a run ended.
The resumed run takes the same steps again, and finds their solves here.
"""

import numpy as np

from mess_jax.likelihoods.ledger import NAME_BYTES


def encode_solves(solves: dict[bytes, np.ndarray]) -> dict[str, np.ndarray]:
    names = np.frombuffer(b"".join(solves), np.uint8).reshape(-1, NAME_BYTES)
    return {"names": names, "results": np.stack(list(solves.values()))}


def decode_solves(arrays: dict[str, np.ndarray]) -> dict[bytes, np.ndarray]:
    pairs = zip(arrays["names"], arrays["results"], strict=True)
    return {name.tobytes(): result for name, result in pairs}
