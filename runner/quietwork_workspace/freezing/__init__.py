"""PyInstaller's hooks for the whole product. `quietwork.freezing` has the library's."""

from pathlib import Path

import quietwork


def hook_dirs() -> list[str]:
    return [str(Path(quietwork.__file__).with_name("freezing")), str(Path(__file__).parent)]
