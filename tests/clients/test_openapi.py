"""Schemathesis against /openapi.json: no 5xx, and no reply outside the schema.

Generated input never makes the stack contact anything but loopback. Every `url` in a body is
replaced by the inbox's, the operation that takes platform credentials is left out, and the harness
points the API bases of Stripe and the platforms at a closed loopback port. The other URLs that
operations take are only kept and handed back.
"""

import re

import pytest
import requests
import schemathesis
from hypothesis import HealthCheck, Phase, given, seed, settings
from schemathesis import GenerationMode, checks
from schemathesis.core.failures import FailureGroup

from harness import PATIENCE, eventually

SEED = 1
EXAMPLES = 6
LEFT_OUT = {"PUT /platforms/{name}"}
CHECKS = [
    checks.not_a_server_error,
    checks.status_code_conformance,
    checks.content_type_conformance,
    checks.response_schema_conformance,
]


def furnish(stack, inbox):
    """Makes one of everything. Returns their ids by collection, and by the fields that take them.

    A generated id names nothing, so without these few requests would get past a 404.
    """
    licence, files = stack.entitlement("license_key"), stack.entitlement("digital_files")
    manual = stack.entitlement("license_key", fulfillment_mode="manual")
    flag = stack.entitlement("feature_flag", feature_id="sync")
    file = stack.call("POST", f"/entitlements/{files}/files", files={"file": b"Chapter one."})
    projects = stack.entitlement("limit", feature_id="projects", value=1000)
    credits = stack.entitlement("allowance", feature_id="credits", value=10**6, every="month")
    product = stack.product(licence, manual, files, flag, projects, credits)
    endpoint, _ = stack.endpoint(inbox.url)
    stack.refund(stack.pay("ada", product))
    stack.pay("ada", product)
    grant = stack.get("/grants", entitlement_id=licence, status="delivered")["items"][0]
    key = grant["license_key"]
    instance = stack.post("/licenses/activate", license_key=key["key"], name="Laptop")["id"]
    deliveries = f"/webhooks/{endpoint}/deliveries"
    event = eventually("a delivery", lambda: stack.get(deliveries, status="sent")["items"])[0]

    agent = stack.post("/v1/agents", name="Assistant")["agentId"]
    terms = {"agentId": agent, "principalId": "ada", "scopes": ["mail:read"]}
    code = stack.post("/v1/authorize", **terms)["code"]
    tokens = stack.post("/v1/token", agentId=agent, code=code)
    report = {"agentDid": f"did:grantex:{agent}", "grantId": tokens["grantId"], "action": "read"}
    entry = stack.post("/v1/audit/log", **terms, **report)["entryId"]
    stack.call("PATCH", "/settings", json={"auto_consent": False})

    collections = {
        "api_keys": stack.post("/api_keys", name="Spare")["id"],
        "customers": "ada",
        "entitlements": files,
        "events": event["event_id"],
        "grants": grant["id"],
        "license_key_instances": instance,
        "license_keys": key["id"],
        "products": product,
        "purchases": grant["purchase_id"],
        "v1/agents": agent,
        "v1/audit": entry,
        "v1/consent": stack.post("/v1/authorize", **terms)["authRequestId"],
        "v1/grants": tokens["grantId"],
        "webhooks": endpoint,
    }
    fields = terms | {
        "customer_id": "ada",
        "event_id": event["event_id"],
        "feature_id": "credits",
        "file_id": file["file_id"],
        "grant_id": stack.get("/grants", entitlement_id=files)["items"][0]["id"],
        "grantId": tokens["grantId"],
        "integration_type": "license_key",
        "license_key": key["key"],
        "license_key_instance_id": instance,
        "parentGrantToken": tokens["grantToken"],
        "product_code": product,
        "product_id": product,
        "query": "ada",
        "refreshToken": tokens["refreshToken"],
        "subAgentId": agent,
        "subject_ref": "ada",
        "token": tokens["grantToken"],
    }
    return collections, fields


def metered_requests(stack):
    """A valid path and body for each route that few generated requests would get through."""
    credits = {"subject_ref": "ada", "feature_id": "credits", "units": 2}
    item = {"subject_ref": "ada", "feature_id": "projects", "item_id": "blog"}
    override, context = {"id": "ada", "feature_id": "credits"}, {"context": {"targetingKey": "ada"}}
    stack.call("PUT", "/products/tried", json={"name": "Tried", "trial_days": 14})
    return {
        "POST /v1/access/check": ({}, credits),
        "POST /v1/usage/consume": ({}, credits),
        "POST /v1/usage/reserve": ({}, credits),
        "POST /v1/usage/{id}/settle": (
            {"id": stack.post("/v1/usage/reserve", **credits)["id"]},
            {},
        ),
        "POST /v1/usage/{id}/refund": (
            {"id": stack.post("/v1/usage/consume", **credits)["id"]},
            {},
        ),
        "POST /v1/usage/acquire": ({}, item),
        "POST /v1/usage/release": ({}, item),
        "POST /v1/trials": ({}, {"subject_ref": "bo", "product_code": "tried"}),
        "PUT /customers/{id}/overrides/{feature_id}": (override, {"set": "unlimited"}),
        "DELETE /customers/{id}/overrides/{feature_id}": (override, {}),
        "POST /ofrep/v1/evaluate/flags": ({}, context),
        "POST /ofrep/v1/evaluate/flags/{key}": ({"key": "credits"}, context),
    }


def test_the_replies_about_usage_are_as_documented(stack, inbox, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    furnish(stack, inbox)
    schema = schemathesis.openapi.from_url(f"{stack.url}/openapi.json")
    headers = {"Authorization": f"Bearer {stack.api_key}"}
    for label, (ids, body) in metered_requests(stack).items():
        method, path = label.split()
        case = schema[path][method].Case(
            path_parameters=ids, body=body, media_type="application/json"
        )
        reply = case.call(stack.url, headers=headers, timeout=PATIENCE)
        assert reply.status_code < 300, f"{label}: {reply.text}"
        case.validate_response(reply, checks=CHECKS)


def use_real_ids(case, collections, fields):
    collection = re.match(r"(?:/dodo)?/(.*?)/\{id\}", case.path)
    if collection and collection[1] in collections:
        case.path_parameters["id"] = collections[collection[1]]
    for part in [case.path_parameters, case.query, case.body]:
        if isinstance(part, dict):
            part.update({name: fields[name] for name in part.keys() & fields.keys()})


def least_destructive_first(operation):
    """Settings come last, because a generated rate limit would refuse what followed."""
    method = operation.method.upper()
    return (operation.label == "PATCH /settings", method == "DELETE", method != "GET")


@pytest.mark.parametrize("mode", GenerationMode, ids=lambda mode: mode.value)
def test_every_reply_is_as_documented(stack, inbox, mode, tmp_path, monkeypatch):
    # Hypothesis and Schemathesis keep caches in the working directory.
    monkeypatch.chdir(tmp_path)
    collections, fields = furnish(stack, inbox)
    config = schemathesis.Config.from_dict({"generation": {"with-security-parameters": False}})
    schema = schemathesis.openapi.from_url(f"{stack.url}/openapi.json", config=config)
    operations = [result.ok() for result in schema.get_all_operations()]
    if mode == GenerationMode.NEGATIVE:
        # Any text is a valid path parameter, so only a body or a query can break the schema.
        operations = [it for it in operations if len(it.body) or len(it.query)]
    faults, succeeded = {}, set()

    def send(case, session):
        if isinstance(case.body, dict) and "url" in case.body:
            case.body["url"] = inbox.url
        headers = {"Authorization": f"Bearer {stack.api_key}"}
        reply = case.call(stack.url, session, headers, timeout=PATIENCE, allow_redirects=False)
        if reply.status_code < 300:
            succeeded.add(case.operation.label)
        try:
            case.validate_response(reply, checks=CHECKS)
        except FailureGroup as failures:
            faults.setdefault(case.operation.label, failures.message)

    def exercise(operation, session):
        @seed(SEED)
        @settings(
            max_examples=EXAMPLES,
            database=None,
            deadline=None,
            phases=[Phase.generate],
            suppress_health_check=list(HealthCheck),
        )
        @given(operation.as_strategy(mode))
        def run(case):
            send(case, session)
            use_real_ids(case, collections, fields)
            send(case, session)

        run()

    with requests.Session() as session:
        for operation in sorted(operations, key=least_destructive_first):
            if operation.label not in LEFT_OUT:
                exercise(operation, session)

    assert not faults, "\n\n".join(f"{label}\n{fault}" for label, fault in faults.items())
    if mode == GenerationMode.POSITIVE:
        assert len(succeeded) > len(operations) / 2, "too few replies were more than an error"
