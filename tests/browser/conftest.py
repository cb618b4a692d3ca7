import os
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

PATIENCE = 90_000  # milliseconds; other tests share the machine


# Playwright keeps an event loop running, which must be gone before nbval needs the thread.
@pytest.fixture(scope="module")
def browser():
    found = map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])
    program = next(filter(None, found), None)
    if program is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not on PATH")
    expect.set_options(timeout=PATIENCE)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture
def new_page(browser):
    """Opens pages on which a request to another machine is stopped, and fails the test."""
    contexts, outside = [], []

    def refuse(route):
        outside.append(route.request.url)
        route.abort()

    def is_outside(url):
        return url.startswith("http") and not url.startswith("http://127.0.0.1:")

    def open_page(width=1300, color_scheme="light"):
        context = browser.new_context(
            viewport={"width": width, "height": 900}, color_scheme=color_scheme
        )
        contexts.append(context)
        context.set_default_timeout(PATIENCE)
        context.route(is_outside, refuse)
        return context.new_page()

    yield open_page
    for context in contexts:
        context.close()
    assert outside == []
