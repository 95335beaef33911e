"""Naming a class so that another process can import it, and reading the fields of data classes."""

import dataclasses
import importlib
import sys
from functools import reduce
from typing import Any

# The app's script is `__mp_main__` in a worker process.
_MAIN = ("__main__", "__mp_main__")


def name_of(kind: type) -> str:
    return f"{'__main__' if kind.__module__ in _MAIN else kind.__module__}:{kind.__qualname__}"


def class_named(name: str) -> Any:
    """Import a class by name. Return None if it no longer exists or is local to a function."""
    module, _, qualified = name.partition(":")
    try:
        home = sys.modules.get(module) or importlib.import_module(module)
        found = reduce(getattr, qualified.split("."), home)
    except (ImportError, AttributeError):
        return None
    return found if isinstance(found, type) else None


def fields_of(value: Any, *, compared: bool = False) -> dict[str, Any] | None:
    """Return the fields of a dataclass or a pydantic model, or None for any other value.

    With `compared`, leave out the fields that `==` ignores.
    """
    kind = type(value)
    if hasattr(kind, "__dataclass_fields__"):
        fields = (field for field in dataclasses.fields(value) if field.compare or not compared)
        return {field.name: getattr(value, field.name, None) for field in fields}
    if hasattr(kind, "__pydantic_fields_set__"):
        declared = {name: vars(value).get(name) for name in kind.model_fields}
        return declared | (value.__pydantic_extra__ or {}) | (value.__pydantic_private__ or {})
    return None
