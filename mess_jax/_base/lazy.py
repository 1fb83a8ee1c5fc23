"""Import BlackJAX at first use, since importing it starts JAX's backend.

Each spawned worker of an executor imports mess_jax, and would claim a GPU's memory.
"""

import importlib
from typing import Any

import jax


def blackjax(module: str) -> Any:
    """Import and return ``blackjax.<module>``."""
    # The first use may be inside a trace, which must not capture BlackJAX's constants.
    with jax.ensure_compile_time_eval():
        return importlib.import_module(f"blackjax.{module}")
