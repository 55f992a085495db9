import pytest

from cardlb_service.config.checks import check_servable
from cardlb_service.config.loader import load_config


@pytest.fixture
def load(tmp_path):
    def read(text):
        (tmp_path / "cardlb.toml").write_text(f'backends = ["a:1"]\n{text}')
        return check_servable(load_config(tmp_path / "cardlb.toml"))

    return read
