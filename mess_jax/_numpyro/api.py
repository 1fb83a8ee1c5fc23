"""`from_numpyro`, which imports NumPyro when called, or says how to install it."""

import importlib.util
from collections.abc import Callable

from mess_jax._base.arrays import require_callable, require_untraced
from mess_jax.likelihoods.base import Posterior


def from_numpyro(
    numpyro_model: Callable[..., object], /, *args: object, **kwargs: object
) -> Posterior:
    """Wrap a NumPyro model and its arguments, for use as a likelihood and a prior.

    ``sample(rng_key, model)`` plans and runs the chains. Its samples are a dictionary
    of the latent and the deterministic sites, each in its own support. Initial
    positions are given in the same form.

    For `mess`, ``model.prior.sample(rng_key)`` is a position, and
    ``model.constrain(position)`` gives its sites.

    Parameters
    ----------
    numpyro_model
        A function with continuous latent sites.
    *args, **kwargs
        The model's arguments, including the data.

    Returns
    -------
    object
        A model, to be passed as the argument `loglikelihood_fn`.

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
