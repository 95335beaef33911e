"""Runs Node programs against the npm package, as installed from its tarball."""

import shutil
import sys
from pathlib import Path

from support.folders import EXAMPLES
from support.skips import skip_missing

PROGRAM = Path(sys.executable).with_name("quietwork")


def installed_beside(script, folder):
    """A copy of the script, in a folder where the package is installed."""
    if not (shutil.which("node") and (modules := EXAMPLES / "node-host/node_modules").is_dir()):
        skip_missing("Node")
    (folder / "node_modules").symlink_to(modules)
    return shutil.copy(script, folder / f"{script.stem}.mjs")
