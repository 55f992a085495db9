"""Tenants, and the one that floods."""

import csv
import json
import re
from collections import Counter

import numpy as np
import pytest

from cardlb.errors import InputError
from cardlb_loadtest.samples import Samples
from cardlb_loadtest.scenario import Scenario
from cardlb_loadtest.schedule import FLOOD, poisson_schedule
from cardlb_loadtest.summary import Outcomes, summarize
from cardlb_loadtest.tenants import parse_shares, with_flood, with_tenants


def plain(jobs, load=0.5):
    return poisson_schedule(Scenario(load=load, sizes="exponential:mean=0.1", jobs=jobs, exact_load=True))


@pytest.mark.parametrize(("text", "shares"), [("4", [0.25] * 4), ("3,1,1", [0.6, 0.2, 0.2])])
def test_each_tenant_gets_its_share_of_the_jobs(text, shares):
    owners = with_tenants(plain(20_000), parse_shares(text), seed=1).tenants.owners
    assert np.bincount(owners) / len(owners) == pytest.approx([0, *shares], abs=0.01)


@pytest.mark.parametrize("text", ["", "0", "-2", "2.5", "100001", "3,", "1,0", "1,nan", "1,inf", "a,b"])
def test_bad_shares_are_refused(text):
    with pytest.raises(InputError, match="--tenants must be"):
        parse_shares(text)


@pytest.mark.parametrize("header", ["", "X Key", "X-Key: a\r\nOther", "Host", "x-job-size"])
def test_a_header_that_would_break_the_request_is_refused(header):
    with pytest.raises(InputError, match="--tenant-header"):
        with_tenants(plain(5), [1], 1, header)


@pytest.mark.parametrize(("load", "whole_load"), [(0.5, 1.0), (0.8, 1.0), (1.5, 1.6)])
def test_a_flood_fills_the_pool_in_batches_and_leaves_the_other_jobs_as_they_were(load, whole_load):
    calm = with_tenants(plain(20_000, load), [1] * 9, seed=1)
    flooded = with_flood(calm, 100, seed=1)
    flood = flooded.tenants.owners == FLOOD
    assert (flooded.arrivals_s[~flood] == calm.arrivals_s).all()
    assert (flooded.sizes_s[~flood] == calm.sizes_s).all()
    assert (flooded.tenants.owners[~flood] == calm.tenants.owners).all()
    assert (flooded.tags == flooded.sizes_s).all()
    assert (np.diff(flooded.arrivals_s) >= 0).all()
    assert flooded.load == pytest.approx(whole_load, abs=0.02)
    assert np.ptp(flooded.arrivals_s[flood].reshape(-1, 100), axis=1).max() < 0.5


@pytest.mark.parametrize(("batch", "load"), [(0, 0.5), (400, 1e-6)])
def test_an_empty_or_endless_flood_is_refused(batch, load):
    with pytest.raises(InputError, match="--flood"):
        with_flood(with_tenants(plain(100, load), [1], seed=1), batch, seed=1)


def test_many_tenants_are_reported_as_one_group_beside_the_flood():
    schedule = with_flood(with_tenants(plain(500), [1] * 1000, seed=1), 50, seed=1)
    samples, flood = Samples(len(schedule)), schedule.tenants.owners == FLOOD
    samples.lag_s[:], samples.response_s[:], samples.status[:] = 0, 2.0, np.where(flood, 429, 200)
    groups = summarize(schedule, samples).by_tenant
    assert {name: (group.mean, group.outcomes) for name, group in groups.items()} == {
        "tenants": (2.0, Outcomes(500, in_time=1, refused=0, left=0)),
        "flood": (None, Outcomes(flood.sum(), in_time=0, refused=1, left=0)),
    }


def test_loadtest_sends_each_key_and_reports_each_tenant(raw_server, cardlb, tmp_path):
    keys = {}

    def refuse_the_flood(connection, request):
        job, key = (re.search(rf"{name}: (\S+)", request.decode())[1] for name in ("X-Job-Number", "X-Team"))
        keys[int(job)] = key
        connection.sendall(b"HTTP/1.0 %d X\r\n\r\n" % (503 if key == "flood" else 200))

    flags = "--tenants 3,1 --flood 10 --tenant-header X-Team --jobs 40 --load 0.5 --csv raw.csv --json"
    result = cardlb("loadtest", raw_server(refuse_the_flood), *flags.split())
    assert result.returncode == 1, result.stderr
    rows = csv.DictReader((tmp_path / "raw.csv").read_text().splitlines())
    assert dict(enumerate(row["tenant"] for row in rows)) == keys
    (summary,) = json.loads(result.stdout)["results"]
    outcomes = {name: group["outcomes"] for name, group in summary["by_tenant"].items()}
    assert {name: own["jobs"] for name, own in outcomes.items()} == {"tenants": 40, **Counter(keys.values())}
    assert [name for name, own in outcomes.items() if own["refused"]] == ["flood"]
