"""A stand-in for Discord, for trying a community on the local stack. It is not Discord.

    export BESTOW_DISCORD_API_BASE=http://127.0.0.1:8090
    export BESTOW_DISCORD_OAUTH_BASE=http://127.0.0.1:8090
    python3 fake_discord.py &
    bestow dev

It has one server, one role to sell and one user, who agrees to every sign-in at once.
`GET /members` shows who is in the server, and with which roles.
"""

import argparse
import base64
import json
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlencode, urlsplit

CLIENT_ID, CLIENT_SECRET, BOT_TOKEN = "300", "fake-secret", "fake-token"
SERVER, ROLE, BOT_ROLE = "100", "200", "201"
BOT, USER, USER_NAME = "300", "400", "ada"
CODE, ACCESS_TOKEN = "fake-code", "fake-access"
CREATE_INVITE, MANAGE_ROLES = 1, 1 << 28
ROLES = [
    {"id": SERVER, "position": 0, "permissions": "0"},
    {"id": ROLE, "position": 1, "permissions": "0"},
    {"id": BOT_ROLE, "position": 2, "permissions": str(CREATE_INVITE | MANAGE_ROLES)},
]


@dataclass
class Reply:
    status: int
    body: object = None
    headers: dict[str, str] = field(default_factory=dict)


def error(status: int, code: int, message: str) -> Reply:
    return Reply(status, {"code": code, "message": message})


def authorize(query: dict[str, str]) -> Reply:
    if query.get("client_id") != CLIENT_ID or not {"redirect_uri", "state"} <= query.keys():
        return Reply(400, {"error": "invalid_request"})
    answer = urlencode({"code": CODE, "state": query["state"]})
    return Reply(302, headers={"location": f"{query['redirect_uri']}?{answer}"})


def token(authorization: str, form: dict[str, str]) -> Reply:
    client = base64.b64encode(f"{CLIENT_ID}:{CLIENT_SECRET}".encode()).decode()
    if authorization != f"Basic {client}":
        return Reply(401, {"error": "invalid_client"})
    if form.get("code") != CODE:
        return Reply(400, {"error": "invalid_grant"})
    return Reply(200, {"access_token": ACCESS_TOKEN})


class Discord:
    def __init__(self) -> None:
        self.roles_of = {BOT: {BOT_ROLE}}

    def answer(self, method: str, target: str, authorization: str, body: str) -> Reply:
        url = urlsplit(target)
        match method, url.path.strip("/").split("/"):
            case "GET", ["members"]:
                roles = self.roles_of.get(USER)
                return Reply(200, {} if roles is None else {USER_NAME: sorted(roles)})
            case "GET", ["oauth2", "authorize"]:
                return authorize(dict(parse_qsl(url.query)))
            case "POST", ["api", "oauth2", "token"]:
                return token(authorization, dict(parse_qsl(body)))
            case "GET", ["users", "@me"] if authorization == f"Bearer {ACCESS_TOKEN}":
                return Reply(200, {"id": USER, "username": USER_NAME})
            case _ if authorization != f"Bot {BOT_TOKEN}":
                return error(401, 0, "Wrong bot token")
            case "GET", ["oauth2", "applications", "@me"]:
                return Reply(200, {"id": CLIENT_ID})
            case "GET", ["users", "@me"]:
                return Reply(200, {"id": BOT})
            case _, ["guilds", server, *_] if server != SERVER:
                return error(404, 10004, "No such server")
            case "GET", ["guilds", _, "roles"]:
                return Reply(200, ROLES)
            case _, ["guilds", _, "members", user, *rest]:
                return self.member(method, user, rest, body)
        return error(404, 0, "No such route")

    def member(self, method: str, user: str, rest: list[str], body: str) -> Reply:
        match method, rest:
            case "PUT", [] if user != USER or json.loads(body)["access_token"] != ACCESS_TOKEN:
                return error(403, 50025, "Wrong access token")
            case "PUT", []:
                return Reply(201, {"roles": sorted(self.roles_of.setdefault(user, set()))})
            case _ if user not in self.roles_of:
                return error(404, 10007, "No such member")
            case "GET", []:
                return Reply(200, {"roles": sorted(self.roles_of[user])})
            case _, ["roles", role] if role != ROLE:
                return error(404, 10011, "No such role")
            case "PUT", ["roles", role]:
                self.roles_of[user].add(role)
                return Reply(204)
            case "DELETE", ["roles", role]:
                self.roles_of[user].discard(role)
                return Reply(204)
        return error(404, 0, "No such route")


def serve(port: int) -> None:
    discord = Discord()

    class Handler(BaseHTTPRequestHandler):
        def reply(self) -> None:
            body = self.rfile.read(int(self.headers.get("content-length", 0))).decode()
            authorization = self.headers.get("authorization", "")
            reply = discord.answer(self.command, self.path, authorization, body)
            content = b"" if reply.body is None else json.dumps(reply.body).encode() + b"\n"
            self.send_response(reply.status)
            for name, value in reply.headers.items():
                self.send_header(name, value)
            self.send_header("content-type", "application/json")
            self.send_header("content-length", str(len(content)))
            self.end_headers()
            self.wfile.write(content)

        do_GET = do_POST = do_PUT = do_DELETE = reply

    with ThreadingHTTPServer(("127.0.0.1", port), Handler) as server:
        print(f"A fake Discord is at http://127.0.0.1:{server.server_port}", flush=True)
        server.serve_forever()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="A stand-in for Discord.")
    parser.add_argument("--port", type=int, default=8090)
    serve(parser.parse_args().port)
