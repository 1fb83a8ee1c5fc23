"""Recipes for ellipses around a fit (Nishihara, Murray and Adams, 2014)."""

import functools
from typing import Any

import jax
import numpy as np

from mess_jax._base.arrays import tree_size
from mess_jax._base.errors import UnsuitedError
from mess_jax._fitting.derivatives import Derivatives
from mess_jax._fitting.result import Counter, Fit
from mess_jax._fitting.tempering import spread_out
from mess_jax._methods.references import moments, particles
from mess_jax._methods.references.ep import fit_ep
from mess_jax._methods.references.laplace import MAX_RANK, fit_laplace
from mess_jax._moves.ellipse import PRIOR_SHARE, EllipseMove
from mess_jax._moves.reference import Reference, mixture_of, require_square_root
from mess_jax._moves.sweep import Sweep
from mess_jax._warmup import decisions
from mess_jax._warmup.gradients import has_gradient
from mess_jax._warmup.pilots import Pilots
from mess_jax._warmup.recipe import Recipe
from mess_jax._warmup.windows import Window

# The share of the steps around a good fit that are independence proposals. The other
# steps are ellipses, which reach into the tails.
_INDEPENDENT = 0.5
# A fit counts as good if a step around it takes fewer rounds than this on average.
_ROUNDS = 2.5


class _FittedEllipses(Recipe):
    """A recipe whose sweep is one ellipse around the fit `reference`.

    `_shares` holds the shares of prior ellipses and of independence proposals.
    Independence proposals are added if the last window shows that the fit is good.
    """

    first_window = decisions.SHORT_WINDOW
    reference: Reference

    def __init__(self, pilots: Pilots) -> None:
        super().__init__(pilots)
        require_square_root(self.prior)
        self._options = self.options()
        self._shares, self._is_good = (3 * PRIOR_SHARE, 0.0), False

    @property
    def sweep(self) -> Sweep:
        move = EllipseMove(self._options, self.reference, *self._shares)
        return Sweep((self.guarded(move, self.prior, self.chains.point.position),))

    def freeze(self) -> None:
        # If the user asked for expectations, independence proposals are left out, since
        # the averages gain more from a round of distinct proposals.
        request = self.pilots.request
        is_averaged = request.expectations and self._options.num_proposals > 1
        is_plain = is_averaged or mixture_of(self.reference) is not None
        self._shares = PRIOR_SHARE, _INDEPENDENT * (self._is_good and not is_plain)

    def _judge(self, window: Window) -> None:
        """Record whether the window's steps took few enough rounds for a good fit."""
        self._is_good = window.evaluations < _ROUNDS * self._options.num_proposals


class MomentEllipses(_FittedEllipses):
    """The recipe for ellipses around the posterior's mean and covariance.

    Tempered particles make the first fit, and the pilots start from them. If it rests
    on too few effective samples, windows of the pilots' own draws add to them. Pilots
    that have already left the prior, such as the user's starts, stay where they are.
    """

    name = "a moment fit"

    def __init__(self, pilots: Pilots) -> None:
        super().__init__(pilots)
        self._latest = moments.MomentFit(pilots.new_key(), self.prior)
        if not len(self._latest.fit.scales):
            raise UnsuitedError("The prior has no variance.")
        # The batches of draws that the fit rests on, oldest first, and their ESS.
        self._draws, self._sizes = list[np.ndarray](), list[float]()
        self._has_arrived = False  # whether the chains are known to be at the posterior
        if pilots.are_at_prior_draws:
            self._temper()
        self.reference = self._latest.reference

    def _temper(self) -> None:
        """Move the pilots to particles that are tempered from the prior."""
        if (found := particles.temper(self.pilots, self._latest)) is None:
            return
        rows, visited, ess, is_enough, self._is_good = found
        count = self.pilots.num_chains
        if is_enough:
            self.first_window = 0
        if length := len(visited) // count:
            self._draws.append(visited[: count * length].reshape(count, length, -1))
            self._sizes.append(ess)
            self._has_arrived = True
        axes, _, scales = self._latest.in_normals
        rng, program = self.pilots.stream("spread"), self.pilots.request.program
        chosen = spread_out(rng, rows @ axes.T / scales, count)
        # The particles' order keeps relatives together in the folds of a fit.
        whites = rows[np.sort(chosen)].astype(self.prior.dtype)
        self.move_to(program.for_rows(program.from_white, (self.prior,), whites))

    def summarize(self, positions: np.ndarray, observed: np.ndarray) -> np.ndarray:
        return self._latest.coordinates(positions)

    def refit(self, window: Window) -> int:
        self._judge(window)
        self._draws.append(window.summaries)
        self._sizes.append(window.ess)
        # Old draws may be from before the chains reached the posterior, so they are
        # dropped once the later ones are worth twice as much.
        while 3 * self._sizes[0] <= sum(self._sizes):
            del self._draws[0], self._sizes[0]
        self._latest.update(np.hstack(self._draws))
        self.reference = self._latest.reference
        self._has_arrived |= window.has_mixed
        wanted = decisions.samples_for_a_fit(self.reference.rank, self.pilots.horizon)
        is_enough = self._has_arrived and sum(self._sizes) >= wanted
        return 0 if is_enough or window.is_split else decisions.longer(window.num_steps)

    def freeze(self) -> None:
        """Lighten the tails of a good fit. Any other may be too narrow somewhere."""
        super().freeze()
        if self._is_good:
            self.reference = self._latest.fit.as_reference(self.prior)


class ApproximationEllipses(_FittedEllipses):
    """The recipe for ellipses around a fit by Laplace's method or by EP.

    EP is expectation propagation. The ellipses are cheaper than Hamiltonian paths, each
    of whose steps multiplies by the prior's factor.
    """

    name = "ellipses around a Gaussian approximation"

    def __init__(self, pilots: Pilots) -> None:
        super().__init__(pilots)
        asked = pilots.request.reference
        if asked is None:
            asked = "ep" if _suits_ep(pilots) else "laplace"
        if isinstance(asked, str):
            compute = functools.partial(self._fit, asked, pilots.new_key())
            found = pilots.fitted(f"the fit by {asked}", compute)
            fit = Fit(found["mean"], found["functionals"], found["scales"])
            asked = fit.as_reference(self.prior)
        self.reference = asked

    @staticmethod
    def applies(pilots: Pilots) -> bool:
        """Whether the fit is quick to make, and can hold every direction."""
        prior, program = pilots.request.prior, pilots.request.program
        is_small = tree_size(prior.mean) <= MAX_RANK
        if program.calls_python or not (prior.is_gaussian and is_small):
            return False
        return _suits_ep(pilots) or has_gradient(pilots)

    def refit(self, window: Window) -> int:
        self._judge(window)
        return 0

    def _fit(self, method: str, key: jax.Array, counter: Counter) -> dict[str, Any]:
        request = self.pilots.request
        start = None if request.starts is None else request.starts[0]
        if method == "ep":
            fit = fit_ep(request.model, start, counter)
        else:
            model = Derivatives(request.program, self.prior, counter)
            fit = fit_laplace(key, model, start)
        return dict(zip(Fit._fields[:3], fit, strict=False))


def _suits_ep(pilots: Pilots) -> bool:
    is_one_array = len(jax.tree.leaves(pilots.request.prior.mean)) == 1
    return is_one_array and bool(pilots.request.program.likelihood.pointwise)


class SettledEllipses(ApproximationEllipses):
    """The same recipe, with a first window in which all ellipses are the prior's.

    Unlike ellipses around a fit, those hide no mode while the pilots settle.
    """

    first_window = decisions.FAIR_TRIAL
    least_evaluations = 8  # since a prior ellipse takes several rounds

    def __init__(self, pilots: Pilots) -> None:
        super().__init__(pilots)
        self._shares = 1.0, 0.0

    def refit(self, window: Window) -> int:
        if self._shares[0] < 1:
            return super().refit(window)
        self._shares = PRIOR_SHARE, 0.0
        return self.pilots.brief(decisions.SHORT_WINDOW)


class AskedEllipses(SettledEllipses):
    name = "the reference that was asked for"
