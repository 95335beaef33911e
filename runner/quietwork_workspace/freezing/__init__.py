"""PyInstaller's hooks for the whole product. `quietwork.freezing` has the library's."""

from pathlib import Path

import quietwork.freezing


def hook_dirs() -> list[str]:
    return [*quietwork.freezing.hook_dirs(), str(Path(__file__).parent)]
