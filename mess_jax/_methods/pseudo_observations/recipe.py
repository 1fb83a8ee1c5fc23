"""Recipes for a field that pseudo-observations whiten, and any hyperparameters h.

The pseudo-observations are the surrogate data of Murray and Adams (2010), but here they
are fitted once and for all. The warm-up fits the field and h in turn. The last fits of
the field are at the pilots' median of h, and at 1.5 and 4 standard deviations to each
side of it along each principal axis.
"""

import abc
import contextlib
import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from mess_jax._base.arrays import Array, tree_size
from mess_jax._base.errors import UnsuitedError, reason
from mess_jax._base.tracing import remembered
from mess_jax._base.work import count_work
from mess_jax._fitting.result import Counter
from mess_jax._methods.pseudo_observations import conditional
from mess_jax._methods.pseudo_observations.approximations import (
    Approximation,
    LaplaceApproximation,
    SiteApproximation,
    sole_field,
)
from mess_jax._methods.pseudo_observations.conditional import Observed
from mess_jax._methods.pseudo_observations.move import JOINT_SHARE, HierarchicalMove
from mess_jax._methods.pseudo_observations.whitening import (
    Observations,
    SparseWhitening,
    Whitening,
    whitening_of,
)
from mess_jax._methods.references.moments import MomentFit
from mess_jax._moves.base import Move
from mess_jax._moves.ellipse import PRIOR_SHARE, EllipseMove
from mess_jax._moves.occasional import Repeated
from mess_jax._moves.reference import Reference
from mess_jax._moves.sweep import Sweep
from mess_jax._warmup import decisions
from mess_jax._warmup.gradients import has_gradient
from mess_jax._warmup.pilots import Pilots
from mess_jax._warmup.recipe import Recipe
from mess_jax._warmup.stages import Arrays
from mess_jax._warmup.windows import Window
from mess_jax.priors.banded import Dense
from mess_jax.priors.hierarchy import hyperprior_of, latent_blocks
from mess_jax.priors.kinds import Circulant, Precision

REFITS = (0, 1, 3)  # the windows before which the field is always fitted anew
# The field is fitted anew if the centre of h has moved by more than this many standard
# deviations, or its width has changed by more than this factor.
_DRIFT = 2.0
_INDEPENDENT = 0.7  # the share of independence proposals of h, around a good fit
# If the field's ellipses take more than `_ROUGH` rounds on average, as with nearly
# separable classes, the precisions of the pseudo-observations are multiplied by
# `_WEAKENED`.
_ROUGH, _WEAKENED = 2.5, 0.5
_BESIDES = 3  # the evaluations in a sweep other than those of the field's ellipses
# The number of the field's ellipses in a sweep, if they are expensive and if they are
# cheap.
_MIN_ELLIPSES, MAX_ELLIPSES = 3, 20


def suits_pseudo_observations(pilots: Pilots) -> bool:
    """Whether the field is of a kind that Hamiltonian paths move slowly.

    Paths factorise a dense matrix for each gradient, and cannot centre a stationary
    field. Neither cost counts for much beside the calls of a solver, so the answer is
    no if the likelihood calls Python.
    """
    if pilots.request.program.calls_python:
        return False
    blocks = latent_blocks(pilots.request.prior)
    if any(isinstance(block, Dense | Precision) for block in blocks):
        return True
    return any(isinstance(x, Circulant) for x in blocks) and bool(_by_sites(pilots))


@remembered
def _by_sites(pilots: Pilots) -> list[Approximation]:
    """Return expectation propagation in a list, or an empty list if it is unsuited.

    The result is cached, so that the observed sites are found only once.
    """
    if (leaf := sole_field(model := pilots.request.model)) is None:
        return []
    by_sites = SiteApproximation(model, leaf)
    hyper = pilots.chains.point.position[0, : tree_size(model.prior.mean["hyper"])]
    try:
        find = functools.partial(by_sites.find_observed, hyper)
        by_sites.observe(pilots.fitted("the observed sites", find)["sites"])
    except UnsuitedError as error:
        pilots.notes["EP"] = f"Could not fit the field by EP. {reason(error)}"
        return []
    return [by_sites]


class Whitened(Recipe, abc.ABC):
    """The warm-up that all kinds of pseudo-observations share.

    `shares` are the shares of prior ellipses, of independence proposals and of joint
    proposals among the steps of h. `index` counts the windows. `fits` holds the
    `MomentFit` of h and that of the field, either of which may be None.
    `approximations` are the methods of fitting the field, in the order in which to try
    them.
    """

    first_window = 16
    shares: tuple[float, float, float]
    mixture: Reference | None = None  # a fit of h, if several modes have mass
    final_fit: Reference | None = None  # a fit of h that the pilots cannot improve
    group_blocks: tuple[int, ...] = ()  # as in `HierarchicalMove`

    def __init__(self, pilots: Pilots, approximations: list[Approximation]) -> None:
        super().__init__(pilots)
        self.approximations, self.index = approximations, 0
        self._so_far: Window | None = None  # the windows since the field's last fit
        self.hyperprior, self.fits = hyperprior_of(self.prior), list[Any]([None, None])
        self._options, self._size = self.options(), tree_size(self.hyperprior.mean)
        if self.hyperprior.white_size:
            self.fits[0] = MomentFit(pilots.new_key(), self.hyperprior)
        self.observed = self.observe()

    @abc.abstractmethod
    def field_move(self) -> Move: ...

    @property
    def sweep(self) -> Sweep:
        options, hyper_move = dataclasses.replace(self._options, num_proposals=1), None
        joint_share = self.shares[2]
        if self.mixture:
            hyper_move, joint_share = EllipseMove(options, self.mixture), 0.0
        elif self._size:
            fit = self.final_fit or (self.fits[0] and self.fits[0].reference)
            hyper_move = EllipseMove(options, fit, *(self.shares[:2] if fit else ()))
        choices = {"is_sparse": self.is_sparse, "joint_share": joint_share}
        arrays: dict[str, Any] = self.observed._asdict() | choices
        arrays["group_blocks"] = self.group_blocks
        move: Move = HierarchicalMove(self.field_move(), hyper_move, **arrays)
        if self._size:
            move = self.guarded(move, self.prior, self.chains.point.position)
        return Sweep((move,))

    @property
    def is_sparse(self) -> bool:
        return any(x.is_sparse for x in self.approximations[:1])

    @property
    def rows(self) -> Array:
        """The pilots' hyperparameters."""
        return self.chains.point.position[:, : self._size]

    @property
    def centre(self) -> np.ndarray:
        """The hyperparameters at which to fit the field: the median of the pilots.

        After the first window, it is the median of their draws along the fit's axes.
        """
        hyper, fit = np.median(self.rows, axis=0), self.fits[0]
        if fit and self.index:
            return hyper + fit.whitening_matrix @ (fit.median - hyper) @ fit.axes
        return hyper

    def summarize(
        self, positions: np.ndarray, observed: np.ndarray | None = None
    ) -> np.ndarray:
        parts = zip(self.fits, np.split(positions, [self._size], -1), strict=True)
        found = [fit.coordinates(x) if fit else x[..., :0] for fit, x in parts]
        return np.concatenate(found, axis=-1)

    def refit(self, window: Window) -> int:
        """Update the fits, and return the next window's length, or 0 if they are done.

        The warm-up goes on until the windows since the last fit of the field hold
        enough effective samples of the hyperparameters.
        """
        length, has_slopes = window.num_steps, self.index >= REFITS[-1]
        if window.summaries.size:
            window = dataclasses.replace(window, draws=window.summaries)
        if self._so_far:
            window = self._so_far.then(window)
        self.update(window.summaries)
        is_enough = window.ess >= self.enough_samples
        is_stale = has_slopes and self._has_drifted()
        if has_slopes and (is_enough or window.is_split) and not is_stale:
            return 0
        self.index += 1
        self._so_far = window if has_slopes else None
        if is_stale or self.index in REFITS or self.fits[1]:
            self.observed, self._so_far = self.observe(), None
            self.chains = self.chains._replace(carried={})
        return decisions.longer(length)

    @property
    def least_samples(self) -> float:
        """The effective samples of h that show the pilots to have settled."""
        return 8 * self.pilots.num_chains

    @property
    def enough_samples(self) -> float:
        """The effective samples of h after which the warm-up ends."""
        return max(10 * self._rank, self.least_samples)

    def update(self, coordinates: np.ndarray) -> None:
        """Update the moment fits of h and of the field, from what `summarize` gave."""
        parts = np.split(coordinates, [self._rank], -1)
        for fit, part in zip(self.fits, parts, strict=True):
            if fit:
                fit.update(part)

    def observe(self) -> Observed:
        """Fit the pseudo-observations by the first method that works."""
        notes = self.pilots.notes
        while True:
            method = self.approximations[0].method
            try:
                observed = self.by(self.approximations[0])
                notes["field"] = f"The pseudo-observations come from {method}."
                return observed
            except UnsuitedError as error:
                notes[method] = f"Could not fit the field by {method}. {reason(error)}"
                del self.approximations[0]
                if not self.approximations:
                    raise

    def by(self, approximation: Approximation) -> Observed:
        """Fit the pseudo-observations by one method, at and around `centre`."""
        hyper = self.centre
        axes = matrix = np.zeros((0, len(hyper)))
        # In the first windows, the slopes in h are not worth the work of fitting them.
        if fit := self.fits[0]:
            matrix = fit.whitening_matrix
            axes = fit.axes if self.index >= REFITS[-1] else axes

        def observe(counter: Counter) -> Arrays:
            fits = approximation.about(hyper, counter)
            observed = conditional.following(*fits, hyper, axes, matrix)
            return {k: x for k, x in observed._asdict().items() if x is not None}

        arrays = approximation.recorded(self.pilots, observe)
        return Observed(arrays.pop("rows", None), **arrays)

    def trace_whitening(self) -> tuple[ClosedJaxpr, Whitening | SparseWhitening]:
        """Return the jaxpr that whitens the field, and the shapes of its result."""
        ones: Any = np.ones_like(self.observed.origins, self.prior.dtype)
        seen = Observations(self.observed.rows, ones, ones)

        def whiten(hyper: jax.Array) -> Whitening | SparseWhitening:
            return whitening_of(self.pilots.request.model, hyper, seen, self.is_sparse)

        return jax.make_jaxpr(whiten, return_shape=True)(self.rows[0])

    @property
    def _rank(self) -> int:
        return len(self.fits[0].fit.scales) if self.fits[0] else 0

    def _has_drifted(self) -> bool:
        """Whether h has shifted or changed its width since the slopes were fitted."""
        matrix, centre = self.observed.whitening_matrix, self.observed.expansion_point
        if not (self.fits[0] and len(matrix)):
            return False
        shifts = matrix @ (self.fits[0].median - centre)
        widths = np.linalg.norm(matrix @ self.fits[0].axes.T, axis=1)
        return bool(np.max([np.abs(shifts), widths, 1 / widths]) > _DRIFT)


class PseudoObservations(Whitened):
    """The recipe for ellipses on a field that pseudo-observations whiten.

    The pseudo-observations come from EP, from a Laplace fit or from the pilots'
    moments. `factorising_work` is the work of whitening the field at new
    hyperparameters.
    """

    name, shares = "pseudo-observations", (PRIOR_SHARE, JOINT_SHARE, JOINT_SHARE)

    def __init__(self, pilots: Pilots) -> None:
        request, prior = pilots.request, pilots.request.prior
        self._given, self._is_rough = jax.jit(lambda hyper: prior.at(hyper)), False
        methods = list(_by_sites(pilots))
        if has_gradient(pilots):
            methods.append(LaplaceApproximation(request.program, prior, self._given))
        super().__init__(pilots, methods)
        self.factorising_work = count_work(self.trace_whitening()[0])
        # The field takes many ellipses if they are cheap beside that factorisation or
        # beside the overhead of a call, and if any cap on the evaluations leaves room
        # for them.
        size = tree_size(prior.mean)
        work = MAX_ELLIPSES * (self.evaluation_work + 20 * size)
        is_cheap = work < max(2 * self.factorising_work, 5e5) and size <= 4096
        is_cheap &= request.allowance > 4 * decisions.NUM_DRAWS * MAX_ELLIPSES
        self._num_ellipses = MAX_ELLIPSES if is_cheap else _MIN_ELLIPSES
        self.least_evaluations = _BESIDES + self._num_ellipses

    def field_move(self) -> Move:
        return Repeated(EllipseMove(self._options), self._num_ellipses)

    def refit(self, window: Window) -> int:
        in_field = (window.evaluations - _BESIDES) / self._options.num_proposals
        self._is_rough = in_field > _ROUGH * self._num_ellipses
        for approximation in self.approximations:
            approximation.strength = _WEAKENED if self._is_rough else 1.0
        return super().refit(window)

    def freeze(self) -> None:
        if not self._is_rough:
            self.shares = PRIOR_SHARE, _INDEPENDENT, JOINT_SHARE

    def fit_to(self, positions: np.ndarray) -> Sweep:
        """Return a sweep that is fitted to posterior draws, with no warm-up.

        `positions` are flat, and have axes (chain, draw, entry).
        """
        self.update(self.summarize(positions))
        self.index = REFITS[-1]
        self.observed = self.observe()
        return self.sweep

    def observe(self) -> Observed:
        if self.approximations:
            with contextlib.suppress(UnsuitedError):
                return super().observe()
        priors = list(map(self._given, self.rows))
        self.fits[1] = self.fits[1] or MomentFit(self.pilots.new_key(), priors[0])
        note = "The pseudo-observations come from the pilots' moments."
        self.pilots.notes["field"] = note
        return conditional.from_fit(self.fits[1].fit, priors, self.centre)
