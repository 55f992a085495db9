from cardlb_service.config import Config
from cardlb_service.health import HealthChecker
from cardlb_service.proxy import Proxy
from tests.service.rig import dead_url


async def test_a_large_pools_probes_start_a_few_at_a_time(rig):
    port = dead_url().rpartition(":")[2]
    proxy = Proxy(Config(backends=[f"127.0.0.{host}:{port}" for host in range(1, 51)]), rig.clock)
    checker, started = HealthChecker(proxy), []
    for _ in range(4):
        checker.tick(rig.clock())
        started.append(len(checker._probes))
    await checker.close()
    assert started == [20, 40, 50, 50]
