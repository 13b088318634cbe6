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
_ANSWER_SECONDS = 20
_MOST_PAGES = 5000
_LATER = (429, 500, 502, 503, 504)
_NEW_SECRET = (
    "Make a new one in the app's registration, and set WPRN_ENTRA_CLIENT_SECRET to its value."
)
# By the number in Entra's AADSTS codes.
_LOGIN_ADVICE = {
    7000222: f"The client secret has expired. {_NEW_SECRET}",
    7000215: f"The client secret is wrong. {_NEW_SECRET}",
    700016: "The tenant has no such app. Check WPRN_ENTRA_CLIENT_ID and WPRN_ENTRA_TENANT.",
    7000112: "The app is disabled in Entra ID. Enable it there.",
}
Json = dict[str, Any]


class GraphError(Exception):
    """Graph has not answered. The message is for staff."""

    def __init__(self, message: str, retry_after: float = 0) -> None:
        super().__init__(message)
        self.retry_after = retry_after  # The seconds for which Graph has asked to be left alone.


class MissingError(GraphError):
    """Graph knows no such object."""


def is_set_up() -> bool:
    return bool(settings.ENTRA)


class Graph:
    def __init__(self, longest_wait: float) -> None:
        """While Graph throttles, it is asked again for up to `longest_wait` seconds in all."""
        if not is_set_up():
            raise GraphError(NOT_SET_UP)
        self._wait_left, self._base = longest_wait, f"{settings.ENTRA['graph_url']}/v1.0/"

    def get(self, path: str, query: dict[str, str]) -> Json:
        return self._get(self._base + path, query)

    def items(self, path: str, query: dict[str, str]) -> Iterator[Json]:
        """Yield every item of a collection, or raise. A list that is cut short never just ends."""
        page, seen = self.get(path, query), set[str]()
        while True:
            listed, link = page.get("value"), page.get("@odata.nextLink")
            if not isinstance(listed, list) or not all(isinstance(each, dict) for each in listed):
                raise GraphError("Microsoft Graph sent a page without its list.")
            yield from listed
            if link is None:
                return
            # The token goes along to the next page, so that page must be Graph's own.
            if not str(link).startswith(self._base) or link in seen or len(seen) > _MOST_PAGES:
                raise GraphError("Microsoft Graph named a next page that cannot be right.")
            seen.add(link)
            page = self._get(link, {})

    def _get(self, url: str, query: dict[str, str]) -> Json:
        pause, has_new_token = 1.0, False
        while True:
            answer = self._request(url, query)
            if answer.status_code == 401 and not has_new_token:  # It has been revoked early.
                _application.cache_clear()
                has_new_token = True
            elif answer.status_code in _LATER:
                asked = _retry_after(answer)
                self._wait(asked or pause, asked, answer.status_code)
                pause *= 2
            else:
                return _content(answer)

    def _request(self, url: str, query: dict[str, str]) -> requests.Response:
        try:
            headers = {"Authorization": f"Bearer {_token()}"}
            return requests.get(
                url, query, headers=headers, timeout=_ANSWER_SECONDS, allow_redirects=False
            )
        except requests.RequestException as error:
            raise GraphError(
                f"Microsoft cannot be reached ({type(error).__name__}). Check that this server "
                f"may connect to {settings.ENTRA['authority']} and {settings.ENTRA['graph_url']}."
            ) from error

    def _wait(self, seconds: float, asked: float, status: int) -> None:
        if seconds > self._wait_left:
            said = f"Microsoft Graph is throttling or failing (HTTP {status}). Try again later."
            raise GraphError(said, retry_after=asked)
        self._wait_left -= seconds
        time.sleep(seconds)


def _retry_after(answer: requests.Response) -> float:
    """Graph states seconds, perhaps with decimals."""
    with suppress(ValueError):
        seconds = float(answer.headers.get("Retry-After", ""))
        return min(max(seconds, 0.1), 86_400) if math.isfinite(seconds) else 0
    return 0


def _content(answer: requests.Response) -> Json:
    if answer.status_code == 404:
        raise MissingError("Entra ID has no such group. It may have been deleted.")
    if answer.status_code in (401, 403):
        raise GraphError(
            "The app may not read groups. Give it the application permission "
            "GroupMember.Read.All, and grant admin consent."
        )
    with suppress(ValueError, RecursionError):
        if answer.status_code == 200 and isinstance(content := answer.json(), dict):
            return content
    raise GraphError(f"Microsoft Graph's answer cannot be read (HTTP {answer.status_code}).")


def _token() -> str:
    given = settings.ENTRA
    try:
        application = _application(given["authority"], given["client_id"], given["secret"])
        result = application.acquire_token_for_client([f"{given['graph_url']}/.default"])
    except requests.RequestException:
        raise
    except Exception as error:  # MSAL raises several kinds, for a wrong tenant or a broken answer.
        raise GraphError(
            f"Entra ID gave no token for {given['authority']}. Check WPRN_ENTRA_TENANT."
        ) from error
    if token := result.get("access_token"):
        return str(token)
    advice = (_LOGIN_ADVICE.get(code) for code in result.get("error_codes") or [])
    said = clipped(str(result.get("error_description", "")).partition("\r")[0], 300)
    raise GraphError(next(filter(None, advice), f"Entra ID refused the app's login. {said}"))


@cache
def _application(authority: str, client_id: str, secret: str) -> Any:
    """MSAL keeps the token in this object, and renews it when it is due."""
    import msal  # It is slow to import, and most sites never need it.

    return msal.ConfidentialClientApplication(
        client_id, secret, authority=authority, instance_discovery=False, timeout=_ANSWER_SECONDS
    )
