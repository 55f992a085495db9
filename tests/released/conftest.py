"""A test of files runs once for each folder under data/, which holds what one release wrote and showed.

A failure means that a user of that release would be broken: mend the code, not the data.
"""

import os
from pathlib import Path

import pytest

from . import visits

RELEASES = sorted(path for path in Path(__file__).with_name("data").iterdir() if path.is_dir())


@pytest.fixture(scope="session", params=RELEASES, ids=lambda path: path.name)
def release(request):
    return request.param


@pytest.fixture(
    scope="session",
    params=[path for path in RELEASES if (path / "pools.toml").exists()],
    ids=lambda path: path.name,
)
def release_with_pools(request):
    return request.param


@pytest.fixture(scope="session")
def restored(release):
    return visits.visit_restored(release)


@pytest.fixture(scope="session")
def configured(release):
    return visits.visit_configured(release)


@pytest.fixture(autouse=True)
def no_variables(monkeypatch):
    for name in [name for name in os.environ if name.startswith("CARDLB_")]:
        monkeypatch.delenv(name)
