import pytest
from playwright.async_api import async_playwright

from tests.programs import CHROMIUM, require


@pytest.fixture
async def page(rig):
    chromium = require(*CHROMIUM)
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=chromium)
        page, faults, fetched = await browser.new_page(), [], []
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("console", lambda line: "Security Policy" in line.text and faults.append(line.text))
        page.on("request", lambda request: fetched.append(request.url))
        yield page
        await browser.close()
    assert faults == []
    assert all(url.startswith(rig.server.admin.url) for url in fetched)
