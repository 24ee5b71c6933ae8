import os
import shutil
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import sync_playwright

from harness import PATIENCE, Inbox, Stack

# Every client here talks to loopback, whatever proxy the environment names.
os.environ["NO_PROXY"] = os.environ["no_proxy"] = "*"


@pytest.fixture
def stack(tmp_path):
    with Stack.start(tmp_path) as stack:
        yield stack
    # Pytest shows this only beside a failure.
    print((tmp_path / "stack.log").read_text())


@pytest.fixture
def inbox():
    with Inbox.start() as inbox:
        yield inbox


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium")
    assert chromium, "install Debian's chromium"
    quiet = [
        "--disable-background-networking",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        "--no-proxy-server",
    ]
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=chromium, args=quiet) as browser,
    ):
        yield browser


@pytest.fixture
def page(browser, stack):
    """Fails the test if a page breaks its own security policy or asks another host for anything."""
    faults = []

    def on_console(message):
        if "Content Security Policy" in message.text:
            faults.append(message.text)

    def on_request(request):
        if urlsplit(request.url).hostname not in {"127.0.0.1", None}:
            faults.append(request.url)

    with browser.new_context(base_url=stack.url) as context:
        context.set_default_timeout(PATIENCE * 1000)
        context.on("console", on_console)
        context.on("request", on_request)
        yield context.new_page()
    assert faults == []
