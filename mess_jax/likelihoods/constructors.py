"""The functions of `mess_jax.likelihoods`, which check their arguments."""

from collections.abc import Callable
from concurrent.futures import Executor, ProcessPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from mess_jax._base.arrays import Array, LogDensityFn, PyTree, integer, require_callable
from mess_jax._base.internals import will_fork
from mess_jax.likelihoods.adjoint import HostWithGradient
from mess_jax.likelihoods.base import as_likelihood
from mess_jax.likelihoods.on_host import Host
from mess_jax.likelihoods.predictor import Design, Glm
from mess_jax.likelihoods.response import Response
from mess_jax.likelihoods.simulation import Simulator
from mess_jax.likelihoods.terms import Pointwise
from mess_jax.likelihoods.workers import Solver
from mess_jax.likelihoods.wrappers import Batched, Linear, Sharded


def linear(
    forward_fn: Callable[[PyTree], PyTree], loglikelihood_fn: LogDensityFn
) -> LogDensityFn:
    """``x -> loglikelihood_fn(forward_fn(x))``, for a linear or affine `forward_fn`.

    The map is applied to the vectors that define a step's ellipse, and not to every
    proposal. It may return any pytree of real or complex arrays. A map that is not
    affine is refused on first use.

    Parameters
    ----------
    forward_fn
        Maps a position to its image.
    loglikelihood_fn
        Maps that image to the log-likelihood.

    Returns
    -------
    callable
        The log-likelihood of a position, for `sample` or `mess`.

    Examples
    --------
    >>> blurred = likelihoods.linear(jnp.cumsum, lambda y: -jnp.sum((y - 1) ** 2))
    """
    require_callable(forward_fn, "forward_fn")
    return Linear(as_likelihood(loglikelihood_fn), forward_fn)


def pointwise(terms_fn: Callable[[PyTree], Array]) -> LogDensityFn:
    """``x -> terms_fn(x).sum()``, where each site of a field has a term of its own.

    `terms_fn` takes the whole position, and returns an array shaped like one of its
    arrays. Term i may depend on entry i of that array but on no other entry of it, and
    in any way on the other arrays. An unobserved site's term is 0. A term that depends
    on another site is refused on first use. `sample` makes a plan for such a
    likelihood, and can move all sites at once.

    Parameters
    ----------
    terms_fn
        Maps a position to the log-likelihood of each site.

    Returns
    -------
    callable
        The log-likelihood of a position, for `sample` or `mess`.

    Examples
    --------
    >>> poisson = likelihoods.pointwise(lambda f: np.array([0, 3]) * f - jnp.exp(f))
    """
    require_callable(terms_fn, "terms_fn")
    return Pointwise(terms_fn)


def glm(
    design: PyTree,
    terms_fn: Callable[[jax.Array, PyTree], Any],
    observed: Any = None,
) -> LogDensityFn:
    """A generalised linear model, whose predictor is linear in the latent arrays.

    `sample` makes a plan for such a likelihood, and uses sparse algebra where the prior
    allows.

    Parameters
    ----------
    design
        A pytree with a dense or sparse matrix for each array of the position. Under a
        hierarchical prior, it matches only the position's "latent" part. The predictor
        is the sum of the products of each matrix with its flattened array. The column
        names of a table, or of a matrix from formulaic, label the draws.
    terms_fn
        A function of the predictor and of the position's "hyper" part, which is None
        unless the prior is hierarchical. It returns the family, as a NumPyro
        distribution with an entry for each row. Or it returns the rows'
        log-likelihoods themselves. Row i must be a smooth function of entry i of the
        predictor, and of no other entry.
    observed
        The response, if `terms_fn` returns a family. A row that is NaN, NA or masked
        adds nothing to the likelihood, and `posterior_predictive` predicts it.

    Returns
    -------
    callable
        The log-likelihood of a position, for `sample` or `mess`.

    Examples
    --------
    >>> import numpyro.distributions as dist
    >>> family = lambda eta, _: dist.Poisson(jnp.exp(eta))
    >>> poisson = likelihoods.glm(np.ones((3, 1)), family, observed=[2, 0, np.nan])
    """
    require_callable(terms_fn, "terms_fn")
    matrices = Design(design, observed)
    count = matrices.matrix.shape[0]
    return Glm(
        matrices, terms_fn, None if observed is None else Response(observed, count)
    )


def host(
    python_fn: Callable[[PyTree], object],
    executor: Executor | None = None,
    num_workers: int | None = None,
    jac: bool = False,
) -> LogDensityFn:
    """A log-likelihood that JAX cannot trace, such as a call to a PDE solver.

    Parameters
    ----------
    python_fn
        Maps a position of NumPy arrays to a number, which must always be the same for
        the same position. The number is not limited to float32 precision, even if the
        position is float32.
    executor
        A thread pool, a pool of spawned processes, or Dask's ``client.get_executor()``.
        `sample` then runs enough chains to keep its workers busy, and `mess` submits
        the M proposals of a round together. By default the function is called on one
        position at a time, so it need not be thread-safe.
    num_workers
        How many calls the executor runs at once, which `sample` plans to keep busy. By
        default it is read from the executor. Give it for a cluster whose workers have
        yet to start.
    jac
        Whether the function returns a pair, as for SciPy's ``minimize``: the value, and
        its gradient laid out like the position. `sample` makes a plan for such a
        likelihood. A wrong gradient slows the sampler, but does not bias the draws.

    Returns
    -------
    callable
        The log-likelihood of a position, for `sample` or `mess`.

    Examples
    --------
    >>> black_box = likelihoods.host(lambda x: -np.linalg.norm(x - 1) ** 2)
    """
    require_callable(python_fn, "python_fn")
    if not isinstance(jac, bool | np.bool_):
        raise TypeError(
            f"Expected `jac` to be True or False, got {type(jac).__name__}. Let "
            "`python_fn` return the value and its gradient together."
        )
    kind = HostWithGradient if jac else Host
    return kind(Solver(python_fn, executor), _check_workers(executor, num_workers))


def simulator(
    python_fn: Callable[[PyTree], PyTree],
    loglikelihood_fn: LogDensityFn,
    executor: Executor | None = None,
    num_workers: int | None = None,
    coarse_fn: Callable[[PyTree], PyTree] | None = None,
) -> LogDensityFn:
    """``x -> loglikelihood_fn(python_fn(x))``, where `python_fn` need not be JAX.

    `sample` makes a plan for such a likelihood. It screens proposals with a cheap model
    of the outputs, so that few of them need a call of `python_fn`. The draws are exact
    however poor that model is.

    Parameters
    ----------
    python_fn
        Maps a position of NumPy arrays to an array, or a dictionary or tuple of them,
        always of the same shapes. A NaN marks a failed solve, and the position is then
        treated as having zero likelihood. If the noise level is unknown, return it as
        one more output.
    loglikelihood_fn
        A JAX function that maps those outputs to the log-likelihood.
    executor, num_workers
        As for `host`.
    coarse_fn
        A much cheaper approximation of `python_fn`, which takes the same position and
        runs on the same executor. Without one, the plan learns an emulator.

    Returns
    -------
    callable
        The log-likelihood of a position, for `sample` or `mess`.

    Examples
    --------
    >>> solved = likelihoods.simulator(np.cumsum, lambda y: -jnp.sum((y - 1) ** 2))
    """
    require_callable(python_fn, "python_fn")
    require_callable(loglikelihood_fn, "loglikelihood_fn")
    if coarse_fn is not None:
        require_callable(coarse_fn, "coarse_fn")
    return Simulator(
        Solver(python_fn, executor),
        _check_workers(executor, num_workers),
        loglikelihood_fn,
        None if coarse_fn is None else Solver(coarse_fn, executor, is_coarse=True),
    )


def batched(loglikelihood_fn: LogDensityFn, batch_size: int) -> LogDensityFn:
    """Evaluate at most `batch_size` proposals at a time, which bounds memory.

    Parameters
    ----------
    loglikelihood_fn
        The log-likelihood of one position.
    batch_size
        The most proposals in one call.

    Returns
    -------
    callable
        The log-likelihood of a position, for `sample` or `mess`.

    Examples
    --------
    >>> bounded = likelihoods.batched(lambda x: -jnp.sum(x**4), 16)
    """
    return Batched(as_likelihood(loglikelihood_fn), integer(batch_size, "batch_size"))


def sharded(loglikelihood_fn: LogDensityFn, mesh: Mesh) -> LogDensityFn:
    """Spread the proposals over all devices of `mesh`, which may span processes.

    Choose M as a multiple of the mesh's size; otherwise some devices do spare work.

    Parameters
    ----------
    loglikelihood_fn
        The log-likelihood of one position.
    mesh
        The mesh of devices, as from `jax.make_mesh`.

    Returns
    -------
    callable
        The log-likelihood of a position, for `sample` or `mess`.

    Examples
    --------
    >>> mesh = jax.make_mesh((jax.device_count(),), ("proposals",))
    >>> spread = likelihoods.sharded(lambda x: -jnp.sum(x**4), mesh)
    """
    if not isinstance(mesh, Mesh):
        raise TypeError(
            f"Expected `mesh` to be a `jax.sharding.Mesh`, got {type(mesh).__name__}. "
            "Make one with `jax.make_mesh((jax.device_count(),), ('proposals',))`."
        )
    # Rebuild the mesh so that its axes are of JAX's automatic kind, which keeps the
    # sharding out of the types of the state's arrays.
    return Sharded(as_likelihood(loglikelihood_fn), Mesh(mesh.devices, mesh.axis_names))


def _check_workers(executor: object, num_workers: object) -> int | None:
    """Check the executor and the number of workers, and return that number or None."""
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            "Expected `executor` to be a `concurrent.futures.Executor`, got "
            f"{type(executor).__name__}. For a Dask client, pass "
            "`client.get_executor()`."
        )
    if isinstance(executor, ProcessPoolExecutor) and will_fork(executor):
        raise ValueError(
            "Expected a process pool that spawns its workers, got one that forks, "
            "which can deadlock once JAX's threads run. Create it with "
            "`mp_context=multiprocessing.get_context('spawn')`."
        )
    if num_workers is None:
        return None
    if (num_workers := integer(num_workers, "num_workers")) > 1 and executor is None:
        raise ValueError(
            f"Expected an `executor` with {num_workers} workers, got none. Pass one, "
            f"such as `ThreadPoolExecutor({num_workers})` for a thread-safe solver."
        )
    return num_workers
