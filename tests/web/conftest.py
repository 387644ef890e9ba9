import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

_PATIENCE = 120_000  # milliseconds: a first scoring may compile, on a busy machine


@pytest.fixture
def new_tab():
    """Open tabs of one browser. No page may raise an error, or ask anything of another server."""
    if not shutil.which("chromium"):
        pytest.skip("needs Chromium")
    expect.set_options(timeout=_PATIENCE)
    problems = []

    def note_request(request):
        if not request.url.startswith(("http://127.0.0.1:", "data:", "blob:")):
            problems.append(request.url)

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        context = browser.new_context()
        context.set_default_timeout(_PATIENCE)
        context.on("weberror", lambda error: problems.append(error.error))
        context.on("request", note_request)
        context.on("console", lambda own: "Content Security" in own.text and problems.append(own))

        def new_tab(address):
            page = context.new_page()
            page.goto(address)
            return page

        yield new_tab
        browser.close()
    expect.set_options(timeout=5_000)
    assert problems == []
