"""What the API, the metrics, `cardlb status` and the page show of warmth."""

import json
import random

from playwright.async_api import expect
from prometheus_client.parser import text_string_to_metric_families

from tests.service.admin.test_page_predictor import MARKUP, PATIENT
from tests.service.admin.test_slots_shown import status
from tests.service.rig import OK


async def teach(rig):
    """A swap takes 20 s. The model's field has a name that tries to be markup."""

    def worker():
        loaded = []

        async def work(request, writer):
            rig.clock.offset += 1 + 20 * (loaded != [request.body])
            loaded[:] = [request.body]
            writer.write(OK)

        return work

    await rig.start(
        await rig.backend(worker()), await rig.backend(worker()), size={"predict": False}, **PATIENT
    )
    client, chance = await rig.connect(), random.Random(1)
    assert (await rig.state())["learning"]["warmth"] == {"state": "nothing_found", "sources": []}
    for _ in range(100):
        for _ in range(10):
            await client.send(
                "POST", body=json.dumps({MARKUP: chance.choice("abc")}, ensure_ascii=False).encode()
            ).reply()
        rig.skip(0.2)
        await rig.proxy.pool.learning._stepping
        if sources := (await rig.state())["learning"]["warmth"]["sources"]:
            return sources
    raise AssertionError("nothing was found")


async def test_each_tells_what_was_found_and_a_fields_name_stays_text(rig, cardlb, page):
    (source,) = await teach(rig)
    assert (source["name"], source["keeps"], round(source["cold_seconds"])) == (f"json:{MARKUP}", 1, 20)
    assert "\u202e" not in source["found"] and "A backend keeps only the last." in source["found"]
    assert source["found"] in await status(rig, cardlb)
    families = text_string_to_metric_families((await rig.admin.get("/metrics")).text)
    values = {
        each.name: each.value for family in families for each in family.samples if "source" in each.labels
    }
    assert values == {
        "cardlb_warm_start_ratio": source["warm_share"],
        "cardlb_cold_start_seconds": source["cold_seconds"],
        "cardlb_warm_capacity": 1,
    }
    await page.goto(rig.server.admin.url)
    await expect(page.locator("#warmth-state")).to_have_text("In use")
    await expect(page.locator("#warmth p")).to_have_text(source["found"])
    await expect(page.locator("#warmth dt").first).to_have_text("Warm starts")
    assert await page.locator("#warmth img").count() == 0
