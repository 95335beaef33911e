import os

import pytest


def lacking(what):
    """Skip the test, or the module, and say why. CI installs everything, so there it fails."""
    if os.environ.get("QUIETWORK_TESTS_NEED_EVERYTHING"):
        pytest.fail(f"{what} must be installed")
    pytest.skip(f"{what} is not installed", allow_module_level=True)
