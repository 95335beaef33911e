"""A PyInstaller runtime hook that makes a frozen executable accept `-P -m quietwork…`.

Child processes are started as `sys.executable -P -m MODULE`. In a frozen app, that executable is
the app itself, which would otherwise open a second time.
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
