"""examples/desktop_app.py, as a buyer runs it."""

import subprocess
import sys

import pytest

from harness import NOWHERE, PATIENCE, ROOT


@pytest.mark.parametrize("terms", [{}, {"lease_seconds": 600}], ids=["fixed", "floating"])
def test_the_app_activates_works_offline_and_stops_after_a_refund(stack, tmp_path, terms):
    product = stack.product(stack.entitlement("license_key", activations_limit=1, **terms))
    payment = stack.pay("ada", product)
    key = stack.grants("ada")[0]["license_key"]["key"]
    public_key = stack.get("/licenses/public-key")["x"]

    def run(*args, url=stack.url, product=product):
        env = {"BESTOW_URL": url, "BESTOW_PUBLIC_KEY": public_key, "BESTOW_PRODUCT": product}
        command = [sys.executable, ROOT / "examples/desktop_app.py", *args]
        done = subprocess.run(
            command, env=env, cwd=tmp_path, capture_output=True, text=True, timeout=PATIENCE
        )
        assert (done.returncode == 0) == (done.stderr == ""), done.stderr
        return done.stdout + done.stderr

    assert "another product" in run("activate", key, product="studio")
    assert "(online)" in run("activate", key)
    assert "(offline)" in run("start", url=NOWHERE)
    assert "another product" in run("start", url=NOWHERE, product="studio")
    assert "Deactivated" in run("deactivate")
    assert "not activated" in run("start")

    assert "(online)" in run("activate", key)
    stack.refund(payment)
    assert "revoked" in run("start")
    assert "Connect to the internet" in run("start", url=NOWHERE)
