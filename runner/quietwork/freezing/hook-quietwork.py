"""What PyInstaller's analysis of imports would leave out of an app that uses the library."""

from pathlib import Path
from typing import Any

from PyInstaller.utils.hooks import collect_data_files

# Only some systems have a time zone database of their own.
hiddenimports = ["tzdata"]
datas = collect_data_files("quietwork", includes=["**/*.lua"])


def hook(api: Any) -> None:
    """A worker imports the app's script if a body is there, so that must be a module as well."""
    api.add_imports(*(Path(script).stem for script in api.analysis.inputs))
