"""Handing this process over to one of the packages that the runtime never imports."""

import os
import subprocess
import sys
from importlib.util import find_spec
from typing import NoReturn

from quietwork.core.errors import InvalidInput


def become(module: str, arguments: list[str], *, extra: str, needs: str) -> NoReturn:
    if find_spec(needs) is None:
        raise InvalidInput(f"this needs the `{extra}` extra: install quietwork[{extra}]")
    # Without -P, a file in the current folder could pose as a module.
    command = [sys.executable, "-P", "-m", module, *arguments]
    if sys.platform == "win32":
        sys.exit(subprocess.call(command))
    os.execv(sys.executable, command)
