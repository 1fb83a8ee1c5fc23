"""Hand a run to ArviZ, which is optional."""

from typing import Any

from mess_jax._driver.record import Draws
from mess_jax._driver.summary import named_leaves


def to_arviz(draws: Draws) -> Any:
    try:
        import arviz
    except ImportError as error:
        raise ImportError(
            "`to_arviz` needs ArviZ, which is not installed. Run `pip install arviz`."
        ) from error
    # Not "lp" or "log_likelihood", which ArviZ reads as something else.
    statistics = {"loglikelihood": draws.logdensity, **draws.info._asdict()}
    groups: Any = {"posterior": named_leaves(draws.samples), "sample_stats": statistics}
    # ArviZ 0.x would take the call of 1.x without complaint, and misread it.
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups)
    return arviz.from_dict(groups)
