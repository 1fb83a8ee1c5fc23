"""Eleven posteriors of posteriordb. Each takes the dictionary in its data file."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

Data = dict[str, Any]
_FLAT = dist.ImproperUniform(dist.constraints.real, (), ())
_FLAT_SCALE = dist.ImproperUniform(dist.constraints.positive, (), ())


def _vector(name: str, each: dist.Distribution, size: int) -> jax.Array:
    with numpyro.plate(f"{name}_plate", size):
        return numpyro.sample(name, each)


def _half_student(scale: float) -> dist.Distribution:
    return dist.FoldedDistribution(dist.StudentT(3, 0.0, scale))


def radon(data: Data) -> None:
    """Intercepts and slopes by county, non-centred."""

    def by_county(name: str) -> jax.Array:
        centre = numpyro.sample(f"{name}_mean", dist.Normal(0, 10))
        spread = numpyro.sample(f"{name}_sd", dist.HalfNormal(1.0))
        effects = centre + spread * _vector(name, dist.Normal(), data["J"])
        return effects[data["county_idx"] - 1]

    level = by_county("intercept") + by_county("slope") * data["floor_measure"]
    noise = numpyro.sample("noise", dist.HalfNormal(1.0))
    numpyro.sample("seen", dist.Normal(level, noise), obs=data["log_radon"])


def rats(data: Data) -> None:
    """A growth line for each rat, centred."""

    def by_rat(name: str) -> jax.Array:
        centre = numpyro.sample(f"{name}_mean", dist.Normal(0, 100))
        each = dist.Normal(centre, numpyro.sample(f"{name}_sd", _FLAT_SCALE))
        return _vector(name, each, data["N"])[data["rat"] - 1]

    weight = by_rat("intercept") + by_rat("slope") * (data["x"] - data["xbar"])
    noise = numpyro.sample("noise", _FLAT_SCALE)
    numpyro.sample("seen", dist.Normal(weight, noise), obs=data["y"])


def peregrines(data: Data) -> None:
    """Yearly counts about a cubic trend."""
    level = numpyro.sample("intercept", dist.Uniform(-20, 20))
    powers = data["year"][:, None] ** np.arange(1, 4)
    level += powers @ _vector("trend", dist.Uniform(-10, 10), 3)
    spread = numpyro.sample("spread", dist.Uniform(0, 5))
    level += _vector("years", dist.Normal(0, spread), data["n"])
    numpyro.sample("seen", dist.Poisson(jnp.exp(level)), obs=data["C"])


def irt(data: Data) -> None:
    """Item responses, with a difficulty and a discrimination for each item."""
    spreads = [numpyro.sample(f"sd_{i}", dist.HalfCauchy(2.0)) for i in range(3)]
    ability = _vector("ability", dist.Normal(0, spreads[0]), data["J"])
    slope = _vector("discrimination", dist.LogNormal(0, spreads[1]), data["I"])
    centre = numpyro.sample("mean_difficulty", dist.Normal(0, 5))
    difficulty = _vector("difficulty", dist.Normal(centre, spreads[2]), data["I"])
    logits = slope[:, None] * (ability[None] - difficulty[:, None])
    numpyro.sample("seen", dist.Bernoulli(logits=logits), obs=data["y"])


def motorcycle(data: Data) -> None:
    """Gaussian processes in basis functions, for a mean and for the noise."""

    def process(name: str, centre: float, width: float, suffix: str) -> jax.Array:
        basis, frequencies = data[f"Xgp{suffix}"], data[f"slambda{suffix}"].ravel()
        scale = numpyro.sample(f"{name}_scale", _half_student(36.0))
        length = numpyro.sample(f"{name}_length", dist.InverseGamma(1.124909, 0.0177))
        log_spectrum = (
            jnp.log(2 * np.pi * length**2) / 2 - (length * frequencies) ** 2 / 2
        )
        weights = _vector(name, dist.Normal(), len(frequencies))
        level = numpyro.sample(f"{name}_intercept", dist.StudentT(3, centre, width))
        return level + basis @ (scale * jnp.exp(log_spectrum / 2) * weights)

    mean, log_noise = (
        process("mean", -13, 36, "_1"),
        process("noise", 0, 10, "_sigma_1"),
    )
    numpyro.sample("seen", dist.Normal(mean, jnp.exp(log_noise)), obs=data["Y"])


def diamonds(data: Data) -> None:
    """A regression of 5,000 prices on 24 correlated columns."""
    columns = (data["X"] - data["X"].mean(axis=0))[:, 1:]
    price = numpyro.sample("intercept", dist.StudentT(3, 8, 10))
    price += columns @ _vector("slopes", dist.Normal(), columns.shape[1])
    noise = numpyro.sample("noise", _half_student(10.0))
    numpyro.sample("seen", dist.Normal(price, noise), obs=data["Y"])


def garch(data: Data) -> None:
    """GARCH(1, 1), with a flat prior on its stationary region."""
    mean, floor = numpyro.sample("mean", _FLAT), numpyro.sample("floor", _FLAT_SCALE)
    shock = numpyro.sample("shock", dist.Uniform())
    memory = numpyro.sample("memory", dist.Uniform(0, 1 - shock))
    numpyro.factor("triangle", jnp.log1p(-shock))

    def advance(variance: jax.Array, seen: jax.Array) -> tuple[jax.Array, jax.Array]:
        return floor + shock * (seen - mean) ** 2 + memory * variance, variance

    first = jnp.full((), data["sigma1"] ** 2, float)
    variances = jax.lax.scan(advance, first, data["y"])[1]
    numpyro.sample("seen", dist.Normal(mean, variances**0.5), obs=data["y"])


def drivers(data: Data) -> None:
    """A local level, with two covariates and monthly effects."""
    drift, noise = _vector("scales", dist.HalfNormal(1.0), 2)
    level = numpyro.sample("walk", dist.GaussianRandomWalk(drift, data["n"]))
    level += numpyro.sample("intercept", dist.Normal(7, 2))
    level += _vector("slopes", dist.Normal(), 2) @ np.stack([data["x"], data["w"]])
    months = numpyro.sample("months", dist.ZeroSumNormal(1.0, (12,)))
    level += months[np.arange(data["n"]) % 12]
    numpyro.sample("seen", dist.Normal(level, noise), obs=data["y"])


def arma(data: Data) -> None:
    """ARMA(1, 1), whose errors overflow for most draws from the prior."""
    mean = numpyro.sample("mean", dist.Normal(0, 10))
    lag, shock = _vector("coefficients", dist.Normal(0, 2), 2)

    def advance(before: tuple, seen: jax.Array) -> tuple[tuple, jax.Array]:
        error = seen - mean - lag * before[0] - shock * before[1]
        return (seen, error), error

    errors = jax.lax.scan(advance, (mean, 0 * mean), data["y"])[1]
    noise = numpyro.sample("noise", dist.HalfCauchy(2.5))
    numpyro.factor("errors", dist.Normal(0, noise).log_prob(errors))


def lsat(data: Data) -> None:
    """A Rasch model of 1,000 students, non-centred."""
    patterns = np.searchsorted(data["culm"], np.arange(data["N"]), side="right")
    spread = numpyro.sample("spread", dist.HalfNormal(100.0))
    logits = spread * _vector("ability", dist.Normal(), data["N"])[:, None]
    logits -= _vector("difficulty", dist.Normal(0, 100), data["T"])
    numpyro.sample(
        "seen", dist.Bernoulli(logits=logits), obs=data["response"][patterns]
    )


def traffic(data: Data) -> None:
    """BYM2 on 1,921 tracts, with its intrinsic autoregression written as a factor."""
    size, field = data["N"], _vector("field", _FLAT, data["N"])
    steps = field[data["node1"] - 1] - field[data["node2"] - 1]
    numpyro.factor("neighbours", -(steps @ steps + (1000 * field.mean()) ** 2) / 2)
    share = numpyro.sample("share", dist.Beta(0.5, 0.5))
    risk = field * (share / data["scaling_factor"]) ** 0.5
    risk += _vector("own", dist.Normal(), size) * (1 - share) ** 0.5
    risk *= numpyro.sample("scale", dist.HalfNormal(1.0))
    risk += numpyro.sample("intercept", dist.Normal())
    numpyro.sample("seen", dist.Poisson(data["E"] * jnp.exp(risk)), obs=data["y"])


MODELS: dict[str, tuple[Callable[[Data], None], str]] = {
    "Radon": (radon, "radon_mn"),
    "Rats": (rats, "rats_data"),
    "Peregrines": (peregrines, "GLMM_Poisson_data"),
    "Item responses": (irt, "irt_2pl"),
    "Motorcycle": (motorcycle, "mcycle_gp"),
    "Diamonds": (diamonds, "diamonds"),
    "GARCH": (garch, "garch"),
    "Drivers": (drivers, "uk_drivers"),
    "ARMA": (arma, "arma"),
    "LSAT": (lsat, "lsat_data"),
    "Traffic": (traffic, "traffic_accident_nyc"),
}
