"""Finding things on a page, and steps that several browser tests take."""

from playwright.sync_api import expect

from harness import PATIENCE

# Without a slash, which a file name cannot have.
MARKUP = '"><img src=x onerror=alert(1)><b class=injected>&amp;'

expect.set_options(timeout=PATIENCE * 1000)


def button(scope, name):
    return scope.get_by_role("button", name=name, exact=True)


def heading(page, name):
    return page.get_by_role("heading", name=name, exact=True)


def offer_key(page, key):
    page.goto("/console")
    page.get_by_label("API key").fill(key)
    button(page, "Sign in").click()


def sign_in(page, key):
    offer_key(page, key)
    expect(heading(page, "Needs attention")).to_be_visible()


def expect_markup_as_text(page):
    expect(page.get_by_text(MARKUP).first).to_be_visible()
    expect(page.locator("img, .injected")).to_have_count(0)
