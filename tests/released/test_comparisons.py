"""The comparisons themselves pass an addition and fail a loss."""

import pytest

from .pins import changed, fields, lost
from .signatures import incompatibilities

THEN = {"rows": [{"mean": 1.5}], "error": None}


@pytest.mark.parametrize(
    ("now", "holds"),
    [
        ({"rows": [{"mean": 1.5, "p50": 1}], "error": None, "pool": "a"}, True),
        ({"rows": [{"average": 1.5}], "error": None}, False),
        ({"rows": [{"mean": "1.5"}], "error": None}, False),
        ({"rows": [{"mean": None}], "error": None}, False),
        ({"rows": [], "error": None}, False),
        ({"rows": [{"mean": 1.5}]}, False),
    ],
)
def test_json(tmp_path, now, holds):
    (tmp_path / "pins.txt").write_text("\n".join(fields(THEN)))
    assert (lost(tmp_path / "pins.txt", fields(now)) == []) == holds
    assert (changed(THEN, now) == []) == holds


@pytest.mark.parametrize(
    ("now", "holds"),
    [
        (lambda a, b=1, more=0, *, c=None, other=0: 0, True),
        (lambda a=0, b=1, c=None: 0, True),
        (lambda renamed, b=1, *, c=None: 0, False),
        (lambda a, more=0, b=1, *, c=None: 0, False),
        (lambda a, *, b=1, c=None: 0, False),
        (lambda a, b=2, *, c=None: 0, False),
        (lambda a, b=1, *, c: 0, False),
        (lambda a, b=1: 0, False),
        (lambda a, b=1, *, c=None, more: 0, False),
    ],
)
def test_signatures(now, holds):
    assert (incompatibilities("(a, b=1, *, c=None)", now) == []) == holds
