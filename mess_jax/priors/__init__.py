"""Gaussian priors.

Each function returns a pytree with a `mean` and a `sample(rng_key)` method. A pytree
of priors, such as ``{"w": prior_w, "c": prior_c}``, is a prior with independent blocks.

A `mean` is a scalar, a flat vector or a pytree laid out like the position. Matrices
act on the position flattened by `jax.flatten_util.ravel_pytree`, which orders a
dictionary by its sorted keys. A matrix with labels, such as a pandas `DataFrame`, is
reordered to match the mean's keys or labels.
"""

from mess_jax._base.names import publish
from mess_jax.priors.base import Prior
from mess_jax.priors.constructors import (
    dense,
    diagonal,
    from_factor,
    from_precision,
    from_sampler,
    hierarchical,
    stationary,
)
from mess_jax.priors.hyperpriors import pc_range, pc_sd
from mess_jax.priors.mesh import Mesh, triangulate
from mess_jax.priors.spatial import autoregressive, car, icar, matern, random_walk

__all__ = [
    "Mesh",
    "Prior",
    "autoregressive",
    "car",
    "dense",
    "diagonal",
    "from_factor",
    "from_precision",
    "from_sampler",
    "hierarchical",
    "icar",
    "matern",
    "pc_range",
    "pc_sd",
    "random_walk",
    "stationary",
    "triangulate",
]

publish(__name__)
