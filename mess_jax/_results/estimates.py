"""What a run estimates beside its draws."""

from typing import NamedTuple


class Evidence(NamedTuple):
    """The marginal likelihood Z: the mean of the likelihood under the prior.

    Attributes
    ----------
    log_z
        Its natural logarithm.
    standard_error
        The Monte Carlo standard error of `log_z`.
    """

    log_z: float
    standard_error: float
