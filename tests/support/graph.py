"""A stand-in for Entra ID's login service and Microsoft Graph, after their documentation."""

import json
import re
import ssl
import struct
import time
import uuid
from urllib.parse import parse_qsl, urlencode, urlsplit

import trustme

from tests.support.servers import HttpHandler, Server


def guid(number):
    return str(uuid.UUID(int=number * 0x1_0000_0001_0000_0001_0000_0001))


def sid_of(user_id):
    return "S-1-12-1-{}-{}-{}-{}".format(*struct.unpack("<4I", uuid.UUID(user_id).bytes_le))


def user(number, sid=None):
    own = {"displayName": f"User {number}", "onPremisesSecurityIdentifier": sid}
    return {"@odata.type": "#microsoft.graph.user", "id": guid(number), **own}


def device(number):
    own = {"displayName": f"PC {number}", "deviceId": guid(number)}
    return {"@odata.type": "#microsoft.graph.device", "id": guid(10**6 + number), **own}


class Graph(Server):
    """`groups` has each group's name and members by its ID. A member may be another group's ID."""

    def __init__(self, folder):
        authority, tls = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        authority.issue_cert("127.0.0.1").configure_cert(tls)
        authority.cert_pem.write_to_path(folder / "graph-ca.pem")
        super().__init__(_Handler, tls)
        self.url = f"https://127.0.0.1:{self.port}"
        self.env = {
            "WPRN_ENTRA_TENANT": f"{self.url}/tenant",
            "WPRN_ENTRA_CLIENT_ID": "wprn",
            "WPRN_ENTRA_CLIENT_SECRET": "s3cret",
            "WPRN_ENTRA_GRAPH_URL": self.url,
            "REQUESTS_CA_BUNDLE": str(folder / "graph-ca.pem"),
        }
        self.groups, self.readable, self.token = {}, {"user", "device"}, "first"
        self.hidden = set()  # The IDs of the groups whose membership is hidden.
        self.login_error, self.requests = None, []
        # Given a request's path and query, it may return a status, a body and headers.
        self.odd_answer = lambda path, query: None

    def members(self, group_id):
        for member in self.groups[group_id][1]:
            if isinstance(member, str):
                yield {"@odata.type": "#microsoft.graph.group", "id": member}
                yield from self.members(member)
            else:
                is_read = member["@odata.type"].rpartition(".")[2] in self.readable
                yield {
                    k: v if is_read or k in ("@odata.type", "id") else None
                    for k, v in member.items()
                }


class _Handler(HttpHandler):
    def _json(self, status, body, headers=()):
        self.answer(
            status, json.dumps(body).encode(), {"Content-Type": "application/json", **dict(headers)}
        )

    def do_POST(self):
        form, graph = dict(parse_qsl(b"".join(self.body()).decode())), self.server
        assert (form["grant_type"], form["scope"]) == (
            "client_credentials",
            f"{graph.url}/.default",
        )
        if code := graph.login_error or (form["client_secret"] != "s3cret" and 7000215):
            return self._json(401, {"error": "invalid_client", "error_codes": [code]})
        return self._json(
            200, {"access_token": graph.token, "expires_in": 3599, "token_type": "Bearer"}
        )

    def do_GET(self):
        graph, (_, _, path, query, _) = self.server, urlsplit(self.path)
        query = dict(parse_qsl(query))
        if path == "/tenant/v2.0/.well-known/openid-configuration":
            places = {
                f"{n}_endpoint": f"{graph.url}/tenant/oauth2/v2.0/{n}"
                for n in ("authorization", "token")
            }
            return self._json(200, places | {"issuer": f"{graph.url}/tenant/v2.0"})
        graph.requests.append((time.monotonic(), path, query))
        if self.headers["Authorization"] != f"Bearer {graph.token}":
            return self._json(401, {"error": {"code": "InvalidAuthenticationToken"}})
        return self._json(*graph.odd_answer(path, query) or self._graph_answer(path, query))

    def _graph_answer(self, path, query):
        graph, (group_id, _, rest) = (
            self.server,
            path.removeprefix("/v1.0/groups").strip("/").partition("/"),
        )
        if not group_id:
            found = re.fullmatch(
                r"(displayName eq |startswith\(displayName,)'((?:[^']|'')*)'\)?", query["$filter"]
            )
            wanted = found[2].replace("''", "'").lower()
            matches = wanted.__eq__ if "eq" in found[1] else lambda name: name.startswith(wanted)
            listed = [
                {"id": k, "displayName": n}
                for k, (n, _) in graph.groups.items()
                if matches(n.lower())
            ]
            return 200, {"value": listed}
        if group_id not in graph.groups:
            return 404, {"error": {"code": "Request_ResourceNotFound"}}
        if not rest:
            visibility = "HiddenMembership" if group_id in graph.hidden else None
            return 200, {"displayName": graph.groups[group_id][0], "visibility": visibility}
        size, start, members = (
            int(query.get("$top", 100)),
            int(query.get("$skiptoken", 0)),
            list(graph.members(group_id)),
        )
        assert size <= 999
        selected = ["@odata.type", *query["$select"].split(",")]
        page = {
            "value": [
                {k: v for k, v in m.items() if k in selected} for m in members[start : start + size]
            ]
        }
        if start + size < len(members):
            page["@odata.nextLink"] = (
                f"{graph.url}{path}?{urlencode(query | {'$skiptoken': start + size})}"
            )
        return 200, page


SALES, NESTED = guid(900_001), guid(900_002)
HYBRID = "S-1-5-21-1-2-3-1105"


def sample_groups():
    return {
        SALES: ("O'Neil & Sales", [user(1), NESTED]),
        NESTED: ("Laptops", [device(2), user(3, HYBRID)]),
    }
