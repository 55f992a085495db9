import pytest

from cardlb_simulator.traces import read_trace


@pytest.fixture
def read(tmp_path):
    def run(content, **options):
        (tmp_path / "trace").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_trace(tmp_path / "trace", **options)

    return run
