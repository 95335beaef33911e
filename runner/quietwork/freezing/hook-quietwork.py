"""The library loads its exports on first use, which hides them from an analysis of imports."""

from pathlib import Path
from typing import Any

from PyInstaller.utils.hooks import collect_data_files

from quietwork import _HOMES

# Only some systems have a time zone database of their own.
hiddenimports = [*(f"quietwork.{home}" for home in _HOMES), "tzdata"]
datas = collect_data_files("quietwork", includes=["**/*.lua"])


def hook(api: Any) -> None:
    """A worker imports the app's script if a body is there, so that must be a module as well."""
    api.add_imports(*(Path(script).stem for script in api.analysis.inputs))
