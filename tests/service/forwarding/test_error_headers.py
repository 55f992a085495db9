"""`error_headers`, on the wire and in a real browser."""

import pytest
from playwright.async_api import async_playwright

from tests.programs import CHROMIUM, require
from tests.service.rig import until

ORIGIN = {"Access-Control-Allow-Origin": "*"}
PREFLIGHTS = ORIGIN | {"Access-Control-Allow-Headers": "authorization, content-type"}
PREFLIGHT = "OPTIONS", "/", "Origin: http://page", "Access-Control-Request-Method: POST"
PAGE = b"HTTP/1.1 200 OK\r\nContent-Type: text/html\r\nContent-Length: 0\r\n\r\n"
FETCH = """async ([url, headers]) => {
    try {
        const reply = await fetch(url, { method: "POST", headers, body: "{}" });
        return [reply.status, (await reply.json()).error, reply.headers.get("Retry-After") >= 1];
    } catch { return "hidden"; }
}"""
LISTEN = """url => new Promise(resolve => {
    const source = new EventSource(url);
    source.onerror = event => { source.close(); resolve(event.data && JSON.parse(event.data).error.code); };
})"""


async def full(rig, **settings):
    """A worker that has one job which never ends, and that allows preflights."""
    allows = b"Access-Control-Allow-Origin: *\r\nAccess-Control-Allow-Headers: *, authorization\r\n"

    async def answer(request, writer):
        if request.head.method == b"OPTIONS":
            writer.write(b"HTTP/1.1 204 No Content\r\n%b\r\n" % allows)

    await rig.start(await rig.backend(answer), **{"limits": {"queued_requests": 0}, **settings})
    await rig.submit()


def reload(rig, **settings):
    rig.settings |= settings
    rig.server.commands.reload()


async def test_they_are_on_each_of_our_answers_and_on_no_workers(rig):
    limits = {"head_bytes": 256, "body_bytes": 1, "connections": 6}
    await rig.start(await rig.backend(), error_headers={"X-Ours": "a b"}, limits=limits)
    assert (await rig.ask()).get("X-Ours") is None
    replies = [
        await (await rig.connect()).write(b"nonsense\r\n\r\n").reply(),
        await rig.ask("GET", "/" + "a" * 300),
        await rig.ask("POST", body=b"long"),
        await rig.ask("HEAD", size="large"),
    ]
    while len(rig.proxy.connections) < 6:
        count = len(rig.proxy.connections)
        await rig.connect()
        await until(lambda count=count: len(rig.proxy.connections) > count)
    replies.append(await rig.ask())
    assert [reply.status for reply in replies] == [400, 431, 413, 400, 503]
    assert all(reply.all("X-Ours") == ["a b"] for reply in replies)
    assert replies[-1].get("Access-Control-Expose-Headers") is None


@pytest.mark.parametrize(
    ("fields", "request_", "status"),
    [(PREFLIGHTS, PREFLIGHT, 204), (ORIGIN, PREFLIGHT, 503), (PREFLIGHTS, ("OPTIONS", "/"), 503)],
)
async def test_a_preflight_passes_a_full_queue_only_by_the_operators_word(rig, fields, request_, status):
    await full(rig, error_headers=fields)
    client = await rig.connect()
    assert [(await client.send(*request_).reply()).status for _ in range(2)] == [status] * 2
    assert rig.proxy.counts["queue_full"] == 2


async def test_a_page_on_another_origin_reads_our_answers(rig):
    chromium, site = require(*CHROMIUM), await rig.backend(PAGE)
    await full(rig)
    url, refused = rig.server.front.url, [503, "queue_full", True]
    with_key = {"Authorization": "Bearer key", "Content-Type": "application/json"}
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=chromium)
        page = await browser.new_page()
        await page.goto(site.url)
        assert await page.evaluate(FETCH, [url, {}]) == "hidden"
        reload(rig, error_headers=ORIGIN)
        assert await page.evaluate(FETCH, [url, {}]) == refused
        assert await page.evaluate(FETCH, [f"{url}/1", with_key]) == "hidden"
        reload(rig, error_headers=PREFLIGHTS)
        assert await page.evaluate(FETCH, [f"{url}/2", with_key]) == refused
        reload(rig, error_headers=ORIGIN, routes=[{"method": "OPTIONS", "slot": False}])
        assert await page.evaluate(FETCH, [f"{url}/3", with_key]) == refused
        reload(rig, limits={}, timeouts={"queue": 0.5}, routes=[{"heartbeat": 0.1}])
        assert await page.evaluate(LISTEN, url) == "queue_timeout"
        await browser.close()
