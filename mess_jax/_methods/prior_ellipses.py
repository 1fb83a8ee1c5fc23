"""The recipe for the paper's kernel: ellipses around the prior, with no fit."""

from mess_jax._moves.ellipse import EllipseMove
from mess_jax._moves.sweep import Sweep
from mess_jax._warmup.pilots import Pilots
from mess_jax._warmup.recipe import Recipe


class PriorEllipses(Recipe):
    name = "prior ellipses"

    def __init__(self, pilots: Pilots) -> None:
        super().__init__(pilots)
        self.sweep = Sweep((EllipseMove(self.options(is_fitted=False)),))
