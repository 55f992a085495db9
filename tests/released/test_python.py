"""The public Python names stay, and so do the ways to call them."""

from .signatures import breaks


def test_every_name_can_be_used_as_before(release):
    lines = (release / "python.txt").read_text().splitlines()
    assert lines
    assert [reason for line in lines for reason in breaks(line)] == []
