"""The whole job in one call."""

import contextlib
import os
import warnings
from collections.abc import Callable
from typing import Any

import jax

from mess_jax._arrays import LogDensityFn, PyTree, flatten, require_callable
from mess_jax._core.kernel import check_position
from mess_jax._core.noise import typed_key
from mess_jax._core.options import check_options
from mess_jax._driver import advice
from mess_jax._driver.chains import Runner, start_chains
from mess_jax._driver.checkpoint import Checkpoint
from mess_jax._driver.identity import Run
from mess_jax._driver.program import Model, get_program
from mess_jax._driver.progress import Progress
from mess_jax._driver.record import Draws, Schedule, Snapshot, allocate_draws
from mess_jax._driver.result import Result
from mess_jax._likelihoods.base import as_likelihood
from mess_jax._likelihoods.host import original_errors
from mess_jax._priors.resolve import resolve_prior


def sample(
    rng_key: jax.Array,
    loglikelihood_fn: LogDensityFn,
    *,
    mean: PyTree = 0.0,
    cov: Any = None,
    prior: PyTree = None,
    num_samples: int = 1000,
    num_chains: int = 4,
    num_warmup: int = 500,
    thin: int = 1,
    initial_position: PyTree = None,
    transform: Callable[[PyTree], PyTree] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
    **options: Any,
) -> Result:
    """Draw from a posterior with a Gaussian prior, on all cores or devices.

    The same key gives the same draws. Ctrl-C returns those made so far. A
    `SamplingWarning` says when they should not be trusted, and what to do.

    Parameters
    ----------
    rng_key
        A JAX key.
    loglikelihood_fn, mean, cov, prior, **options
        As for `mess`: `num_proposals`, `transition`, `solver`, `epsilon`, `max_rounds`.
    num_samples
        The draws kept for each chain, after thinning.
    num_chains
        The number of independent chains.
    num_warmup
        The steps dropped at the start of each chain.
    thin
        The steps taken for each draw kept.
    initial_position
        One start for all chains. By default each starts at its own random draw, laid
        out like the prior's mean.
    transform
        A JAX function; ``transform(position)`` is kept in place of the position.
    checkpoint
        A directory in which the run is saved as it goes. The same call resumes it, and
        a larger `num_samples` extends it.
    progress
        Whether to show progress on standard error.
    """
    rng_key = typed_key(rng_key)
    schedule = Schedule(num_chains, num_samples, num_warmup, thin)
    if transform is not None:
        require_callable(transform, "transform")
    model = Model(as_likelihood(loglikelihood_fn), check_options(**options), transform)
    gaussian, start = resolve_prior(mean, cov, prior), None
    if initial_position is not None:
        position = check_position(initial_position, "initial_position")
        gaussian, start = gaussian._like(position), flatten(position)
    run = Run(get_program(model, gaussian), gaussian, rng_key, schedule, start)
    draws = allocate_draws(run.program, schedule)
    store = None if checkpoint is None else Checkpoint(checkpoint, run)

    with original_errors():
        snapshot = _complete(run, draws, store, progress)

    num_draws = min(schedule.draws_before(snapshot.step), schedule.num_samples)
    draws = draws.between(0, num_draws)
    messages, mixing = list(advice.about_steps(snapshot.totals, model.options)), {}
    if num_draws < schedule.num_samples:
        remedy = "Call again to resume." if store else "A `checkpoint` allows resuming."
        messages.append(
            f"Sampling was interrupted: the result has {num_draws:,} of "
            f"{schedule.num_samples:,} draws a chain. {remedy}"
        )
    else:
        mixing = advice.screen(draws)
    for message in [*messages, *mixing.values()]:
        warnings.warn(message, advice.SamplingWarning, stacklevel=2)
    return Result(draws, warned=mixing)


def _complete(
    run: Run, draws: Draws, store: Checkpoint | None, is_shown: bool
) -> Snapshot:
    """Run until the schedule ends or Ctrl-C is pressed, saving on any way out."""
    program, prior, rng_key, schedule, position = run
    start_key, chains_key = jax.random.split(rng_key)
    snapshot = (store and store.load(draws)) or start_chains(
        program, prior, start_key, schedule.num_chains, position
    )
    runner = Runner(program, prior, chains_key, schedule, draws)
    with contextlib.ExitStack() as stack:
        if store:
            stack.enter_context(store.locked())
            store.save(snapshot, draws)
            stack.callback(lambda: store.save(snapshot, draws))
        progress = Progress(snapshot.step, schedule.num_steps, is_shown)
        stack.callback(progress.close)
        stack.enter_context(contextlib.suppress(KeyboardInterrupt))
        for latest in stack.enter_context(contextlib.closing(runner.legs(snapshot))):
            snapshot = latest
            progress.update(snapshot.step)
            if store:
                store.save_if_due(snapshot, draws)
    return snapshot
