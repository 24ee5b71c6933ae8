"""OpenFeature's own Python SDK and OFREP provider."""

import pytest
from openfeature import api
from openfeature.contrib.provider.ofrep import OFREPProvider
from openfeature.evaluation_context import EvaluationContext
from openfeature.exception import ErrorCode

ADA, STRANGER = EvaluationContext("ada"), EvaluationContext("stranger", {"sync": True})


@pytest.fixture
def flags(stack):
    product = stack.product(
        stack.entitlement("feature_flag", feature_id="sync"),
        stack.entitlement("limit", feature_id="projects", value=50),
        stack.entitlement("limit", feature_id="seats", value="unlimited"),
        stack.entitlement("allowance", feature_id="credits", value=100, every="month"),
    )
    stack.pay("ada", product)
    headers = {"X-API-Key": stack.post("/api_keys", name="App", scope="runtime")["key"]}
    provider = OFREPProvider(stack.url, headers_factory=lambda: headers, timeout=90)
    api.set_provider_and_wait(provider)
    yield api.get_client()
    api.clear_providers()


def test_it_reads_a_flag_a_limit_and_an_allowance(stack, flags):
    stack.post("/v1/usage/consume", subject_ref="ada", feature_id="credits", units=30)

    assert flags.get_boolean_value("sync", False, ADA) is True
    assert flags.get_integer_value("projects", -1, ADA) == 50
    assert flags.get_integer_value("seats", -1, ADA) == 2**53 - 1
    assert flags.get_integer_value("credits.remaining", -1, ADA) == 70
    allowance = flags.get_boolean_details("credits", False, ADA)
    assert (allowance.value, allowance.flag_metadata["used"]) == (True, 30)


def test_the_callers_default_applies_only_to_a_mistake(flags):
    assert flags.get_boolean_value("sync", True, STRANGER) is False
    assert flags.get_boolean_value("credits", True, STRANGER) is False
    assert flags.get_integer_value("projects", 9, STRANGER) == 0

    assert flags.get_boolean_details("snyc", False, ADA).error_code == ErrorCode.FLAG_NOT_FOUND
    assert flags.get_boolean_details("sync", False).error_code == ErrorCode.TARGETING_KEY_MISSING
