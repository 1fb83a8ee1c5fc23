"""Convert priors that earlier releases pickled in another form."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from mess_jax._sparse.operations import Matrix
from mess_jax._sparse.structure import Structure
from mess_jax.priors.markov import Markov


class SparsePrecision(Markov):
    """A fixed sparse precision of 0.4.0 or before, which opens as a `Markov` prior."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        operator, one = state["operator"], jnp.ones((), state["scale"].dtype)
        if (structure := state.get("structure")) is None:  # before 0.4.0
            main = scipy.sparse.diags_array(np.asarray(operator.main, float))
            places = np.asarray(operator.rows), np.asarray(operator.columns)
            values = np.asarray(operator.values, float)
            rest = scipy.sparse.coo_array((values, places), main.shape)
            structure = Structure.of(main + rest)
        prior = Markov(state["mean"], Matrix(structure, one[None]), one)
        vars(self).update(vars(prior))
        object.__setattr__(self, "__class__", Markov)


class Discarded:
    """Stands for a named tuple that a pickle holds, and that is no longer needed."""

    def __new__(cls, *_: object) -> "Discarded":
        return super().__new__(cls)
