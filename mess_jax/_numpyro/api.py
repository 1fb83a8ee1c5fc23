"""The entry point, which names the extra if NumPyro is missing."""

import importlib.util
from collections.abc import Callable
from typing import Any

from mess_jax._base.arrays import require_callable, require_untraced
from mess_jax.likelihoods.base import Posterior


def from_numpyro(
    numpyro_model: Callable[..., Any], /, *args: Any, **kwargs: Any
) -> Posterior:
    """A NumPyro model with its arguments, in place of a likelihood and a prior.

    ``sample(rng_key, model)`` plans it, and returns a dictionary of the latent and the
    deterministic sites, each in its own support. Its starts are given the same way.

    For `mess`, ``model.prior.sample(rng_key)`` is a position, and
    ``model.constrain(position)`` gives its sites.

    Parameters
    ----------
    numpyro_model
        A function with continuous latent sites.
    *args, **kwargs
        Its arguments, with the data.

    Returns
    -------
    object
        A model, for the argument `loglikelihood_fn`.

    Examples
    --------
    >>> import numpyro
    >>> import numpyro.distributions as dist
    >>> def model(count):
    ...     rate = numpyro.sample("rate", dist.Exponential())
    ...     numpyro.sample("count", dist.Poisson(rate), obs=count)
    >>> posterior = mess_jax.from_numpyro(model, 3)
    """
    require_callable(numpyro_model, "numpyro_model")
    require_untraced(args, kwargs)
    if importlib.util.find_spec("numpyro") is None:
        raise ImportError("`from_numpyro` needs NumPyro. Run `pip install numpyro`.")
    from mess_jax._numpyro.model import NumPyroModel

    return NumPyroModel(lambda: numpyro_model(*args, **kwargs))
