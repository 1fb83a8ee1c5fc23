"""Every kind of move, each on a posterior whose exact draws are known.

The tests and `benchmarks.accelerator` run them through `sample`.
"""

import dataclasses
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import block_diag

import mess_jax
from mess_jax import likelihoods, priors
from mess_jax._base.trees import split_like
from mess_jax._kernel.options import check_options
from mess_jax._methods.sites.move import SiteMove
from mess_jax._methods.sites.others import OthersMove
from mess_jax._methods.sites.torus import TorusMove
from mess_jax._moves.ellipse import EllipseMove
from mess_jax._moves.occasional import Occasional
from mess_jax._moves.sweep import Sweep
from mess_jax._moves.transported import Transported
from tests import harness
from tests.harness import COV, MEAN
from tests.methods.delayed_acceptance import test_move as delayed
from tests.methods.mixtures.test_move import poor_fit
from tests.methods.paths.test_laplace_transport import around_a_poor_fit, with_adjoint
from tests.methods.paths.test_move import CENTRING, paths
from tests.methods.pseudo_observations import test_move as hierarchy
from tests.methods.sites import test_move as sites
from tests.moves.test_guarded import tightly_guarded
from tests.moves.test_sweep import mixed


class Case(NamedTuple):
    likelihood: Any
    prior: Any
    moves: tuple
    target: harness.Target
    thin: int = 40  # sweeps, after which a draw is as good as independent

    def sample(self, **options):
        """The flat draws, with axes (chain, draw, entry)."""
        plan = harness.plan_of(*self.moves, position=self.position)
        with warnings.catch_warnings(
            action="ignore", category=mess_jax.SamplingWarning
        ):
            samples = mess_jax.sample(
                jax.random.key(0),
                self.likelihood,
                prior=self.prior,
                plan=plan,
                progress=False,
                **options,
            ).samples
        return np.dstack(jax.tree.leaves(samples))

    @property
    def position(self):
        is_prior = lambda x: isinstance(x, priors.Prior)  # noqa: E731
        return jax.tree.map(lambda x: x.mean, self.prior, is_leaf=is_prior)

    def starts(self, count):
        rows = self.target.draws(20_000, 0)[:count].astype(jnp.result_type(float))
        return split_like(self.position, rows)

    def batch_score(self, num_chains, num_steps=8):
        """Many chains start at exact draws, and are scored where they end."""
        starts = self.starts(num_chains)
        ends = self.sample(
            initial_positions=starts, num_warmup=0, num_samples=1, thin=num_steps
        )[:, 0]
        has_moved = ends != np.column_stack(jax.tree.leaves(starts))
        assert has_moved.all(axis=1).mean() > 0.6, "the chains did not move"
        return self.target.distance(ends)

    def chain_score(self, num_samples, **options):
        """Four long chains are scored by draws that are far apart."""
        draws = self.sample(
            initial_positions=self.starts(4),
            num_samples=num_samples,
            thin=self.thin,
            **options,
        )
        return self.target.distance(np.vstack(list(draws)))


def _on_ridges(*moves, likelihood=harness.ridges):
    return Case(likelihood, priors.dense(MEAN, COV), moves, harness.RIDGES)


def _on_hierarchy(move):
    prior = hierarchy.make_prior("dense")
    return Case(hierarchy.of_position, prior, (move,), hierarchy.TARGET)


def _by_a_design(is_sparse):
    """The hierarchy's own posterior, as a `glm`, with a path for its field."""
    prior = hierarchy.make_prior("sparse" if is_sparse else "dense")
    return Case(
        hierarchy.GLM, prior, (hierarchy.by_a_design(is_sparse),), hierarchy.TARGET, 10
    )


def _with_groups():
    move = dataclasses.replace(hierarchy.among_modes(), group_blocks=(0,))
    return Case(
        hierarchy.GLM, hierarchy.make_prior("dense"), (move,), hierarchy.TARGET, 10
    )


def _on_simulator(move):
    likelihood = likelihoods.simulator(
        delayed.solver, delayed.misfit, coarse_fn=delayed.solver
    )
    moves = Occasional(harness.ellipse(1), 0.05), move
    return Case(likelihood, priors.dense(MEAN, COV), moves, delayed.TARGET)


def _field_and_offset(name, does_shrink):
    def terms(field, offset, xp):
        return sites.terms(field + 0.5 * offset[..., None], xp)

    make, cov = sites.PRIORS[name]
    ellipse = harness.ellipse(1)
    moves = SiteMove(1, 2, does_shrink=does_shrink), OthersMove(ellipse, (1,)), ellipse
    target = harness.Target(
        np.r_[0.3, MEAN],
        block_diag(1, cov),
        lambda x: terms(x[..., 1:], x[..., 0], np).sum(axis=-1),
    )
    return Case(
        likelihoods.pointwise(lambda x: terms(x["f"], x["a"], jnp)),
        {"a": priors.diagonal(0.3, 1.0), "f": make()},
        moves if name == "dense" else (TorusMove(Sweep(moves), 1),),
        target,
        thin=15,
    )


CASES = {
    "prior ellipses": lambda: _on_ridges(harness.ellipse(4)),
    "a fit": lambda: _on_ridges(mixed(1), likelihood=harness.LINEAR_RIDGES),
    "a fit with M = 3": lambda: _on_ridges(mixed(3)),
    "a mixture": lambda: _on_ridges(EllipseMove(check_options(1), poor_fit(False))),
    "a flow": lambda: _on_ridges(EllipseMove(check_options(3), poor_fit(True))),
    "paths": lambda: _on_ridges(paths()),
    "paths around a Laplace fit": lambda: _on_ridges(around_a_poor_fit()),
    "paths with an adjoint": lambda: _on_ridges(
        around_a_poor_fit(), likelihood=likelihoods.host(with_adjoint, jac=True)
    ),
    "a guarded fit": lambda: _on_ridges(tightly_guarded(mixed(3))),
    "guarded paths": lambda: _on_ridges(Transported(tightly_guarded(paths().move))),
    "centred ellipses": lambda: _on_hierarchy(
        Transported(harness.ellipse(2), CENTRING)
    ),
    "centred paths": lambda: _on_hierarchy(paths(centring=CENTRING)),
    "pseudo-observations": lambda: _on_hierarchy(hierarchy.make_move("good")),
    "a predictor's pseudo-observations": lambda: _by_a_design(False),
    "sparse pseudo-observations": lambda: _by_a_design(True),
    "site moves": lambda: _field_and_offset("dense", True),
    "site moves on a torus": lambda: _field_and_offset("stationary", False),
    "groups, and hyperparameters from a mixture": _with_groups,
    "an emulator": lambda: _on_simulator(delayed.emulated("biased")),
    "a coarse model": lambda: _on_simulator(delayed.coarse("biased")),
}
# These call the host, which takes the chains of a batch one by one.
ON_HOST = (
    "an emulator",
    "a coarse model",
    "sparse pseudo-observations",
    "paths with an adjoint",
)
IN_JAX = [name for name in CASES if name not in ON_HOST]
