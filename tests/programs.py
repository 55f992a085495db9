"""Programs that some tests need. A missing one skips the test, but fails it in CI, which installs them."""

import os
import shutil
import sys
from pathlib import Path

import pytest

CHROMIUM = ("chromium", "chromium-browser", "google-chrome")


def unavailable(reason):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def require(*names):
    """The path of a program that goes by any of these names."""
    # The virtual environment need not be active, and Debian leaves sbin off a user's PATH.
    folders = os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path(), "/usr/sbin"])
    for name in names:
        if program := shutil.which(name, path=folders):
            return program
    return unavailable(f"{names[0]} is not installed")
