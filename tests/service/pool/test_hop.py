from cardlb_service.pool.hop import Hop
from tests.service.rig import until


def test_it_passes_over_probes_that_waited_and_follows_only_a_clear_change():
    hop = Hop()
    for seconds in [0.001, 0.015, 0.0011, 0.3, 0.0012, 0.009] * 4:
        hop.add(seconds)
    assert hop.seconds == 0.001
    for _ in range(16):
        hop.add(0.004)
    assert hop.seconds == 0.004


async def test_the_learner_is_told_the_hop_that_probes_show(rig):
    await rig.start(await rig.backend(), health={"interval": 0.05})
    await until(lambda: 0 < rig.proxy.pool.learning.plan.context.hop <= 0.02)
