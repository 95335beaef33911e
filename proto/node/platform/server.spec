# The tasks-only server: the command line without the notes runtime. pack.py builds it.

import re
import sys
from importlib import metadata
from pathlib import Path

from PyInstaller.utils.hooks import collect_submodules

LEFT_OUT = [
    *("quietwork_workspace", "quietwork_sidecar", "quietwork_shell", "quietwork_markdown"),
    *("quietwork.stores.redis", "bullmq", "redis", "quietwork.testing"),
    # Some dependency imports each of these if it is there.
    *("_pytest", "pytest", "hypothesis", "mypy", "pydantic.mypy", "pydantic.v1.mypy"),
    *("grpc_tools", "pip", "setuptools", "pkg_resources", "trio", "PyInstaller"),
    *("tkinter", "readline", "curses", "pydoc_data", "lib2to3", "unittest"),
    *("numpy", "yaml", "httpx", "aiohttp", "twisted", "django", "cryptography", "uvloop"),
    *("chardet", "outcome", "attr", "attrs"),
]
LICENCE = re.compile(r"\.dist-info/.*(LICEN[CS]E|NOTICE|COPYING)", re.IGNORECASE)


def licences(modules):
    owners = metadata.packages_distributions()
    names = {name for module, *_ in modules for name in owners.get(module.split(".")[0], ())}
    return [
        (f"licences/{name}/{file.name}", str(file.locate()), "DATA")
        for name in sorted(names)
        for file in metadata.files(name) or ()
        if LICENCE.search(file.as_posix())
    ]


analysis = Analysis(
    [str(Path(SPECPATH, "server.py"))],
    pathex=[str(Path(SPECPATH).parents[2] / folder) for folder in ("runner", "proto")],
    excludes=LEFT_OUT,
    hiddenimports=collect_submodules("quietwork_server"),
)
program = EXE(PYZ(analysis.pure), analysis.scripts, name="quietwork", exclude_binaries=True)
files = [*analysis.datas, *licences(analysis.pure)]
COLLECT(program, analysis.binaries, files, name="server", strip=sys.platform == "linux")
