"""Make public objects report their public module, in messages and in pickles."""

import inspect
import sys


def publish(module_name: str) -> None:
    """Set `__module__` on the classes and functions in a module's `__all__`."""
    module = sys.modules[module_name]
    for name in module.__all__:
        member = getattr(module, name)
        if inspect.isclass(member) or inspect.isfunction(member):
            member.__module__ = module_name
