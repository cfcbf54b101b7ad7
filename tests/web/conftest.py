import re

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.servers import require_binary

SCREENS = {"desktop": {"width": 1366, "height": 768}, "tablet": {"width": 768, "height": 1024}}
expect.set_options(timeout=90_000)


@pytest.fixture(scope="module")
def chromium():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=require_binary("chromium"))
        yield browser
        browser.close()


@pytest.fixture
def screen():
    return "tablet"


@pytest.fixture
def page(chromium, screen):
    """Any script error, stray dialog, breach of the page's policy or outside request fails the test.

    The browser's zone is far from any site's, so that a time taken from it would show.
    """
    page, faults = chromium.new_page(viewport=SCREENS[screen], timezone_id="Asia/Tokyo"), []
    page.on("pageerror", faults.append)
    page.on("dialog", lambda dialog: (faults.append(dialog), dialog.dismiss()))
    page.on("console", lambda said: "Security Policy" in said.text and faults.append(said.text))
    page.on(
        "request", lambda r: re.match("file:|data:|http://127.0.0.1", r.url) or faults.append(r)
    )
    yield page
    page.close()
    assert not faults
