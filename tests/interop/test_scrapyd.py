"""The submit-and-poll guide before two real Scrapyd servers, with crawls waiting in both."""

import httpx

from cardlb_loadtest.testbed import Testbed
from tests.guides.guide import Guide, wait_until_healthy, wait_until_idle
from tests.interop import scrapyd

PAGES = [30, 20, *[1, 3, 1, 10, 1, 2] * 4]


def test_every_crawl_is_followed_to_its_end():
    with Testbed() as bed, httpx.Client(trust_env=False, timeout=60) as http:
        page = Guide(bed, "submit-and-poll", "With Scrapyd")
        for port in ("9001", "9002"):
            scrapyd.start(bed, page.ports[port], with_scrapy=False)
        bed.wait_ready()
        assert '"currstate": "finished"' in page.run()
        wait_until_healthy(page.url("8081"))

        proxy, crawl = page.url("8080"), {"project": "shop", "spider": "prices"}
        submits = [http.post(f"{proxy}/schedule.json", data={**crawl, "pages": pages}) for pages in PAGES]
        jobs = [each.json()["jobid"] for each in submits]
        assert len({each.headers["X-Cardlb-Backend"] for each in submits}) == 2

        def state(job):
            return http.get(f"{proxy}/status.json", params={"job": job}).json()["currstate"]

        assert "pending" in map(state, reversed(jobs))
        wait_until_idle(page.url("8081"))  # no client polls meanwhile
        assert [state(job) for job in jobs] == ["finished"] * len(PAGES)
