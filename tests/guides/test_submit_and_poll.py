import json

import httpx

from cardlb_loadtest.testbed import Testbed
from tests.guides.guide import Guide, wait_until_healthy, wait_until_idle


def test_with_the_test_worker():
    with Testbed() as bed, httpx.Client(trust_env=False, timeout=30) as http:
        page = Guide(bed, "submit-and-poll", "With the test worker")
        printed, proxy = page.run(), page.url("8080")
        listed, _ = json.JSONDecoder().raw_decode(printed, printed.index("[{"))
        assert sorted((each["jobs"], each["tasks"]) for each in listed) == [(0, 0), (1, 1)]
        assert '"state":"done"' in printed

        wait_until_healthy(page.url("8081"))
        submits = [http.post(f"{proxy}/tasks", headers={"X-True-Size": "0.05"}) for _ in range(10)]
        assert len({each.headers["X-Cardlb-Backend"] for each in submits}) == 2
        http.post(f"{page.url('8081')}/v1/backends/{listed[0]['name']}/drain").raise_for_status()
        wait_until_idle(page.url("8081"))
        states = [http.get(f"{proxy}/tasks/{each.json()['id']}").json()["state"] for each in submits]
        assert states == ["done"] * 10
