"""Exports that are imported on first use, so that `quietwork --help` waits for none of them."""

from collections.abc import Callable
from importlib import import_module
from typing import Any


def lazy_exports(namespace: dict[str, Any], *modules: str) -> Callable[[str], Any]:
    """A module's `__getattr__`. It looks in the library's `modules` in order: lightest first."""

    def find(name: str) -> Any:
        for module in modules if name in namespace["__all__"] else ():
            if name in (found := vars(import_module(f"quietwork.{module}"))):
                return namespace.setdefault(name, found[name])
        raise AttributeError(f"module {namespace['__name__']!r} has no attribute {name!r}")

    return find
