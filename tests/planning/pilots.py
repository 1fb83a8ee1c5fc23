"""Pilot chains for a model, as the planner starts them."""

import jax
import numpy as np

from mess_jax import priors
from mess_jax._checks import check_request
from mess_jax._running.progress import Progress
from mess_jax._storage.journal import Journal
from mess_jax._warmup.budget import Budget
from mess_jax._warmup.pilots import Pilots


def pilots_for(likelihood, size=2, prior=None, max_evaluations=None):
    request = check_request(
        jax.random.key(0),
        likelihood,
        mean=0.0,
        cov=None,
        prior=prior or priors.diagonal(np.zeros(size), 1.0),
        plan="auto",
        max_evaluations=max_evaluations,
        num_chains=None,
        num_warmup=None,
        thin=None,
        initial_position=None,
        initial_positions=None,
        reference=None,
        options={},
    )
    return Pilots(request, Budget(request), Journal(None), Progress(0, 1, False, ""))
