"""Skips tests that need another platform, or a program that is not installed."""

import ctypes
import os
import sys

import pytest

WINDOWS = sys.platform == "win32"
WINE = WINDOWS and hasattr(ctypes.windll.ntdll, "wine_get_version")


def skip_missing(what):
    """Skip the test or module because `what` is not installed. In CI, fail instead."""
    if os.environ.get("QUIETWORK_TESTS_NEED_EVERYTHING"):
        pytest.fail(f"{what} must be installed")
    pytest.skip(f"{what} is not installed", allow_module_level=True)


def windows_lacks(what):
    return pytest.mark.skipif(WINDOWS, reason=f"Windows has no {what}")


def windows_only(what):
    return pytest.mark.skipif(not WINDOWS, reason=f"only Windows has {what}")


def symlink(link, target):
    """Create a symlink, or skip the test. Wine 8 reports success without creating one."""
    try:
        link.symlink_to(target, target_is_directory=target.is_dir())
    except OSError as error:
        if getattr(error, "winerror", None) != 1314:
            raise
        pytest.skip("Windows makes no symlinks for this user")
    if not link.is_symlink():
        pytest.skip("Wine makes no symlinks")
