"""The web server: uvicorn, on sockets that its processes share."""

import asyncio
import ctypes
import platform
import socket
import ssl

import uvicorn
from django.conf import settings
from django.core.management import CommandError
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from printers.runtime.sockets import HAS_HUNG_UP, has_hung_up, keep_alive
from wprn_site.server.supervisor import GRACE_SECONDS

REQUEST_SECONDS = 20
_HEAD_BYTES = 128 * 1024  # A Kerberos ticket, the largest real header, takes up to 64 KiB.
_HEAD_TOO_LARGE = (
    b"HTTP/1.1 431 Request Header Fields Too Large\r\n"
    b"Content-Type: text/plain\r\nConnection: close\r\n\r\n"
    b"A request's address and headers may take 128 KiB.\n"
)
_M_ARENA_MAX = -8  # From malloc.h.


class _HeadWithBody:
    """Sends a response's head together with its body, if that follows at once.

    uvicorn writes the two separately, and each packet wakes the client.
    """

    def __init__(self, transport: asyncio.Transport, loop: asyncio.AbstractEventLoop) -> None:
        self._transport, self._loop = transport, loop
        self._head: bytes | None = None
        self.is_closing = transport.is_closing

    def write(self, data: bytes) -> None:
        if self._head is None:
            self._head = data
            self._loop.call_soon(self._flush)
        else:
            self._flush(data)

    def close(self) -> None:
        self._flush()
        self._transport.close()

    def _flush(self, body: bytes = b"") -> None:
        head, self._head = self._head, b""
        if (head or body) and not self.is_closing():
            self._transport.write(head + body if head else body)


class ImpatientProtocol(HttpToolsProtocol):
    """Closes a connection whose request head is too slow or too large. uvicorn does not."""

    _timer: asyncio.TimerHandle | None = None
    # The bytes received since a head or a piece of a body was last passed on. Counting in this
    # way also bounds the trailers of a chunked body, which are headers too.
    _pending_bytes = 0

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._expect_request()

    def data_received(self, data: bytes) -> None:
        self._pending_bytes += len(data)
        super().data_received(data)  # Any byte ends uvicorn's own keep-alive timer.
        if self._pending_bytes > _HEAD_BYTES:
            self._refuse_large_head()
        elif not self.cycle or self.cycle.response_complete:
            self._expect_request()

    def on_headers_complete(self) -> None:
        if self._pending_bytes > _HEAD_BYTES and self._head_size() > _HEAD_BYTES:
            self._refuse_large_head()
            raise ValueError("The request's headers are too large.")  # This stops the parser.
        self._pending_bytes = 0
        self._stop_timer()
        self.scope[HAS_HUNG_UP] = self._has_hung_up  # type: ignore[literal-required]
        super().on_headers_complete()
        if self.cycle:
            self.cycle.transport = _HeadWithBody(self.transport, self.loop)  # type: ignore[assignment]

    def on_body(self, body: bytes) -> None:
        self._pending_bytes = 0
        super().on_body(body)

    def _head_size(self) -> int:
        return len(self.url) + sum(len(name) + len(value) + 4 for name, value in self.headers)

    def _refuse_large_head(self) -> None:
        if not self.transport.is_closing():
            self.transport.write(_HEAD_TOO_LARGE)
            self.transport.close()

    def send_400_response(self, msg: str) -> None:
        if not self.transport.is_closing():
            super().send_400_response(msg)

    def _has_hung_up(self) -> bool:
        return self.transport.is_closing() or has_hung_up(self.transport.get_extra_info("socket"))

    def connection_lost(self, exc: Exception | None) -> None:
        self._stop_timer()
        super().connection_lost(exc)

    def _expect_request(self) -> None:
        if not self._timer:
            self._timer = self.loop.call_later(REQUEST_SECONDS, self.transport.close)

    def _stop_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None


def listen(host: str, port: int) -> socket.socket:
    is_ipv6 = ":" in host
    try:
        listener = socket.create_server(
            (host.strip("[]"), port),
            family=socket.AF_INET6 if is_ipv6 else socket.AF_INET,
            dualstack_ipv6=is_ipv6,
            backlog=2048,
        )
    except (OSError, OverflowError) as error:
        raise CommandError(
            f"Cannot listen on {host}:{port}: {error}. Choose another --host or port."
        ) from error
    # Accepted connections inherit TCP keep-alive, so no job waits for a client that has vanished.
    keep_alive(listener)
    return listener


def check_certificate() -> None:
    try:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(settings.TLS_CERTIFICATE, settings.TLS_KEY or None, password="")
    except OSError as error:
        raise CommandError(
            f"Cannot use the certificate {settings.TLS_CERTIFICATE}. WPRN_TLS_CERTIFICATE and "
            "WPRN_TLS_KEY must name a PEM certificate chain and its unencrypted key. "
            f"The error was: {error}"
        ) from error


def _tune_allocator() -> None:
    """Make glibc reuse freed memory, which saves both time and memory."""
    # Once glibc has freed a block this large, it keeps smaller blocks for reuse. Until then each
    # chunk of a job or download is mapped anew, which doubles the time spent in the kernel.
    bytes(8 * 1024**2)
    # Django gives each request a thread. One heap for all lets a thread reuse what another freed.
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def run(listener: socket.socket, *, tls: bool) -> None:
    _tune_allocator()
    config = uvicorn.Config(
        "wprn_site.asgi:application",
        loop="uvloop",
        http=ImpatientProtocol,
        ws="none",
        lifespan="on",
        log_config=None,
        access_log=False,
        server_header=False,
        proxy_headers=False,  # The application does this, for trusted proxies only.
        timeout_keep_alive=75,  # Longer than a proxy's, so no proxy reuses a closing socket.
        timeout_graceful_shutdown=GRACE_SECONDS,
        ssl_certfile=settings.TLS_CERTIFICATE if tls else None,
        ssl_keyfile=(settings.TLS_KEY or None) if tls else None,
    )
    uvicorn.Server(config).run([listener])
