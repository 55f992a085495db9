import pytest

from cardlb_loadtest.testbed import Testbed
from tests.interop.deployment import Deployment


@pytest.fixture(scope="module")
def deployment():
    with Testbed() as bed:
        yield Deployment(bed)
