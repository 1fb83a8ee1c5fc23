"""Find the sampled sites among those of a prior that also has new sites."""

import math
from typing import Any

import jax
import numpy as np

from mess_jax._base.arrays import PyTree, describe, tree_size
from mess_jax._base.trees import layout


def split_draws(samples: PyTree, prior: Any) -> tuple[np.ndarray, PyTree]:
    """Split the samples into the hyperparameters and the draws of the field.

    The hyperparameters have one flat row for each draw. Under a Gaussian prior, those
    rows are empty.
    """
    leaves = jax.tree.leaves(samples)
    shapes = {getattr(leaf, "shape", ())[:2] for leaf in leaves}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 2:
        raise ValueError(
            "Expected `samples` to be arrays whose first axes are (chain, draw), got "
            f"{describe(samples)}. Pass `result.samples`."
        )
    if not all(np.isfinite(leaf).all() for leaf in leaves):
        raise ValueError("Expected finite `samples`, got NaN or inf. Check the run.")
    has_hyper = isinstance(samples, dict) and set(samples) == {"hyper", "latent"}
    if has_hyper == prior.is_gaussian:
        raise ValueError(
            'Expected `samples` with the keys "hyper" and "latent" under a '
            "hierarchical prior, and under no other. Give `prior` the form of the "
            "run's. For a NumPyro model, use its `Predictive`."
        )
    if not has_hyper:
        return np.zeros((math.prod(shape), 0)), samples
    if _shapes(samples["hyper"], 2) != _shapes(prior.hyperprior.mean, 0):
        raise ValueError(
            f"Expected draws of hyperparameters of {describe(prior.hyperprior.mean)}, "
            f"got draws of {describe(samples['hyper'])}. Use the run's hyperprior."
        )
    return flat_rows(samples["hyper"]), samples["latent"]


def sampled_places(draws: PyTree, position: PyTree) -> np.ndarray:
    """Return the index of each entry of a flat draw in the prior's flat position.

    Arrays are matched by name, and each fills the first entries along every axis.
    """
    sampled, wider = _shapes(draws, 2), _shapes(position, 0)
    # Single arrays match whatever their names, and a flat prior fits any shape.
    if len(sampled) == len(wider) == 1:
        ((name, shape),), (whole,) = sampled.items(), wider.values()
        sampled = {name: (math.prod(shape),) if len(whole) == 1 else shape}
        wider = {name: whole}
    size, total = sum(map(math.prod, sampled.values())), tree_size(position)
    if missing := [name for name in sampled if name not in wider]:
        raise ValueError(
            f"Expected a prior with an array for each of the samples', got none for "
            f"{missing}: the prior has {describe(position)}. Give it the run's layout, "
            "or pass only the draws of the field that it describes."
        )
    if total <= size:
        raise ValueError(
            f"Expected a prior of more than the {size:,} sampled sites, got one of "
            f"{total:,}. Build it on the sampled sites followed by the new ones."
        )
    ends = np.cumsum([0, *map(math.prod, wider.values())])
    places, starts = [], dict(zip(wider, ends, strict=False))
    for name, shape in sampled.items():
        if len(shape) != len(whole := wider[name]) or np.any(np.less(whole, shape)):
            raise ValueError(
                f"Expected the prior's {f'`{name}`' if name else 'array'} to have the "
                f"axes of the sampled one, of shape {shape}, and none shorter, got "
                f"shape {whole}. Put the new sites at the ends of those axes."
            )
        numbers = np.arange(math.prod(whole)).reshape(whole)
        places.append(starts[name] + np.ravel(numbers[tuple(map(slice, shape))]))
    return np.concatenate(places)


def flat_rows(draws: PyTree) -> np.ndarray:
    """Flatten the draws into one row for each draw of each chain."""
    arrays = map(np.asarray, jax.tree.leaves(draws))
    return np.hstack(
        [x.reshape(math.prod(x.shape[:2]), math.prod(x.shape[2:])) for x in arrays]
    )


def _shapes(tree: PyTree, first_axis: int) -> dict[str, tuple[int, ...]]:
    return {name: shape[first_axis:] for name, shape in layout(tree)}
