"""How a worker process finds a task function: by its module's name and its qualified name."""

import importlib
import inspect
import sys
from collections.abc import Callable
from functools import reduce
from importlib.machinery import SourceFileLoader
from importlib.util import find_spec
from pathlib import PurePath
from types import ModuleType
from typing import Any, NamedTuple

from quietwork.errors import InvalidInput, NotRunning
from quietwork.runs.handles import Task

# The name of the app's main script inside a worker, the same as in `multiprocessing`.
MAIN = "__mp_main__"

_importing = False


class Address(NamedTuple):
    """What a worker needs to import a task function."""

    module: str
    name: str
    script: str | None = None
    """For a function in the main module: the script's path, or with `-m` or if frozen, its name."""
    is_path: bool = False


def address_of(function: Callable[..., Any], task: str) -> Address:
    """Return the function's address. Raise `InvalidInput` if a worker could not import it."""

    def refuse(reason: str) -> InvalidInput:
        return InvalidInput(
            f'process: a worker must import the function of "{task}" by its name, and {reason}.'
            " Write it as a `def` at the top of a module."
        )

    if not inspect.isfunction(function):
        raise refuse(f"a {type(function).__name__} has none")
    if "<" in function.__qualname__:
        raise refuse(f"`{function.__qualname__}` cannot be reached from outside")
    module = sys.modules.get(function.__module__)
    if module is None or not getattr(module, "__file__", None):
        raise refuse(f"`{function.__module__}` is not a file")
    # While a decorator runs, the name is still unbound, or after a reload bound to the old
    # function.
    if hasattr(function, "__wrapped__") and _resolve(
        module, function.__qualname__
    ) is inspect.unwrap(function):
        raise refuse(f"`{function.__qualname__}` is the function without this wrapper")
    if function.__module__ != "__main__":
        return Address(function.__module__, function.__qualname__)
    sys.modules.setdefault(MAIN, module)  # So that a worker's exception classes can be found.
    path = str(module.__file__)
    if path.startswith("<"):
        raise refuse("this program was read from standard input")
    if getattr(sys, "frozen", False):
        return Address(MAIN, function.__qualname__, PurePath(path).stem)
    if module.__spec__ is not None:
        return Address(MAIN, function.__qualname__, module.__spec__.name)
    return Address(MAIN, function.__qualname__, path, is_path=True)


def import_function(address: Address) -> Callable[..., Any]:
    """Import the task function. This is called in the worker."""
    global _importing
    _importing = True
    try:
        if address.script is not None and getattr(sys.modules["__main__"], "__name__", "") != MAIN:
            _load_main(address.script, address.is_path)
        found: Callable[..., Any] | None = _resolve(
            importlib.import_module(address.module), address.name
        )
    finally:
        _importing = False
    if found is None:
        raise InvalidInput(
            f"a worker finds no `{address.name}` in {address.script or address.module}."
            ' Define it at the top of its module, and not under `if __name__ == "__main__":`.'
        )
    return found


def check_not_importing() -> None:
    """Raise if the app starts a runner while a worker is importing the app's module."""
    if _importing:
        raise NotRunning(
            "a worker imported the app's module, which then started the app."
            ' Put that under `if __name__ == "__main__":`.'
        )


def _resolve(module: ModuleType, name: str) -> Any:
    try:
        found: Any = reduce(getattr, name.split("."), module)
    except AttributeError:
        return None
    return found.function if isinstance(found, Task) else found


def _load_main(script: str, is_path: bool) -> None:
    module, before = ModuleType(MAIN), sys.modules["__main__"]
    if is_path:
        module.__file__, loader = script, SourceFileLoader(MAIN, script)
        code = loader.source_to_code(loader.get_data(script), script)
    else:
        if (spec := find_spec(script)) is None:
            raise InvalidInput(
                f"a worker cannot import {script}. Move the task function to a module."
            )
        module.__file__, module.__package__ = spec.origin, spec.parent
        code = spec.loader.get_code(script)  # type: ignore[union-attr]
    sys.modules["__main__"] = sys.modules[MAIN] = module
    try:
        exec(code, vars(module))
    except BaseException:
        sys.modules["__main__"] = before
        raise
