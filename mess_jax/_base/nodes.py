"""Declare a class as a node of a pytree."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.extend.backend

Node = TypeVar("Node")


def static(**options: Any) -> Any:
    """Declare a dataclass field that is part of the pytree structure, not a leaf."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(eq_default=False, frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[Node]) -> type[Node]:
    """Make a class a frozen dataclass and a pytree."""
    made: Any = dataclasses.dataclass(frozen=True, eq=False)(cls)
    return jax.tree_util.register_dataclass(made)
