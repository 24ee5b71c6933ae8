"""A desktop app that is licensed by Bestow: it activates, validates, and works offline.

    pip install "pyjwt[crypto]"
    export BESTOW_URL=https://... BESTOW_PRODUCT=desktop
    export BESTOW_PUBLIC_KEY=$(curl -s "$BESTOW_URL/licenses/public-key" | jq -r .x)
    python desktop_app.py activate KEY
    python desktop_app.py start
    python desktop_app.py deactivate

An app that you ship has these settings built in. Whoever can change the public key can sign
their own tokens.
"""

import argparse
import hashlib
import hmac
import json
import os
import platform
import sys
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from http import HTTPStatus
from http.client import HTTPException
from pathlib import Path
from typing import Any
from urllib.error import HTTPError
from urllib.request import Request, urlopen

import jwt

# On perpetual fallback, a key covers the versions that were built by its `updates_until`.
BUILT_AT = datetime(2026, 1, 1, tzinfo=UTC)
TIMEOUT_SECONDS = 10
REASONS = {
    "not_found": "This licence key is not known.",
    "wrong_product": "This key is for another product.",
    "not_activated": "This machine is not activated. Run `activate` with your key.",
    "expired": "Your licence has expired.",
    "payment_overdue": "Your last payment failed. Update your payment method.",
    "revoked": "Your licence was revoked.",
}

Json = dict[str, Any]


class Unreachable(Exception):
    """The server gave no verdict, so the app may rely on its token."""


class Refused(Exception):
    """The app may not go on. The message is for the buyer."""


@dataclass
class Licence:
    key: str
    activation: str
    token: str = ""


def machine_id() -> str:
    """Use `IOPlatformUUID` on macOS and `MachineGuid` on Windows: a host name can change."""
    path = Path("/etc/machine-id")
    return (path.read_text().strip() if path.exists() else "") or platform.node()


class App:
    def __init__(self, url: str, public_key: str, product: str | None, file: Path) -> None:
        self.url, self.product, self.file = url.rstrip("/"), product, file
        self.public_key = jwt.PyJWK({"kty": "OKP", "crv": "Ed25519", "x": public_key})
        # Keyed by the app's name, so that the machine's own id never leaves it.
        self.fingerprint = hmac.new(b"desktop_app", machine_id().encode(), "sha256").hexdigest()

    def activate(self, key: str) -> None:
        reply = self.post("activate", license_key=key, name=platform.node() or "Computer")
        self.save(Licence(key, reply["id"]))
        print("Activated.")
        self.start()

    def start(self) -> None:
        licence = self.load()
        try:
            facts, mode = self.check_online(licence), "online"
        except Unreachable:
            facts, mode = self.check_offline(licence), "offline"
        if (until := facts["updates_until"]) and datetime.fromisoformat(until) < BUILT_AT:
            raise Refused(f"Your licence covers versions until {until}. Renew to use this one.")
        features = ", ".join(facts["features"]) or "none"
        print(f"Running {facts['product_id']} ({mode}). Features: {features}.")

    def deactivate(self) -> None:
        self.post_about(self.load(), "deactivate")
        self.file.unlink()
        print("Deactivated.")

    def check_online(self, licence: Licence) -> Json:
        facts = self.post_about(licence, "validate")
        # A floating seat. An app that stays open repeats this well before the lease ends.
        if facts["lease_expires_at"] and facts["code"] in ("valid", "lease_ended"):
            facts = self.post_about(licence, "heartbeat")
        if not facts["valid"]:
            # Otherwise a refunded buyer could go offline and carry on.
            self.save(Licence(licence.key, licence.activation))
            raise Refused(REASONS.get(facts["code"], "Your licence is not valid."))
        try:
            licence.token = self.post_about(licence, "token")["token"]
            self.save(licence)
        except (Refused, Unreachable) as error:
            # The key is valid all the same. There is no token while a renewal is awaited.
            print(f"The offline token was not renewed: {error}", file=sys.stderr)
        return facts

    def check_offline(self, licence: Licence) -> Json:
        try:
            # This machine's clock may be behind the server's.
            claims: Json = jwt.decode(
                licence.token, self.public_key, ["EdDSA"], options={"verify_iat": False}
            )
        except jwt.InvalidTokenError as error:
            raise Refused("Connect to the internet to check your licence.") from error
        if claims["fingerprint_sha256"] != hashlib.sha256(self.fingerprint.encode()).hexdigest():
            raise Refused(REASONS["not_activated"])
        if self.product and claims["product_id"] != self.product:
            raise Refused(REASONS["wrong_product"])
        return claims

    def post_about(self, licence: Licence, route: str) -> Json:
        return self.post(route, license_key=licence.key, license_key_instance_id=licence.activation)

    def post(self, route: str, **fields: str) -> Json:
        body = json.dumps(fields | {"fingerprint": self.fingerprint, "product_id": self.product})
        headers = {"content-type": "application/json"}
        request = Request(f"{self.url}/licenses/{route}", body.encode(), headers)
        try:
            try:
                with urlopen(request, timeout=TIMEOUT_SECONDS) as response:
                    reply: Json = json.loads(response.read() or "{}")
                    return reply
            except HTTPError as error:
                if error.code >= 500 or error.code == HTTPStatus.TOO_MANY_REQUESTS:
                    raise
                raise Refused(json.load(error)["message"]) from error
        except (OSError, HTTPException, ValueError, KeyError) as error:
            # This includes a reply that is not Bestow's, such as a hotel's sign-in page.
            raise Unreachable(f"The licence server cannot be reached: {error}") from error

    def load(self) -> Licence:
        try:
            return Licence(**json.loads(self.file.read_text()))
        except (FileNotFoundError, ValueError, TypeError) as error:
            raise Refused(REASONS["not_activated"]) from error

    def save(self, licence: Licence) -> None:
        self.file.touch(mode=0o600)
        self.file.write_text(json.dumps(asdict(licence)))


def main() -> None:
    parser = argparse.ArgumentParser(description="A desktop app that is licensed by Bestow.")
    parser.add_argument("--file", type=Path, default="licence.json", help="where to keep the key")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("activate", help="use a key on this machine").add_argument("key")
    commands.add_parser("start", help="check the licence, online or offline, and run")
    commands.add_parser("deactivate", help="free this machine's activation")
    args = parser.parse_args()
    url, public_key = os.environ.get("BESTOW_URL"), os.environ.get("BESTOW_PUBLIC_KEY")
    if not url or not public_key:
        parser.error("set BESTOW_URL, and BESTOW_PUBLIC_KEY to the x of /licenses/public-key")

    try:
        app = App(url, public_key, os.environ.get("BESTOW_PRODUCT") or None, args.file)
    except (jwt.PyJWTError, ValueError):
        parser.error("BESTOW_PUBLIC_KEY is not the x of /licenses/public-key")
    try:
        match args.command:
            case "activate":
                app.activate(args.key)
            case "start":
                app.start()
            case "deactivate":
                app.deactivate()
    except (Refused, Unreachable) as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
