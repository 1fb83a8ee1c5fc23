"""Test numerically what a user declared about a function."""

from collections.abc import Callable

import jax
import numpy as np

from mess_jax._base.arrays import PyTree, is_concrete
from mess_jax.likelihoods.affine import require_affine

# The error allowed in a map whose operations are all affine, as a fraction of the
# variation among the images. It leaves room for the error of an iterative solver.
_MAX_DEFECT = 0.03


def require_affine_values(
    forward_fn: Callable[[PyTree], PyTree], draw: Callable[[], PyTree]
) -> None:
    """Raise unless `forward_fn` is affine, judged by its operations and its values.

    A point on an ellipse must map to the corresponding point on the ellipse's image.
    This catches faults that the operations do not show, such as a solver that stops
    early. If the operations do not prove the map affine, it must pass this test almost
    to rounding error. The values of a map that closes over traced values cannot be
    tested.
    """

    def combine(centre: PyTree, first: PyTree, second: PyTree) -> PyTree:
        return centre + 0.6 * (first - centre) - 0.8 * (second - centre)

    with jax.ensure_compile_time_eval():
        points = [draw() for _ in range(3)]
        points.append(jax.tree.map(combine, *points))
        is_proved = require_affine(forward_fn, points[0])
        images = [forward_fn(point) for point in points]
    if not is_concrete(images):
        return
    for leaves in zip(*map(jax.tree.leaves, images), strict=True):
        *known, found = values = np.asarray(leaves).astype(complex)
        # Skip infinite and NaN entries, which a map may return where they are not used.
        is_read = np.isfinite(values).all(axis=0)
        with np.errstate(invalid="ignore"):
            defect, variation, size = (
                np.linalg.norm(np.where(is_read, part, 0))
                for part in (found - combine(*known), np.std(values, axis=0), found)
            )
        eps = np.finfo(leaves[0].dtype).eps
        allowed = _MAX_DEFECT if is_proved else eps**0.5
        if defect > allowed * variation + 100 * eps * size:
            raise ValueError(
                "Expected `forward_fn` to be linear or affine, got a function that "
                f"misses the image of an ellipse by {100 * defect / variation:.2g}%. "
                "If it has an iterative solver, lower its tolerance or allow it more "
                "iterations. Otherwise do without `likelihoods.linear`."
            )
