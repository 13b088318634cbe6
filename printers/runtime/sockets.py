"""Asks the kernel about a TCP peer, to tell one that is gone from one that is only slow."""

import fcntl
import select
import socket
import struct
import termios
from typing import Any, NamedTuple

# ASGI reports a lost client only after all of its bytes have been read. So `wprn serve` puts a
# function into the scope under this key, which tells at once whether the client has hung up.
HAS_HUNG_UP = "wprn.has_hung_up"
_SILENT_SECONDS = 90  # A peer that answers no keep-alive probe for this long is gone.
# From struct tcp_info in linux/tcp.h: tcpi_retransmits, tcpi_last_ack_recv and tcpi_snd_wnd.
_TCP_INFO = struct.Struct("=2xB53xI168xI")


def keep_alive(connection: socket.socket, *, after: int = 30, every: int = 10) -> None:
    """Probe the peer once it has been silent for `after` seconds, and then `every` few seconds."""
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for option, value in (
        (socket.TCP_KEEPIDLE, after),
        (socket.TCP_KEEPINTVL, every),
        (socket.TCP_KEEPCNT, (_SILENT_SECONDS - after) // every),
    ):
        connection.setsockopt(socket.IPPROTO_TCP, option, value)


class Flow(NamedTuple):
    """How the bytes that were written to a connection are getting on."""

    unacknowledged: int
    window: int  # How many unacknowledged bytes the peer has room for.
    unanswered_seconds: float  # How long the peer has been silent while bytes are sent again.

    @classmethod
    def of(cls, connection: Any) -> "Flow":
        info = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
        # Linux before 5.4 does not tell the window, which then reads as having no limit.
        retransmits, silent_ms, window = _TCP_INFO.unpack(info.ljust(_TCP_INFO.size, b"\xff"))
        (queued,) = struct.unpack("i", fcntl.ioctl(connection, termios.TIOCOUTQ, bytes(4)))
        return cls(queued, window, silent_ms / 1000 if retransmits else 0)


def has_hung_up(connection: Any) -> bool:
    """Return whether the peer has closed the connection, even if some of its bytes are unread."""
    watcher = select.poll()
    watcher.register(connection.fileno(), getattr(select, "POLLRDHUP", select.POLLHUP))
    return bool(watcher.poll(0))
