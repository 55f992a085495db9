"""Which jobs are learned from."""

import random
from collections import Counter

from cardlb_service.config.settings import PoolSettings
from cardlb_service.sizing.sizer import Sizer


def test_each_kind_of_job_in_periodic_traffic_is_studied_one_time_in_eight():
    sizer = Sizer(PoolSettings(), random.Random(1).random)
    assert all(sizer.studies_next() for _ in range(100))
    sizer.samples = True
    studied = Counter(job % 8 for job in range(8 * 800) if sizer.studies_next())
    assert all(70 < studied[kind] < 130 for kind in range(8))
