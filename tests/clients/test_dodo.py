"""Dodo's official client, checking every reply against its models."""

from datetime import UTC, datetime

import dodopayments
import httpx
import pytest
from dodopayments import types
from dodopayments.types import integration_config_response as configs

from harness import PATIENCE, eventually

PRICE = {"type": "one_time_price", "currency": "USD", "price": 4900}
EXPIRY = datetime(2099, 1, 1, tzinfo=UTC)
EVENT_MODELS = {
    "entitlement_grant.created": types.EntitlementGrantCreatedWebhookEvent,
    "entitlement_grant.delivered": types.EntitlementGrantDeliveredWebhookEvent,
    "entitlement_grant.revoked": types.EntitlementGrantRevokedWebhookEvent,
    "license_key.created": types.LicenseKeyCreatedWebhookEvent,
}

# The client marks its `license_keys` methods as deprecated, and merchants still call them.
pytestmark = pytest.mark.filterwarnings("ignore:deprecated:DeprecationWarning")


def connect(stack, key):
    # A retry would hide a 5xx.
    return dodopayments.DodoPayments(
        bearer_token=key,
        base_url=f"{stack.url}/dodo",
        max_retries=0,
        _strict_response_validation=True,
    )


@pytest.fixture
def dodo(stack):
    with connect(stack, stack.api_key) as client:
        yield client


def create_entitlement(dodo, kind, **config):
    return dodo.entitlements.create(name=kind, integration_type=kind, integration_config=config)


def create_flag(dodo):
    return create_entitlement(dodo, "feature_flag", feature_id="sync", feature_type="boolean")


def create_product(dodo, *entitlements):
    given = [{"entitlement_id": it.id} for it in entitlements]
    product = dodo.products.create(name="App", price=PRICE, tax_category="saas", entitlements=given)
    return product.product_id


def upload(dodo, entitlement):
    """The client's `files.upload` has no parameter for the file."""
    return dodo.post(
        f"/entitlements/{entitlement.id}/files",
        cast_to=types.entitlements.FileUploadResponse,
        files=[("file", ("guide.txt", b"Chapter one.", "text/plain"))],
        options={"headers": {"Content-Type": "multipart/form-data"}},
    ).file_id


def buy_key(stack, dodo, **config):
    stack.pay("ada", create_product(dodo, create_entitlement(dodo, "license_key", **config)))
    [grant] = dodo.customers.list_entitlement_grants("ada")
    return grant


def test_an_entitlement_is_created_edited_and_deleted(dodo):
    config = {"activations_limit": 3, "duration_count": 1, "duration_interval": "Year"}
    licence = dodo.entitlements.create(
        name="Licence",
        integration_type="license_key",
        integration_config=config,
        metadata={"tier": "pro"},
    )
    flag = create_flag(dodo)

    # A config of the wrong shape would pass as a licence key's, so the variant is checked.
    assert licence.integration_config == configs.LicenseKeyConfig(
        **config, activation_message=None, fulfillment_mode="auto"
    )
    assert isinstance(flag.integration_config, configs.FeatureFlagConfig)
    assert dodo.entitlements.retrieve(licence.id) == licence
    assert list(dodo.entitlements.list(integration_type="feature_flag")) == [flag]

    edited = dodo.entitlements.update(licence.id, name="Desktop", description="For one person")
    assert (edited.name, edited.description) == ("Desktop", "For one person")
    assert edited.metadata == {"tier": "pro"}

    dodo.entitlements.delete(licence.id)
    with pytest.raises(dodopayments.NotFoundError):
        dodo.entitlements.retrieve(licence.id)


def test_an_uploaded_file_reaches_its_buyer(stack, dodo):
    files = create_entitlement(dodo, "digital_files", digital_file_ids=[], instructions="Enjoy")
    file_id = upload(dodo, files)
    stack.pay("ada", create_product(dodo, files))

    config = dodo.entitlements.retrieve(files.id).integration_config
    assert isinstance(config, configs.DigitalFilesConfig)
    assert [it.file_id for it in config.digital_files.files] == [file_id]
    [grant] = dodo.entitlements.grants.list(files.id)
    [file] = grant.digital_product_delivery.files
    assert (file.filename, file.file_size) == ("guide.txt", 12)
    download = httpx.get(file.download_url, follow_redirects=True, timeout=PATIENCE)
    assert download.text == "Chapter one."

    dodo.entitlements.files.delete(file_id, id=files.id)
    assert dodo.entitlements.retrieve(files.id).integration_config.digital_files.files == []


def test_a_products_entitlements_are_replaced_kept_and_cleared(dodo):
    licence, flag = create_entitlement(dodo, "license_key"), create_flag(dodo)
    product = create_product(dodo, licence)

    def gives():
        return [it.id for it in dodo.products.retrieve(product).entitlements]

    assert gives() == [licence.id]
    dodo.products.update(product, entitlements=[{"entitlement_id": flag.id}])
    dodo.products.update(product, name="Renamed")
    assert gives() == [flag.id]
    assert [(it.name, it.price) for it in dodo.products.list()] == [("Renamed", 4900)]
    dodo.products.update(product, entitlements=[])
    assert gives() == []


def test_limits_and_allowances_are_listed_as_flags_and_survive_edits(stack, dodo):
    limit = stack.entitlement("limit", feature_id="projects", value=3)
    credits = stack.entitlement("allowance", feature_id="credits", value=9, every="day", rollover=5)
    given = [{"entitlement_id": limit, "value": 50}, {"entitlement_id": credits}]
    stack.call("PUT", "/products/pro", json={"name": "Pro", "trial_days": 7, "entitlements": given})
    stack.pay("ada", "pro")
    before = stack.get(f"/entitlements/{credits}")["integration_config"]

    [product] = dodo.products.list()
    for listed in (
        product.entitlements,
        list(dodo.entitlements.list()),
        list(dodo.customers.list_entitlement_grants("ada")),
        dodo.customers.list_entitlements("ada").items,
    ):
        assert [it.integration_type for it in listed] == ["feature_flag"] * 2

    shown = dodo.entitlements.retrieve(credits).integration_config.to_dict()
    dodo.entitlements.update(credits, integration_config=shown)
    dodo.products.update("pro", entitlements=[{"entitlement_id": it} for it in (limit, credits)])
    assert stack.get(f"/entitlements/{credits}")["integration_config"] == before
    saved = stack.get("/products/pro")
    assert (saved["entitlements"], saved["trial_days"]) == (given, 7)


def test_updating_a_product_that_only_dodo_knows_maps_it(stack, dodo):
    flag = create_flag(dodo)

    dodo.products.update("pdt_made_at_dodo", entitlements=[{"entitlement_id": flag.id}])
    stack.pay("ada", "pdt_made_at_dodo")

    [grant] = dodo.customers.list_entitlement_grants("ada")
    assert (grant.entitlement_id, grant.feature.feature_id) == (flag.id, "sync")


def test_grants_are_listed_filtered_and_revoked(stack, dodo):
    licence, flag = create_entitlement(dodo, "license_key"), create_flag(dodo)
    product = create_product(dodo, licence, flag)
    payment = stack.pay("ada", product)
    stack.pay("bo", product)

    [grant] = dodo.entitlements.grants.list(licence.id, customer_id="ada")
    assert (grant.status, grant.payment_id) == ("Delivered", payment)

    revoked = dodo.entitlements.grants.revoke(grant.id, id=licence.id)
    assert (revoked.status, revoked.revocation_reason) == ("Revoked", "manual")
    assert dodo.entitlements.grants.revoke(grant.id, id=licence.id) == revoked
    assert list(dodo.entitlements.grants.list(licence.id, status="Revoked")) == [revoked]
    keys = dodo.customers.list_entitlement_grants("ada", integration_type="license_key")
    assert list(keys) == [revoked]
    summary = dodo.customers.list_entitlements("ada").items
    assert {it.entitlement_id: it.status for it in summary} == {
        licence.id: "revoked",
        flag.id: "delivered",
    }
    with pytest.raises(dodopayments.NotFoundError):
        dodo.customers.list_entitlement_grants("nobody")


def test_a_manual_key_is_fulfilled_once(stack, dodo):
    pending = buy_key(stack, dodo, fulfillment_mode="manual")
    assert (pending.status, pending.license_key) == ("Pending", None)

    grant = dodo.entitlements.grants.fulfill_license_key(
        pending.id, key="SITE-0001", activations_limit=2, expires_at=EXPIRY
    )

    key = grant.license_key
    assert grant.status == "Delivered"
    assert (key.key, key.activations_limit, key.expires_at) == ("SITE-0001", 2, EXPIRY)
    assert dodo.license_keys.retrieve(key.id).source == "manual"
    with pytest.raises(dodopayments.ConflictError):
        dodo.entitlements.grants.fulfill_license_key(pending.id, key="SITE-0002")


def test_an_app_with_a_dummy_api_key_activates_validates_and_deactivates(stack, dodo):
    key = buy_key(stack, dodo, activations_limit=1).license_key.key

    with connect(stack, "dummy") as app:
        activation = app.licenses.activate(license_key=key, name="Laptop")
        seat = {"license_key": key, "license_key_instance_id": activation.id}
        assert (activation.customer.customer_id, activation.product.name) == ("ada", "App")
        assert app.licenses.validate(**seat).valid
        with pytest.raises(dodopayments.UnprocessableEntityError, match="LIMIT_REACHED"):
            app.licenses.activate(license_key=key, name="Desktop")

        app.licenses.deactivate(**seat)
        assert not app.licenses.validate(**seat).valid
        app.licenses.activate(license_key=key, name="Desktop")

        with pytest.raises(dodopayments.NotFoundError):
            app.licenses.activate(license_key="NO-SUCH-KEY", name="Laptop")
        with pytest.raises(dodopayments.AuthenticationError):
            app.entitlements.list()


def test_a_key_is_imported_edited_and_disabled(dodo):
    product = create_product(dodo, create_entitlement(dodo, "license_key"))
    row = {"key": "OLD-0001", "customer_id": "ada", "product_id": product}

    key = dodo.license_keys.create(**row, activations_limit=2, expires_at=EXPIRY)

    assert (key.source, key.status, key.expires_at) == ("import", "active", EXPIRY)
    assert list(dodo.license_keys.list(customer_id="ada", source="import")) == [key]
    assert list(dodo.license_keys.list(created_at_gte=EXPIRY)) == []
    with pytest.raises(dodopayments.ConflictError):
        dodo.license_keys.create(**row)

    edited = dodo.license_keys.update(key.id, expires_at=None)
    assert (edited.expires_at, edited.activations_limit) == (None, 2)
    assert dodo.license_keys.update(key.id, disabled=True).status == "disabled"
    with pytest.raises(dodopayments.PermissionDeniedError, match="INACTIVE_LICENSE_KEY"):
        dodo.licenses.activate(license_key=key.key, name="Laptop")
    assert dodo.license_keys.update(key.id, disabled=False).status == "active"


def test_an_instance_is_found_and_renamed(stack, dodo):
    grant = buy_key(stack, dodo)
    key, instances = grant.license_key, dodo.license_key_instances
    activation = dodo.licenses.activate(license_key=key.key, name="Laptop")

    renamed = instances.update(activation.id, name="Studio")

    assert (renamed.name, renamed.license_key_id) == ("Studio", key.id)
    assert instances.retrieve(activation.id) == renamed
    assert list(instances.list(license_key_id=key.id)) == [renamed]
    assert list(instances.list(grant_id=grant.id)) == [renamed]
    assert dodo.license_keys.retrieve(key.id).instances_count == 1


def test_a_webhook_is_created_edited_and_deleted(dodo, inbox):
    fields = {"url": inbox.url, "headers": {"x-team": "billing"}, "idempotency_key": "first"}
    webhook = dodo.webhooks.create(**fields, metadata={"env": "test"})
    assert dodo.webhooks.create(**fields, metadata={"env": "test"}) == webhook

    wanted = ["license_key.created"]
    edited = dodo.webhooks.update(webhook.id, disabled=True, filter_types=wanted, rate_limit=5)
    assert (edited.disabled, edited.filter_types, edited.rate_limit) == (True, wanted, 5)
    assert dodo.webhooks.retrieve(webhook.id) == edited

    dodo.webhooks.headers.update(webhook.id, headers={"authorization": "Bearer dummy"})
    headers = dodo.webhooks.headers.retrieve(webhook.id)
    assert (headers.headers, headers.sensitive) == ({"x-team": "billing"}, ["authorization"])

    dodo.webhooks.delete(webhook.id)
    assert list(dodo.webhooks.list()) == []


def test_the_auto_pager_gives_every_row_once(stack, dodo, inbox):
    rows = 23
    licences = [create_entitlement(dodo, "license_key") for _ in range(rows)]
    products = [create_product(dodo, it) for it in licences]
    stack.pay("ada", products[0], quantity=rows)
    # An order this large is finished in the background.
    eventually("every seat", lambda: len(stack.grants("ada")) == rows)
    grants = stack.grants("ada")
    keys = [it["license_key"] for it in grants]
    instances = [dodo.licenses.activate(license_key=it["key"], name="Laptop") for it in keys]
    webhooks = [dodo.webhooks.create(url=inbox.url, disabled=True) for _ in range(5)]

    def ids(items):
        return sorted(it["id"] if isinstance(it, dict) else it.id for it in items)

    for paging in [{}, {"page_number": 0}, {"page_number": 1}, {"page_size": rows}]:
        assert ids(dodo.entitlements.list(**paging)) == ids(licences)
        assert sorted(it.product_id for it in dodo.products.list(**paging)) == sorted(products)
        assert ids(dodo.entitlements.grants.list(licences[0].id, **paging)) == ids(grants)
        assert ids(dodo.customers.list_entitlement_grants("ada", **paging)) == ids(grants)
        assert ids(dodo.license_keys.list(**paging)) == ids(keys)
        assert ids(dodo.license_key_instances.list(**paging)) == ids(instances)
    assert ids(dodo.webhooks.list(limit=2)) == ids(webhooks)


def test_every_delivery_passes_the_model_of_its_event(stack, dodo, inbox):
    webhook = dodo.webhooks.create(url=inbox.url)
    secret = dodo.webhooks.retrieve_secret(webhook.id).secret
    automatic = create_entitlement(dodo, "license_key", activations_limit=3)
    manual = create_entitlement(dodo, "license_key", fulfillment_mode="manual")
    files = create_entitlement(dodo, "digital_files", digital_file_ids=[])
    upload(dodo, files)

    payment = stack.pay("ada", create_product(dodo, automatic, manual, files, create_flag(dodo)))
    [pending] = dodo.entitlements.grants.list(manual.id)
    dodo.entitlements.grants.fulfill_license_key(pending.id, key="SITE-0001")
    stack.refund(payment)

    # Three events for each of the four grants, and one for each of the two keys.
    deliveries = inbox.wait_for(14)
    assert {it.event["type"] for it in deliveries} == set(EVENT_MODELS)
    for delivery in deliveries:
        # `unwrap` checks the signature alone.
        unwrapped = dodo.webhooks.unwrap(delivery.body, headers=delivery.headers, key=secret)
        validated = EVENT_MODELS[unwrapped.type].model_validate(delivery.event)
        assert validated.data.customer_id == "ada"
