"""Hyperpriors that are NumPyro distributions, among them the penalised-complexity ones.

The sampler needs Gaussian priors. So a call of `sample` gives each distribution a
Gaussian coordinate, as `_numpyro/hierarchy.py` does, and this module only holds them.
"""

import dataclasses
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mess_jax._base.arrays import (
    PyTree,
    cast,
    float_dtype,
    integer,
    is_distribution,
    positive,
)
from mess_jax._base.nodes import pytree, static
from mess_jax._base.trees import path_name
from mess_jax.priors.base import Prior, is_prior
from mess_jax.priors.hierarchy import Hierarchical
from mess_jax.priors.kinds import Diagonal, gather_blocks

# The number of draws from which the centre of a distribution is found.
_NUM_DRAWS = 101


def pc_range(below: float, probability: float, dimension: int = 2) -> Any:
    """The penalised-complexity (PC) prior of a Matern field's range.

    It shrinks the field towards a constant, whose range is infinite (Fuglstad et al.,
    2019). It needs NumPyro.

    Parameters
    ----------
    below, probability
        The range is less than `below` with this probability.
    dimension
        The dimension of the space, which is 1 for a field on a line.

    Returns
    -------
    numpyro.distributions.Distribution
        A distribution for the hyperprior of `hierarchical`.

    Examples
    --------
    >>> rarely_short = priors.pc_range(10.0, 0.05)
    """
    numpyro, power = _distributions(), integer(dimension, "dimension") / 2
    # The power -d / 2 of the range, in units of `below`, is exponential.
    steps = [
        numpyro.transforms.PowerTransform(-1 / power),
        numpyro.transforms.AffineTransform(
            0.0, positive(below, "below"), numpyro.constraints.positive
        ),
    ]
    rate = _minus_log(probability)
    return numpyro.TransformedDistribution(numpyro.Exponential(rate), steps)


def pc_sd(above: float, probability: float) -> Any:
    """The penalised-complexity (PC) prior of a standard deviation.

    It is exponential, and so shrinks an effect towards zero (Simpson et al., 2017). It
    needs NumPyro.

    Parameters
    ----------
    above, probability
        The standard deviation is greater than `above` with this probability.

    Returns
    -------
    numpyro.distributions.Distribution
        A distribution for the hyperprior of `hierarchical`.

    Examples
    --------
    >>> rarely_large = priors.pc_sd(2.0, 0.01)
    """
    rate = _minus_log(probability) / positive(above, "above")
    return _distributions().Exponential(rate)


def _minus_log(probability: float) -> float:
    if not positive(probability, "probability") < 1:
        raise ValueError(
            f"Expected `probability` to be below 1, got {probability}. Give a share, "
            "such as 0.05, and not a percentage."
        )
    return -math.log(probability)


def _distributions() -> ModuleType:
    try:
        from numpyro import distributions
    except ImportError as error:
        raise ImportError(
            "A PC prior is a NumPyro distribution. Run `pip install numpyro`."
        ) from error
    return distributions


def _is_part(node: object) -> bool:
    return is_prior(node) or is_distribution(node)


def has_distributions(hyperprior: PyTree) -> bool:
    return any(map(is_distribution, jax.tree.leaves(hyperprior, _is_part)))


class Parts:
    """The independent parts of a hyperprior: Gaussian priors, and distributions.

    `by_name` holds each under its name in a position, such as "hyper.sd".
    """

    def __init__(self, hyperprior: PyTree) -> None:
        leaves = jax.tree.leaves_with_path({"hyper": hyperprior}, _is_part)
        self.by_name = {path_name(path): part for path, part in leaves}
        self._structure: Any = jax.tree.structure(hyperprior, _is_part)
        self.distributions = {
            k: x for k, x in self.by_name.items() if is_distribution(x)
        }

    def split(self, hyper: PyTree) -> dict[str, PyTree]:
        """Return each part's share of a pytree that is laid out like the hyperprior."""
        values = self._structure.flatten_up_to(hyper)
        return dict(zip(self.by_name, values, strict=True))

    def join(self, values: dict[str, PyTree]) -> PyTree:
        """Invert `split`."""
        return self._structure.unflatten(values[name] for name in self.by_name)

    def with_priors(self, priors: dict[str, Prior]) -> Prior:
        """Return the Gaussian hyperprior that has these in the distributions' place."""
        return gather_blocks(self.join(self.by_name | priors), "`hyperprior`")


@pytree
class WithDistributions(Hierarchical):
    """A hierarchical prior whose hyperprior has parts that are not Gaussian.

    Its positions hold natural values. In `hyperprior`, each distribution is replaced by
    a point at its centre. That gives `mean` and the layout, but no sampler may use it.
    """

    parts: Parts = static(kw_only=True)

    @classmethod
    def of_parts(cls, parts: Parts, prior_fn: Callable[[PyTree], PyTree]) -> Prior:
        centres = {k: _centre(k, x) for k, x in parts.distributions.items()}
        points = {
            k: Diagonal(x, jnp.zeros(x.size, x.dtype)) for k, x in centres.items()
        }
        plain = Hierarchical.of(parts.with_priors(dict(points)), prior_fn)
        fields = {x.name: getattr(plain, x.name) for x in dataclasses.fields(plain)}
        return cls(**fields, parts=parts)

    def sample(self, rng_key: jax.Array) -> PyTree:
        def draw(rng_key: jax.Array) -> PyTree:
            *keys, last = jax.random.split(rng_key, len(self.parts.by_name) + 1)
            pairs = zip(self.parts.by_name.items(), keys, strict=True)
            values = {name: part.sample(key) for (name, part), key in pairs}
            hyper = cast(self.parts.join(values), self.dtype)
            return {"hyper": hyper, "latent": self.given(hyper).sample(last)}

        return jax.jit(draw)(rng_key)


def _centre(name: str, distribution: Any) -> jax.Array:
    """Return a typical value of a distribution, since its mean may not exist."""
    numpyro = _distributions()
    if not isinstance(distribution, numpyro.Distribution):
        raise TypeError(
            f"Expected `{name}` to be a NumPyro distribution, such as "
            f"`dist.HalfNormal(1.0)`, or a Gaussian prior, got {distribution!r}."
        )
    if distribution.support.is_discrete:
        raise ValueError(
            f"Expected a continuous distribution for `{name}`, got "
            f"{type(distribution).__name__}. Fit the model once for each of its "
            "values, and compare them with `evidence=True`."
        )

    def centre(key: jax.Array) -> jax.Array:
        transform = numpyro.biject_to(distribution.support)
        free = transform.inv(distribution.sample(key, (_NUM_DRAWS,)))
        return transform(jnp.median(free, axis=0))

    try:
        found = np.asarray(jax.jit(centre)(jax.random.key(0)))
    except NotImplementedError:
        raise ValueError(
            f"Expected a proper distribution for `{name}`, from which NumPyro can "
            f"draw, got {type(distribution).__name__}. Use a wide one instead."
        ) from None
    return jnp.asarray(found, float_dtype())
