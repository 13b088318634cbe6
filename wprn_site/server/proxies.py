"""Applies WPRN_TRUSTED_PROXIES under WSGI. Under ASGI, uvicorn's middleware does the same."""

from wsgiref.types import WSGIEnvironment

from django.conf import settings

from printers.protocol import networks


def believe_if_trusted(environ: WSGIEnvironment) -> None:
    """Take the client's address and scheme from X-Forwarded-*, if a trusted proxy sent them."""
    trusted = ",".join(settings.TRUSTED_PROXIES)
    if not trusted or not networks.allows(trusted, environ.get("REMOTE_ADDR", "")):
        return
    if (scheme := environ.get("HTTP_X_FORWARDED_PROTO", "").strip()) in ("http", "https"):
        environ["wsgi.url_scheme"] = scheme
    # Each proxy appends the address that it heard from. The client is the last address that is no
    # trusted proxy, and the client may have forged everything before that.
    for hop in reversed(environ.get("HTTP_X_FORWARDED_FOR", "").split(",")):
        if address := _without_port(hop.strip()):
            environ["REMOTE_ADDR"] = address
            if not networks.allows(trusted, address):
                break


def _without_port(hop: str) -> str:
    if hop.startswith("["):
        return hop[1:].partition("]")[0]
    return hop.partition(":")[0] if hop.count(":") == 1 else hop
