import sys

import pytest

from cardlb_cli.main import main
from cardlb_simulator import tuning


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Each folder stays in one process, since its tests share servers, fixed ports or compiled kernels."""
    for item in items:
        item.add_marker(pytest.mark.xdist_group(item.path.parent.name))


@pytest.fixture
def cardlb(monkeypatch, capsys):
    """Runs the command in this process, with a brief search, and returns its exit code and output."""
    monkeypatch.setattr(tuning, "_EFFORT", 10_000_000)

    def run(*words):
        monkeypatch.setattr(sys, "argv", ["cardlb", *map(str, words)])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, *capsys.readouterr()

    return run
