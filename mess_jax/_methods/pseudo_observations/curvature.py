"""Pseudo-observations from each term's mean slope and curvature under a Gaussian.

The Gaussian is the prior times those pseudo-observations, so the fit is iterated. Its
fixed point is the variational approximation of Opper and Archambeau (2009). The
Gaussian's variances are estimated from draws, so that no sparse matrix is inverted.
"""

import copy
import functools
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from mess_jax._base.arrays import Array, PyTree, flatten
from mess_jax._base.compiling import jit_for_a_few_calls
from mess_jax._base.errors import UnsuitedError, differentiating
from mess_jax._base.precision import dot
from mess_jax._fitting.importance import fit_by_importance
from mess_jax._fitting.result import Counter
from mess_jax._fitting.subspace import color, white_size
from mess_jax._methods.pseudo_observations.approximations import Approximation
from mess_jax._methods.pseudo_observations.conditional import FitAt
from mess_jax._methods.pseudo_observations.hyper_modes import MAX_FALL, ModeSearch
from mess_jax._methods.pseudo_observations.whitening import (
    Observations,
    SparseWhitening,
    Whitening,
    design_of,
    num_normals,
    whitening_of,
)
from mess_jax._moves.base import Model
from mess_jax._warmup.stages import Stages
from mess_jax.priors.hierarchy import hyperprior_of

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_WEIGHTS /= _WEIGHTS.sum()
# The furthest that a pseudo-observation may lie from its predictor's mean, in its own
# standard deviations. This sets a floor under its precision.
_MAX_RESIDUAL = 30
_EASING = 0.1  # the factor by which that floor falls in a round
_NUM_DRAWS = 8  # the draws of the field in a batch
_MAX_ROUNDS = 30  # the most Newton steps in a fit, and the most halvings of one step
# The most Newton steps for the marginal likelihood at one point, and the error in its
# logarithm at which they end.
_MAX_INNER_STEPS, _PRECISE = 8, 0.2
# The Newton steps by which the field follows a small change in the hyperparameters.
_FOLLOWING_STEPS = 2
# A pseudo-observation counts as unchanged if its value moves by less than this many of
# its standard deviations, and its log root precision by less than this.
_UNCHANGED = 0.01
# A positive second derivative below this share of the squared slope is rounding.
_ROUNDING = 1e-3
# The rounding error of a log density is taken to be this many units in its last place.
_ULPS = 8
# A term may be convex only far from the fit. So its second derivative is taken at the
# quadrature's nodes with the fit's standard deviation multiplied by each of these.
_STRETCHES = np.geomspace(1, 300, 16)


class HyperModes(NamedTuple):
    """The modes of the hyperparameters that have mass, with the heaviest first."""

    modes: np.ndarray
    axes: np.ndarray  # for each mode, rows that are steps of one standard deviation
    starts: np.ndarray  # flat positions, which take turns among the modes
    num_found: np.ndarray  # the number of modes, including those of negligible mass


class _Fitted(NamedTuple):
    """Pseudo-observations, and some expectations under the latest Gaussian."""

    seen: Any  # a row of values, and one of log root precisions
    slopes: Array  # each term's expected first derivative
    loglikelihood: Array  # the expected log-likelihood
    # By how much the predictor's variance lowers the expected log density of the
    # pseudo-observations.
    spread: Array
    # Each term's largest second derivative at any node, or 0 if none is positive.
    convexities: Array


class CurvatureApproximation(Approximation):
    """Pseudo-observations of a linear predictor, from the terms' expected curvature.

    The predictor is the design matrix times the field. If `rows` are given, they take
    the design's place, as in `Observations`. `state` holds the predictor's mean and
    standard deviation under the latest Gaussian, and some draws of the field.
    """

    def __init__(
        self, model: Model, is_sparse: bool, rows: np.ndarray | None = None
    ) -> None:
        self._design, self.is_sparse = design_of(model).matrix, is_sparse
        algebra = "sparse" if is_sparse else "dense"
        self.method = f"the terms' mean curvature and {algebra} algebra"
        self._rows = rows
        if rows is not None:
            self._design = self._design[rows] if rows.ndim == 1 else rows
        size, dtype = self._design.shape[0], model.prior.dtype
        self.state = dict.fromkeys(["mean", "sd", "latent"], np.zeros(size))
        self._num_normals = num_normals(model, size, is_sparse)
        self._hyperprior, self._dtype = hyperprior_of(model.prior), dtype

        def whiten(hyper: jax.Array, seen: jax.Array) -> Whitening | SparseWhitening:
            observations = Observations(rows, seen[0], jnp.exp(seen[1]))
            return whitening_of(model, hyper, observations, is_sparse)

        def draw(hyper: jax.Array, seen: jax.Array, normals: jax.Array) -> jax.Array:
            return jax.lax.map(whiten(hyper, seen).latent, normals)[0]

        def integrate(hyper: jax.Array, seen: jax.Array) -> tuple[jax.Array, jax.Array]:
            whitening, zeros = whiten(hyper, seen), jnp.zeros(self._num_normals, dtype)
            return whitening.log_evidence(), whitening.latent(zeros)[0]

        self._fit = _on_numpy(functools.partial(_fit, model, rows), dtype)
        self._draw = _on_numpy(draw, dtype)
        self._integrate = _on_numpy(integrate, dtype)

    def about(
        self, hyper: np.ndarray, counter: Counter
    ) -> tuple[np.ndarray | None, np.ndarray, FitAt]:
        self._settle(hyper, counter)
        for num_batches in (2, 4):
            self._improve(hyper, counter, num_batches)
        seen = self._fitted(hyper, counter).seen
        if self._are_gaussian(hyper, counter, seen):
            return self._rows, seen, lambda moved: self._fitted(moved, counter).seen
        return self._rows, seen, self._following(hyper, counter, seen)

    def _are_gaussian(
        self, hyper: np.ndarray, counter: Counter, seen: np.ndarray
    ) -> bool:
        """Whether the pseudo-observations stay the same when the field moves."""
        shifted = self.state["mean"] + self.state["sd"]
        values, log_roots = self._fitted(hyper, counter, shifted).seen - seen
        return bool(np.abs([values * np.exp(seen[1]), log_roots]).max() < _UNCHANGED)

    def _following(
        self, hyper: np.ndarray, counter: Counter, seen: np.ndarray
    ) -> FitAt:
        """Return a function that fits the field anew at hyperparameters near `hyper`.

        The field's posterior shifts and widens with the hyperparameters, and so do the
        best pseudo-observations. The same normals estimate the variances everywhere, so
        that the ratios between them have little noise.
        """
        own, rng = self.state, _generator(seen)
        normals = rng.standard_normal((2, _NUM_DRAWS, self._num_normals))
        first_centre, first_variances, _ = self._predictor_moments(hyper, seen, normals)

        def fit_at(moved: np.ndarray) -> np.ndarray:
            near = copy.copy(self)
            for _ in range(_FOLLOWING_STEPS):
                fitted = near._fitted(moved, counter)
                centre, variances, _ = near._predictor_moments(
                    moved, fitted.seen, normals
                )
                goal = own["mean"] + centre - first_centre
                ratios = (variances + 1e-300) / (first_variances + 1e-300)
                near.state = own | {
                    "mean": near._towards(moved, counter, fitted, goal),
                    "sd": own["sd"] * np.sqrt(ratios),
                }
            return near._fitted(moved, counter).seen

        return fit_at

    def recorded_modes(self, stages: Stages) -> HyperModes:
        """Run `locate` as a stage of planning."""
        return HyperModes(**self.recorded(stages, lambda x: self.locate(x)._asdict()))

    @np.errstate(over="ignore", invalid="ignore")  # far out, the terms may be huge
    def locate(self, counter: Counter) -> HyperModes:
        """Find the modes of the hyperparameters, and fit the field at the heaviest."""
        self._settle(mean := np.asarray(flatten(self._hyperprior.mean)), counter)
        if not (size := white_size(self._hyperprior)):
            starts = _positions(mean[None], [self.state["latent"]])
            return HyperModes(mean[None], np.zeros((1, 0, 0)), starts, np.array(1))
        root = color(self._hyperprior, np.eye(size))

        def log_evidence(white: np.ndarray, floor: float) -> float:
            return self._log_evidence(mean + white @ root, counter, floor)

        def settle(white: np.ndarray) -> None:
            self._settle(mean + white @ root, counter)

        search = ModeSearch(self, log_evidence, settle, counter, 2 * len(_NODES))
        modes = search.run(size)
        hypers = np.array([mean + mode.row @ root for mode in modes])
        axes = np.array([mode.axes @ root for mode in modes])
        starts = _positions(hypers, [mode.state["latent"] for mode in modes])
        return HyperModes(hypers, axes, starts, np.array(len(search.modes)))

    @np.errstate(over="ignore", invalid="ignore")
    def fit_marginal(
        self,
        rng: np.random.Generator,
        modes: np.ndarray,
        axes: np.ndarray,
        counter: Counter,
    ) -> dict[str, np.ndarray]:
        """Fit a Student-t law to each mode of the hyperparameters' marginal posterior.

        `modes` and `axes` come from `locate`, and `state` must be as that left it. The
        result has each law's location under "means", and its steps of one standard
        deviation under "axes". With one mode and Gaussian terms, the marginal is exact,
        so the pilots need not improve the law. "freedom" then holds its degrees of
        freedom. In all other cases "freedom" is 0.
        """
        mean = np.asarray(flatten(self._hyperprior.mean))
        root = color(self._hyperprior, np.eye(axes.shape[1]))
        inverse = np.linalg.pinv(root)
        rows, steps = (modes - mean) @ inverse, axes @ inverse
        top = self._log_evidence(modes[0], counter, -np.inf) - rows[0] @ rows[0] / 2

        def log_density(white: np.ndarray) -> float:
            log_prior = -white @ white / 2
            floor = top - MAX_FALL - log_prior
            return log_prior + self._log_evidence(mean + white @ root, counter, floor)

        def can_afford(num_points: int) -> bool:
            return 2 * _MAX_INNER_STEPS * len(_NODES) * num_points < counter.left

        covs = steps.swapaxes(1, 2) @ steps
        if not (laws := fit_by_importance(rng, log_density, rows, covs, can_afford)):
            return {"means": modes, "axes": axes, "freedom": np.array(0)}
        seen = self._fitted(modes[0], counter).seen
        is_final = len(laws) == 1 and self._are_gaussian(modes[0], counter, seen)
        return {
            "means": mean + [law.mean for law in laws] @ root,
            "axes": [np.linalg.cholesky(law.cov).T for law in laws] @ root,
            "freedom": np.array(laws[0].freedom * is_final),
        }

    def _log_evidence(self, hyper: np.ndarray, counter: Counter, floor: float) -> float:
        """Approximate the log marginal likelihood of these hyperparameters from below.

        Pseudo-observations give a quadratic approximation to the terms, and so a closed
        form for the marginal likelihood. Far from the latest fit of the field, that
        value may be much too high. So it is compared with a lower bound, which uses the
        true terms at the field's new mean. The field takes Newton steps until the two
        agree, or until even the closed form is below `floor`. `state` is not changed.
        """
        mean, bound = self.state["mean"], -np.inf
        fitted = self._fitted(hyper, counter)
        for _ in range(_MAX_INNER_STEPS):
            log_z, latent = self._integrate(hyper, fitted.seen)
            centre, (values, log_roots) = self._design @ latent, fitted.seen
            before, after = (
                np.sum((np.exp(log_roots) * (values - x)) ** 2) / 2
                for x in (mean, centre)
            )
            promised = log_z + fitted.spread + before + fitted.loglikelihood
            if not np.isfinite(promised):
                break
            moved, last = self._fitted(hyper, counter, centre), bound
            # The sum of `log_z` and `after` is the log of a ratio of densities that is
            # at most 1. Any excess is rounding, which huge precisions have magnified.
            parts = log_z, fitted.spread, min(after, -log_z), moved.loglikelihood
            bound = np.fmax(bound, _least_sum(parts, self._dtype))
            is_level = np.isfinite(last) and 0 < bound - last < _PRECISE
            if promised - bound < _PRECISE or is_level or promised < floor:
                break
            mean, fitted = self._damped(hyper, counter, fitted, mean, centre, moved)
        return float(bound)

    def _damped(
        self,
        hyper: np.ndarray,
        counter: Counter,
        fitted: _Fitted,
        mean: np.ndarray,
        centre: np.ndarray,
        moved: _Fitted,
    ) -> tuple[np.ndarray, _Fitted]:
        """Shorten the Newton step from `mean` to `centre`, and return its end and fit.

        `fitted` and `moved` are the fits at those two points. The step is halved until
        the log-likelihood gains nearly as much as its quadratic approximation predicts.
        """
        step = centre - mean
        slope, length = fitted.slopes @ step, np.exp(2 * fitted.seen[1]) @ step**2
        for share in 0.5 ** np.arange(_MAX_ROUNDS):
            if share < 1:
                moved = self._fitted(hyper, counter, mean + share * step)
            gain = moved.loglikelihood - fitted.loglikelihood
            if gain > share * slope - 0.75 * share**2 * length - 1:
                break
        return mean + share * step, moved

    def convexities(self, hyper: np.ndarray, counter: Counter) -> np.ndarray:
        """Find each term's largest second derivative, or 0 if it is concave."""
        counter.spend(len(_STRETCHES) * len(_NODES))
        mean, sd = self.state["mean"], self.state["sd"]
        fits = (self._fit(hyper, mean, x * sd, np.ones(())) for x in _STRETCHES)
        return np.max([fit.convexities for fit in fits], axis=0)

    def _settle(self, hyper: np.ndarray, counter: Counter) -> None:
        """Iterate the fit of the field at these hyperparameters until it converges.

        The floor under the precisions keeps the steps short. For concave terms, the
        floor falls with each round, so that the fit can reach precise data from far
        away.
        """
        for easing in _EASING ** np.arange(_MAX_ROUNDS):
            if self._improve(hyper, counter, 1, easing) < len(self.state["mean"]) / 100:
                return

    def _improve(
        self, hyper: np.ndarray, counter: Counter, num_batches: int, easing: float = 1
    ) -> float:
        """Take a damped Newton step of the field, and estimate its variances anew.

        Return the squared length of the undamped step, in the standard deviations of
        the pseudo-observations.
        """
        seen = (fitted := self._fitted(hyper, counter, easing=easing)).seen
        shape = num_batches, _NUM_DRAWS, self._num_normals
        normals = _generator(seen).standard_normal(shape)
        centre, variances, latent = self._predictor_moments(hyper, seen, normals)
        mean, end = self.state["mean"], self._towards(hyper, counter, fitted, centre)
        sd = np.sqrt((self.state["sd"] ** 2 + variances) / 2)
        self.state = {"mean": end, "sd": sd, "latent": latent}
        return np.exp(2 * seen[1]) @ (centre - mean) ** 2

    def _predictor_moments(
        self, hyper: np.ndarray, seen: np.ndarray, normals: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the predictor's means and variances, and some draws of the field.

        The variances are estimated from `normals`, which has axes (batch, draw, entry).
        """
        squares = []
        for batch in normals:
            latent = self._draw(hyper, seen, np.pad(batch, ((1, 0), (0, 0))))
            centre, *draws = latent @ self._design.T
            squares.append(np.mean((draws - centre) ** 2, axis=0))
        if not np.isfinite(squares).all():
            raise UnsuitedError("The precision or the terms were not finite there.")
        return centre, np.mean(squares, axis=0), latent[1:]

    def _towards(
        self, hyper: np.ndarray, counter: Counter, fitted: _Fitted, goal: np.ndarray
    ) -> np.ndarray:
        """Return the end of a damped step from the predictor's mean towards `goal`."""
        mean, moved = self.state["mean"], self._fitted(hyper, counter, goal)
        return self._damped(hyper, counter, fitted, mean, goal, moved)[0]

    def _fitted(
        self,
        hyper: np.ndarray,
        counter: Counter,
        mean: np.ndarray | None = None,
        easing: float = 1,
    ) -> _Fitted:
        counter.spend(len(_NODES))
        with differentiating("JAX cannot differentiate the terms twice."):
            mean = self.state["mean"] if mean is None else mean
            return self._fit(hyper, mean, self.state["sd"], np.array(easing))


def _least_sum(logs: tuple[Array, ...], dtype: np.dtype) -> float:
    """Return the sum of some log densities, less a bound on its rounding error.

    The bound is rounded down to a whole number, so it is 0 for densities of usual size.
    Far out in the hyperprior, as where the noise is nearly zero, the log densities are
    huge and cancel. Their rounding error alone could then pass for the highest mode.
    """
    return sum(logs) - np.floor(_ULPS * np.finfo(dtype).eps * np.abs(logs).sum())


def _generator(array: np.ndarray) -> np.random.Generator:
    """Return a generator that an array seeds, so that a resumed fit is the same."""
    return np.random.default_rng(zlib.crc32(array.tobytes()))


def _positions(hypers: np.ndarray, fields: list[np.ndarray]) -> np.ndarray:
    """Return flat positions that join each row of hyperparameters to its draws.

    Successive positions take turns among the rows of `hypers`.
    """
    draws = np.stack(fields, axis=1)
    return np.vstack(list(np.dstack([np.tile(hypers, (len(draws), 1, 1)), draws])))


def _fit(
    model: Model,
    rows: np.ndarray | None,
    hyper: jax.Array,
    mean: jax.Array,
    sd: jax.Array,
    easing: jax.Array,
) -> _Fitted:
    """Fit pseudo-observations, given the mean and `sd` of each entry of the predictor.

    The expectations are taken by Gauss-Hermite quadrature.
    """

    @jax.value_and_grad
    def loglikelihood(predictor: jax.Array) -> jax.Array:
        if rows is not None:
            like = flatten(model.prior.mean)[len(hyper) :]
            ones = jnp.ones_like(predictor)
            given = jnp.asarray(rows, like.dtype if rows.ndim == 2 else jnp.int32)
            predictor = Observations(given, ones, ones).spread(predictor, like)
        if not model.likelihood.glm:
            return model.likelihood(model.unravel(jnp.append(hyper, predictor)))
        named = ravel_pytree(hyperprior_of(model.prior).mean)[1](hyper)
        return model.likelihood.at((predictor, named if len(hyper) else None)).rounded

    def derivatives(node: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        point, ones = mean + node * sd, jnp.ones_like(mean)
        (level, slopes), (_, bends) = jax.jvp(loglikelihood, (point,), (ones,))
        return level, slopes, -bends

    found = jax.lax.map(derivatives, _NODES.astype(mean.dtype))
    level, slopes, bends = (dot(jnp.asarray(_WEIGHTS, x.dtype), x) for x in found)
    floors = jnp.where(bends > 0, easing, 1) * (slopes / _MAX_RESIDUAL) ** 2
    precisions = jnp.maximum(bends, floors + 1e-12)
    seen = jnp.stack([mean + slopes / precisions, jnp.log(precisions) / 2])
    # A precision that was raised above the term's own must not count in its favour, or
    # hyperparameters far from those of the latest Gaussian would look like a mode.
    own = jnp.minimum(precisions, jnp.abs(bends))
    spread = jnp.sum(own * sd**2) / 2
    is_convex = -found[2] > _ROUNDING * (found[1] ** 2 + _ROUNDING)
    convexities = jnp.where(is_convex & jnp.isfinite(found[2]), -found[2], 0)
    return _Fitted(seen, slopes, level, spread, convexities.max(axis=0))


def _on_numpy(
    function: Callable[..., PyTree], dtype: np.dtype
) -> Callable[..., PyTree]:
    """Compile a function to run in `dtype`, and to return NumPy arrays in float64."""
    compiled = jit_for_a_few_calls(function, 1)
    widen = functools.partial(jax.tree.map, lambda x: np.asarray(x, float))
    return lambda *arrays: widen(compiled(*(x.astype(dtype) for x in arrays)))
