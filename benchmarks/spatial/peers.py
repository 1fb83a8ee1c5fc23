"""NumPyro's NUTS and GPBoost on the same models."""

import itertools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.experimental.sparse import BCOO
from numpyro.infer import MCMC, NUTS
from scipy.sparse.csgraph import laplacian

from benchmarks.real import runs
from benchmarks.spatial import models
from benchmarks.spatial.ours import NUM_SITES, Outcome, least_ess
from mess_jax import priors

# Maps the hyperparameters and a field's variables to its values at the terms, and to
# those variables' log density.
Field = Callable[[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]
FORMS = "centred", "non-centred"


def _cod(model: models.Spatial, form: str) -> tuple[Field, tuple[int, ...]]:
    mesh = priors.triangulate(model.extra[0], model.extra[-1])
    roots, rows = np.sqrt(mesh.masses), model.design["field"]
    values, axes = scipy.linalg.eigh(mesh.stiffness.toarray() / roots / roots[:, None])
    basis = jnp.asarray(rows @ (axes / roots[:, None]))
    stiffness, rows = map(BCOO.from_scipy_sparse, (mesh.stiffness, rows))

    def field(h: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        square = 8 * mesh.unit**2 * jnp.exp(-2 * h[0])
        scale = jnp.exp(h[1]) * jnp.sqrt(4 * np.pi * square)
        if form != "centred":
            return basis @ (scale * x / (square + values)), -x @ x / 2
        white = (square * mesh.masses * x + stiffness @ x) / (scale * roots)
        return rows @ x, jnp.log((square + values) / scale).sum() - white @ white / 2

    return field, values.shape


def _glasgow(model: models.Spatial, form: str) -> tuple[Field, tuple[int, ...]]:
    graph = laplacian(model.extra + model.extra.T)
    values, axes = np.linalg.eigh(graph.toarray())
    graph = BCOO.from_scipy_sparse(graph)

    def field(h: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        (rho, in_time), sd = jax.nn.sigmoid(h[:2]), jnp.exp(h[2])
        precisions = (rho * values + 1 - rho) / sd**2
        weights = jnp.full((len(x), 1), jnp.sqrt(1 - in_time**2)).at[0].set(1)
        if form != "centred":
            # Year by year, since JAX 0.12 leaks memory in one product for all years.
            steps = (axes @ row for row in weights * x / jnp.sqrt(precisions))
            sums = itertools.accumulate(steps, lambda a, b: in_time * a + b)
            return jnp.hstack(list(sums)), -jnp.sum(x**2) / 2
        steps = x.at[1:].add(-in_time * x[:-1]) / weights
        squares = jnp.sum(steps * (rho * steps @ graph + (1 - rho) * steps)) / sd**2
        return x.ravel(), jnp.log(precisions / weights**2).sum() / 2 - squares / 2

    return field, (5, len(values))


def nuts(name: str, form: str, seed: int, num_steps: int) -> Outcome:
    """Its eigendecomposition, which gives each determinant for free, is not timed."""
    model = models.MODELS[name]()
    field, shape = {"Cod": _cod, "Glasgow": _glasgow}[name](model, form)
    centre, covariates = model.prior.hyperprior.mean, model.design["beta"]

    def predictor(x: dict[str, jax.Array]) -> tuple[jax.Array, jax.Array]:
        values, logdensity = field(x["h"], x["field"])
        return values + covariates @ x["beta"], logdensity

    def potential(x: dict[str, jax.Array]) -> jax.Array:
        eta, logdensity = predictor(x)
        squares = jnp.sum((x["h"] - centre) ** 2) + jnp.sum(x["beta"] ** 2) / 100
        return squares / 2 - logdensity - model.terms(eta, x["h"]).sum()

    rng, began = np.random.default_rng(seed), (time.perf_counter(), time.process_time())
    shapes = {"h": centre.shape, "field": shape, "beta": covariates.shape[1:]}
    starts = {k: rng.normal(0, 0.3, (runs.CHAINS, *x)) for k, x in shapes.items()}
    starts["h"] += centre
    lengths = {
        "num_warmup": num_steps,
        "num_samples": num_steps,
        "num_chains": runs.CHAINS,
    }
    chains = MCMC(NUTS(potential_fn=potential), **lengths, progress_bar=False)
    chains.run(jax.random.key(seed), init_params=starts)
    draws = jax.device_get(chains.get_samples(group_by_chain=True))
    seconds = time.perf_counter() - began[0], time.process_time() - began[1]
    rows = np.linspace(0, len(covariates) - 1, NUM_SITES).astype(int)
    sites = jax.vmap(jax.vmap(lambda x: predictor(x)[0][rows]))(draws)
    print(name, form, np.dstack([draws["h"], draws["beta"]]).mean((0, 1)).round(2))
    return Outcome(*seconds, least_ess(np.dstack([draws["h"], draws["beta"], sites])))


def nuts_on_new_york(seed: int) -> Outcome:
    found = runs.run("NUTS", "Traffic", seed)
    return Outcome(found.seconds, time.process_time(), found.ess)


def gpboost(name: str) -> float:
    """The CPU seconds of its point estimate, under Vecchia's approximation."""
    import gpboost

    model: Any = models.MODELS[name]()
    (locations, response, family, offset, _), began = model.extra, time.process_time()
    response = np.ascontiguousarray(response)  # it misreads a column of a table
    gpboost.GPModel(
        gp_coords=locations,
        cov_function="matern",
        cov_fct_shape=1.5,
        gp_approx="vecchia",
        num_neighbors=20,
        likelihood=family,
    ).fit(y=response, X=model.design["beta"], offset=offset)
    return time.process_time() - began
