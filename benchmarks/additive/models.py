"""The models, each with the posterior means and sds that another analysis reports."""

from collections.abc import Callable
from typing import Any, NamedTuple

import formulaic
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas
import scipy.sparse
import scipy.spatial
import scipy.special
from jax.experimental import sparse

from benchmarks.data import additive_table
from mess_jax import likelihoods, priors
from mess_jax.priors import pc_range, pc_sd


class Additive(NamedTuple):
    likelihood: Any
    prior: Any
    # For some quantities, a function of the draws and the value that is reported.
    reported: dict[str, tuple[Callable[[Any], np.ndarray], float]]


def _adjacency(name: str, size: int) -> scipy.sparse.coo_array:
    edges = additive_table(f"{name}_edges")
    return scipy.sparse.coo_array(
        (np.ones(len(edges)), (edges.i, edges.j)), (size,) * 2
    )


def _levels(codes: Any, count: int) -> scipy.sparse.csr_array:
    return scipy.sparse.eye_array(count, format="csr")[np.asarray(codes, int)]


def _hyper(**values: float) -> dict[str, tuple[Callable, float]]:
    return {k: (lambda x, k=k: x["hyper"][k], value) for k, value in values.items()}


def _effect(index: int, value: float) -> tuple[Callable, float]:
    return lambda x: x["latent"]["beta"][..., index], value


def scotland() -> Additive:
    """Lip cancer under the BYM2 model. Stan's case study by Morris reports it."""
    table, neighbours = additive_table("scotland"), _adjacency("scotland", 56)
    prior = priors.hierarchical(
        {"sd": dist.HalfNormal(5.0), "share": dist.Beta(0.5, 0.5)},
        lambda h: {
            "beta": priors.diagonal(np.zeros(2), 25.0),
            "spatial": priors.icar(neighbours, h["sd"] * jnp.sqrt(h["share"])),
            "noise": priors.diagonal(np.zeros(56), h["sd"] ** 2 * (1 - h["share"])),
        },
    )
    design = {"spatial": np.eye(56), "noise": np.eye(56)}
    design["beta"], expected = (
        formulaic.model_matrix("I(x / 10)", table),
        table.E.values,
    )
    likelihood = likelihoods.glm(
        design, lambda eta, _: dist.Poisson(expected * jnp.exp(eta)), table.y
    )
    effects = {"intercept": _effect(0, -0.217), "slope": _effect(1, 0.365)}
    return Additive(likelihood, prior, effects | _hyper(sd=0.514, share=0.878))


def tokyo() -> Additive:
    """Rainy days, under a cyclic walk of order 2. The figures are by quadrature."""
    table = additive_table("tokyo")
    # This is the walk's sd when its second differences have a precision of 1.
    unit = np.sqrt(np.sum((2 * np.sin(np.pi * np.arange(1, 366) / 366)) ** -4) / 366)
    prior = priors.hierarchical(
        {"precision": dist.Exponential(1e-4)},
        lambda h: {
            "beta": priors.diagonal(np.zeros(1), 1000.0),
            "day": priors.random_walk(366, unit * h["precision"] ** -0.5, 2, True),
        },
    )
    likelihood = likelihoods.glm(
        {"beta": np.ones(366), "day": np.eye(366)},
        lambda eta, _: dist.Binomial(table.n.values, logits=eta),
        table.y,
    )

    def chance(day: int) -> Callable:
        return lambda x: scipy.special.expit(
            x["latent"]["beta"][..., 0] + x["latent"]["day"][..., day - 1]
        )

    days = {1: 0.143, 180: 0.476, 270: 0.368}
    chances = {f"day {day}": (chance(day), value) for day, value in days.items()}
    return Additive(likelihood, prior, _hyper(precision=13_176) | chances)


def leukaemia() -> Additive:
    """Survival in days. The figures are TMB's maximum likelihood estimates."""
    table = additive_table("leuksurv")
    mesh = priors.triangulate(places := table[["xcoord", "ycoord"]], 0.03)
    prior = priors.hierarchical(
        {
            "range": pc_range(0.05, 0.01),
            "sd": pc_sd(1, 0.01),
            "shape": dist.LogNormal(),
        },
        lambda h: {
            "beta": priors.diagonal(np.zeros(5), 1000.0),
            "field": priors.matern(mesh, h["range"], h["sd"]),
        },
    )

    def terms(eta: jax.Array, h: Any) -> jax.Array:
        log_total = eta + h["shape"] * np.log(table.time.values)  # of the hazard
        log_hazard = log_total + jnp.log(h["shape"] / table.time.values)
        return table.cens.values * log_hazard - jnp.exp(log_total)

    covariates = formulaic.model_matrix("age + wbc + sex + tpi", table)
    design = {"beta": covariates, "field": mesh.interpolate(places)}
    effects = {"age": _effect(1, 0.0326), "wbc": _effect(2, 0.00307)}
    reported = effects | _hyper(shape=0.596, range=0.23, sd=0.27)
    return Additive(likelihoods.glm(design, terms), prior, reported)


def loa_loa() -> Additive:
    """Prevalence in villages, under a dense kernel. PrevMap's vignette reports it.

    Its figures are reproduced if the intercept's prior variance is 100^2 times s2.
    """
    table = additive_table("loaloa")
    places = table[["LONGITUDE", "LATITUDE"]]
    distances = scipy.spatial.distance_matrix(places, places)
    prior = priors.hierarchical(
        {
            "s2": dist.LogNormal(1, 5),
            "phi": dist.Uniform(0, 8),
            "t2": dist.LogNormal(-3),
        },
        lambda h: {
            "beta": priors.diagonal(np.zeros(1), 100.0**2 * h["s2"]),
            "field": priors.dense(
                0.0, h["s2"] * jnp.exp(-distances / h["phi"]) + h["t2"] * np.eye(197)
            ),
        },
    )
    likelihood = likelihoods.glm(
        {"beta": np.ones(197), "field": np.eye(197)},
        lambda eta, _: dist.Binomial(table.NO_EXAM.values, logits=eta),
        table.NO_INF,
    )
    reported = {"intercept": _effect(0, -2.70)} | _hyper(s2=7.66, phi=2.59, t2=0.053)
    return Additive(likelihood, prior, reported)


def zambia(way: str = "random_walk") -> Additive:
    """Undernutrition. The figures are from a sampler of the exact marginal.

    The two smooth effects are written in one of four ways, which give one model, but
    for the jitter that a precision needs.
    """
    table, neighbours = additive_table("zambia"), _adjacency("zambia", 57)
    bins = pandas.cut(table.bmi, 25, labels=False)
    design = {
        "beta": formulaic.model_matrix(
            "rcw + edu1 + edu2 + tpr + sex + bmi + agc", table
        ),
        "age": _levels(table.agc, 60),
        "bmi": _levels(bins, 25),
        "spatial": _levels(table.district - 1, 57),
        "district": _levels(table.district - 1, 57),
    }
    smooths = {}
    for name in ("age", "bmi"):
        design[name], smooths[name] = _smooth(design[name], way)
    hyperprior = {k: pc_sd(1, 0.01) for k in ("age", "bmi", "spatial", "district")}
    prior = priors.hierarchical(
        hyperprior | {"noise": pc_sd(3, 0.01)},
        lambda h: (
            {k: smooth(h[k]) for k, smooth in smooths.items()}
            | {
                "beta": priors.diagonal(np.zeros(8), 1000.0),
                "spatial": priors.icar(neighbours, h["spatial"]),
                "district": priors.diagonal(np.zeros(57), h["district"] ** 2),
            }
        ),
    )
    likelihood = likelihoods.glm(
        design, lambda eta, h: dist.Normal(eta, h["noise"]), table.hazstd
    )
    reported = _hyper(age=0.223, bmi=0.051, spatial=0.152, district=0.071, noise=0.896)
    return Additive(likelihood, prior, reported)


def _smooth(levels: Any, way: str) -> tuple[Any, Callable[[jax.Array], priors.Prior]]:
    """Return the design of a walk of order 2, and its prior as a function of its sd."""
    size = levels.shape[1]
    if way == "random_walk":
        return levels, lambda sd: priors.random_walk(size, sd, order=2)
    differences = np.diff(np.eye(size), 2, axis=0)
    basis = np.linalg.pinv(differences)
    unit = np.exp(np.mean(np.log(np.sum(basis**2, axis=1))) / 2)
    if way == "basis":
        return levels @ basis / unit, lambda sd: priors.diagonal(
            np.zeros(size - 2), sd**2
        )
    if way == "from_factor":
        return levels, lambda sd: priors.from_factor(0.0, sd * basis / unit)
    jittered = unit**2 * differences.T @ differences + 1e-2 * np.eye(size)
    precision = sparse.BCOO.fromdense(jittered)
    return levels, lambda sd: priors.from_precision(0.0, precision / sd**2)


def dogfish(is_catch: bool) -> Additive:
    """One part of a delta model: the presence of dogfish, or the weight of a catch."""
    table = additive_table("dogfish")
    mesh = priors.triangulate(table[["X", "Y"]], 8.0)
    table = table[table.present > 0] if is_catch else table
    depths = pandas.cut(np.log(table.depth), 30, labels=False)
    design = {
        "beta": formulaic.model_matrix("0 + C(year) + scale(np.log(depth))", table),
        "depth": _levels(depths, 30),
        "field": mesh.interpolate(table[["X", "Y"]]),
    }
    hyperprior = {
        "range": pc_range(10, 0.05),
        "sd": pc_sd(3, 0.05),
        "depth": pc_sd(3, 0.05),
    }
    prior = priors.hierarchical(
        hyperprior | ({"shape": dist.LogNormal()} if is_catch else {}),
        lambda h: {
            "beta": priors.diagonal(np.zeros(design["beta"].shape[1]), 100.0),
            "depth": priors.random_walk(30, h["depth"], order=2),
            "field": priors.matern(mesh, h["range"], h["sd"]),
        },
    )

    def family(eta: jax.Array, h: Any) -> dist.Distribution:
        if not is_catch:
            return dist.Bernoulli(logits=eta)
        return dist.Gamma(
            h["shape"], h["shape"] * jnp.exp(-eta) / table.area_swept.values
        )

    observed = table.catch_weight if is_catch else table.present
    return Additive(likelihoods.glm(design, family, observed), prior, {})
