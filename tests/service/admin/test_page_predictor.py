"""The live page's panel on size prediction, in Chromium against a proxy that learns."""

import asyncio
import json
import random

import numpy as np
from playwright.async_api import expect

from tests.service.rig import OK

MARKUP = "<img src=x onerror=alert(1)>\u202e"  # which ends by turning text around
PATIENT = {"timeouts": {"idle": 1e6, "backend_idle": 1e6}, "health": {"interval": 1e6}}
CENTRES = """() => {
    const square = document.querySelector(".square").getBoundingClientRect();
    const boxes = [...document.querySelectorAll(".dot")].map(dot => dot.getBoundingClientRect());
    return boxes.map(box => [box.x + 3 - square.x, box.y + 3 - square.y].map(each => each / square.width));
}"""


async def start(rig):
    """The default pool's jobs take a time that their bodies tell. The pool plain does not predict."""
    rng = random.Random(1)

    async def work(request, writer):
        job = json.loads(request.body)
        rig.clock.offset += job[MARKUP] * job["copies"] * rng.lognormvariate(0, 0.2) / 50
        writer.write(OK)

    plain = await rig.backend()
    await rig.start(
        await rig.backend(work),
        policy="sjf",
        pools={"plain": {"backends": [plain.url], "size": {"predict": False}}},
        routes=[{"path": "/plain", "pool": "plain"}],
        **PATIENT,
    )


async def teach(rig):
    client, rng = await rig.connect(), random.Random(2)
    for _ in range(100):
        for _ in range(20):
            job = {MARKUP: round(10 ** rng.uniform(0.5, 2.5)), "copies": rng.choice([1, 3])}
            await client.send("POST", "/print", body=json.dumps(job).encode()).reply()
        rig.skip(0.2)
        predictor = (await rig.state())["learning"]["predictor"]
        if len(predictor["fields"]) > 1 and len(predictor["pairs"]) >= 100:
            return
        await asyncio.sleep(0.3)  # the trees are fitted in another process


async def test_the_panel_shows_what_the_chosen_pool_has_learned(rig, page):
    await start(rig)
    await page.set_viewport_size({"width": 360, "height": 740})
    await page.goto(rig.server.admin.url)
    state, plot = page.locator("#predictor-state"), page.locator("#scatter")
    await expect(state).to_have_text("Learning")
    await expect(plot).to_be_hidden()

    await teach(rig)
    await expect(state).to_have_text("In use")
    await expect(page.locator("#fields code").first).to_have_text(f"json:{MARKUP[:-1]}\\u{{202e}}")
    await expect(page.locator("#fields img")).to_have_count(0)
    # In one step, since each refresh replaces the bars.
    bars = await page.evaluate("[...document.querySelectorAll('#fields .bar')].map(bar => bar.offsetWidth)")
    assert bars[0] > bars[-1] > 0
    await expect(page.locator(".dot").nth(99)).to_be_visible()
    across, down = np.array(await page.evaluate(CENTRES)).T
    assert 0 <= across.min() < across.max() - 0.3 < 0.7
    assert np.median(abs(across + down - 1)) < 0.1  # they lie along the diagonal
    assert await page.evaluate("document.documentElement.scrollWidth") == 360

    await page.get_by_role("radio", name="plain").check()
    await expect(state).to_have_text("Off")
    await expect(plot).to_be_hidden()
    await expect(page.locator("#fields li")).to_have_count(0)
