"""Pools, their routes and their saved predictors do what they did. Release 0.1.0 has none of them."""

import pytest

from . import pools
from .pins import changed, lost, read_json


@pytest.fixture(scope="session")
def pooled(release_with_pools):
    return pools.visit(release_with_pools)


@pytest.mark.parametrize("part", ["routed", "polls follow their tasks"])
def test_requests_go_where_they_went(release_with_pools, pooled, part):
    assert changed(read_json(release_with_pools / "pools.json")[part], pooled["seen"][part]) == []


def test_each_pools_predictor_is_restored_and_predicts_the_same(release_with_pools, pooled):
    then, now = read_json(release_with_pools / "pools.json"), pooled["seen"]
    assert now["predictors"] == then["predictors"]
    assert {state for state, _ in now["predictors"].values()} == {"in_use"}
    assert changed(then["predicted"], now["predicted"], rel=0.01) == []


def test_the_admin_port_and_the_log_tell_pools_apart_as_they_did(release_with_pools, pooled):
    assert lost(release_with_pools / "pool_fields.txt", pooled["fields"]) == []
