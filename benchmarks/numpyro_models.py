"""NumPyro models of many shapes, as their users write them."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import tinygp
from numpyro.contrib.control_flow import scan
from numpyro.contrib.hsgp.approximation import hsgp_matern
from numpyro.infer.reparam import LocScaleReparam

MODELS: dict[str, Callable[[], None]] = {}
_RNG = np.random.default_rng(0)
_TIMES = np.linspace(0, 3, 20)
_WAVE = np.sin(2 * _TIMES) + 0.2 * _RNG.standard_normal(20)
_AREAS, _AGES = _RNG.normal(1500, 400, 40), _RNG.normal(0.03, 0.01, 40)
_PRICES = 300 + 0.2 * _AREAS - 900 * _AGES + _RNG.normal(0, 20, 40)
_PAIRS = _RNG.multivariate_normal([0, 0], [[1, 0.6], [0.6, 2]], 30)
_EFFECTS, _ERRORS = _RNG.normal(5, 12, 8), _RNG.uniform(9, 18, 8)
_GROUPS, _DOSES = _RNG.integers(0, 30, 300), _RNG.standard_normal(300)
_CASES = _RNG.poisson(np.exp(1 + _DOSES / 2 + _RNG.normal(0, 0.8, 30)[_GROUPS]))
_EVENTS = _RNG.poisson(np.exp(2 + _WAVE))


def _model(function: Callable[[], None]) -> Callable[[], None]:
    MODELS[function.__name__] = function
    return function


@_model
def funnel() -> None:
    height = numpyro.sample("height", dist.Normal(0, 3))
    numpyro.sample("x", dist.Normal(0, jnp.exp(height / 2)).expand([5]))


@_model
def centred_groups() -> None:
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    tau = numpyro.sample("tau", dist.HalfCauchy(5))
    with numpyro.plate("groups", 8):
        theta = numpyro.sample("theta", dist.Normal(mu, tau))
        numpyro.sample("y", dist.Normal(theta, _ERRORS), obs=_EFFECTS)


@_model
def reparameterised_groups() -> None:
    with numpyro.handlers.reparam(config={"theta": LocScaleReparam(0)}):
        centred_groups()


@_model
def unscaled_regression() -> None:
    intercept = numpyro.sample(
        "intercept", dist.ImproperUniform(dist.constraints.real, (), ())
    )
    slopes = numpyro.sample("slopes", dist.Normal(0, 1000).expand([2]).to_event(1))
    noise = numpyro.sample("noise", dist.HalfCauchy(10))
    mean = intercept + slopes[0] * _AREAS + slopes[1] * _AGES
    numpyro.sample("y", dist.Normal(mean, noise), obs=_PRICES)


@_model
def robust_masked_regression() -> None:
    slope = numpyro.sample("slope", dist.Laplace(0, 1))
    precision = numpyro.sample("precision", dist.Gamma(0.01, 0.01))
    scale = numpyro.deterministic("scale", precision**-0.5)
    with numpyro.plate("data", 20), numpyro.handlers.mask(mask=_TIMES < 2):
        numpyro.sample("y", dist.StudentT(4, slope * _TIMES, scale), obs=_WAVE)


@_model
def proportions() -> None:
    shares = numpyro.sample("shares", dist.Dirichlet(np.ones(4)))
    rate = numpyro.sample("rate", dist.Beta(2, 3))
    numpyro.sample("counts", dist.Multinomial(20, shares), obs=np.array([9, 0, 7, 4]))
    numpyro.factor("successes", 7 * jnp.log(rate))


@_model
def correlation() -> None:
    root = numpyro.sample("root", dist.LKJCholesky(2, 2.0))
    scales = numpyro.sample("scales", dist.LogNormal(0, 1).expand([2]))
    numpyro.sample(
        "y", dist.MultivariateNormal(0.0, scale_tril=scales[:, None] * root), obs=_PAIRS
    )


@_model
def moving_support() -> None:
    limit = numpyro.sample("limit", dist.Exponential(1.0))
    value = numpyro.sample("value", dist.Uniform(0, limit))
    numpyro.sample("y", dist.Normal(value, 0.5), obs=1.0)


@_model
def random_walk() -> None:
    step = numpyro.sample("step", dist.HalfNormal(1))
    path = numpyro.sample("path", dist.GaussianRandomWalk(step, 20))
    numpyro.sample("y", dist.Normal(path, 0.2), obs=_WAVE)


@_model
def scanned_autoregression() -> None:
    memory = numpyro.sample("memory", dist.Uniform(-1, 1))

    def advance(last: jax.Array, seen: jax.Array) -> tuple[jax.Array, None]:
        state = numpyro.sample("state", dist.Normal(memory * last, 0.4))
        numpyro.sample("y", dist.Normal(state, 0.5), obs=seen)
        return state, None

    scan(advance, jnp.zeros(()), _WAVE[:8])


@_model
def smooth_kernel(jitter: float = 1e-12) -> None:
    length = numpyro.sample("length", dist.InverseGamma(5, 4))
    cov = jnp.exp(-0.5 * ((_TIMES[:, None] - _TIMES) / length) ** 2) + jitter * np.eye(
        20
    )
    field = numpyro.sample("field", dist.MultivariateNormal(0.0, cov))
    numpyro.sample("y", dist.Normal(field, 0.2), obs=_WAVE)


@_model
def tinygp_counts() -> None:
    mean = numpyro.sample("mean", dist.Normal(1, 1))
    length = numpyro.sample("length", dist.LogNormal(0, 0.5))
    process = tinygp.GaussianProcess(
        tinygp.kernels.Matern32(length), _TIMES, diag=1e-3, mean=mean
    )
    log_rate = numpyro.sample("log_rate", process.numpyro_dist())
    numpyro.sample(
        "y", dist.Poisson(jnp.exp(log_rate)), obs=np.round(np.exp(1 + _WAVE))
    )


@_model
def mixed_effects() -> None:
    intercept = numpyro.sample("intercept", dist.StudentT(3, 0, 2.5))
    slope = numpyro.sample("slope", dist.Normal(0, 10))
    spread = numpyro.sample("spread", dist.HalfCauchy(2))
    with numpyro.plate("groups", 30):
        effects = numpyro.sample("effects", dist.Normal(0, spread))
    rate = jnp.exp(intercept + slope * _DOSES + effects[_GROUPS])
    numpyro.sample("y", dist.Poisson(rate), obs=_CASES)


@_model
def cholesky_times_noise() -> None:
    intercept = numpyro.sample("intercept", dist.Normal(0, 5))
    length = numpyro.sample("length", dist.LogNormal(0, 1))
    scale = numpyro.sample("scale", dist.HalfNormal(2))
    cov = tinygp.kernels.Matern32(length)(_TIMES, _TIMES) + 1e-4 * np.eye(20)
    white = numpyro.sample("white", dist.Normal().expand([20]))
    field = numpyro.deterministic("field", jnp.linalg.cholesky(scale**2 * cov) @ white)
    numpyro.sample("y", dist.Poisson(jnp.exp(intercept + field)), obs=_EVENTS)


@_model
def basis_functions() -> None:
    length = numpyro.sample("length", dist.LogNormal(0, 0.5))
    variance = numpyro.sample("variance", dist.HalfNormal(2))
    field = hsgp_matern(jnp.asarray(_TIMES - 1.5), 1.5, variance, length, 4.0, 16)
    numpyro.sample("y", dist.Poisson(jnp.exp(2 + field)), obs=_EVENTS)
