# The whole product as one folder. The hooks beside this file say what goes in; this only trims.

import re
from pathlib import Path

NEVER_IMPORTED = [
    # Tools of development, which some dependency imports if they are there.
    *("_pytest", "pytest", "hypothesis", "mypy", "pydantic.mypy", "pydantic.v1.mypy"),
    *("grpc_tools", "pip", "setuptools", "pkg_resources", "trio", "PyInstaller"),
    *("tkinter", "readline", "curses", "pydoc_data", "lib2to3"),
    "hf_xet",  # Downloads fall back to HTTPS.
    *("zstandard._cffi", "zstandard.backend_cffi"),  # For PyPy.
]
NEVER_LOADED = re.compile(
    r"""PySide6/(Qt/)?(translations/|plugins/(egldevice|generic|tls))
    | (lib)?q(eglfs|linuxfb|minimal|vnc|vkkhr|gtk3|pdf|tiff|webp|tga|wbmp|qtvirtualkeyboard)\w*\.
    | (lib)?Qt6(EglFS|EglFs|Pdf|Qml|Quick|VirtualKeyboard)
    | opengl32sw\.dll
    | ^lib(atk|cairo|datrie|fribidi|gdk|gtk|pango|pixman|thai)  # Only the GTK theme needs them.
    | onnxruntime/capi/(lib)?onnxruntime\.(so|dll|\d)""",
    re.VERBOSE,
)


def trimmed(entries):
    return [entry for entry in entries if not NEVER_LOADED.search(Path(entry[0]).as_posix())]


analysis = Analysis([str(Path(SPECPATH, "bundled.py"))], excludes=NEVER_IMPORTED)
program = EXE(PYZ(analysis.pure), analysis.scripts, name="quietwork", exclude_binaries=True)
COLLECT(program, trimmed(analysis.binaries), trimmed(analysis.datas), name="quietwork")
