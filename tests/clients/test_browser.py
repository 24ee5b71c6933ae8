"""The console, the buyer's portal and the consent page, in headless Chromium."""

import re
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

from playwright.sync_api import expect

from harness import eventually
from pages import MARKUP, button, expect_markup_as_text, heading, offer_key, sign_in


def portal_link(stack, customer, **fields):
    return stack.post(f"/customers/{customer}/portal-link", **fields)["url"]


def failed_delivery(stack, inbox, reply):
    """Returns the endpoint, and the path of a delivery that is an hour from its next attempt."""
    inbox.reply = (503, reply)
    endpoint, _ = stack.endpoint(inbox.url)
    event = stack.post(f"/webhooks/{endpoint}/test")["event_id"]
    deliveries = f"/webhooks/{endpoint}/deliveries"
    eventually("a failure", lambda: stack.get(deliveries, status="failed")["items"])
    return endpoint, f"{deliveries}/{event}"


def test_a_merchant_signs_in_and_out(stack, page):
    offer_key(page, "not-a-key-of-this-stack")
    expect(page.get_by_role("alert")).to_contain_text("unknown")

    sign_in(page, stack.api_key)
    [cookie] = page.context.cookies()
    assert cookie["httpOnly"]
    assert cookie["expires"] > 0
    for link, title in [
        ("Customers", "Customers"),
        ("Catalog", "Catalog"),
        ("Endpoints", "Webhook endpoints"),
        ("Settings", "Settings"),
    ]:
        page.get_by_role("link", name=link, exact=True).click()
        expect(heading(page, title)).to_be_visible()

    button(page, "Sign out").click()
    expect(heading(page, "Sign in to Bestow")).to_be_visible()
    page.goto("/console/settings")
    expect(heading(page, "Sign in to Bestow")).to_be_visible()


def test_a_read_key_sees_no_licence_key_and_no_action(stack, page):
    stack.pay("ada", stack.product(stack.entitlement("license_key")))
    [grant] = stack.grants("ada")

    sign_in(page, stack.post("/api_keys", name="Support", scope="read")["key"])
    page.goto("/console/customer?id=ada")

    expect(heading(page, "Has access")).to_be_visible()
    expect(page.get_by_role("main").get_by_role("button")).to_have_count(0)
    assert grant["license_key"]["key"] not in page.content()


def test_a_merchant_fulfils_a_manual_key(stack, page):
    stack.pay("ada", stack.product(stack.entitlement("license_key", fulfillment_mode="manual")))
    sign_in(page, stack.api_key)

    page.get_by_label("Licence key").fill("SITE-0001")
    button(page, "Deliver").click()

    expect(page.get_by_text("Nothing is waiting on you")).to_be_visible()
    assert stack.post("/licenses/validate", license_key="SITE-0001")["valid"]


def test_a_merchant_retries_a_failed_delivery(stack, inbox, page):
    endpoint, delivery = failed_delivery(stack, inbox, "Down for repairs")
    sign_in(page, stack.api_key)
    page.goto(f"/console/endpoints/{endpoint}")
    expect(page.get_by_text("Down for repairs").first).to_be_visible()

    inbox.reply = (200, "ok")
    button(page, "Retry").click()

    eventually("the retry", lambda: stack.get(delivery)["status"] == "sent")
    page.get_by_role("link", name="Sent", exact=True).click()
    expect(page.get_by_role("listitem")).to_contain_text("sent")


def test_a_buyer_frees_an_activation(stack, page):
    product = stack.product(stack.entitlement("license_key", activations_limit=2))
    stack.pay("ada", product)
    stack.pay("bo", product)
    key, other_key = (stack.grants(it)[0]["license_key"]["key"] for it in ["ada", "bo"])
    for machine in ["Old laptop", "Desktop"]:
        stack.post("/licenses/activate", license_key=key, name=machine)

    page.goto(portal_link(stack, "ada"))
    expect(page.get_by_text(key)).to_be_visible()
    assert other_key not in page.content()
    button(page.get_by_role("listitem").filter(has_text="Old laptop"), "Free").click()

    expect(page.get_by_text("1 of 2 activations in use")).to_be_visible()
    assert [it["name"] for it in stack.get("/license_key_instances")["items"]] == ["Desktop"]


def test_only_the_signed_in_principal_approves_a_consent(stack, inbox, page):
    stack.call("PATCH", "/settings", json={"auto_consent": False})
    agent = stack.post("/v1/agents", name=MARKUP, redirectUris=[inbox.url])["agentId"]
    terms = {"agentId": agent, "redirectUri": inbox.url}
    request = stack.post(
        "/v1/authorize", **terms, principalId="ada", scopes=["mail:read"], state="s" * 32
    )
    assert "code" not in request

    page.goto(request["consentUrl"])
    expect_markup_as_text(page)
    expect(page.get_by_text("mail:read", exact=True)).to_be_visible()
    expect(button(page, "Allow")).to_have_count(0)
    page.goto(portal_link(stack, "eve"))
    page.goto(request["consentUrl"])
    expect(button(page, "Allow")).to_have_count(0)

    page.goto(portal_link(stack, "ada", auth_request_id=request["authRequestId"]))
    button(page, "Allow").click()

    expect(page).to_have_url(re.compile(f"^{re.escape(inbox.url)}"))
    answer = parse_qs(urlsplit(page.url).query)
    assert answer["state"] == ["s" * 32]
    token = stack.post("/v1/token", **terms, code=answer["code"][0])["grantToken"]
    assert stack.post("/v1/tokens/verify", token=token)["principal"] == "ada"


def test_markup_in_a_customers_name_shows_as_text(stack, page):
    stack.pay("ada", stack.product(stack.entitlement("license_key")), name=MARKUP)
    sign_in(page, stack.api_key)

    for path in ["/console/customers", "/console/customer?id=ada"]:
        page.goto(path)
        expect_markup_as_text(page)


def test_markup_in_a_file_name_shows_as_text(stack, page):
    files = stack.entitlement("digital_files")
    upload = {"data": {"filename": MARKUP}, "files": {"file": b"Chapter one."}}
    stack.call("POST", f"/entitlements/{files}/files", **upload)
    stack.pay("ada", stack.product(files))
    sign_in(page, stack.api_key)

    for path in ["/console/catalog", "/console/customer?id=ada", portal_link(stack, "ada")]:
        page.goto(path)
        expect_markup_as_text(page)

    with page.expect_download() as download:
        page.get_by_role("link", name="Download").click()
    assert Path(download.value.path()).read_bytes() == b"Chapter one."


def test_markup_in_an_endpoints_reply_shows_as_text(stack, inbox, page):
    endpoint, _ = failed_delivery(stack, inbox, MARKUP)
    sign_in(page, stack.api_key)

    page.goto(f"/console/endpoints/{endpoint}")

    expect_markup_as_text(page)
