"""A PyInstaller hook. It adds the child processes' modules, which the runtime never imports."""

from importlib.util import find_spec

from PyInstaller.utils.hooks import collect_data_files, collect_submodules, copy_metadata

hiddenimports = [
    "quietwork.__main__",
    "quietwork_workspace.cli",
    *collect_submodules("quietwork_sidecar"),
    "keyring",  # PyInstaller's own hook adds its back ends, and the metadata that names them.
]
if find_spec("PySide6"):
    hiddenimports.append("quietwork_shell.__main__")
datas = [
    *collect_data_files("quietwork_workspace", includes=["example/**/*"]),
    *copy_metadata("quietwork"),
]
