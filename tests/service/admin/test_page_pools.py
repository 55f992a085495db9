"""The live page with several pools, in Chromium."""

import asyncio

from playwright.async_api import expect

from tests.service.rig import until


async def start(rig):
    """The pools default and large. Returns the names of their backends."""
    small, large = await rig.backend(), await rig.backend()
    await rig.start(
        small,
        pools={"large": {"backends": [large.url], "policy": "sjf"}},
        routes=[{"path": "/large", "pool": "large"}],
        learning={"tune": False},
    )
    return [backend.url.removeprefix("http://") for backend in (small, large)]


def card(page, name):
    return page.get_by_role("radio", name=name)


async def test_the_keyboard_picks_a_pool_and_the_controls_act_on_it(rig, page):
    small, large = await start(rig)
    await page.set_viewport_size({"width": 360, "height": 740})
    await page.goto(rig.server.admin.url)
    await expect(page.locator(".who span")).to_have_text([small])
    for key in ("Tab", "Tab", "Tab", "Tab", "ArrowRight"):
        await page.keyboard.press(key)
    await expect(page.locator(".who span")).to_have_text([large])
    await expect(card(page, "large")).to_be_focused()
    await page.reload()
    await expect(page.locator("#policy")).to_have_value("sjf")

    await page.select_option("#policy", "lwl")
    await page.get_by_role("button", name="Switch").click()
    await expect(page.locator("#outcome")).to_have_text("Pool large: Switched to lwl.")
    await page.get_by_role("button", name=f"Drain {large}").click()
    await expect(page.locator("#pools .badge")).to_have_text(["1 of 1 in service", "0 of 1 in service"])
    assert [pool["policy"] for pool in (await rig.state())["pools"]] == ["card", "lwl"]
    await card(page, "default").check()
    await expect(page.locator("#warnings")).to_have_text("The pool large has no backend in service.")
    await expect(page.locator("#outcome")).to_be_empty()
    assert await page.evaluate("document.documentElement.scrollWidth") == 360


async def test_late_answers_about_the_last_pool_are_dropped(rig, page):
    small, large = await start(rig)
    client = await rig.connect()
    for size in range(1, 101):
        await client.send("GET", "/large", size=size).reply()
    await until(lambda: rig.proxy.pools.by_name["large"].learning.plan.recent)
    held = asyncio.Queue()
    await page.route("**/v1/what-if?pool=large", lambda route: held.put_nowait(route))
    await page.goto(f"{rig.server.admin.url}/?pool=large")
    what_if = await asyncio.wait_for(held.get(), 5)
    await page.route("**/v1/live?*", lambda route: held.put_nowait(route), times=2)
    old = await asyncio.wait_for(held.get(), 5)
    await card(page, "default").check()
    new = await asyncio.wait_for(held.get(), 5)
    await expect(page.get_by_text(large).first).to_be_hidden()
    await page.get_by_role("button", name="Pause").click()  # so no refresh can cover up a wrong picture
    await new.continue_()
    await expect(page.locator(".who span")).to_have_text([small])

    async with page.expect_event("requestfinished", lambda request: request == what_if.request):
        await what_if.fulfill(status=409, json={"detail": "late"})
    async with page.expect_event("requestfinished", lambda request: request == old.request):
        await old.continue_()
    await page.evaluate("new Promise(requestAnimationFrame)")
    await expect(page.locator("#what-if-note")).to_contain_text("after about 30 requests")
    await expect(page.locator(".who span")).to_have_text([small])


async def test_a_pool_that_goes_gives_way_to_the_first(rig, page):
    small, large = await start(rig)
    await page.goto(f"{rig.server.admin.url}/?pool=default")
    await expect(card(page, "default")).to_be_checked()
    rig.settings |= {"backends": []}
    rig.server.commands.reload()
    await expect(page.locator("#pools b")).to_have_text(["large"])
    await expect(page.locator(".who span")).to_have_text([large])

    rig.settings |= {"backends": [small], "pools": {}, "routes": []}
    rig.server.commands.reload()
    await expect(page.locator("#warnings")).to_contain_text("shows the pool default")
    await expect(page.locator(".who span")).to_have_text([small])
    await expect(page.locator("#pools")).to_be_hidden()
    assert page.url == f"{rig.server.admin.url}/"
