"""What the API, the metrics and the page show of tenants and late jobs."""

import hashlib

from playwright.async_api import expect

from tests.service.admin.test_page_predictor import PATIENT
from tests.service.admin.test_slots_shown import status


async def test_tenants_show_only_as_digests_and_no_metric_is_labelled_by_one(rig, cardlb, page):
    backend = await rig.backend()
    backend.gate.clear()
    await rig.start(backend, tenant="header:X-Api-Key", size={"unit": 1}, **PATIENT)
    keys = ["heavy-secret"] * 3 + [f"secret-{number}" for number in range(15)]
    clients = [await rig.submit("POST", "/", f"X-Api-Key: {key}", size=1, body=b"{}") for key in keys]
    rig.skip(5)
    assert (await rig.ask("POST", "/", "X-Job-Timeout: 1", size=9, body=b"{}")).status == 503

    digest = hashlib.blake2b(b"heavy-secret", digest_size=16).hexdigest()[:8]
    overload = (await rig.state())["overload"]
    assert (overload["tenants"], overload["too_late"], len(overload["heaviest"])) == (16, 1, 10)
    assert overload["heaviest"][0] == {"digest": digest, "share": 1.0, "running": 1, "waiting": 2}
    assert f"The heaviest tenant is {digest}, with 100%" in await status(rig, cardlb)
    metrics = (await rig.admin.get("/metrics")).text
    assert "cardlb_tenants 16.0" in metrics and 'cardlb_shed_total{cause="too_late"} 1.0' in metrics
    assert digest not in metrics and "secret" not in metrics

    await page.goto(rig.server.admin.url)
    await expect(page.locator("#heaviest tr")).to_have_count(10)
    await expect(page.locator("#heaviest td").first).to_have_text(digest)
    await expect(page.locator("#in-time .value").first).to_have_text("1")
    assert "secret" not in await page.content()
    backend.gate.set()
    assert {(await client.reply()).status for client in clients} == {200}


async def test_a_pool_with_neither_shows_neither(rig, page):
    await rig.start(await rig.backend())
    assert (await rig.state())["overload"] == {
        "tenants": None,
        "heaviest": [],
        "too_late": 0,
        "patience": None,
    }
    await page.goto(rig.server.admin.url)
    await expect(page.locator("#backends tr")).to_have_count(1)
    await expect(page.locator("#tenants")).to_be_hidden()
    await expect(page.locator("#in-time")).to_be_hidden()
