"""Reads from Microsoft Graph as an application, with a token from MSAL."""

import math
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from typing import Any

import requests
from django.conf import settings

from printers.protocol.ipp import clipped

NOT_SET_UP = (
    "Entra ID is not set up. Set WPRN_ENTRA_TENANT, WPRN_ENTRA_CLIENT_ID and "
    "WPRN_ENTRA_CLIENT_SECRET, and restart the server."
)
_TIMEOUT_SECONDS = 20
_MAX_PAGES = 5000
_RETRY_STATUSES = (429, 500, 502, 503, 504)
_NEW_SECRET = (
    "Create a new one in the app registration, and set WPRN_ENTRA_CLIENT_SECRET to its value."
)
# By the number in Entra's AADSTS codes.
_LOGIN_ADVICE = {
    7000222: f"The client secret has expired. {_NEW_SECRET}",
    7000215: f"The client secret is wrong. {_NEW_SECRET}",
    700016: "The tenant has no such app registration. "
    "Check the settings WPRN_ENTRA_CLIENT_ID and WPRN_ENTRA_TENANT.",
    7000112: "WPRN's app is disabled in Entra ID. Enable it there.",
}
Json = dict[str, Any]


class GraphError(Exception):
    """A request to Graph has failed. The message is written for staff."""

    def __init__(self, message: str, retry_after: float = 0) -> None:
        super().__init__(message)
        self.retry_after = retry_after  # The seconds of Graph's Retry-After header, or 0.


class UnknownObjectError(GraphError):
    """Graph knows no such object."""


class NotAllowedError(GraphError):
    """WPRN's app lacks a permission."""


def is_set_up() -> bool:
    return bool(settings.ENTRA)


class Graph:
    def __init__(self, retry_seconds: float) -> None:
        """Allow `retry_seconds` of waiting in all, for retries while Graph throttles or fails."""
        if not is_set_up():
            raise GraphError(NOT_SET_UP)
        self._wait_left = retry_seconds
        self._base = f"{settings.ENTRA['graph_url']}/v1.0/"

    def get(self, path: str, query: dict[str, str]) -> Json:
        return self._get(self._base + path, query)

    def items(self, path: str, query: dict[str, str]) -> Iterator[Json]:
        """Yield every item of a paged collection. Raise GraphError rather than end early."""
        page = self.get(path, query)
        seen: set[str] = set()
        while True:
            listed = page.get("value")
            link = page.get("@odata.nextLink")
            if not isinstance(listed, list) or not all(isinstance(each, dict) for each in listed):
                raise GraphError("Microsoft Graph sent an answer without the expected list.")
            yield from listed
            if link is None:
                return
            # The access token is sent with the next request, so the link must lead to Graph.
            if not str(link).startswith(self._base) or link in seen or len(seen) > _MAX_PAGES:
                raise GraphError("Microsoft Graph sent an invalid link to its next page.")
            seen.add(link)
            page = self._get(link, {})

    def _get(self, url: str, query: dict[str, str]) -> Json:
        backoff = 1.0
        has_new_token = False
        while True:
            answer = self._request(url, query)
            if answer.status_code == 401 and not has_new_token:
                # The cached token may have been revoked before it expired.
                _application.cache_clear()
                has_new_token = True
            elif answer.status_code in _RETRY_STATUSES:
                retry_after = _retry_after(answer)
                self._wait(retry_after or backoff, retry_after, answer.status_code)
                backoff *= 2
            else:
                return _content(answer)

    def _request(self, url: str, query: dict[str, str]) -> requests.Response:
        try:
            headers = {"Authorization": f"Bearer {_token()}"}
            return requests.get(
                url, query, headers=headers, timeout=_TIMEOUT_SECONDS, allow_redirects=False
            )
        except requests.RequestException as error:
            raise GraphError(
                f"Microsoft cannot be reached ({type(error).__name__}). Check that this server "
                f"may connect to {settings.ENTRA['authority']} and {settings.ENTRA['graph_url']}."
            ) from error

    def _wait(self, seconds: float, retry_after: float, status: int) -> None:
        if seconds > self._wait_left:
            message = f"Microsoft Graph is throttling or failing (HTTP {status}). Try again later."
            raise GraphError(message, retry_after=retry_after)
        self._wait_left -= seconds
        time.sleep(seconds)


def _retry_after(answer: requests.Response) -> float:
    """Return the seconds in the Retry-After header, which may have decimals, or else 0."""
    with suppress(ValueError):
        seconds = float(answer.headers.get("Retry-After", ""))
        return min(max(seconds, 0.1), 86_400) if math.isfinite(seconds) else 0
    return 0


def _content(answer: requests.Response) -> Json:
    if answer.status_code == 404:
        raise UnknownObjectError("Entra ID has no such group. It may have been deleted.")
    if answer.status_code in (401, 403):
        raise NotAllowedError(
            "WPRN's app in Entra ID is not allowed to read groups. Give it the application "
            "permission GroupMember.Read.All, and grant admin consent."
        )
    with suppress(ValueError, RecursionError):
        if answer.status_code == 200 and isinstance(content := answer.json(), dict):
            return content
    raise GraphError(f"Microsoft Graph's answer cannot be read (HTTP {answer.status_code}).")


def _token() -> str:
    config = settings.ENTRA
    try:
        application = _application(config["authority"], config["client_id"], config["secret"])
        result = application.acquire_token_for_client([f"{config['graph_url']}/.default"])
    except requests.RequestException:
        raise
    except Exception as error:  # MSAL raises several kinds, for a wrong tenant or a broken answer.
        raise GraphError(
            f"WPRN cannot sign in at {config['authority']}. "
            "Check the tenant in the setting WPRN_ENTRA_TENANT."
        ) from error
    if token := result.get("access_token"):
        return str(token)
    for code in result.get("error_codes") or []:
        if code in _LOGIN_ADVICE:
            raise GraphError(_LOGIN_ADVICE[code])
    description = clipped(str(result.get("error_description", "")).partition("\r")[0], 300)
    raise GraphError(f"Entra ID refused WPRN's sign-in. {description}")


@cache
def _application(authority: str, client_id: str, secret: str) -> Any:
    """Return MSAL's client. It is cached because it holds the token, and renews it when due."""
    import msal  # It is slow to import, and most servers never need it.

    return msal.ConfidentialClientApplication(
        client_id, secret, authority=authority, instance_discovery=False, timeout=_TIMEOUT_SECONDS
    )
