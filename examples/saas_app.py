"""The back end of a small AI product whose price list is examples/saas.toml, as a command.

    export BESTOW_URL=https://... BESTOW_RUNTIME_KEY=...
    python saas_app.py ada status
    python saas_app.py ada create PROJECT
    python saas_app.py ada delete PROJECT
    python saas_app.py ada draw PICTURES
    python saas_app.py ada summarise TEXT
    python saas_app.py ada trial PRODUCT

It names no plan, and stores no balance. The key stays on your server, since it can read and
spend for any customer.
"""

import argparse
import json
import os
import sys
import time
import uuid
from http import HTTPStatus
from http.client import HTTPException
from typing import Any
from urllib.error import HTTPError
from urllib.request import Request, urlopen

CREDITS_A_PICTURE = 10
MAX_SUMMARY_WORDS = 50
ATTEMPTS = 3
TIMEOUT_SECONDS = 10
REASONS = {
    "limit_reached": "Your plan has no room for another project.",
    "insufficient_usage": "You have too few credits. Upgrade, or buy a top-up.",
}

Json = dict[str, Any]


class Refused(Exception):
    """The work may not go on. The message is for the user."""


def post(route: str, **body: object) -> Json:
    """Every attempt has the same `Idempotency-Key`, so a retry counts once."""
    headers = {
        "Authorization": f"Bearer {os.environ['BESTOW_RUNTIME_KEY']}",
        "Content-Type": "application/json",
        "Idempotency-Key": str(uuid.uuid4()),
    }
    url = f"{os.environ['BESTOW_URL'].rstrip('/')}/v1/{route}"
    request = Request(url, json.dumps(body).encode(), headers)
    for attempt in range(ATTEMPTS):
        time.sleep(attempt)
        try:
            with urlopen(request, timeout=TIMEOUT_SECONDS) as response:
                reply: Json = json.load(response)
                return reply
        except HTTPError as error:
            is_busy = error.code == HTTPStatus.TOO_MANY_REQUESTS
            if not is_busy and error.code < HTTPStatus.INTERNAL_SERVER_ERROR:
                refusal = json.load(error)
                raise Refused(REASONS.get(refusal.get("code"), refusal["message"])) from error
        except (OSError, HTTPException):
            pass
    raise Refused("The service is unavailable. Try again.")


def summarise(text: str) -> list[str]:
    """Stands for a call to a model, whose length is known only afterwards."""
    return text.partition(".")[0].split()[:MAX_SUMMARY_WORDS]


class App:
    def __init__(self, user: str) -> None:
        self.user = user

    def post_about(self, feature: str, route: str, **body: object) -> Json:
        return post(route, subject_ref=self.user, feature_id=feature, **body)

    def status(self) -> None:
        for feature in ("projects", "credits"):
            check = self.post_about(feature, "access/check")
            limit = "unlimited" if check["unlimited"] else check["limit"]
            reason = "" if check["allowed"] else f" ({check['reason']})"
            print(f"{feature}: {check['used']} of {limit} used{reason}")

    def create(self, project: str) -> None:
        # Acquire first, and release if your own insert then fails.
        self.post_about("projects", "usage/acquire", item_id=project)
        print(f"Created {project}.")

    def delete(self, project: str) -> None:
        self.post_about("projects", "usage/release", item_id=project)
        print(f"Deleted {project}.")

    def draw(self, pictures: int) -> None:
        spend = self.post_about("credits", "usage/consume", units=pictures * CREDITS_A_PICTURE)
        print(f"Drew {pictures} for {spend['units']} credits; {spend['remaining']} left.")

    def summarise(self, text: str) -> None:
        reservation = self.post_about("credits", "usage/reserve", units=MAX_SUMMARY_WORDS)
        words: list[str] = []
        try:
            words = summarise(text)
        finally:
            # Work that fails costs nothing. After a crash, the reservation expires by itself.
            spend = post(f"usage/{reservation['id']}/settle", units=len(words))
        print(f"{' '.join(words)}. That cost {len(words)} credits; {spend['remaining']} left.")

    def trial(self, product: str) -> None:
        trial = post("trials", subject_ref=self.user, product_code=product)
        print(f"Your trial ends at {trial['trial_ends_at']}.")


def main() -> None:
    parser = argparse.ArgumentParser(description="A product with limits and credits.")
    parser.add_argument("user")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("status")
    commands.add_parser("create").add_argument("project")
    commands.add_parser("delete").add_argument("project")
    commands.add_parser("draw").add_argument("pictures", type=int)
    commands.add_parser("summarise").add_argument("text")
    commands.add_parser("trial").add_argument("product")
    arguments = vars(parser.parse_args())
    app, command = App(arguments.pop("user")), arguments.pop("command")
    try:
        getattr(app, command)(**arguments)
    except Refused as refusal:
        sys.exit(str(refusal))


if __name__ == "__main__":
    main()
