"""Draws that know the names of their entries, such as the columns of a design."""

from typing import Any

import jax
import numpy as np

from mess_jax._base.arrays import PyTree
from mess_jax._base.labels import Labels
from mess_jax.likelihoods.predictor import latent_of


class LabelledDraws(np.ndarray):
    """An array with axes (chain, draw, entry), whose entries have `labels`.

    The labels travel with the draws, so that a design for new rows can be lined up with
    them. They survive pickling and a choice of chains and draws, and nothing else.
    """

    labels: Labels = None

    def __getitem__(self, index: Any) -> Any:
        found, parts = super().__getitem__(index), index if type(index) is tuple else ()
        if not isinstance(found, LabelledDraws):
            return found
        picks_entries = len(parts) > 2 or any(part is ... for part in parts)
        return labelled(found, None if picks_entries else self.labels)

    def __array_wrap__(
        self, array: np.ndarray, context: object = None, return_scalar: bool = False
    ) -> Any:
        plain = array.view(np.ndarray)
        return plain[()] if return_scalar else plain

    def __repr__(self) -> str:
        return repr(self.view(np.ndarray))

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        return labelled, (self.view(np.ndarray), self.labels)


def labelled(draws: np.ndarray, labels: Labels) -> np.ndarray:
    """Attach the labels to the draws, if they name each entry of a vector once.

    Pickles name this function, so it must keep its name and its module.
    """
    if labels is None:
        return draws.view(np.ndarray)
    if draws.shape[2:] != (len(labels),) or len(set(labels)) < len(labels):
        return draws.view(np.ndarray)
    found = draws.view(LabelledDraws)
    found.labels = labels
    return found


def labels_of_draws(draws: object) -> Labels:
    return draws.labels if isinstance(draws, LabelledDraws) else None


def with_labels(samples: PyTree, columns: list[Labels]) -> PyTree:
    """Label each latent array of the draws by the columns of its design matrix."""
    latent, hyper = latent_of(samples)
    names = iter(columns)
    latent = jax.tree.map(lambda leaf: labelled(leaf, next(names)), latent)
    return latent if hyper is None else {"hyper": hyper, "latent": latent}
