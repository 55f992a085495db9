import numpy as np
import pytest
from scipy import stats

from cardlb_loadtest.samples import Samples
from cardlb_loadtest.scenario import Scenario
from cardlb_loadtest.schedule import poisson_schedule
from cardlb_loadtest.shares import deal, pack_report, unpack_share


@pytest.mark.parametrize(("jobs", "hands"), [(1, 1), (2, 7), (1000, 3)])
def test_each_job_is_dealt_once_and_in_order(jobs, hands):
    shares = deal(jobs, hands, seed=1)
    assert len(shares) == hands
    assert sorted(np.concatenate([share.jobs for share in shares])) == list(range(jobs))
    assert all((np.diff(share.jobs) > 0).all() for share in shares)


def test_each_share_is_poisson_by_itself():
    schedule = poisson_schedule(Scenario(workers=3, load=1, sizes="exponential:mean=1", jobs=30_000))
    for share in deal(len(schedule), 3, seed=1):
        own = unpack_share(share.pack(schedule), schedule.workers)
        assert (own.sizes_s == schedule.sizes_s[share.jobs]).all()
        assert stats.kstest(np.diff(own.arrivals_s), "expon").pvalue > 0.01


def test_what_is_reported_twice_counts_once():
    share, whole = deal(20, 2, seed=1)[1], Samples(20)
    own = Samples(len(share.jobs))
    own.lag_s[:2], own.response_s[:2], own.status[:2] = 0.001, (0.5, 0.25), (200, 503)
    own.failures["HTTP 503"] = 1
    for jobs in ([], [1], range(len(share.jobs))):
        share.merge(pack_report(own, jobs), whole)
    assert whole.response_s[share.jobs[:2]].tolist() == [0.5, 0.25]
    assert whole.failures == {"HTTP 503": 1}
    assert share.unreported(whole) == len(share.jobs) - 2
