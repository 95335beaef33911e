"""Runs before a frozen app's own code, and makes its executable answer to `-P -m quietwork…`.

Children are started as `sys.executable -P -m MODULE`. Once frozen, that executable is the app,
which would otherwise open a second time.
"""


def _run_child_module() -> None:
    import os
    import runpy
    import sys

    helpers = (
        "quietwork_shell",
        "quietwork_sidecar",
        "quietwork_sidecar.embedding.worker",
        "quietwork_sidecar.research.watchdog",
        "quietwork_sidecar.tools.mcp_server",
        "quietwork_workspace.notes.index.reader_process",
    )
    match sys.argv:
        case [program, "-P", "-m", module, *arguments] if module in ("quietwork", *helpers):
            sys.argv[:] = [program, *arguments]
        case _:
            return
    if module in helpers:
        # These start the system's own programs, which must not load the bundle's libraries.
        os.environ["PYINSTALLER_RESET_ENVIRONMENT"] = "1"
        os.environ.pop("LD_LIBRARY_PATH", None)
        if original := os.environ.pop("LD_LIBRARY_PATH_ORIG", None):
            os.environ["LD_LIBRARY_PATH"] = original
    runpy.run_module(module, run_name="__main__")
    sys.exit(0)


_run_child_module()
del _run_child_module  # The app's script shares these globals.
