"""Models of other kinds, with simulated data. Only Growth was used in tuning."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist


def ratings() -> None:
    """An ordered logit for 1,000 ratings by 40 raters."""
    rng = np.random.default_rng(1)
    design, raters = rng.standard_normal((1000, 4)), rng.integers(0, 40, 1000)
    liking = design @ [1, -0.5, 0, 0.3] + rng.normal(0, 0.7, 40)[raters]
    stars = np.digitize(liking + rng.logistic(size=1000), [-2, -0.5, 0.7, 2])
    ordered = dist.TransformedDistribution(
        dist.Normal(0, 2).expand([4]), dist.transforms.OrderedTransform()
    )
    cuts = numpyro.sample("cuts", ordered)
    slopes = numpyro.sample("slopes", dist.Normal(0, 2).expand([4]))
    spread = numpyro.sample("spread", dist.Exponential(1.0))
    biases = numpyro.sample("biases", dist.Normal(0, spread).expand([40]))
    levels = design @ slopes + biases[raters]
    numpyro.sample("seen", dist.OrderedLogistic(levels, cuts), obs=stars)


def mixture() -> None:
    """Two normal components, told apart by their order."""
    rng = np.random.default_rng(2)
    values = np.append(rng.normal(-2, 1, 600), rng.normal(2, 0.7, 400))
    low = numpyro.sample("low", dist.Normal(0, 3))
    means = jnp.stack([low, low + numpyro.sample("gap", dist.LogNormal(1, 0.5))])
    widths = numpyro.sample("widths", dist.LogNormal(0, 0.5).expand([2]))
    shares = dist.Categorical(numpyro.sample("shares", dist.Dirichlet(np.full(2, 5.0))))
    both = dist.MixtureSameFamily(shares, dist.Normal(means, widths))
    numpyro.sample("seen", both, obs=values)


def survival() -> None:
    """Censored Weibull times of 500 patients, with a frailty for each of 25 clinics."""
    rng = np.random.default_rng(3)
    ages, clinics = rng.normal(60, 10, 500), rng.integers(0, 25, 500)
    risks = 0.04 * ages - 6 + rng.normal(0, 0.5, 25)[clinics]
    times = (rng.exponential(size=500) / np.exp(risks)) ** (1 / 1.5)
    is_seen, log_times = times < 15, np.log(np.minimum(times, 15))
    shape = numpyro.sample("shape", dist.Gamma(2, 1))
    spread = numpyro.sample("spread", dist.HalfNormal(1))
    frailty = numpyro.sample("frailty", dist.Normal(0, spread).expand([25]))
    risk = numpyro.sample("intercept", dist.Normal(0, 10)) + frailty[clinics]
    risk += numpyro.sample("slope", dist.Normal(0, 1)) * ages + shape * log_times
    numpyro.factor("seen", is_seen * (risk + jnp.log(shape)) - jnp.exp(risk))


def disease_map(side: int = 15) -> None:
    """Counts on a grid, with an intrinsic autoregression written as a factor."""
    rng, axis = np.random.default_rng(4), np.linspace(0, 3, side)
    counts = rng.poisson(20 * np.exp(np.sin(axis)[:, None] * np.cos(2 * axis) / 2))
    flat = dist.ImproperUniform(dist.constraints.real, (), (side, side))
    field = numpyro.sample("field", flat)
    steps = jnp.append(jnp.diff(field, axis=0), jnp.diff(field, axis=1))
    numpyro.factor("neighbours", -jnp.sum(steps**2) / 2)
    numpyro.factor("centre", dist.Normal(0, 0.001 * side**2).log_prob(field.sum()))
    level = numpyro.sample("intercept", dist.Normal(0, 5))
    level += numpyro.sample("scale", dist.HalfNormal(1)) * field
    numpyro.sample("seen", dist.Poisson(jnp.exp(level)), obs=counts)


def growth() -> None:
    """A curve that levels off, through the lengths of 30 animals."""
    rng = np.random.default_rng(5)
    ages = rng.uniform(1, 30, 30)
    lengths = 2.6 - 0.87**ages + rng.normal(0, 0.1, 30)
    adult, gain = numpyro.sample("sizes", dist.Normal(0, 100).expand([2]))
    curve = adult - gain * numpyro.sample("rate", dist.Uniform(0.5, 1)) ** ages
    precision = numpyro.sample("precision", dist.Gamma(0.01, 0.01))
    numpyro.sample("seen", dist.Normal(curve, precision**-0.5), obs=lengths)


def catches() -> None:
    """Overdispersed counts with extra zeros, at 20 sites."""
    rng = np.random.default_rng(6)
    design, sites = rng.standard_normal((600, 3)), rng.integers(0, 20, 600)
    means = np.exp(1 + design @ [0.5, -0.3, 0] + rng.normal(0, 0.4, 20)[sites])
    counts = rng.poisson(means * rng.gamma(3, 1 / 3, 600)) * (rng.random(600) > 0.2)

    level = numpyro.sample("intercept", dist.Normal(0, 5))
    level += design @ numpyro.sample("slopes", dist.Laplace(0, 1).expand([3]))
    spread = numpyro.sample("spread", dist.HalfNormal(1))
    level += numpyro.sample("sites", dist.Normal(0, spread).expand([20]))[sites]
    shape = numpyro.sample("shape", dist.LogNormal(1, 1))
    each = dist.ZeroInflatedDistribution(
        dist.NegativeBinomial2(jnp.exp(level), shape),
        gate=numpyro.sample("zeros", dist.Uniform()),
    )
    numpyro.sample("seen", each, obs=counts)


MODELS: dict[str, Callable[[], None]] = {
    "Ratings": ratings,
    "Mixture": mixture,
    "Survival": survival,
    "Disease map": disease_map,
    "Growth": growth,
    "Catches": catches,
}
